"""The preconditioner of the eigensolvers: a rough inverse of H - λM on augmented plane waves and local orbitals.

It eliminates the local orbitals, whose block is diagonal, and divides each plane wave by its kinetic energy. But some
combinations of waves are *confined* to a patch. They cost far less energy than their wave numbers suggest, as they
count only in the interstitial region, and so they are amplified. With D = ½|k+G|² + shift, and the confined waves q
that have q†D q = 1 but the true energy e, the corrections for the residuals r_c of the waves and r_x of the local
orbitals are

    c = [D⁻¹ + `_CONFINED_GAIN` Σ q (1/e - 1) q†] (r_c - A T r_x / g),     x = (r_x - Tᵀ A†c) / g.

The gaps g are |ε - λ|, for the local orbitals' energies ε. A state's shift is a guess at its kinetic energy, but the q
are found for one shift. Nothing is factorised. `condensed.py` defines A and T, and the *extended* columns that this
works on.
"""

from typing import Any

import numpy as np

from fastigapw.arrays import Array, Reals, adjoint_product, in_precision_of
from fastigapw.hamiltonian.condensed_space import CondensedSpace
from fastigapw.hamiltonian.hamiltonian import kinetic_guess
from fastigapw.runtime.spread import sum_over_rows

# Halving or doubling any of these changes the eigensolver's work by a tenth or so.
_LEAST_SHIFT = 0.15  # hartree: a state's least kinetic energy
_CONFINED_SHIFT = 1.2  # hartree: the one kinetic energy for which the confined waves are found
_LEAST_GAP = 2.0  # hartree: the least distance taken between a local orbital's energy and a state's eigenvalue
_CONFINED_GAIN = 0.7  # it is below 1 because the confined waves of neighbouring patches overlap


class ConfinedWaveInverse:
    """The preconditioner in the precision of `dtype`. `mean` is the interstitial potential."""

    def __init__(self, space: CondensedSpace, mean: float, dtype: np.dtype[Any]) -> None:
        self._space, self._mean, self._table = space, mean, space.moments_as(dtype)
        self._confined, energies = space.confined_waves(_CONFINED_SHIFT, dtype)
        self._gains = _CONFINED_GAIN * (1 / energies[:, None] - 1)

    def __call__(self, residuals: Array, eigenvalues: Reals) -> Array:
        """Return the extended corrections, from extended residuals with one eigenvalue for each column."""
        space, table = self._space, self._table
        shifts = _LEAST_SHIFT + kinetic_guess(eigenvalues, self._mean)
        factors = local_gaps(space, eigenvalues), self._gains, space.waves.kinetic[:, None], shifts
        gaps, gains, kinetic, shifts = (in_precision_of(residuals, factor) for factor in factors)
        on_waves, on_locals, on_moments = space.split(residuals)
        on_moments, corrections = on_moments - space.patches.to_surfaces @ (on_locals / gaps), np.empty_like(residuals)
        waves, local, moments = space.split(corrections)

        def eliminate_locals(rows: slice) -> Array:
            eliminated = on_waves[rows] + np.dot(table[rows], on_moments)
            np.divide(eliminated, kinetic[rows] + shifts, out=waves[rows])
            return adjoint_product(self._confined[rows], eliminated)

        def add_confined(rows: slice) -> Array:
            waves[rows] += np.dot(self._confined[rows], on_confined)
            return adjoint_product(table[rows], waves[rows])

        # Each pass over the waves writes their rows of the corrections, and returns the sum that the next step needs.
        on_confined = gains * sum_over_rows(eliminate_locals, table)
        moments[:] = sum_over_rows(add_confined, table)
        local[:] = (on_locals - space.patches.to_locals @ moments) / gaps
        return corrections


def local_gaps(space: CondensedSpace, eigenvalues: Reals) -> Reals:
    """Return |ε - λ|, kept away from 0, as (local orbitals, states)."""
    return np.maximum(np.abs(space.local_levels[:, None] - eigenvalues), _LEAST_GAP)
