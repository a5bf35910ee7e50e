"""The k-independent part of a discretisation: its patches, its cutoff and the space of its densities."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.basis.angular import angular_space
from fastigapw.basis.axis import SplineAxis
from fastigapw.basis.box import BoxPatch
from fastigapw.basis.fields import FieldSpace
from fastigapw.basis.layout import nucleus_offsets, patch_centres
from fastigapw.basis.modes import FourierGrid, Modes
from fastigapw.basis.products import SphereProducts
from fastigapw.basis.radial import RadialSpace
from fastigapw.basis.sphere import SpherePatch
from fastigapw.basis.splines import Splines
from fastigapw.model.model import Model
from fastigapw.settings import BasisSettings

Value = TypeVar("Value")


def chosen(value: Value | None) -> Value:
    """A setting that the choice of basis has filled in."""
    if value is None:
        raise AssertionError("the basis settings are incomplete")
    return value


def wave_radius(model: Model, cutoff: float) -> float:
    return 2 * np.pi * cutoff / model.cell.length


def pseudo_charge_band(precision: float) -> float:
    """Q·R at which a smooth charge inside a sphere has a Fourier series that ends, to about `precision`."""
    return 3.0 - np.log(precision)


@dataclass(frozen=True, eq=False)
class Basis:
    """`settings` leave nothing to choose. Patch i holds nucleus i, at `offsets[i]`; later patches are empty."""

    model: Model
    settings: BasisSettings
    patches: tuple[BoxPatch | SpherePatch, ...]
    offsets: Reals
    least_band: float = 0.0

    @property
    def precision(self) -> float:
        return chosen(self.settings.precision)

    @property
    def boxes(self) -> list[BoxPatch]:
        return [patch for patch in self.patches if isinstance(patch, BoxPatch)]

    @property
    def spheres(self) -> list[SpherePatch]:
        return [patch for patch in self.patches if isinstance(patch, SpherePatch)]

    @cached_property
    def wave_radius(self) -> float:
        return 0.0 if self.settings.method == "iga" else wave_radius(self.model, chosen(self.settings.cutoff))

    @cached_property
    def wave_grid(self) -> FourierGrid:
        """Holds the product of any two plane waves."""
        return FourierGrid.holding(Modes(self.model.cell, 2 * self.wave_radius * (1 + 1e-9)))

    @cached_property
    def fields(self) -> FieldSpace:
        modes = self.wave_grid.modes
        if self.spheres:
            band = max(self.least_band, pseudo_charge_band(self.precision) / min(chosen(self.settings.half_width)))
            modes = modes if band <= modes.radius else Modes(self.model.cell, band)
        return FieldSpace(modes, self.patches)


def build_basis(model: Model, settings: BasisSettings, shared: dict[object, Any], least_band: float) -> Basis:
    """`shared` keeps the patches of one model, so that bases which differ only in their waves share them."""
    if settings.method == "iga":
        centre = model.cell.wrap(model.positions[0]) if len(model.positions) else np.zeros(model.cell.dimension)
        offsets = model.cell.wrap(model.positions - centre)
        return Basis(model, settings, (BoxPatch(centre, _periodic_axes(model, settings)),), offsets)
    centres = patch_centres(model, settings)
    if not len(centres):
        return Basis(model, settings, (), centres)
    s = settings
    key = (s.patch, s.degree, s.elements, s.half_width, s.layers, s.grading, s.knots, s.lmax)
    if key not in shared:
        offsets = nucleus_offsets(model, centres)
        patches = _spheres(settings, centres) if settings.patch == "sphere" else _boxes(settings, centres, offsets)
        shared[key] = patches, offsets
    patches, offsets = shared[key]
    return Basis(model, settings, patches, offsets, least_band)


def _periodic_axes(model: Model, settings: BasisSettings) -> tuple[SplineAxis, ...]:
    degree = chosen(settings.degree)
    edges = zip(np.abs(model.cell.lattice.diagonal()), chosen(settings.elements), strict=True)
    return tuple(
        SplineAxis(Splines(length * (np.arange(-degree, count + degree + 1) / count - 0.5), degree))
        for length, count in edges
    )


def _spheres(settings: BasisSettings, centres: Reals) -> tuple[SpherePatch, ...]:
    degree, grading, lmax = chosen(settings.degree), chosen(settings.grading), chosen(settings.lmax)
    sizes = list(zip(chosen(settings.half_width), chosen(settings.layers), strict=True))
    kinds = {
        (radius, layers): SphereProducts(RadialSpace(radius, degree, layers, grading, lmax), angular_space(lmax))
        for radius, layers in set(sizes)
    }
    return tuple(SpherePatch(centre, kinds[size]) for centre, size in zip(centres, sizes, strict=True))


def _boxes(settings: BasisSettings, centres: Reals, offsets: Reals) -> tuple[BoxPatch, ...]:
    axes: dict[bytes, SplineAxis] = {}
    patches = []
    for number, centre in enumerate(centres):
        own = []
        for s in range(len(centre)):
            breaks = _box_breaks(settings, number, offsets[number, s] if number < len(offsets) else None)
            if breaks.tobytes() not in axes:
                axes[breaks.tobytes()] = SplineAxis(Splines.clamped(breaks, chosen(settings.degree)))
            own.append(axes[breaks.tobytes()])
        patches.append(BoxPatch(centre, tuple(own)))
    return tuple(patches)


def _box_breaks(settings: BasisSettings, number: int, nucleus: float | None) -> Reals:
    """Uniform breaks; with layers, also a p-fold one at the nucleus and geometric ones on each side of it."""
    width = chosen(settings.half_width)[number]
    if settings.knots is not None:
        return width * (2 * np.array([0.0, *settings.knots, 1.0]) - 1)
    elements, layers = chosen(settings.elements)[number], chosen(settings.layers)[number]
    breaks = width * (2 * np.arange(elements + 1) - elements) / elements
    if layers == 0 or nucleus is None:
        return breaks
    inner = breaks[1:-1][np.abs(breaks[1:-1] - nucleus) > 0.6 * width / elements]
    left, right = np.append(-width, inner[inner < nucleus]), np.append(inner[inner > nucleus], width)
    shrink = chosen(settings.grading) ** np.arange(1, layers + 1)
    graded = [nucleus + (left[-1] - nucleus) * shrink, nucleus + (right[0] - nucleus) * shrink[::-1]]
    return np.concatenate([left, graded[0], np.full(chosen(settings.degree), nucleus), graded[1], right])
