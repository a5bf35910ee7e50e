"""Sharing k-points among threads and ranks. Kernels and FFTs use one thread each, so only BLAS needs a limit."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.errors import InputError
from fastigapw.mpi import Ranks

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_LARGE_BYTES = 2e8
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


@dataclass(frozen=True)
class Team:
    """The workers of one run: this process's threads, and the ranks."""

    pool: ThreadPoolExecutor | None = None
    threads: int = 1
    ranks: Ranks = field(default_factory=Ranks)

    def share(self, costs: Sequence[float]) -> list[int]:
        """The k-points that this process solves, the dearest first so that threads and ranks finish together."""
        loads, mine = [0.0] * self.ranks.size, []
        for number in sorted(range(len(costs)), key=lambda number: -costs[number]):
            rank = loads.index(min(loads))
            loads[rank] += costs[number]
            if rank == self.ranks.rank:
                mine.append(number)
        return mine

    def map(self, function: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
        return map(function, items) if self.pool is None else self.pool.map(function, items)

    def total(self, array: Reals) -> Reals:
        """The sum over all ranks, the same to the last bit on each."""
        self.ranks.exchange(None)
        if self.ranks.communicator is None:
            return array
        total = np.empty_like(array)
        self.ranks.communicator.Reduce(array, total)
        self.ranks.communicator.Bcast(total)
        return total

    def agree(self, value: Outcome) -> Outcome:
        """The first rank's value for all, so that rounding cannot send them down different branches."""
        return self.ranks.exchange(value)[0]


def thread_count(asked: int | None, ranks: int = 1) -> int:
    """What was asked for; else what the environment says; else every core, or one for each of several ranks."""
    if asked is not None:
        if isinstance(asked, bool) or not isinstance(asked, (int, np.integer)) or asked < 1:
            raise InputError(f"threads: must be a whole number of 1 or more, not {asked!r}")
        return int(asked)
    limits = [os.environ.get(name, "").split(",")[0].strip() for name in _THREAD_VARIABLES]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    given = [int(limit) for limit in limits if limit.isdigit() and int(limit) > 0]
    return min(given, default=cores if ranks == 1 else 1)


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401 - the kernels call SciPy's BLAS, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """BLAS's thread count belongs to the process, so the first run in sets it and the last one out restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limiter: Any = None

    @contextlib.contextmanager
    def __call__(self, threads: int) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limiter = _blas().limit(limits=threads)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limiter.restore_original_limits()


_limit_blas = _BlasLimit()


@contextlib.contextmanager
def working_team(threads: int, kpoints: int, expected_bytes: float, ranks: Ranks) -> Iterator[Team]:
    """Threads take whole k-points. Those left over go to BLAS, if the matrices are large enough to gain."""
    workers = max(1, min(threads, -(-kpoints // ranks.size)))
    with _limit_blas(threads // workers if expected_bytes > _LARGE_BYTES else 1):
        pool = ThreadPoolExecutor(workers, "fastigapw") if workers > 1 else None
        try:
            yield Team(pool, workers, ranks)
        finally:
            if pool is not None:
                pool.shutdown(cancel_futures=True)
