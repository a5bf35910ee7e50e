"""The k-independent part of a discretisation: its patches, its cutoff and the space of its densities."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from fastigapw.arrays import Reals
from fastigapw.hybrid.fields import FieldSpace
from fastigapw.hybrid.grid import FourierGrid
from fastigapw.hybrid.modes import shared_modes
from fastigapw.hybrid.patch import Patch
from fastigapw.model.model import Model


@dataclass(frozen=True, eq=False)
class Basis:
    """Patch i holds nucleus i, at `offsets[i]`; later patches are empty. `widths` are those that border on waves.

    `precision` is the error allowed to integrals and solvers. Fields reach at least to the wave number `least_band`.
    """

    model: Model
    precision: float
    wave_radius: float
    patches: Sequence[Patch]
    offsets: Reals
    widths: tuple[float, ...] = ()
    least_band: float = 0.0

    @cached_property
    def wave_grid(self) -> FourierGrid:
        """Holds the product of any two plane waves."""
        return FourierGrid.holding(shared_modes(self.model.cell, 2 * self.wave_radius * (1 + 1e-9)))

    @cached_property
    def fields(self) -> FieldSpace:
        modes = self.wave_grid.modes
        return FieldSpace(
            modes if self.least_band <= modes.radius else shared_modes(modes.cell, self.least_band), self.patches
        )
