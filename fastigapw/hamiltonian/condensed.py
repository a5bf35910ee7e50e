"""The Hamiltonian on augmented plane waves and local orbitals, which `condensed_block.py` defines:

    H = [[H^I + A E A†, A T], [Tᵀ A†, diag(ε)]],   M = diag(M^I + A S A†, 1).

H^I and M^I are the plane waves' integrals over the interstitial region. H^I includes the regulariser and the DG terms
that act on whole surfaces, so it is H^a of `wave_block.py` without the penalties of single harmonics. A wave's *surface
moments* are its spherical harmonics on each sphere's surface. The table A holds their complex conjugates, so that a
state with the plane-wave coefficients c has the moments A†c. The augmentation's energy E and overlap S, the coupling T
and the local orbitals' energies ε come from the condensed patches, and do not depend on k.

Products with A are the dearest part of a large cell, and *extended* columns spare most of them. An extended state
(c, x, a) carries its moments a = A†c along. An extended image (r_c, r_x, r_a), such as H times a state, stands for
(r_c + A r_a, r_x). The product of a state with an image is then the plain sum over all rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastigapw.arrays import Array, Reals, in_precision_of
from fastigapw.hamiltonian.condensed_block import CondensedBlock, CondensedPatches
from fastigapw.hamiltonian.condensed_inverse import ConfinedWaveInverse, local_gaps
from fastigapw.hamiltonian.condensed_space import CentredSpace, CondensedSpace
from fastigapw.hamiltonian.dg import DGHamiltonian, DGPotential
from fastigapw.hamiltonian.space import DGSpace
from fastigapw.kernels.waves import add_kinetic
from fastigapw.model.symmetry import Inversion
from fastigapw.numerics.block_diagonal import BlockDiagonal
from fastigapw.runtime.cache import cached
from fastigapw.runtime.spread import row_batches, spread
from fastigapw.solvers.davidson import Corrector

# LAPACK is as quick as an iteration from a good start up to the matrix size: first + second · wanted states.
_DENSE_ORDER, _ORDER_PER_STATE = 250, 5  # `make studies ONLY=eigensolvers` measures them
_BINDING = 0.3  # hartree: a trial orbital's tail decays as if it lay at least this far below the interstitial potential


@dataclass(frozen=True, eq=False)
class CondensedPotential(DGPotential):
    """The effective potential of one spin, with each patch condensed in it."""

    blocks: Sequence[CondensedBlock]

    @cached
    def _patches(self) -> CondensedPatches:
        return CondensedPatches(self.blocks)

    def at(self, space: DGSpace, inversion: Inversion | None = None) -> CondensedHamiltonian:
        """Return the Hamiltonian, which `inversion` makes real if it would be complex."""
        space = space.with_form(self.form)
        if inversion is None or space.dtype == float:
            condensed = CondensedSpace(space, self._patches)
        else:
            condensed = CentredSpace(space, self._patches, inversion)
        return CondensedHamiltonian(condensed, self)

    @property
    def core_levels(self) -> Reals:
        return np.concatenate([block.core_levels for block in self.blocks])

    def projections(self, patch: int, functions: Reals) -> tuple[Reals, Reals]:
        return self.blocks[patch].overlaps(functions).T, self.blocks[patch].on_cores(functions).T

    def patch_density(self, patch: int, columns: Reals, core_occupation: float) -> Reals:
        return self.blocks[patch].density(columns, core_occupation)


@dataclass(frozen=True, eq=False)
class CondensedHamiltonian(DGHamiltonian):
    """It applies H^I and M^I on a grid, so an iteration needs no large matrix."""

    space: CondensedSpace

    def is_small(self, wanted: int) -> bool:
        return self.space.size <= _DENSE_ORDER + _ORDER_PER_STATE * wanted

    @property
    def lowest_guess(self) -> float:
        return min(self.potential.mean, float(self.space.local_levels.min()))

    @cached
    def _interstitial_matrices(self) -> tuple[Array, Array]:
        """H^I and M^I as dense matrices."""
        space, operator = self.space, self.space.wave_operator
        hamiltonian, overlap = space.gather(self.potential.total), space.gather(operator.step_function)
        add_kinetic(0.5 * operator.kinetic, operator.regulariser, overlap, hamiltonian)
        return hamiltonian, overlap

    @cached
    def _coupling(self) -> Array:
        """H^c = A T, of shape (plane waves, local orbitals)."""
        return np.hstack([coupling.matrix(slice(None)) for coupling in self.space.couplings])

    def _wave_matrix(self, h_weight: float, m_weight: float) -> Array:
        """Return the augmented waves' block of h_weight·H + m_weight·M."""
        moments, blocks = self.space.moments, self.space.blocks
        augmentation = BlockDiagonal(h_weight * block.wave_energy + m_weight * block.wave_overlap for block in blocks)
        matrix = np.dot(moments, augmentation @ moments.conj().T)
        for weight, interstitial in zip((h_weight, m_weight), self._interstitial_matrices, strict=True):
            if weight:
                matrix += interstitial if weight == 1 else weight * interstitial
        return matrix

    @cached
    def wave_matrices(self) -> tuple[Array, Array]:
        return self._wave_matrix(1, 0), self._wave_matrix(0, 1)

    def diagonal(self) -> Reals:
        return np.concatenate([self.wave_matrices[0].diagonal().real, self.space.local_levels])

    def shifted_matrices(self, shift: float) -> tuple[Array, Array]:
        space, count = self.space, self.space.wave_count
        shifted, overlap = np.zeros((2, space.size, space.size), space.dtype)
        shifted[:count, :count], overlap[:count, :count] = self._wave_matrix(1, -shift), self._wave_matrix(0, 1)
        shifted[:count, count:] = self._coupling
        np.fill_diagonal(shifted[count:, count:], space.local_levels - shift)
        np.fill_diagonal(overlap[count:, count:], 1)
        return shifted, overlap

    def apply(self, states: Array) -> tuple[Array, Array]:
        space, columns, table = self.space, states.shape[1], self.space.moments
        h_states, m_states = self.apply_extended(space.extend(states))
        on_moments = np.hstack([h_states[space.size :], m_states[space.size :]])  # one pass over A serves both

        def add_patches(rows: slice) -> None:
            both = np.dot(table[rows], on_moments)
            h_states[rows] += both[:, :columns]
            m_states[rows] += both[:, columns:]

        spread(add_patches, row_batches(table))
        return h_states[: space.size], m_states[: space.size]

    def apply_extended(self, states: Array) -> tuple[Array, Array]:
        """Return the extended images (H^I c, ε x + Tᵀa, E a + T x) and (M^I c, x, S a), in the states' precision."""
        space, (h_states, m_states) = self.space, np.empty((2, *states.shape), states.dtype)
        waves, local, moments = space.split(states)
        (h_waves, h_local, h_moments), (m_waves, m_local, m_moments) = space.split(h_states), space.split(m_states)
        h_waves[:], m_waves[:] = space.apply_interstitial(self.potential.total, waves)
        levels, patches = in_precision_of(states, space.local_levels[:, None]), space.patches
        h_local[:], m_local[:] = levels * local + patches.to_locals @ moments, local
        h_moments[:], m_moments[:] = patches.energy @ moments + patches.to_surfaces @ local, patches.overlap @ moments
        return h_states, m_states

    def moment_gradients(self, states: Array, eigenvalues: Reals) -> list[Array]:
        """Return ∂⟨H - λM⟩/∂a* = (E - λS) a + T x for each sphere, as (harmonics, states).

        a = A†c are the states' surface moments, and x their local orbitals' coefficients.
        """
        space, moments = self.space, self.space.moments_of(states[: self.space.wave_count])
        gradients = space.patches.energy @ moments - eigenvalues * (space.patches.overlap @ moments)
        gradients += space.patches.to_surfaces @ states[space.wave_count :]
        return [gradients[rows] for rows in space.surface_rows]

    def precondition(self, residuals: Array, eigenvalues: Reals) -> Array:
        return self._inverse_of(residuals, eigenvalues, self.space.dtype)

    def _inverse_of(self, residuals: Array, eigenvalues: Reals, dtype: np.dtype[Any]) -> Array:
        """Precondition plain columns, in the precision of `dtype`."""
        space, extended = self.space, np.zeros((self.space.extended_size, residuals.shape[1]), dtype)
        extended[: space.size] = residuals
        return ConfinedWaveInverse(space, self.potential.mean, dtype)(extended, eigenvalues)[: space.size]

    def corrector(self) -> Corrector:
        space, dtype = self.space, self.space.correction_type
        inverse = ConfinedWaveInverse(space, self.potential.mean, dtype)
        return Corrector(
            dtype, space.extended_size, inverse, self.apply_extended, lambda x: space.extend(x.astype(dtype))
        )

    def extended(self, waves: Array, eigenvalues: Reals) -> Array:
        """Return states with these plane-wave parts c, and the local orbitals x = -H^c† c / |ε - λ|."""
        space = self.space
        moments = space.moments_of(waves.astype(space.correction_type))
        return np.concatenate([waves, -(space.patches.to_locals @ moments) / local_gaps(space, eigenvalues)])

    def _bound_states(self, count: int) -> Array:
        """Return the lowest local orbitals as trial states, after one step of inverse iteration.

        That step gives each orbital a tail of plane waves, as most of a bound state may lie outside a small patch.
        """
        bound = super()._bound_states(count)
        energies = np.minimum(
            self.space.local_levels @ bound[self.space.wave_count :].real, self.potential.mean - _BINDING
        )
        return self._inverse_of(bound, energies, self.space.correction_type)
