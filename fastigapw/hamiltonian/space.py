"""The space of Bloch functions at one k-point. A state is a column: the plane waves' coefficients, then each patch's.

The plane waves count only in the interstitial region, and a patch's functions only inside it. Nothing matches them on
the surface: the discontinuous Galerkin (DG) form of `form.py` joins them.

A space may be *condensed* (`condensed_space.py`): a smaller one, fitted to a potential, that sets the core states
aside. The spaces here are not condensed: each has no cores, and is its own `uncondensed` space.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from fastigapw.arrays import Array, Indices, Reals
from fastigapw.hamiltonian.blocks import Coupling
from fastigapw.hamiltonian.form import DGForm
from fastigapw.hamiltonian.wave_block import Multiplier, WaveOperator, dense_limit
from fastigapw.runtime.cache import Cache
from fastigapw.spaces.gvectors import reordered
from fastigapw.spaces.waves import PlaneWaves, bloch_offset

FACTOR = "preconditioner's factor"
"""The key of the preconditioner's factor in a space's cache. A space with the same plane waves can take it over."""


def consecutive_slices(sizes: Sequence[int], start: int = 0) -> list[slice]:
    return list(itertools.starmap(slice, itertools.pairwise(itertools.accumulate(sizes, initial=start))))


class Space(ABC):
    """The functions at a Cartesian `kpoint`. `states` always have the shape (`size`, states).

    The `cache` holds all the large tables and matrices of this k-point. It may be cleared at any time. `dtype` is real
    where -k is equivalent to k. The methods on plane-wave parts default to a space that has no plane waves.
    """

    core_levels: Reals = np.empty(0)
    wave_count = size = 0

    def __init__(self, form: DGForm, kpoint: Reals) -> None:
        self.form, self.basis, self.kpoint, self.cache = form, form.basis, kpoint, Cache()
        self.dtype: np.dtype[Any] = np.dtype(float if bloch_offset(self.basis.model.cell, kpoint)[1] else complex)

    @property
    def uncondensed(self) -> Self:
        return self

    def uncondensed_states(self, states: Array) -> Array:
        """Return the core states followed by `states`, in the uncondensed space."""
        return states

    def follow(self, earlier: Self, states: Array) -> Array:
        """Bring states to this space from `earlier`, which is the same space condensed in another potential."""
        return states

    def rounded(self, states: Array, tolerance: float) -> Array:
        """Return states in single precision, if that is quicker here and their own errors are larger.

        `tolerance` is that of their eigenvalues. A state's error is about its root.
        """
        return states

    @abstractmethod
    def transfer(self, other: Any, states: Array) -> Array:
        """Return the projection onto this space of states of an uncondensed one of the same kind and k-point."""

    @abstractmethod
    def patch_states(self, states: Array) -> list[Array]:
        """Return the states' coefficients in each patch."""

    @abstractmethod
    def kinetic_solve(self, right_sides: Array, shifts: Reals) -> Array:
        """Apply (-½Δ + shift)⁻¹, with a shift for each column, in a space that does not mix plane waves and patches."""

    def stored_waves(self, states: Array) -> dict[str, Array]:
        """Return what a checkpoint holds of the states, besides their `patch_states`."""
        return {}

    @abstractmethod
    def restored(self, stored_waves: Mapping[str, Array], patch_states: list[Array]) -> Array:
        """Return the states from the `stored_waves` and the `patch_states` that a checkpoint holds."""

    def wave_density(self, states: Array) -> Array:
        """Return the Fourier coefficients of Σ |ψ|² of the plane-wave parts, on the G-vectors of the wave grid."""
        return np.zeros(self.basis.wave_grid.gvectors.size, complex)

    def regulariser_shifts(self, states: Array) -> Reals:
        """Return Σ_G η(|k+G|) |c_G|², which the regulariser of `regulariser.py` adds to each state's energy."""
        return np.zeros(states.shape[1])

    def interstitial_weights(self, states: Array) -> Reals:
        """Return ∫|ψ|² of each state over the interstitial region."""
        return np.zeros(states.shape[1])

    def wave_values(self, states: Array, points: Reals, axis: int | None) -> Array:
        """Return the plane-wave parts at any points, or their derivatives along a Cartesian `axis`."""
        return np.zeros((len(points), states.shape[1]), self.dtype)

    def phase(self, shifts: Reals) -> Array:
        """Return Bloch's factor exp(i k·R) for these lattice vectors."""
        phases: Array = np.exp(1j * shifts @ self.kpoint)
        return phases.real if self.dtype == float else phases

    def evaluate(self, states: Array, points: Reals, axis: int | None = None) -> Array:
        """Return the Bloch functions, or their derivatives along a Cartesian `axis`, as (points, states)."""
        values, parts = np.empty((len(points), states.shape[1]), self.dtype), self.patch_states(states)
        for number, members, offsets in self.basis.fields.locate(points):
            if number is None:
                values[members] = self.wave_values(states, offsets, axis)
                continue
            patch = self.basis.patches[number]
            phases = self.phase(points[members] - offsets - patch.centre)
            values[members] = patch.evaluate(parts[number], offsets, axis) * phases[:, None]
        return values


class DGSpace(Space):
    """Plane waves in the interstitial region, and the patches' functions. Patch n has the unknowns `slices[n]`.

    The waves have |k+G| ≤ K_max. With no patches it is the plain plane-wave basis.
    """

    def __init__(self, form: DGForm, kpoint: Reals) -> None:
        super().__init__(form, kpoint)
        self.waves = PlaneWaves.within(self.basis.model.cell, self.basis.k_max, kpoint)
        self._lay_out([patch.size for patch in self.basis.patches])

    def _lay_out(self, patch_sizes: list[int]) -> None:
        self.wave_count, self.size = self.waves.size, self.waves.size + sum(patch_sizes)
        self.slices = consecutive_slices(patch_sizes, self.wave_count)

    def with_form(self, form: DGForm) -> DGSpace:
        """Return the same functions under a form that may have another kinetic weight."""
        return self if form is self.form else DGSpace(form, self.kpoint)

    @property
    def couplings(self) -> list[Coupling]:
        operators = self.form.patch_operators
        return self.cache.fetch("couplings", lambda: [operator.coupling(self.waves) for operator in operators])

    @property
    def wave_operator(self) -> WaveOperator:
        return self.cache.fetch("wave operator", lambda: self._wave_operator(self.couplings))

    def _wave_operator(self, couplings: Sequence[Coupling]) -> WaveOperator:
        surfaces = [coupling.surface_moments for coupling in couplings if coupling.surface_moments is not None]
        form, waves = self.form, self.waves
        is_dense = waves.size <= dense_limit(waves.cell.dimension, len(surfaces))
        kinetic, regulariser = form.kinetic_weight * waves.kinetic, form.regulariser(waves.kinetic)
        return WaveOperator(waves, kinetic, form.step_function, form.surface_terms, regulariser, surfaces, is_dense)

    @property
    def trace_unknowns(self) -> list[Indices]:
        """For each patch, the indices of those of its functions that the penalty may touch."""
        return [operator.trace_unknowns for operator in self.form.patch_operators]

    def patch_states(self, states: Array) -> list[Array]:
        return [states[rows] for rows in self.slices]

    def transfer(self, other: DGSpace, states: Array) -> Array:
        parts = [self.waves.transfer(other.waves, states[: other.wave_count])]
        for patch, other_patch, rows in zip(self.basis.patches, other.basis.patches, other.slices, strict=True):
            # A nucleus that crossed the cell's boundary is seen at another image, with its Bloch phase.
            shift = patch.centre - other_patch.centre
            phase = self.phase(shift - self.basis.model.cell.wrap(shift))
            parts.append(patch.transfer_states(other_patch, states[rows]) * phase)
        return np.concatenate(parts)

    def wave_coefficients(self, states: Array) -> Array:
        """Return the states' coefficients on `waves`."""
        return states[: self.wave_count]

    def moment_factors(self, patch: int) -> Array | complex:
        """Return the factor from the conjugated surface moments z of exp(i(k+G)·r) to those of this space's waves.

        In a real space the real part is taken afterwards: Re((1 + i) z) is Re z - Im z, as in `spaces/waves.py`.
        """
        return 1 + 1j if self.waves.is_real else 1

    def wave_density(self, states: Array) -> Array:
        return self.wave_operator.density(self.wave_coefficients(states))

    def regulariser_shifts(self, states: Array) -> Reals:
        return self.wave_operator.regulariser @ np.abs(states[: self.wave_count]) ** 2

    def interstitial_weights(self, states: Array) -> Reals:
        waves = states[: self.wave_count]
        return np.asarray((waves.conj() * self.interstitial_overlap(waves)).sum(axis=0).real)

    def apply_interstitial(self, total: Multiplier, waves: Array) -> tuple[Array, Array]:
        """Return H^I c and M^I c, the plane waves' blocks over the interstitial region, applied on a grid."""
        return self.wave_operator.apply_interstitial(total, waves)

    def interstitial_overlap(self, waves: Array) -> Array:
        """Return M^I c = Θ c."""
        return self.apply_interstitial(self.form.surface_terms, waves)[1]

    def wave_values(self, states: Array, points: Reals, axis: int | None) -> Array:
        return self.waves.evaluate(states[: self.wave_count], points, axis)

    def kinetic_solve(self, right_sides: Array, shifts: Reals) -> Array:
        return right_sides / (self.waves.kinetic[:, None] + shifts)

    def stored_waves(self, states: Array) -> dict[str, Array]:
        return {"indices": self._lattice_indices(), "waves": self.waves.to_exponentials(states[: self.wave_count])}

    def restored(self, stored_waves: Mapping[str, Array], patch_states: list[Array]) -> Array:
        waves = reordered(self._lattice_indices(), stored_waves["indices"], stored_waves["waves"])
        return np.concatenate([self.waves.from_exponentials(waves), *patch_states])

    def _lattice_indices(self) -> Indices:
        """Return each plane wave's G in the reciprocal vectors of the input's lattice, not the Minkowski-reduced."""
        return self.waves.cell.lattice_indices(self.waves.vectors - self.kpoint)
