"""Spreading one piece of work over a run's threads: the states of a k-point, the planes of a grid, or the spheres.

Only the thread that leads a run spreads its work. In a worker, which already has a k-point, these are plain loops.
"""

import contextlib
import itertools
import math
import operator
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from functools import reduce
from typing import Any, TypeVar

from fastigapw.arrays import Array

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_LEAST_SHARE = 20_000  # numbers: handing a thread fewer takes longer than working on them
_MOST_ROWS = 2048  # of a batch: its temporaries stay small, and its products still run at full speed
_leader = threading.local()


@contextlib.contextmanager
def leading(pool: Executor | None, threads: int) -> Iterator[None]:
    before, _leader.crew = _crew(), (pool, threads)
    try:
        yield
    finally:
        _leader.crew = before


def _crew() -> tuple[Executor | None, int]:
    return getattr(_leader, "crew", (None, 1))


def spread(function: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    return list(_outcomes(function, list(items)))


def _outcomes(function: Callable[[Item], Outcome], items: list[Item]) -> Iterator[Outcome]:
    pool = _crew()[0]
    return map(function, items) if pool is None or len(items) < 2 else pool.map(function, items)


def shares(count: int, numbers: float, step: int = 1) -> list[slice]:
    """`range(count)` cut at multiples of `step`, a part for each thread. The work touches so many `numbers` in all."""
    steps = -(-count // step)
    parts = max(1, min(_crew()[1], steps, int(numbers // _LEAST_SHARE)))
    ends = [min(step * (steps * part // parts), count) for part in range(parts + 1)]
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


def batches(part: slice, size: int) -> list[slice]:
    """One share, in pieces that stay in the processor's cache."""
    return [slice(start, min(start + size, part.stop)) for start in range(part.start, part.stop, size)]


def summed(term: Callable[[int], Any], count: int, numbers: float) -> Any:
    """Of `term(n)` over `range(count)`, each of so many `numbers`. A thread holds only one at a time."""
    return sum(spread(lambda part: sum(map(term, range(count)[part])), shares(count, count * numbers)))


def row_batches(block: Array) -> list[slice]:
    """The rows of a tall block in equal batches, as many for each thread.

    A product is cut by the rows of its largest factor. Cut by states, every thread would read the whole of that.
    """
    parts = shares(len(block), block.size)
    each = math.ceil(len(block) / (len(parts) * _MOST_ROWS))
    return batches(slice(0, len(block)), math.ceil(len(block) / (len(parts) * each))) if each else parts


def sum_over_rows(term: Callable[[slice], Array], block: Array) -> Array:
    """Each term must be a new array."""
    total: Array = reduce(operator.iadd, _outcomes(term, row_batches(block)))
    return total
