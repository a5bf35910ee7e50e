"""The spherical, spin-unpolarised Kohn-Sham atom.

Each u = r R(r) is an eigenfunction of -½∇·K∇ + V, where K is 1 or ZORA's weight, and ρ = Σ f u² / 4πr².
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.atoms.dirac import Matching, match_to_dirac
from fastigapw.atoms.shells import Level, configuration
from fastigapw.atoms.space import AtomicSpace
from fastigapw.model.model import Model
from fastigapw.model.nuclei import CorePhysics, atom_reach, fading, zora_weight
from fastigapw.numerics.lapack import graded_eigenpairs
from fastigapw.numerics.mixing import Mixer
from fastigapw.numerics.quadrature import GaussRule
from fastigapw.numerics.splines import Splines

HEAVIEST = 103  # the last charge whose configuration is known
_TAIL_POINTS = 10
_ION_REACH = 30.0  # Z·r within which a bare nucleus holds its lowest states
_ION_ROOM = 0.25  # of the shortest distance between nuclei: every sphere that is chosen holds so much
_TOLERANCE = 1e-8  # on the root mean square change of the potential that an electron feels
_PLAIN = CorePhysics()
_RESTART = 25
_MAX_ITERATIONS = 500


@dataclass(frozen=True, eq=False)
class Atom:
    """Column i of `orbitals` holds the spline coefficients of u = r R(r) for `levels[i]`.

    `screening` is r times the electrons' potential, in the local approximation, at the radii of its first row.
    `weighting` and `matching` are the spline coefficients of r times two potentials, which fade to 0 at `reach`: the
    electrons' part of the one in ZORA's weight, and the correction for Dirac cores.
    """

    charge: float
    energy: float
    levels: tuple[Level, ...]
    splines: Splines
    orbitals: Reals
    screening: Reals
    physics: CorePhysics
    weighting: Reals
    matching: Reals
    reach: float

    @property
    def radius(self) -> float:
        """The density is zero from here on."""
        return float(self.splines.knots[-1])

    def potential(self, r: Reals) -> Reals:
        """Roughly: enough to count and place its levels in a patch."""
        return (np.interp(r, *self.screening) - self.charge * self.physics.enclosed(self.charge, r)) / r

    def kinetic_weight(self, r: Reals) -> Reals:
        if not self.physics.is_relativistic:
            return np.ones(r.shape)
        nuclear = self.charge * self.physics.enclosed(self.charge, r)
        return zora_weight((self.splines.tabulate(r)[0] @ self.weighting - nuclear) / r, r, self.reach)

    def correction(self, r: Reals) -> Reals:
        r = np.clip(r, 1e-30, self.radius)
        return fading(r, self.reach) * (self.splines.tabulate(r)[0] @ self.matching) / r

    def tail(self, radius: float) -> float:
        """What the weight and the correction add to the energy beyond this radius."""
        if not self.physics.is_relativistic or radius >= self.reach:
            return 0.0
        rule = GaussRule(np.geomspace(radius, self.reach, 12), _TAIL_POINTS)
        r, (values, slopes) = rule.points, self.radial_functions(rule.points)
        _, ells, occupations, _ = np.array(self.levels).T
        energies = ((r[:, None] * slopes) ** 2 + ells * (ells + 1) * values**2) @ occupations / 2
        electrons = (r[:, None] * values) ** 2 @ occupations
        return float(rule.weights @ ((self.kinetic_weight(r) - 1) * energies + self.correction(r) * electrons))

    def radial_functions(self, r: Reals) -> tuple[Reals, Reals]:
        """R and R' of each level, one to a column."""
        values, slopes = (
            table @ self.orbitals / r[:, None] for table in self.splines.tabulate(np.minimum(r, self.radius))
        )
        return values, slopes - values / r[:, None]

    def density(self, r: Reals | float, occupations: Sequence[float] | None = None) -> Reals:
        """Electrons per bohr³ at radii of any shape, with each level's own occupation unless others are given."""
        occupations = occupations or [level.occupation for level in self.levels]
        radii = np.asarray(r, float)
        inside = radii < self.radius
        # Splines keep their relative accuracy as r → 0, so u/r needs no special form there.
        points = np.maximum(radii[inside], 1e-30)
        first, values, _ = self.splines.local(points)
        windows = np.lib.stride_tricks.sliding_window_view(self.orbitals, values.shape[1], axis=0)
        u = np.einsum("pia,pa->pi", windows[first], values)
        density = np.zeros(radii.shape)
        density[inside] = u**2 @ np.array(occupations) / (4 * np.pi * points**2)
        return density


@lru_cache(maxsize=256)
def solve_atom(charge: float, xc: str | None, physics: CorePhysics = _PLAIN) -> Atom:
    """The neutral atom of any positive nuclear charge.

    `xc=None` leaves the Hartree term alone. It barely binds the outer shell, so a soft wall (r / 12)⁶ is
    added, which shows in the eigenvalues but is left out of the energy.
    """
    if not 0 < charge < math.inf:
        raise ValueError(f"an atom needs a positive charge, not {charge}")
    space = AtomicSpace(charge, physics)
    r, reach = space.r, atom_reach(charge)
    shells = configuration(charge)
    occupations = np.array(list(shells.values()))
    ns, ells = np.array(list(shells)).T
    bare = space.bare_matrices(1.0, ells.max())
    confinement = (r / 12) ** 6 if xc is None else 0.0
    matching = _matching(charge, physics) if physics.has_dirac_cores else None
    if matching is not None:
        bare = space.bare_matrices(zora_weight(space.nuclear + matching.screening, r, reach), ells.max())
        bare += space.potential_matrix(fading(r, reach) * matching.correction, 0 * r)

    # The field is the electrons' potential, the flux and V_H. It starts as a Thomas-Fermi-like screening.
    start = max(charge - 0.7, 0) * (1 - 1 / (1 + 0.6 * charge ** (1 / 3) * r) ** 2) / r
    field = np.concatenate([start, 0 * r, start])
    for iteration in range(_MAX_ITERATIONS):
        potential, flux, hartree = field.reshape(3, -1)
        if physics.is_relativistic and matching is None:
            bare = space.bare_matrices(zora_weight(space.nuclear + hartree, r, reach), ells.max())
        hamiltonians = bare + space.potential_matrix(potential + confinement, flux)
        orbitals = np.array([graded_eigenpairs(own)[1] for own in hamiltonians])[ells, :, ns - ells - 1].T
        density, slope = space.density(orbitals, occupations)
        interaction, produced = space.interaction(density, slope, xc)
        if iteration % _RESTART == 0:
            # A barely bound d or f shell can jump in and out; a fresh, gentler start settles it.
            mixer = Mixer(damping=0.6 / (1 + iteration // _RESTART), depth=8)
            metric = np.outer([1, 1, physics.is_relativistic], space.volumes * density / charge).ravel()
        residual = produced - field
        if residual @ (metric * residual) < _TOLERANCE**2:
            break
        field = mixer.next(field, residual, metric * residual)
    else:
        raise RuntimeError(f"the free atom of charge {charge} did not converge")

    one_body, eigenvalues = (np.einsum("ai,iab,bi->i", orbitals, h[ells], orbitals) for h in (bare, hamiltonians))
    levels = tuple(Level(*shell, shells[shell], float(value)) for shell, value in zip(shells, eigenvalues, strict=True))
    energy = float(occupations @ one_body) + interaction
    screening = np.array([r, r * space.interaction(density, slope, xc and "lda")[1][: len(r)]])
    weighting = correction = np.zeros(space.splines.size)
    if physics.is_relativistic:
        weighting, correction = map(space.fitted, matching or (hartree, 0 * r))
    orbitals = space.to_splines @ orbitals
    return Atom(
        float(charge), energy, levels, space.splines, orbitals, screening, physics, weighting, correction, reach
    )


def _matching(charge: float, physics: CorePhysics) -> Matching:
    plain = solve_atom(charge, "lda", replace(physics, relativity="zora"))
    start = plain.screening[1] / plain.screening[0]
    return match_to_dirac(AtomicSpace(charge, physics), plain.levels, plain.orbitals, start, plain.reach)


@lru_cache(maxsize=256)
def solve_ion(charge: float, physics: CorePhysics, furthest: float = math.inf) -> Atom:
    """One electron on a bare nucleus. ZORA's weight reaches no further than `furthest`."""
    space, reach = AtomicSpace(charge, physics), min(_ION_REACH / charge, furthest)
    weight = zora_weight(space.nuclear, space.r, reach) if physics.is_relativistic else 1.0
    values, vectors = graded_eigenpairs(space.bare_matrices(weight, 0)[0])
    energy, orbitals = float(values[0]), space.to_splines @ vectors[:, :1]
    screening, none = np.array([space.r, 0 * space.r]), np.zeros(space.splines.size)
    return Atom(
        charge, energy, (Level(1, 0, 1.0, energy),), space.splines, orbitals, screening, physics, none, none, reach
    )


def atoms_of(model: Model) -> list[Atom]:
    """Each nucleus on its own: with its electrons, or bare if the model has none."""
    if model.has_electrons:
        return [solve_atom(charge, model.xc, model.physics) for charge in model.charges.tolist()]
    furthest = _ION_ROOM * float(model.cell.distances(model.positions).min())
    return [solve_ion(charge, model.physics, float(f"{furthest:.4g}")) for charge in model.charges.tolist()]
