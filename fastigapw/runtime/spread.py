"""Spreading one piece of work over a run's threads: the states of a k-point, the planes of a grid, or the spheres.

Only the thread that leads a run spreads its work. In a worker thread, which already has a k-point to solve, the
functions here are plain loops.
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

_LEAST_SHARE = 20_000  # the fewest array entries for a thread: handing over fewer takes longer than the work
_MOST_ROWS = 2048  # the most matrix rows in a batch: temporaries stay small, and products still run at full speed
_leader = threading.local()


@contextlib.contextmanager
def leading(pool: Executor | None, threads: int) -> Iterator[None]:
    """Let the calling thread spread its work over `pool`, which has so many `threads`, within this context."""
    before, _leader.workers = _workers(), (pool, threads)
    try:
        yield
    finally:
        _leader.workers = before


def _workers() -> tuple[Executor | None, int]:
    """Return the pool that the calling thread may use, if any, and its number of threads."""
    return getattr(_leader, "workers", (None, 1))


def spread(function: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """Return `function(item)` for each item, in order, computed on the run's threads."""
    return list(_outcomes(function, list(items)))


def _outcomes(function: Callable[[Item], Outcome], items: list[Item]) -> Iterator[Outcome]:
    pool = _workers()[0]
    return map(function, items) if pool is None or len(items) < 2 else pool.map(function, items)


def shares(count: int, numbers: float, step: int = 1) -> list[slice]:
    """Cut `range(count)` at multiples of `step` into slices, at most one for each thread.

    `numbers` is how many array entries the whole work touches. Small work gets fewer slices.
    """
    steps = -(-count // step)
    parts = max(1, min(_workers()[1], steps, int(numbers // _LEAST_SHARE)))
    ends = [min(step * (steps * part // parts), count) for part in range(parts + 1)]
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


def batches(part: slice, size: int) -> list[slice]:
    """Cut a slice into pieces of at most `size`, so that the work on each can stay in the processor's cache."""
    return [slice(start, min(start + size, part.stop)) for start in range(part.start, part.stop, size)]


def even_batches(part: slice, most: int) -> list[slice]:
    """Cut a slice into the fewest pieces of at most `most`, all of about one size."""
    count = part.stop - part.start
    return batches(part, math.ceil(count / math.ceil(count / most))) if count else []


def summed(term: Callable[[int], Any], count: int, numbers: float) -> Any:
    """Return the sum of `term(n)` over `range(count)`, computed on the run's threads.

    Each term has about `numbers` entries. A thread adds up its terms as it goes, so it holds only one at a time.
    """
    return sum(spread(lambda part: sum(map(term, range(count)[part])), shares(count, count * numbers)))


def row_batches(block: Array) -> list[slice]:
    """Cut the rows of a tall matrix into equal batches, with the same number of batches for each thread.

    A product is cut by the rows of its largest factor. If it were cut by states, every thread would read the whole of
    that factor.
    """
    parts = shares(len(block), block.size)
    rounds = math.ceil(len(block) / (len(parts) * _MOST_ROWS))
    return batches(slice(0, len(block)), math.ceil(len(block) / (len(parts) * rounds))) if rounds else parts


def sum_over_rows(term: Callable[[slice], Array], block: Array) -> Array:
    """Return the sum of `term(rows)` over the batches of the rows of `block`.

    The sum is made in place, so each term must be a new array.
    """
    total: Array = reduce(operator.iadd, _outcomes(term, row_batches(block)))
    return total
