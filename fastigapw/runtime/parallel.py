"""The threads and ranks among which a run shares its k-spins (one k-point of one spin each).

Kernels and FFTs use one thread each, so only BLAS needs a limit on its threads.
"""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, TypeVar

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.runtime.memory import reuse_freed_arrays
from fastigapw.runtime.mpi import Ranks
from fastigapw.runtime.spread import leading

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_LARGE_BYTES = 2e8  # the expected memory above which a job may use more threads than it has k-spins


@dataclass(frozen=True)
class Team:
    """The workers of one run: this process's threads, and the MPI ranks. `spread.py` uses the same threads."""

    pool: ThreadPoolExecutor | None = None
    threads: int = 1
    ranks: Ranks = field(default_factory=Ranks)

    def share(self, costs: Sequence[float]) -> list[int]:
        """Return the numbers of the k-spins that this rank solves, given the cost of each.

        The dearest come first, each to the rank with the least work so far, so that threads and ranks finish together.
        """
        rank_costs, assigned = [0.0] * self.ranks.size, []
        for number in sorted(range(len(costs)), key=lambda number: -costs[number]):
            rank = rank_costs.index(min(rank_costs))
            rank_costs[rank] += costs[number]
            if rank == self.ranks.rank:
                assigned.append(number)
        return assigned

    def map(self, function: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
        return map(function, items) if self.pool is None else self.pool.map(function, items)

    def deal(self, function: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
        """Return `function(item)` for each item, on every rank. Each rank does its share, and must need no other."""
        items, ranks = list(items), self.ranks
        by_rank = ranks.exchange([function(item) for item in items[ranks.rank :: ranks.size]])
        return [by_rank[number % ranks.size][number // ranks.size] for number in range(len(items))]

    @property
    def alone(self) -> "Team":
        """This rank's threads, as a team with no other rank."""
        return Team(self.pool, self.threads)

    def total(self, array: Reals) -> Reals:
        """Return the sum of `array` over all ranks, which is the same to the last bit on each."""
        self.ranks.exchange(None)
        if self.ranks.communicator is None:
            return array
        total = np.empty_like(array)
        self.ranks.communicator.Reduce(array, total)
        self.ranks.communicator.Bcast(total)
        return total

    def agree(self, value: Outcome) -> Outcome:
        """Return rank 0's value on every rank, so that rounding cannot send the ranks down different branches."""
        return self.ranks.exchange(value)[0]


@lru_cache(maxsize=1)
def _blas_libraries(_modules_imported: int) -> tuple[list[Any], list[Any]]:
    """Return the loaded BLAS libraries with one thread limit for the process, and those with a limit in each thread.

    The argument only renews the cached answer after an import, which may load another library, as PRIMME's does.
    """
    import scipy.linalg  # noqa: F401 - the kernels call SciPy's BLAS, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    local = [
        library
        for library in libraries
        if getattr(library, "threading_layer", None) == "openmp" or "MKL_Set_Num_Threads_Local" in library.check_symbols
    ]
    return [library for library in libraries if library not in local], local


def _set_threads(counts: Iterable[tuple[Any, int]]) -> None:
    """Set the thread limit of each BLAS library, from pairs (library, count)."""
    from threadpoolctl import OpenBLASController

    # Newer releases let the first thread that sets OpenBLAS's limit own it, and ignore all other threads.
    disown = getattr(OpenBLASController, "clear_controlling_thread", lambda force: None)
    for library, count in counts:
        disown(force=True)
        library.set_num_threads(count)
        disown(force=True)


class _BlasLimit:
    """The limit on the threads of BLAS, shared by all runs in this process.

    While runs overlap, the least of their limits holds. The last run to end restores the original limits.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._limits: list[int] = []
        self._originals: dict[str, tuple[Any, int]] = {}

    @contextlib.contextmanager
    def __call__(self, threads: int) -> Iterator[Callable[[], None]]:
        """Limit BLAS to `threads` within this context, and yield the function that each worker thread must call."""
        shared, local = _blas_libraries(len(sys.modules))
        local_originals = [(library, library.num_threads) for library in local]
        limit_this_thread = partial(_set_threads, [(library, threads) for library in local])
        with self._lock:
            self._originals = {blas.filepath: (blas, blas.num_threads) for blas in shared} | self._originals
            self._limits.append(threads)
            self._apply()
        try:
            limit_this_thread()
            yield limit_this_thread
        finally:
            with self._lock:
                self._limits.remove(threads)
                self._apply()
            _set_threads(local_originals)

    def _apply(self) -> None:
        _set_threads((library, min(self._limits, default=original)) for library, original in self._originals.values())
        if not self._limits:
            self._originals = {}


limit_blas = _BlasLimit()


@contextlib.contextmanager
def working_team(
    threads: int, kspins: int, expected_bytes: float, ranks: Ranks, can_spread: bool = False
) -> Iterator[Team]:
    """Yield the team of a run, with its thread pool started and BLAS limited.

    Each thread takes whole k-spins. Threads beyond the number of `kspins` are used only in a large job: as workers if
    the job `can_spread` one k-spin over several threads, and otherwise by BLAS.
    """
    reuse_freed_arrays()
    is_large = expected_bytes > _LARGE_BYTES
    workers = threads if is_large and can_spread else max(1, min(threads, kspins))
    with limit_blas(threads // workers if is_large else 1) as limit_worker:
        pool = ThreadPoolExecutor(workers, "fastigapw", limit_worker) if workers > 1 else None
        try:
            with leading(pool, workers):
                yield Team(pool, workers, ranks)
        finally:
            if pool is not None:
                pool.shutdown(cancel_futures=True)
