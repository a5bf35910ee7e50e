"""Preconditioners of a condensed pencil. Both eliminate the local functions, and differ on the waves."""

import numpy as np

from fastigapw.arrays import Array, Reals, adjoint_product
from fastigapw.errors import InputError
from fastigapw.hybrid.condensed_space import CondensedHamiltonian
from fastigapw.numerics.lapack import Cholesky
from fastigapw.runtime.spread import shares, spread

_DEPTH, _LEAST_LOCAL_LEVEL, _DEEPEST = 0.6, 1.5, 1e6  # hartree; σ lies so far below the potential outside
# For many waves. Halving or doubling any of these changes the eigensolver's work by a tenth or so.
_LEAST_SHIFT = 0.15  # hartree: a state's least kinetic energy
_HIDDEN_SHIFT = 1.2  # the same in the hidden waves' problem
_LEAST_GAP = 2.0  # hartree, between a local level and the state's own
_CROWDING = 0.6  # the share of a hidden wave's energy that the other patches leave it


class FactoredInverse:
    """For few waves: the inverse of H - σM, with the local levels kept some way above σ.

    The factor on the waves is made once, in the first potential.
    """

    def __init__(self, hamiltonian: CondensedHamiltonian) -> None:
        self._coupling, whole = hamiltonian.coupling, hamiltonian.space.whole
        depth, least = _DEPTH, _LEAST_LOCAL_LEVEL
        while whole.factor is None:
            shift = hamiltonian.potential.level - depth
            scaled = self._coupling / np.maximum(np.abs(hamiltonian.levels - shift), least)
            try:
                complement = hamiltonian.wave_matrix(1, -shift) - np.dot(scaled, self._coupling.conj().T)
                whole.factor = shift, least, Cholesky(complement, rough=True)
            except np.linalg.LinAlgError:
                depth, least = 2 * depth, 2 * least
                if depth > _DEEPEST:
                    raise InputError(
                        "basis.cutoff: the plane waves are too nearly dependent outside the patches; lower it"
                    ) from None
        shift, least, self._solve = whole.factor
        self._diagonal = np.maximum(np.abs(hamiltonian.levels - shift), least)[:, None]

    def __call__(self, residuals: Array, _: Reals) -> Array:
        waves, local = np.split(residuals, [len(self._coupling)])
        waves = self._solve(waves - np.dot(self._coupling, local / self._diagonal))
        return np.concatenate([waves, (local - adjoint_product(self._coupling, waves)) / self._diagonal])


class HiddenWaveInverse:
    """For many waves: kinetic scaling, and a gain for each combination that hides in a patch. Nothing is factorised."""

    def __init__(self, hamiltonian: CondensedHamiltonian) -> None:
        self._hamiltonian, self._space = hamiltonian, hamiltonian.space
        self._hidden, energies = self._space.hidden_waves(_HIDDEN_SHIFT)
        self._gains = (1 / energies[:, None] - 1) / _CROWDING
        self._patch_scale = 0.5 * (3 / max(self._space.basis.widths)) ** 2

    def _gaps(self, energies: Reals) -> Reals:
        return np.maximum(np.abs(self._hamiltonian.levels[:, None] - energies), _LEAST_GAP)

    def extend(self, waves: Array, energies: Reals) -> Array:
        """Continue waves into the patches with little energy."""
        return np.concatenate([waves, -self._hamiltonian.to_locals(waves) / self._gaps(energies)])

    def __call__(self, residuals: Array, energies: Reals) -> Array:
        corrections = np.empty_like(residuals)

        def correct(own: slice) -> None:
            corrections[:, own] = self._corrections(residuals[:, own], energies[own])

        spread(correct, shares(len(energies), residuals.size))
        return corrections

    def _corrections(self, residuals: Array, energies: Reals) -> Array:
        space, depths = self._space, self._hamiltonian.potential.level - energies
        shifts = _LEAST_SHIFT + np.maximum(depths, -0.5 * depths)
        local = residuals[space.wave_count :] / self._gaps(energies)
        outside = residuals[: space.wave_count] - self._hamiltonian.to_waves(local)
        damping = (_HIDDEN_SHIFT + self._patch_scale) / (np.maximum(shifts, _HIDDEN_SHIFT) + self._patch_scale)
        hidden = np.dot(self._hidden, self._gains * damping * adjoint_product(self._hidden, outside))
        corrections = self.extend(outside / (space.waves.kinetic[:, None] + shifts) + hidden, energies)
        corrections[space.wave_count :] += local
        return corrections
