"""Starting densities: overlapping free atoms, or the density of an earlier run carried to a new basis."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.atoms.atom import HEAVIEST, solve_atom
from fastigapw.hybrid.basis import Basis
from fastigapw.hybrid.modes import Modes
from fastigapw.model.nuclei import CorePhysics
from fastigapw.numerics.quadrature import GaussRule
from fastigapw.scf.equations import equation_of

_BAND = 13.0  # q·R up to which the smoothed atoms are kept
_SMOOTHING_RADIUS = 0.5  # bohr, where no interface gives one
_overlapping: WeakKeyDictionary[Basis, Reals] = WeakKeyDictionary()  # each later run along a path asks again


@dataclass(frozen=True)
class _SplitAtom:
    """A free atom's density as a smooth part, which is a Gaussian within `radius`, and a core."""

    charge: float
    xc: str
    physics: CorePhysics
    radius: float

    def density(self, r: Reals) -> Reals:
        nearest = float(np.clip(self.charge, 1, HEAVIEST))
        return solve_atom(nearest, self.xc, self.physics).density(r) * (self.charge / nearest)

    @cached_property
    def _gaussian(self) -> tuple[float, float]:
        inner, outer = np.maximum(self.density(self.radius * np.array([0.999, 1.0])), 1e-300)
        return float(outer), float(np.clip(np.log(inner / outer) / (1 - 0.999**2), 0, 4))

    def smooth(self, r: Reals) -> Reals:
        height, exponent = self._gaussian
        return np.where(r < self.radius, height * np.exp(exponent * (1 - (r / self.radius) ** 2)), self.density(r))

    def core(self, r: Reals) -> Reals:
        core, inside = np.zeros(r.shape), r < self.radius
        core[inside] = self.density(r[inside]) - self.smooth(r[inside])
        return core

    def transform(self, lengths: Reals) -> Reals:
        """Of the smooth part."""
        rule = GaussRule(self.radius * np.arange(np.ceil(30 / self.radius) + 1), 16)
        samples = np.linspace(0, lengths.max() + 1e-9, 400)
        moments = 4 * np.pi * rule.weights * rule.points**2 * self.smooth(rule.points)
        return np.interp(lengths, samples, np.sinc(np.outer(samples, rule.points) / np.pi) @ moments)


def particle_count(basis: Basis) -> float:
    return basis.model.electrons if basis.model.has_electrons else 1.0


def starting_density(basis: Basis) -> Reals:
    if basis not in _overlapping:
        _overlapping[basis] = _overlapping_atoms(basis)
    return _overlapping[basis]


def _overlapping_atoms(basis: Basis) -> Reals:
    model, fields = basis.model, basis.fields
    if not model.has_electrons:
        return fields.one / model.cell.volume
    radii = np.full(len(model.charges), _SMOOTHING_RADIUS)
    if basis.widths:
        radii = np.array(basis.widths[: len(radii)]) - np.abs(basis.offsets).max(axis=1)
    xc = equation_of(model).atom_functional
    atoms = [
        _SplitAtom(float(z), xc, model.physics, float(radius)) for z, radius in zip(model.charges, radii, strict=True)
    ]
    modes = Modes(model.cell, min(_BAND / radii.min(), fields.modes.radius or np.inf))
    transforms = {atom: atom.transform(modes.lengths) / model.cell.volume for atom in set(atoms)}
    series = np.zeros(modes.size, complex)
    for atom, position in zip(atoms, model.cell.wrap(model.positions), strict=True):
        series += transforms[atom] * modes.phases(position)
    parts = [patch.sampler(modes).field(series) for patch in basis.patches]
    if basis.patches:
        for number, (atom, offset) in enumerate(zip(atoms, basis.offsets, strict=True)):
            home = min(number, len(parts) - 1)  # a patch that fills the cell holds every nucleus
            parts[home] += basis.patches[home].radial_field(atom.core, offset)
    return _normalised(basis, fields.join(fields.modes.adopt(modes, series), parts))


def carried_density(basis: Basis, old: Basis, density: Reals) -> Reals:
    """If the patches or the cores have changed, only the difference from free atoms is carried over."""
    same_layout = (
        old.widths == basis.widths
        and old.model.physics == basis.model.physics
        and np.array_equal(old.model.positions, basis.model.positions)
        and np.array_equal(old.model.cell.lattice, basis.model.cell.lattice)
    )
    if same_layout:
        return _normalised(basis, basis.fields.adopt(old.fields, density))
    return _normalised(basis, starting_density(basis) + basis.fields.adopt(old.fields, density - starting_density(old)))


def blended_density(weights: Sequence[float], runs: Sequence[tuple[Basis, Reals]]) -> Reals:
    """On the first run's basis: free atoms, and this sum of what each run's density has beyond its own free atoms."""
    fields = runs[0][0].fields
    parts = [fields.adopt(basis.fields, density - starting_density(basis)) for basis, density in runs]
    return starting_density(runs[0][0]) + np.dot(weights, parts)


def _normalised(basis: Basis, density: Reals) -> Reals:
    """Missing charge is spread evenly, as scaling would change the cores."""
    fields = basis.fields
    missing = particle_count(basis) - fields.integral @ density
    if missing < -1e-2 * particle_count(basis):
        return density * (particle_count(basis) / (fields.integral @ density))
    return density + missing / basis.model.cell.volume * fields.one
