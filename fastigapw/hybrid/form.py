"""The DG form on a basis: what every k-point shares, with and without a potential."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.basis.basis import Basis, build_basis, chosen
from fastigapw.basis.box import BoxPatch
from fastigapw.basis.sphere import SpherePatch
from fastigapw.model.ion_energy import ion_ion_energy
from fastigapw.model.model import Model
from fastigapw.operators.box_operator import BoxOperator
from fastigapw.operators.coupling import PatchBlock, PatchOperator
from fastigapw.operators.electrostatics import PseudoChargeSolver
from fastigapw.operators.external import ExternalPotential
from fastigapw.operators.sphere_operator import RadialOperator, SphereOperator
from fastigapw.operators.wave_block import Multiplier
from fastigapw.settings import BasisSettings

_INDEPENDENT = 9.5  # below this k·R, M^a is far from singular and the paper's form needs no lift
_DEPENDENT = 20.0  # above it, M^a is singular to rounding


@dataclass(frozen=True, eq=False)
class Potential:
    """`outside` is V_out, `total` adds the potential-free terms, and `level` is the mean of V in Ω_out."""

    outside: Multiplier
    total: Multiplier
    blocks: list[PatchBlock]
    level: float


@dataclass(frozen=True, eq=False)
class Discretiser:
    """Makes discretisations of one model, which share whatever they have in common."""

    model: Model
    shared: dict[object, Any] = field(default_factory=dict)

    @cached_property
    def external(self) -> ExternalPotential:
        return ExternalPotential(self.model)

    def __call__(self, settings: BasisSettings) -> Discretisation:
        band = 0.0
        if settings.patch == "sphere" and settings.half_width:
            band = self.external.sphere_band(np.array(settings.half_width))
        return Discretisation(build_basis(self.model, settings, self.shared, band), self)


@dataclass(frozen=True, eq=False)
class Discretisation:
    basis: Basis
    maker: Discretiser

    @property
    def flux(self) -> float:
        """The patch's share in the average flux."""
        if self.basis.settings.method == "iga":
            return 0.0
        return 1.0 if self.basis.settings.penalty is None else 0.5

    def penalty(self, box: BoxPatch) -> float:
        settings = self.basis.settings
        if settings.method == "iga":
            return 0.0
        if settings.penalty is None:
            return max(axis.trace_constant for axis in box.axes)
        width = min(np.diff(axis.rule.breaks)[[0, -1]].min() for axis in box.axes)
        return float(settings.penalty * (chosen(settings.cutoff) + 1 / width))

    @cached_property
    def patch_operators(self) -> list[PatchOperator]:
        shared = self.maker.shared
        operators = []
        for patch in self.basis.patches:
            if isinstance(patch, SpherePatch):
                if patch.radial not in shared:
                    shared[patch.radial] = RadialOperator(patch.radial)
                operators.append(shared.setdefault(patch, SphereOperator(patch, shared[patch.radial])))
            else:
                key = (patch, self.flux, self.penalty(patch))
                operators.append(shared.setdefault(key, BoxOperator(*key)))
        return operators

    @cached_property
    def mask(self) -> Multiplier:
        grid = self.basis.wave_grid
        return Multiplier(grid, self.basis.fields.mask_series(grid.modes))

    @cached_property
    def free(self) -> Multiplier:
        modes = self.basis.wave_grid.modes
        series = (0.25 - 0.5 * self.flux) * modes.lengths**2 * self.mask.series
        for patch, operator in zip(self.basis.patches, self.patch_operators, strict=True):
            series += operator.surface_penalty(modes) * modes.phases(patch.centre) / modes.cell.volume
        return Multiplier(self.basis.wave_grid, series)

    def lift(self, kinetic: Reals) -> Reals:
        """η for waves of these kinetic energies: well above the rounding of H^a, and below the error allowed."""
        basis, widths = self.basis, self.basis.settings.half_width
        if not widths or (basis.settings.penalty is not None and basis.wave_radius * max(widths) <= _INDEPENDENT):
            return np.zeros_like(kinetic)
        largest = basis.wave_radius**2 + float(np.linalg.norm(self.free.series))
        potential = float(basis.model.charges.max(initial=0)) / min(widths)
        least = max(1e-2 * basis.precision, 3e-15 * largest, 1e-13 * potential)
        # Many dependent waves need a lift that the preconditioner's low-rank form can still resolve.
        return least + 2e-10 * kinetic * (basis.wave_radius * max(widths) > _DEPENDENT)

    @cached_property
    def pseudo_charges(self) -> PseudoChargeSolver:
        return PseudoChargeSolver(self.basis.fields)

    @cached_property
    def _nuclear(self) -> tuple[Reals, float] | None:
        if self.basis.spheres and self.maker.external.is_coulomb:
            return self.pseudo_charges.nuclear(self.basis.model.charges)
        return None

    @cached_property
    def external_load(self) -> Reals:
        if self._nuclear is None:
            return self.maker.external.load(self.basis)
        return self.basis.fields.load(self._nuclear[0])

    @cached_property
    def ion_energy(self) -> float:
        model = self.basis.model
        return ion_ion_energy(model.cell, model.charges, model.positions) if self._nuclear is None else self._nuclear[1]

    @property
    def external_potential(self) -> Potential:
        """Of the external load alone. A box's block is then the same whatever the waves."""
        if self.basis.spheres:
            return self.potential(self.external_load)
        shared = self.maker.shared
        for operator, part in zip(self.patch_operators, self.basis.fields.split(self.external_load)[1], strict=True):
            if ("external", operator) not in shared:
                shared["external", operator] = operator.block(part)
        return self._with_blocks(self.external_load, [shared["external", own] for own in self.patch_operators])

    def potential(self, load: Reals, each: Callable[..., Iterable[PatchBlock]] = map) -> Potential:
        """`each` is a `map`, which may share the patches among threads."""
        pairs = zip(self.patch_operators, self.basis.fields.split(load)[1], strict=True)
        return self._with_blocks(load, list(each(lambda pair: pair[0].block(pair[1]), pairs)))

    def _with_blocks(self, load: Reals, blocks: list[PatchBlock]) -> Potential:
        fields, grid = self.basis.fields, self.basis.wave_grid
        series, parts = fields.split(load)
        volume = grid.modes.cell.volume
        outside = grid.modes.adopt(fields.modes, series) / volume
        if self.basis.settings.method == "iga":
            level = parts[0].sum() / volume
        else:
            level = outside[grid.modes.zero].real / self.mask.series[grid.modes.zero].real
        return Potential(Multiplier(grid, outside), Multiplier(grid, outside + self.free.series), blocks, float(level))

    @cached_property
    def no_potential(self) -> Potential:
        zero = Multiplier(self.basis.wave_grid, np.zeros_like(self.free.series))
        return Potential(zero, self.free, [operator.block(None) for operator in self.patch_operators], 0.0)
