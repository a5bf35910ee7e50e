"""An MPI rank's share of the k-spins: how many it works on at once, and what it keeps of them between potentials.

This is the one owner of the memory that the k-points' caches and states may take. The run and the estimate of its
memory both ask it. What is not kept is built or solved again, so memory does not grow with the number of k-points.
"""

import math
import os
from dataclasses import dataclass
from typing import NamedTuple, Self

from fastigapw.bases.recipe import Sizes
from fastigapw.hamiltonian.schur import DENSE_RANK_RATIO, expected_rank
from fastigapw.hamiltonian.wave_block import dense_limit
from fastigapw.model.cell import Cell
from fastigapw.model.kpoints import KPoints
from fastigapw.model.spin import SpinLayout
from fastigapw.runtime.memory import machine_bytes
from fastigapw.settings import Job
from fastigapw.spaces.waves import bloch_offset

# The shares of the machine's memory for caches and for states. Caches are quickly built again, unlike states.
_CACHE_SHARE, _STATE_SHARE = 1 / 64, 1 / 16
# The machine counts as at most this many times the memory of the CPU cores in use, as others share it.
_MOST_FAIR_SHARES = 4
LEAST_KEPT_STATES = 16  # this many k-spins keep their states in any case
_LEAST_CACHE_BYTES = 1e6  # a k-spin's small arrays and objects
# How many matrices of waves by waves a k-spin keeps and needs besides, and how many of waves by the Schur rank.
_KEPT_MATRICES, _WORKING_MATRICES, _WORKING_FACTORS = 3.5, 3, 1  # `make refit ONLY=memory` fits them again


class Storage(NamedTuple):
    """How a rank uses its memory.

    It solves `at_once` k-spins at a time. The first `cached` keep their caches, and all states may take `state_bytes`.
    One k-spin's cache has `cache_bytes`, and needs `building_bytes` more while it is built.
    """

    at_once: int
    cached: int
    state_bytes: float
    cache_bytes: float
    building_bytes: float


@dataclass(frozen=True)
class Workload:
    """The work of one rank. `kspins` is the most that any rank has. The default is the least that a job can need."""

    kspins: int = 1
    threads: int = 1
    ranks: int = 1
    has_real_points: bool = True
    has_inversion: bool = False

    @classmethod
    def of(cls, job: Job, kpoints: KPoints, threads: int, ranks: int) -> Self:
        model, symmetry = job.model, kpoints.symmetry
        kspins = math.ceil(len(SpinLayout(model.spins, kpoints).weights) / ranks)
        is_real = job.kpoints.tolerance is None and all(bloch_offset(model.cell, k)[1] for k in kpoints.cartesian)
        return cls(kspins, threads, ranks, is_real, bool(symmetry and symmetry.exact_inversion(model)))

    def coefficient_bytes(self, sizes: Sizes) -> int:
        """Return the size of one coefficient of a state: 8 bytes if the eigenproblems are real, and otherwise 16."""
        return 8 if self.has_real_points or (self.has_inversion and sizes.is_condensed) else 16

    def storage(self, cell: Cell, sizes: Sizes) -> Storage:
        """Decide how many k-spins are solved at once, and what is kept of them.

        A thread takes a whole k-spin. But if some threads would idle, and the basis is condensed, all threads share
        one k-spin at a time.
        """
        kept, building = (self.coefficient_bytes(sizes) * count for count in _coefficients(cell, sizes))
        is_shared = sizes.is_condensed and self.kspins < self.threads
        at_once = 1 if is_shared else min(self.kspins, self.threads)
        memory = usable_bytes(self.threads)
        cached = min(max(int(_CACHE_SHARE * memory / (kept + _LEAST_CACHE_BYTES)), at_once), self.kspins)
        return Storage(at_once, cached, _STATE_SHARE * memory, kept, building)


def usable_bytes(threads: int) -> float:
    """Return the memory of which a run on this many threads may keep its shares."""
    return machine_bytes() * min(1, _MOST_FAIR_SHARES * threads / (os.cpu_count() or 1))


def _coefficients(cell: Cell, sizes: Sizes) -> tuple[float, float]:
    """Return how many numbers a k-spin's cache holds, and how many more it needs while they are built.

    The cache has tables for each plane wave. Without condensation it also has dense matrices of waves by waves, or the
    low-rank factor of the preconditioner (`hamiltonian/schur.py`), whose matrix `rank` is its number of columns.
    """
    waves = 1 + cell.waves_within(sizes.k_max)
    tables = waves * sizes.wave_tables
    if not sizes.radii or sizes.is_condensed:
        return tables, 0
    is_dense = waves <= dense_limit(cell.dimension, len(sizes.radii) if tables else 0)
    rank = expected_rank(cell.dimension, sizes.k_max, sizes.radii)
    if is_dense or waves <= DENSE_RANK_RATIO * rank:
        return tables + (_KEPT_MATRICES if is_dense else 1) * waves**2, _WORKING_MATRICES * waves**2
    return tables + waves * rank, _WORKING_FACTORS * waves * rank
