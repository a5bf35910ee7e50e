"""The eigenproblem H x = λ M x of one spin at one k-point, and the potential from which it is made.

`potential.at(space)` gives the Hamiltonian. A Hamiltonian applies H and M, and owns all else that an eigensolver needs:
a start, a preconditioner, and dense matrices if it is small. The defaults here are for a basis with no condensation
(see `condensed_block.py`). As in the paper, a marks the plane waves' blocks, b the patches' and c their coupling.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fastigapw.arrays import Array, Indices, Reals
from fastigapw.hamiltonian.blocks import PatchBlock
from fastigapw.hamiltonian.form import DGForm
from fastigapw.hamiltonian.space import Space
from fastigapw.hamiltonian.wave_block import Multiplier
from fastigapw.model.symmetry import Inversion
from fastigapw.solvers.davidson import Corrector
from fastigapw.solvers.dense import dense_eigenpairs
from fastigapw.solvers.eigenpairs import Eigenpairs, rayleigh_ritz

MORE_BUFFER_BANDS = 3  # a start may have this many more states than were asked for, to take in a whole cluster
_CLUSTER = 0.4  # eigenvalues within this share of the least kinetic energy of the last wanted one are in its cluster
_LEAST_KINETIC = 0.15  # hartree: a preconditioner takes no state to have less kinetic energy
_SMALL = 100  # up to this matrix size LAPACK is as quick as iterating; `make studies ONLY=eigensolvers` measures it


def kinetic_guess(eigenvalues: Reals, mean: float) -> Reals:
    """Return max(V - λ, ½(λ - V)) for each eigenvalue λ, where V is the `mean` interstitial potential."""
    return np.maximum(mean - eigenvalues, 0.5 * (eigenvalues - mean))


@dataclass(frozen=True, eq=False)
class Matrices:
    """The blocks of H = [[H^a, H^c], [H^c†, H^b]] and M = diag(M^a, M^b). H^b and M^b are SciPy CSR arrays."""

    h_a: Array
    h_b: Any
    h_c: Array
    m_a: Array
    m_b: Any

    def dense(self) -> tuple[Array, Array]:
        """Return H and M as dense matrices."""
        zero = np.zeros(self.h_c.shape)
        return (
            np.block([[self.h_a, self.h_c], [self.h_c.conj().T, self.h_b.toarray()]]),
            np.block([[self.m_a, zero], [zero.T, self.m_b.toarray()]]),
        )


@dataclass(frozen=True, eq=False)
class EffectivePotential(ABC):
    """All that the Hamiltonians of one spin share, whatever their k-point.

    `interstitial` is Θ·V, with the step function Θ, and `total` adds the surface terms of the DG `form` to it. `blocks`
    has H^b and M^b of each patch. `mean` is the mean of V over the interstitial region.
    """

    form: DGForm
    interstitial: Multiplier
    total: Multiplier
    blocks: Sequence[PatchBlock]
    mean: float

    @classmethod
    def of(cls, form: DGForm, local: Reals, blocks: Sequence[PatchBlock]) -> Self:
        """Make the effective potential from the patches' blocks and V(r), in the dual basis of `spaces/fields.py`."""
        fields, grid = form.basis.fields, form.basis.wave_grid
        # The dual basis holds (ΘV)(G) times the cell's volume.
        interstitial = grid.gvectors.transfer(fields.gvectors, fields.split(local)[0]) / grid.gvectors.cell.volume
        total = Multiplier(grid, interstitial + form.surface_terms.fourier)
        return cls(form, Multiplier(grid, interstitial), total, blocks, cls._mean(form, local, interstitial))

    @staticmethod
    def _mean(form: DGForm, local: Reals, interstitial: Array) -> float:
        zero = form.basis.wave_grid.gvectors.zero
        return float(interstitial[zero].real / form.step_function.fourier[zero].real)

    @abstractmethod
    def at(self, space: Any, inversion: Inversion | None = None) -> Hamiltonian:
        """Return the Hamiltonian at the k-point of an uncondensed space.

        `inversion` is a centre of inversion of the potential, if it has one. It may be used to make H and M real.
        """

    @property
    def core_levels(self) -> Reals:
        """The eigenvalues of the core states, which condensed patches find in this potential, once for all k-points."""
        return np.empty(0)

    def projections(self, patch: int, functions: Reals) -> tuple[Reals, Reals]:
        """Return the matrix that projects `patch_states` onto these functions of a patch, and the cores' projections.

        `functions` has the shape (the patch's size, n). The results have n rows.
        """
        return functions.T, np.empty((functions.shape[1], 0))

    def patch_density(self, patch: int, columns: Reals, core_occupation: float) -> Reals:
        """Return the field Σ |ψ|² of these `patch_states`, plus the cores with `core_occupation` electrons each."""
        return self.form.basis.patches[patch].density(columns)


@dataclass(frozen=True, eq=False)
class Hamiltonian(ABC):
    """H and M of one spin at one k-point. States have the shape (`space.size`, states)."""

    space: Space
    potential: EffectivePotential

    @abstractmethod
    def apply(self, states: Array) -> tuple[Array, Array]:
        """Return H x and M x."""

    @abstractmethod
    def matrices(self) -> Matrices: ...

    @abstractmethod
    def diagonal(self) -> Reals:
        """Return the diagonal of H."""

    @property
    def trace_unknowns(self) -> Indices:
        """The unknowns that the DG penalty may touch: the plane waves, and the patches' functions at the surfaces."""
        return np.empty(0, int)

    def trace_block(self) -> Array:
        """Return the upper triangle of H among the `trace_unknowns`."""
        return np.empty((0, 0))

    def is_small(self, wanted: int) -> bool:
        """Return whether LAPACK finds the `wanted` number of states as quickly as an iteration does."""
        return self.space.size <= _SMALL

    @property
    def lowest_guess(self) -> float:
        """A guess at the lowest eigenvalue."""
        return self.potential.mean

    def shifted_matrices(self, shift: float) -> tuple[Array, Array]:
        """Return H - shift·M and M as dense matrices. Only their upper triangles need be set."""
        hamiltonian, overlap = (np.ascontiguousarray(matrix, self.space.dtype) for matrix in self.matrices().dense())
        return hamiltonian - shift * overlap, overlap

    def dense_eigenpairs(self, count: int) -> Eigenpairs:
        return dense_eigenpairs(self.shifted_matrices, self.space.size, self.lowest_guess, count)

    @property
    def least_kinetic(self) -> float:
        """The least kinetic energy that the preconditioner takes a state to have.

        In a small cell it is ¼(2π/L)², half that of a wave as long as the cell's length L.
        """
        return max(_LEAST_KINETIC, 0.25 * (2 * np.pi / self.space.basis.model.cell.length) ** 2)

    def kinetic_energies(self, eigenvalues: Reals) -> Reals:
        """Return the preconditioner's *shift* for each state: a guess at its kinetic energy."""
        return self.least_kinetic + kinetic_guess(eigenvalues, self.potential.mean)

    def precondition(self, residuals: Array, eigenvalues: Reals) -> Array:
        """Apply a positive definite approximation to (H - λM)⁻¹, with one eigenvalue λ for each column."""
        return self.space.kinetic_solve(residuals, self.kinetic_energies(eigenvalues))

    def corrector(self) -> Corrector | None:
        """Return H, M and the preconditioner in single precision, if this Hamiltonian has such a form."""
        return None

    def trial_states(self, count: int, random: np.random.Generator) -> Array:
        """Return rough states whose span comes near the lowest `count`: here noise, smoothed by inverse iteration."""
        space = self.space
        trials = random.standard_normal((space.size, min(2 * count, space.size))).astype(space.dtype)
        for _ in range(2):
            smoothed = self.precondition(self.apply(trials)[1], np.full(trials.shape[1], self.potential.mean))
            trials = np.linalg.qr(smoothed)[0]
        return trials

    def with_trials(self, known: Array, count: int, seed: int) -> Array:
        """Return the `known` states, followed by trial states for the lowest `count`."""
        return np.ascontiguousarray(np.hstack([known, self.trial_states(count, np.random.default_rng(seed))]))

    def start(self, known: Array, wanted: int, count: int, seed: int) -> Array:
        """Return the best `count` states, or a few more, in the span of the `known` ones and of trial states."""
        trials = self.with_trials(known, count, seed)
        values, coefficients, _ = rayleigh_ritz(trials, *self.apply(trials))
        # A wanted state converges slowly if the block ends in the middle of its cluster.
        cluster_end = np.searchsorted(values, values[:wanted][-1] + _CLUSTER * self.least_kinetic)
        return trials @ coefficients[:, : np.clip(cluster_end, count, count + MORE_BUFFER_BANDS)]
