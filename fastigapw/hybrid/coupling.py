"""What a patch gives to H: its own block, and its coupling H^c to the plane waves of a k-point."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from fastigapw.arrays import Array, Indices, Reals, adjoint_product, real_product
from fastigapw.basis.modes import Modes
from fastigapw.basis.waves import PlaneWaves


class Coupling(Protocol):
    def to_waves(self, patch_states: Array) -> Array:
        """H^c x."""
        ...

    def to_patch(self, wave_states: Array) -> Array:
        """(H^c)† c."""
        ...

    def matrix(self, columns: Indices | slice) -> Array:
        """Those columns of H^c."""
        ...


class PatchBlock(Protocol):
    """H^b and M^b in one potential. They are real, and the same at every k."""

    def apply(self, states: Array) -> tuple[Array, Array]: ...

    def matrices(self) -> tuple[Any, Any]:
        """As SciPy CSR arrays."""
        ...

    def solve(self, residuals: Array, energies: Reals, shifts: Reals) -> Array:
        """A positive stand-in for (H^b - λ M^b)⁻¹, with a λ and a kinetic shift for each column."""
        ...

    def trial_states(self, charge: float, count: int) -> Reals:
        """Rough states bound to the nucleus, which vanish on the interface."""
        ...


class PatchOperator(Protocol):
    @property
    def trace_unknowns(self) -> Indices:
        """The functions that are not zero on the interface."""
        ...

    def surface_penalty(self, modes: Modes) -> Reals:
        """σ ∫_Γ exp(-i q·r), for the patch placed at the origin."""
        ...

    def block(self, load: Reals | None) -> PatchBlock: ...

    def coupling(self, waves: PlaneWaves) -> Coupling: ...

    def free_solve(self, right_sides: Array, shift: float) -> Array:
        """(H^b + shift · M^b)⁻¹ with no potential, exactly."""
        ...


@dataclass(frozen=True, eq=False)
class EdgeCoupling:
    """H^c as the dense columns of the few unknowns, `edge`, that reach the interface."""

    columns: Array
    edge: Indices
    size: int

    def to_waves(self, patch_states: Array) -> Array:
        return self.columns @ patch_states[self.edge]

    def to_patch(self, wave_states: Array) -> Array:
        result = np.zeros((self.size, wave_states.shape[1]), self.columns.dtype)
        result[self.edge] = adjoint_product(self.columns, wave_states)
        return result

    def matrix(self, columns: Indices | slice) -> Array:
        matrix = np.zeros((len(self.columns), self.size), self.columns.dtype)
        matrix[:, self.edge] = self.columns
        return matrix[:, columns]


@dataclass(frozen=True, eq=False)
class HarmonicCoupling:
    """H^c = moments · traces, through the harmonics of a sphere's surface.

    The waves also feel moments · diag(extra_penalty) · moments†, on top of the penalty on the whole surface.
    """

    moments: Array
    traces: Reals
    extra_penalty: Reals

    def to_waves(self, patch_states: Array) -> Array:
        return self.moments @ real_product(self.traces, patch_states)

    def to_patch(self, wave_states: Array) -> Array:
        return real_product(self.traces.T, adjoint_product(self.moments, wave_states))

    def matrix(self, columns: Indices | slice) -> Array:
        return self.moments @ self.traces[:, columns]
