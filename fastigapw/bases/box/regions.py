"""Quadrature on the patches of two bases at once, exact for the functions of both."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fastigapw.arrays import Array, Reals
from fastigapw.basis.basis import Basis
from fastigapw.basis.box import BoxPatch
from fastigapw.basis.harmonics import angular_rule
from fastigapw.basis.quadrature import GaussRule
from fastigapw.basis.tensor import TensorFourier, along_axes, outer
from fastigapw.errors import InputError
from fastigapw.operators.space import HybridSpace, Space

_SIDE = 1e-12  # bohr: a step to one side of an interface


class Region(Protocol):
    @property
    def weights(self) -> Reals: ...

    def series(self, space: Space, states: Array, axis: int | None) -> Array:
        """The plane-wave parts, continued into the patches, or their derivatives. The shape is (points, states)."""
        ...

    def values(self, space: Space, states: Array, axis: int | None) -> Array: ...


@dataclass(frozen=True, eq=False)
class PointRegion:
    points: Reals
    weights: Reals

    def series(self, space: Space, states: Array, axis: int | None) -> Array:
        return space.wave_values(states, self.points, axis)

    def values(self, space: Space, states: Array, axis: int | None) -> Array:
        return space.evaluate(states, self.points, axis)


@dataclass(frozen=True, eq=False)
class GridRegion:
    coordinates: list[Reals]
    weights: Reals

    def series(self, space: Space, states: Array, axis: int | None) -> Array:
        if not isinstance(space, HybridSpace):
            return np.zeros((len(self.weights), states.shape[1]), space.dtype)
        waves = space.waves
        series = waves.to_exponentials(states[: space.wave_count]) / np.sqrt(waves.cell.volume)
        fourier = TensorFourier(waves.vectors)
        series = series if axis is None else 1j * waves.vectors[:, axis, None] * series
        values = fourier.spread(fourier.point_factors(self.coordinates), series).reshape(len(self.weights), -1)
        return values.real.copy() if waves.is_real else values

    def values(self, space: Space, states: Array, axis: int | None) -> Array:
        cell = space.basis.model.cell
        values = self.series(space, states, axis).reshape(*map(len, self.coordinates), -1)
        middle = np.array([x.mean() for x in self.coordinates])
        for box, part in zip(space.basis.boxes, space.patch_states(states), strict=True):
            nearest = middle + cell.wrap(box.centre - middle)
            for centre in (nearest, *(nearest + cell.neighbours)):
                local = [x - c for x, c in zip(self.coordinates, centre, strict=True)]
                inside = [np.flatnonzero(np.abs(x) <= w) for x, w in zip(local, box.half_widths, strict=True)]
                if all(map(len, inside)):
                    tables = [own.splines.tabulate(local[s][inside[s]])[s == axis] for s, own in enumerate(box.axes)]
                    phase = np.exp(1j * space.kpoint @ (centre - box.centre))
                    tensor = part.reshape(*box.shape, -1) * (phase.real if space.dtype == float else phase)
                    values[np.ix_(*inside)] = along_axes(tables, tensor)
        return values.reshape(len(self.weights), -1)


def _rule(breaks: Reals, degree: int, wave_number: float) -> GaussRule:
    breaks = np.unique(np.round(breaks, 13))
    pieces = [np.linspace(a, b, math.ceil((b - a) * wave_number / 2) + 1)[:-1] for a, b in itertools.pairwise(breaks)]
    breaks = np.unique(np.concatenate([breaks, *pieces]))
    return GaussRule(breaks, max(degree + 1, int(4.5 + 2.2 * min(np.diff(breaks).max() * wave_number, 2))))


def _box_rules(box: BoxPatch, bases: Sequence[Basis]) -> list[GaussRule]:
    """Every break of either basis that falls in the box is a break of the rule."""
    cell, rules = bases[0].model.cell, []
    others = [other for basis in bases for other in basis.boxes]
    degree = max(other.axes[0].splines.degree for other in others)
    for s, (centre, width) in enumerate(zip(box.centre, box.half_widths, strict=True)):
        breaks = [np.array([-width, width])]
        for other in others:
            offsets = cell.wrap(other.centre - box.centre) + np.vstack([0 * box.centre, cell.neighbours])
            meeting = offsets[(np.abs(offsets) < box.half_widths + other.half_widths).all(axis=1)]
            breaks += [offset[s] + other.axes[s].rule.breaks for offset in meeting]
        inside = np.clip(np.concatenate(breaks), -width, width)
        rules.append(_rule(centre + inside, degree, max(basis.wave_radius for basis in bases)))
    return rules


def _sphere_rules(bases: Sequence[Basis], number: int) -> tuple[GaussRule, Reals, Reals]:
    spheres = [basis.spheres[number] for basis in bases if basis.spheres]
    wave_number, order = max(basis.wave_radius for basis in bases), max(s.radial.rule.order for s in spheres)
    radial = _rule(np.concatenate([sphere.radial.rule.breaks for sphere in spheres]), order, wave_number)
    return radial, *angular_rule(2 * int(max(wave_number * radial.breaks[-1] + 8, *(s.angular.lmax for s in spheres))))


def patch_regions(bases: Sequence[Basis]) -> list[Region]:
    """Disjoint regions that hold the patches of both bases."""
    if any(basis.spheres for basis in bases) and any(basis.boxes for basis in bases):
        raise InputError("reference: norms between spheres and spline boxes are not offered; set basis.patch alike")
    whole = [basis.boxes[0] for basis in bases if basis.settings.method == "iga"]
    hybrids = [basis for basis in bases if basis.patches and not whole]
    if len(hybrids) == 2 and hybrids[0].settings.centres != hybrids[1].settings.centres:
        raise InputError("reference: the patches of both bases must have the same centres")
    widths = np.max([basis.settings.half_width or () for basis in hybrids], axis=0) if hybrids else np.zeros(0)
    if len(hybrids) == 2 and not any(np.array_equal(widths, basis.settings.half_width or ()) for basis in hybrids):
        raise InputError("reference: the patches of one basis must hold those of the other")
    largest = next((basis for basis in hybrids if np.array_equal(widths, basis.settings.half_width or ())), None)
    regions: list[Region] = []
    for box in whole[:1] or (largest.boxes if largest else []):
        rules = _box_rules(box, bases)
        regions.append(GridRegion([rule.points for rule in rules], outer([rule.weights for rule in rules]).ravel()))
    for number, sphere in enumerate(largest.spheres if largest else []):
        radial, directions, weights = _sphere_rules(bases, number)
        points = sphere.centre + (radial.points[:, None, None] * directions).reshape(-1, 3)
        regions.append(PointRegion(points, np.outer(radial.weights * radial.points**2, weights).ravel()))
    return regions


def interface_regions(bases: Sequence[Basis], number: int) -> list[tuple[Region, Region]]:
    """The inner and outer sides of the interface of the first basis's patch."""
    if bases[0].spheres:
        sphere, (_, directions, weights) = bases[0].spheres[number], _sphere_rules(bases, number)
        sides = [sphere.centre + (sphere.radius + step) * directions for step in (-_SIDE, _SIDE)]
        return [(PointRegion(sides[0], sphere.radius**2 * weights), PointRegion(sides[1], sphere.radius**2 * weights))]
    box = bases[0].boxes[number]
    rules = _box_rules(box, bases)

    def side(s: int, step: float) -> Region:
        ends = box.centre[s] + (box.half_widths[s] + step) * np.array([-1.0, 1.0])
        weights = outer([np.ones(2) if t == s else rule.weights for t, rule in enumerate(rules)]).ravel()
        return GridRegion([ends if t == s else rule.points for t, rule in enumerate(rules)], weights)

    return [(side(s, -_SIDE), side(s, _SIDE)) for s in range(len(rules))]
