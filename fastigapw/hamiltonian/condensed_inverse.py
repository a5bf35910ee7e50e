"""Preconditioners for the eigensolver: rough inverses of H - λM on augmented plane waves and local orbitals.

Both eliminate the local orbitals, whose block is diagonal. They differ in how they invert the Schur complement that
this leaves on the augmented plane waves. `condensed.py` has the blocks of H and M.
"""

from collections.abc import Callable

import numpy as np

from fastigapw.arrays import Array, Reals, adjoint_product
from fastigapw.errors import InputError
from fastigapw.hamiltonian.condensed_space import CondensedSpace
from fastigapw.hamiltonian.dg import patch_kinetic_energy
from fastigapw.hamiltonian.hamiltonian import kinetic_guess
from fastigapw.hamiltonian.space import FACTOR
from fastigapw.numerics.lapack import Cholesky
from fastigapw.runtime.spread import sum_over_rows

# For few plane waves:
_DEPTH, _DEEPEST = 0.6, 1e6  # hartree: how far s lies below the interstitial potential, at first and at most
_LEAST_LOCAL_GAP = 1.5  # hartree: the least distance from s that a local orbital's energy is taken to have
# For many waves. Halving or doubling any of these changes the eigensolver's work by a tenth or so.
_LEAST_SHIFT = 0.15  # hartree: a state's least kinetic energy
_CONFINED_SHIFT = 1.2  # hartree: the one kinetic energy for which the confined waves are found
_LEAST_GAP = 2.0  # hartree: the least distance taken between a local orbital's energy and a state's eigenvalue
_CROWDING = 0.6  # the share of a confined wave's energy that the other patches leave it


class FactoredInverse:
    """For few waves: about (H - sM)⁻¹ for one energy s, by a Cholesky factor of the Schur complement.

    For the residuals r_c of the waves and r_x of the local orbitals, whose energies are ε, the corrections are

        c = C⁻¹ (r_c - H^c r_x / g),   x = (r_x - H^c† c) / g,   with C = (H - sM)_waves - H^c g⁻¹ H^c†.

    The gaps g = max(|ε - s|, floor) stand in for ε - s, which may be negative. s lies below `mean`, the interstitial
    potential. Its depth and the floor are doubled until the complement C is positive definite.

    The factor is kept in the space's cache and serves later potentials as well. `coupling` is H^c, and
    `wave_matrix(a, b)` gives the augmented waves' block of aH + bM.
    """

    def __init__(
        self, space: CondensedSpace, mean: float, coupling: Array, wave_matrix: Callable[[float, float], Array]
    ) -> None:
        def factorised() -> tuple[float, float, Cholesky]:
            depth, least_gap = _DEPTH, _LEAST_LOCAL_GAP
            while depth <= _DEEPEST:
                shift = mean - depth
                scaled = coupling / np.maximum(np.abs(space.local_levels - shift), least_gap)
                complement = wave_matrix(1, -shift) - np.dot(scaled, coupling.conj().T)
                try:
                    return shift, least_gap, Cholesky(complement, rough=True)
                except np.linalg.LinAlgError:
                    depth, least_gap = 2 * depth, 2 * least_gap
            raise InputError("basis.cutoff: the plane waves are too nearly dependent outside the patches; lower it")

        shift, least_gap, self._solve = space.cache.fetch(FACTOR, factorised)
        self._coupling, self._gaps = coupling, np.maximum(np.abs(space.local_levels - shift), least_gap)[:, None]

    def __call__(self, residuals: Array) -> Array:
        waves, local = np.split(residuals, [len(self._coupling)])
        waves = self._solve(waves - np.dot(self._coupling, local / self._gaps))
        return np.concatenate([waves, (local - adjoint_product(self._coupling, waves)) / self._gaps])


class ConfinedWaveInverse:
    """For many waves: divide each by its kinetic energy, and amplify the combinations that are confined to a patch.

    Such combinations cost far less energy than their wave numbers suggest, as they count only in the interstitial
    region. With D = ½|k+G|² + shift, and the confined waves q that have q†D q = 1 but the true energy e, the inverse is
    about

        D⁻¹ + Σ q (1/e - 1) q† / `_CROWDING`.

    A state's shift is a guess at its kinetic energy, from its eigenvalue and the interstitial potential `mean`. The q
    are found for one shift, so the sum is damped for states that have a larger one. Nothing is factorised. The local
    orbitals are eliminated as in `FactoredInverse`, but with the gaps |ε - λ| of each state.
    """

    def __init__(self, space: CondensedSpace, mean: float) -> None:
        self._space, self._mean = space, mean
        self._confined, energies = space.confined_waves(_CONFINED_SHIFT)
        self._gains = (1 / energies[:, None] - 1) / _CROWDING

    def _gaps(self, eigenvalues: Reals) -> Reals:
        """Return |ε - λ|, kept away from 0, as (local orbitals, states)."""
        return np.maximum(np.abs(self._space.local_levels[:, None] - eigenvalues), _LEAST_GAP)

    def extended(self, waves: Array, eigenvalues: Reals) -> Array:
        """Return states with these plane-wave parts c, and the local orbitals x = -H^c† c / |ε - λ|."""
        return np.concatenate([waves, -self._space.on_locals(self._space.moments_of(waves)) / self._gaps(eigenvalues)])

    def __call__(self, residuals: Array, eigenvalues: Reals) -> Array:
        space, gaps = self._space, self._gaps(eigenvalues)
        shifts = _LEAST_SHIFT + kinetic_guess(eigenvalues, self._mean)
        scale = patch_kinetic_energy(max(space.basis.widths))
        damping = (_CONFINED_SHIFT + scale) / (np.maximum(shifts, _CONFINED_SHIFT) + scale)
        corrections, table, kinetic = np.empty_like(residuals), space.moments, space.waves.kinetic[:, None]
        on_surfaces = space.on_surfaces(residuals[space.wave_count :] / gaps)

        def eliminate_locals(rows: slice) -> Array:
            on_waves = residuals[rows] - np.dot(table[rows], on_surfaces)
            corrections[rows] = on_waves / (kinetic[rows] + shifts)
            return adjoint_product(self._confined[rows], on_waves)

        def add_confined(rows: slice) -> Array:
            corrections[rows] += np.dot(self._confined[rows], on_confined)
            return adjoint_product(table[rows], corrections[rows])

        # Each pass over the waves writes their rows of `corrections`, and returns the sum that the next step needs.
        on_confined = self._gains * damping * sum_over_rows(eliminate_locals, table)
        moments = sum_over_rows(add_confined, table)
        corrections[space.wave_count :] = (residuals[space.wave_count :] - space.on_locals(moments)) / gaps
        return corrections
