"""Sharing k-points among threads."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from fastigapw.arrays import Reals

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


@dataclass(frozen=True)
class Team:
    """The workers of one run. This one is a single process; a subclass can spread the work over several."""

    pool: ThreadPoolExecutor | None = None
    threads: int = 1

    def share(self, count: int) -> range:
        """The k-points that this process solves."""
        return range(count)

    def map(self, function: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
        return map(function, items) if self.pool is None else self.pool.map(function, items)

    def total(self, array: Reals) -> Reals:
        """The sum over all processes."""
        return array

    def agree(self, value: Outcome) -> Outcome:
        """One process's value for all, so that rounding cannot send them down different branches."""
        return value


def default_threads() -> int:
    limits = [os.environ.get(name, "").split(",")[0].strip() for name in _THREAD_VARIABLES]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min((int(limit) for limit in limits if limit.isdigit() and int(limit) > 0), default=cores)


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
def working_team(threads: int | None, kpoints: int, is_large: bool) -> Iterator[Team]:
    """Threads take whole k-points if there are several, and otherwise go to BLAS, if the matrices are large enough."""
    threads = threads or default_threads()
    workers = min(threads, kpoints)
    with _limit_blas(threads // workers if is_large else 1):
        if workers == 1:
            yield Team()
            return
        pool = ThreadPoolExecutor(workers, "fastigapw")
        try:
            yield Team(pool, workers)
        finally:
            pool.shutdown(cancel_futures=True)
