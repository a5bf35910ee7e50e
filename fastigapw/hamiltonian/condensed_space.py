"""The space at a k-point once the patches are condensed: augmented plane waves, and each patch's local orbitals.

A state's unknowns are its plane-wave coefficients c and the local orbitals' x. Inside a patch it is fixed by x and by
its surface moments A†c, the harmonics of the plane-wave part on the surface. So a row of the table A holds the complex
conjugates of one wave's moments.

The block of H between the waves and the local orbitals is H^c = A T. A patch's T is `block.traces`, which has a row for
each harmonic, so `len(block.traces)` is the number of its surface moments. `condensed_block.py` defines condensation
and T, and `condensed.py` has all the blocks of H and M.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from fastigapw.arrays import (
    Array,
    Indices,
    Reals,
    adjoint_product,
    as_reals,
    in_precision_of,
    paired_columns,
    real_product,
    single_precision,
)
from fastigapw.hamiltonian.blocks import Coupling
from fastigapw.hamiltonian.condensed_block import CentredWaves, CondensedBlock, CondensedPatches
from fastigapw.hamiltonian.space import DGSpace, Space, consecutive_slices
from fastigapw.hamiltonian.wave_block import Multiplier, WaveOperator
from fastigapw.kernels.waves import scale_by_degree
from fastigapw.model.symmetry import Inversion
from fastigapw.runtime.spread import spread, sum_over_rows
from fastigapw.solvers.eigenpairs import column_products

# At this R_MT·K_max, the least energy of a confined wave is about 1e-8, and single precision still gains three digits.
_SINGLE_RK = 14.5


class CondensedSpace(DGSpace):
    """The condensed space in one potential. What depends on k alone stays in the uncondensed space's cache.

    Patch n has the rows `surface_rows[n]` of all surface moments. In a state, whose plane waves come first, its local
    orbitals are the rows `slices[n]`.
    """

    def __init__(self, uncondensed: DGSpace, patches: CondensedPatches) -> None:
        Space.__init__(self, uncondensed.form, uncondensed.kpoint)
        self._uncondensed, self.patches = uncondensed, patches
        self.blocks = blocks = patches.blocks
        self.waves, self.cache = uncondensed.waves, uncondensed.cache
        self._lay_out([len(block.levels) for block in blocks])
        self.surface_rows = consecutive_slices([len(block.traces) for block in blocks])
        self.core_levels = np.concatenate([block.core_levels for block in blocks])
        self.local_levels = np.concatenate([block.levels for block in blocks])

    @property
    def uncondensed(self) -> DGSpace:  # type: ignore[override]
        return self._uncondensed

    @property
    def wave_operator(self) -> WaveOperator:
        """The interstitial operator. It leaves out the penalties of single harmonics, which are in `wave_energy`."""
        return self.cache.fetch("interstitial operator", lambda: self._wave_operator(()))

    def _placed(self, centred: Callable[[CondensedBlock], CentredWaves], dtype: np.dtype[Any]) -> tuple[Array, Reals]:
        """Move each patch's combinations of waves to its centre τ. Return them side by side, and their weights.

        A column is `table` · (-i)^l exp(-i(k+G)·τ) · `moment_factors`, or the real part of that in a real space.
        """
        tables = dict[Hashable, CentredWaves]()
        for block in self.blocks:
            if block.table_key not in tables:
                tables[block.table_key] = centred(block)
        columns = consecutive_slices([len(tables[block.table_key].ells) for block in self.blocks])
        placed = np.empty((self.wave_count, columns[-1].stop), dtype)

        def place(number: int) -> None:
            table, ells, _ = tables[self.blocks[number].table_key]
            phases = np.exp(-1j * (self.waves.vectors @ self.basis.patches[number].centre))
            # The factor (-i)^l has the period 4, so four columns serve every l.
            by_l = (phases * self.moment_factors(number))[:, None] * (-1j) ** np.arange(4)
            factors = np.ascontiguousarray(by_l.real if self.dtype == float else by_l, dtype)
            scale_by_degree(np.ascontiguousarray(table), ells, factors, columns[number].start, placed)

        spread(place, range(len(self.blocks)))
        return placed, np.concatenate([tables[block.table_key].weights for block in self.blocks])

    @property
    def moments(self) -> Array:
        """The table A of the waves' conjugated surface moments, of shape (plane waves, harmonics of all patches)."""
        return self.moments_as(self.dtype)

    def moments_as(self, dtype: np.dtype[Any]) -> Array:
        """Return the table A in double or single precision."""

        def table() -> Array:
            if ("moments", self.dtype) in self.cache:
                return self.moments.astype(dtype)
            return self._placed(lambda block: block.surface_waves(self.waves), dtype)[0]

        return self.cache.fetch(("moments", dtype), table)

    def moments_of(self, waves: Array) -> Array:
        """Return the surface moments A†c, in the precision of c."""
        table = self.moments_as(waves.dtype)
        return sum_over_rows(lambda rows: adjoint_product(table[rows], waves[rows]), table)

    def confined_waves(self, shift: float, dtype: np.dtype[Any]) -> tuple[Array, Reals]:
        """Return the combinations of waves that lie mostly inside a patch, as columns, and their true energies."""
        key, arguments = ("confined", dtype), (self.waves, self.basis.k_max, shift, self.form.regulariser)
        return self.cache.fetch(key, lambda: self._placed(lambda block: block.confined_waves(*arguments), dtype))

    @property
    def extended_size(self) -> int:
        """The rows of an *extended* column, which has one for each surface moment after those of a state."""
        return self.size + self.surface_rows[-1].stop

    def extend(self, states: Array) -> Array:
        return np.vstack([states, self.moments_of(states[: self.wave_count])])

    @property
    def correction_type(self) -> np.dtype[Any]:
        """The type for corrections to the states: single precision, unless the plane waves are too nearly dependent."""
        is_dependent = self.basis.k_max * max(self.basis.widths) > _SINGLE_RK
        return self.dtype if is_dependent else single_precision(self.dtype)

    def rounded(self, states: Array, tolerance: float) -> Array:
        # Rounding changes |ψ|² by about ε Σ|c|², which is far above ε where the plane waves nearly cancel.
        rounding = np.finfo(np.float32).eps * float(column_products(states, states).max(initial=0))
        return states.astype(self.correction_type) if rounding < math.sqrt(tolerance) else states

    def split(self, extended: Array) -> tuple[Array, Array, Array]:
        """Return views of the rows of the plane waves, of the local orbitals and of the surface moments."""
        return extended[: self.wave_count], extended[self.wave_count : self.size], extended[self.size :]

    @property
    def couplings(self) -> list[Coupling]:
        pairs = zip(self.blocks, self.surface_rows, strict=True)
        return [block.coupling(self.moments[:, rows]) for block, rows in pairs]

    @property
    def trace_unknowns(self) -> list[Indices]:
        return [np.arange(len(block.levels)) for block in self.blocks]

    def gather(self, multiplier: Multiplier) -> Array:
        """Return the matrix of a multiplier between this space's plane waves."""
        return self.wave_operator.gather(multiplier)

    def patch_states(self, states: Array) -> list[Array]:
        """Return the states' surface moments in each patch, with its local orbitals' coefficients below them."""
        moments, pairs = self.moments_of(states[: self.wave_count]), zip(self.surface_rows, self.slices, strict=True)
        return [np.vstack([moments[harmonics], states[rows]]) for harmonics, rows in pairs]

    def _expanded_parts(self, states: Array) -> list[Array]:
        """Return the coefficients in the uncondensed space: those of the plane waves, and then of each patch."""
        pairs = zip(self.blocks, self.patch_states(states), strict=True)
        return [states[: self.wave_count], *(block.expanded(part) for block, part in pairs)]

    def _parts_of(self, uncondensed: Array) -> list[Array]:
        """Split uncondensed states into their plane-wave part and each patch's, with this space's choice of phases."""
        return [uncondensed[: self.wave_count], *self.uncondensed.patch_states(uncondensed)]

    def uncondensed_states(self, states: Array) -> Array:
        cores = np.zeros((self.uncondensed.size, len(self.core_levels)), self.uncondensed.dtype)
        columns = consecutive_slices([len(block.core_levels) for block in self.blocks])
        for block, rows, core_columns in zip(self.blocks, self.uncondensed.slices, columns, strict=True):
            cores[rows, core_columns] = block.core_states()
        return np.hstack([cores, np.concatenate(self._expanded_parts(states))])

    def transfer(self, other: DGSpace, states: Array) -> Array:
        """Project states of an uncondensed space onto this one. Drop each state that lies mostly in the cores."""
        states, blocks = self.uncondensed.transfer(other, states), self.blocks
        parts = self.uncondensed.patch_states(states)
        on_cores = np.concatenate([block.on_cores(part) for block, part in zip(blocks, parts, strict=True)])
        waves, *parts = self._parts_of(states[:, (np.abs(on_cores) ** 2).sum(axis=0) < 0.5])
        # The slice drops the overlaps with the augmenting functions, whose coefficients the plane waves fix.
        local = [block.overlaps(part)[len(block.traces) :] for block, part in zip(blocks, parts, strict=True)]
        return np.ascontiguousarray(np.concatenate([waves, *local]))

    def follow(self, earlier: CondensedSpace, states: Array) -> Array:
        """Keep the plane waves' coefficients, and project each patch's part onto the new local orbitals."""
        if earlier.blocks is self.blocks:
            return states
        # The moments count only as far as the potential has changed, so single precision does for them.
        parts = [states[: self.wave_count]]
        moments = self.moments_of(parts[0].astype(self.correction_type))
        for new, old, harmonics, rows in zip(
            self.blocks, earlier.blocks, self.surface_rows, earlier.slices, strict=True
        ):
            parts.append(real_product(new.following(old), np.vstack([moments[harmonics], states[rows]])))
        return np.concatenate(parts)


class CentredSpace(CondensedSpace):
    """In a crystal with a centre of inversion, H and M are real at any k, which is three times as quick to solve.

    "Centre" means that point here, and not an atom's centre as in `CentredWaves`. The waves exp(i(k+G)·(r - centre))
    are turned into their complex conjugates by the inversion P, and so is any state with real coefficients.

    In the patches such a state is u + iv, with u even under P and v odd. It is held as the real y = u - v, which loses
    nothing: u + iv = P₊y - iP₋y, with P± = (1 ± P)/2. The squares of y give the true density u² + v² only after an
    average over P, which `scf/symmetrising.py` takes.

    Likewise, if a wave has the surface moments u + iv, the table A holds u - v in place of their conjugates u - iv.

    P takes the patch at τ to the one at τ', up to the lattice vector τ + τ', where both are measured from the centre.
    Each of the two patches carries half of that vector's Bloch phase, exp(ik·(τ + τ')/2), as a factor outside u + iv.
    """

    def __init__(self, uncondensed: DGSpace, patches: CondensedPatches, inversion: Inversion) -> None:
        super().__init__(uncondensed, patches)
        self.dtype, self._inversion = np.dtype(float), inversion
        self._wave_phases = np.exp(-1j * self.waves.vectors @ inversion.centre)[:, None]
        centres = np.array([patch.centre for patch in self.basis.patches]) - inversion.centre
        self._patch_phases = np.exp(0.5j * (centres + centres[inversion.images]) @ self.kpoint)

    def moment_factors(self, patch: int) -> Array:
        # The factor multiplies the conjugated moments, and Re((1 - i)(u - iv)) = u - v.
        return np.asarray((1 - 1j) * self._patch_phases[patch] * self._wave_phases[:, 0].conj())

    def wave_coefficients(self, states: Array) -> Array:
        return in_precision_of(states, self._wave_phases) * states[: self.wave_count]

    def apply_interstitial(self, total: Multiplier, waves: Array) -> tuple[Array, Array]:
        """Return H^I c and M^I c. As the matrices are real, two columns u and v share the FFTs of u + iv."""
        phases = in_precision_of(waves, self._wave_phases)
        pairs = self.wave_operator.apply_interstitial(total, phases * paired_columns(waves))
        h_waves, m_waves = (as_reals(pair * phases.conj())[:, : waves.shape[1]] for pair in pairs)
        return h_waves, m_waves

    def gather(self, multiplier: Multiplier) -> Array:
        return self.wave_operator.gather_centred(multiplier, tuple(self._inversion.centre))

    def _expanded_parts(self, states: Array) -> list[Array]:
        """Return the complex coefficients in the uncondensed space. A patch gets its phase times P₊y - iP₋y."""
        waves, *parts = super()._expanded_parts(states)
        pieces = zip(self.blocks, parts, self._inversion.images, self._patch_phases, strict=True)
        inside = [
            phase * ((0.5 - 0.5j) * part + (0.5 + 0.5j) * block.inverted(parts[image]))
            for block, part, image, phase in pieces
        ]
        return [self._wave_phases * waves, *inside]

    def _parts_of(self, uncondensed: Array) -> list[Array]:
        """Undo the phases and the mixing of `_expanded_parts`, by y = Re((1 + i)(u + iv)) in each patch.

        This assumes that each state's coefficients on this space's waves are real up to one phase. A mixture of
        degenerate states need not be, but the result is good enough for an eigensolver's start.
        """
        waves, *parts = super()._parts_of(uncondensed)
        waves = waves / self._wave_phases
        gauge = np.exp(-0.5j * np.angle((waves**2).sum(axis=0)))  # undoes the θ of waves = exp(iθ) · real
        parts = [((1 + 1j) * gauge / phase * part).real for part, phase in zip(parts, self._patch_phases, strict=True)]
        return [(gauge * waves).real, *parts]
