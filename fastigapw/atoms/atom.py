"""The spherical, spin-unpolarised Kohn-Sham atom.

Each u = r R(r) is an eigenfunction of -½∇·K∇ + V in B-splines on knots that widen away from the nucleus, where K is 1
or ZORA's weight, and ρ = Σ f u² / 4πr². The Hartree potential solves -(rV_H)'' = 4πrρ in the same splines.
A gradient functional acts in weak form, as ∫ (∂e/∂ρ) δρ + 2 (∂e/∂σ) ρ' δρ', so ρ'' is never needed.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.atoms.shells import configuration
from fastigapw.functionals import evaluate_functional
from fastigapw.model.model import Model
from fastigapw.model.nuclei import CorePhysics, atom_reach, zora_weight
from fastigapw.numerics.lapack import graded_eigenpairs
from fastigapw.numerics.mixing import Mixer
from fastigapw.numerics.quadrature import GaussRule
from fastigapw.numerics.splines import Splines

HEAVIEST = 103  # the last charge whose configuration is known
_DEGREE = 6
_WALL = 36.0  # bohr; the orbitals vanish here
_CORE = 0.5  # the knots are r = (_CORE / Z) (exp(t) - 1) ...
_STEP = 0.12  # ... with t in steps of about this
_SHARP_CORE = 1e-7  # bohr: with sharp physics, they start at the nucleus's radius but no nearer than this
_ION_REACH = 30.0  # Z·r within which a bare nucleus holds its lowest states
_ION_ROOM = 0.25  # of the shortest distance between nuclei: every sphere that is chosen holds so much
_TOLERANCE = 1e-8  # on the root mean square change of the potential that an electron feels
_PLAIN = CorePhysics()
_RESTART = 25
_MAX_ITERATIONS = 500


class Level(NamedTuple):
    n: int
    l: int
    occupation: float
    eigenvalue: float


@dataclass(frozen=True, eq=False)
class Atom:
    """Column i of `orbitals` holds the spline coefficients of u = r R(r) for `levels[i]`.

    `screening` is r times the electrons' potential, in the local approximation, at the radii of its first row.
    `hartree` holds the spline coefficients of r V_H, and `reach` is where ZORA's weight becomes 1.
    """

    charge: float
    energy: float
    levels: tuple[Level, ...]
    splines: Splines
    orbitals: Reals
    screening: Reals
    physics: CorePhysics
    hartree: Reals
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
        return zora_weight((self.splines.tabulate(r)[0] @ self.hartree - nuclear) / r, r, self.reach)

    def kinetic_tail(self, radius: float) -> float:
        """What the weight changes of the kinetic energy beyond this radius."""
        if not self.physics.is_relativistic or radius >= self.reach:
            return 0.0
        rule = GaussRule(np.geomspace(radius, self.reach, 12), _DEGREE + 4)
        r, (values, slopes) = rule.points, self.radial_functions(rule.points)
        _, ells, occupations, _ = np.array(self.levels).T
        energies = ((r[:, None] * slopes) ** 2 + ells * (ells + 1) * values**2) @ occupations / 2
        return float(rule.weights * (self.kinetic_weight(r) - 1) @ energies)

    def radial_functions(self, r: Reals) -> tuple[Reals, Reals]:
        """R and R' of each level, one to a column."""
        values, slopes = (
            table @ self.orbitals / r[:, None] for table in self.splines.tabulate(np.minimum(r, self.radius))
        )
        return values, slopes - values / r[:, None]

    def density(self, r: Reals | float) -> Reals:
        """Electrons per bohr³ at radii of any shape."""
        radii = np.asarray(r, float)
        inside = radii < self.radius
        # Splines keep their relative accuracy as r → 0, so u/r needs no special form there.
        points = np.maximum(radii[inside], 1e-30)
        first, values, _ = self.splines.local(points)
        windows = np.lib.stride_tricks.sliding_window_view(self.orbitals, values.shape[1], axis=0)
        u = np.einsum("pia,pa->pi", windows[first], values)
        density = np.zeros(radii.shape)
        density[inside] = u**2 @ [level.occupation for level in self.levels] / (4 * np.pi * points**2)
        return density


class _RadialSpace:
    """Orthonormal combinations of the splines that vanish at both ends, tabulated at Gauss points."""

    def __init__(self, charge: float, physics: CorePhysics) -> None:
        core = max(physics.nuclear_radius(charge), _SHARP_CORE) if physics.is_sharp else _CORE / max(charge, 1.0)
        extent = math.log1p(_WALL / core)
        breaks = core * np.expm1(np.linspace(0, extent, math.ceil(extent / _STEP) + 1))
        self.splines = Splines.clamped(breaks, _DEGREE)
        rule = GaussRule(breaks, _DEGREE + 4)
        self.r, self.weights = rule.points, rule.weights
        self.volumes = 4 * np.pi * self.r**2 * self.weights
        values, slopes = self.splines.tabulate(self.r)

        # rV_H vanishes at the nucleus and is flat at the wall.
        self._charge_splines = np.pad(self._orthonormaliser(slopes[:, 1:]), ((1, 0), (0, 0)))
        self._charge_modes = values @ self._charge_splines / self.r[:, None]
        self.to_splines = np.pad(self._orthonormaliser(values[:, 1:-1]), ((1, 1), (0, 0)))
        self.values, self.slopes = values @ self.to_splines, slopes @ self.to_splines
        self.nuclear = -charge * physics.enclosed(charge, self.r) / self.r

    def bare_matrices(self, weight: Reals | float, lmax: int) -> Reals:
        """For each l, the kinetic energy with this weight, and the nucleus's potential."""
        over_r, weights = self.values / self.r[:, None], self.weights * weight / 2
        radial, angular = ((own.T * weights) @ own for own in (self.slopes - over_r, over_r))
        radial += (self.values.T * (self.weights * self.nuclear)) @ self.values
        return np.array([radial + ell * (ell + 1) * angular for ell in range(lmax + 1)])

    def _orthonormaliser(self, table: Reals) -> Reals:
        return np.linalg.inv(np.linalg.cholesky(table.T * self.weights @ table).T)

    def hartree(self, density: Reals) -> Reals:
        return self._charge_modes @ ((self.volumes * density) @ self._charge_modes)

    def hartree_splines(self, density: Reals) -> Reals:
        return self._charge_splines @ ((self.volumes * density) @ self._charge_modes)

    def potential_matrix(self, potential: Reals, flux: Reals) -> Reals:
        """The matrix of ∫ potential δρ + flux δρ' over all space, for δρ = u v / 4πr²."""
        diagonal, mixed = self.weights * (potential / 2 - flux / self.r), self.weights * flux
        half = self.values.T @ (diagonal[:, None] * self.values + mixed[:, None] * self.slopes)
        return half + half.T

    def density(self, orbitals: Reals, occupations: Reals) -> tuple[Reals, Reals]:
        """ρ and ρ'."""
        r = self.r[:, None]
        radial = self.values @ orbitals / r
        slopes = (self.slopes @ orbitals - radial) / r
        return radial**2 @ occupations / (4 * np.pi), (radial * slopes) @ occupations / (2 * np.pi)


@lru_cache(maxsize=256)
def solve_atom(charge: float, xc: str | None, physics: CorePhysics = _PLAIN) -> Atom:
    """The neutral atom of any positive nuclear charge.

    `xc=None` leaves the Hartree term alone. It barely binds the outer shell, so a soft wall (r / 12)⁶ is
    added, which shows in the eigenvalues but is left out of the energy.
    """
    if not 0 < charge < math.inf:
        raise ValueError(f"an atom needs a positive charge, not {charge}")
    space = _RadialSpace(charge, physics)
    r, reach = space.r, atom_reach(charge)
    shells = configuration(charge)
    occupations = np.array(list(shells.values()))
    ns, ells = np.array(list(shells)).T
    bare = space.bare_matrices(1.0, ells.max())
    confinement = (r / 12) ** 6 if xc is None else 0.0

    # The field is the electrons' potential, the flux and V_H. It starts as a Thomas-Fermi-like screening.
    start = max(charge - 0.7, 0) * (1 - 1 / (1 + 0.6 * charge ** (1 / 3) * r) ** 2) / r
    field = np.concatenate([start, 0 * r, start])
    for iteration in range(_MAX_ITERATIONS):
        potential, flux, hartree = field.reshape(3, -1)
        if physics.is_relativistic:
            bare = space.bare_matrices(zora_weight(space.nuclear + hartree, r, reach), ells.max())
        hamiltonians = bare + space.potential_matrix(potential + confinement, flux)
        orbitals = np.array([graded_eigenpairs(own)[1] for own in hamiltonians])[ells, :, ns - ells - 1].T
        density, slope = space.density(orbitals, occupations)
        interaction, produced = _interaction(space, density, slope, xc)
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
    screening = np.array([r, r * _interaction(space, density, slope, xc and "lda")[1][: len(r)]])
    orbitals, hartree = space.to_splines @ orbitals, space.hartree_splines(density)
    return Atom(float(charge), energy, levels, space.splines, orbitals, screening, physics, hartree, reach)


@lru_cache(maxsize=256)
def solve_ion(charge: float, physics: CorePhysics, furthest: float = math.inf) -> Atom:
    """One electron on a bare nucleus. ZORA's weight reaches no further than `furthest`."""
    space, reach = _RadialSpace(charge, physics), min(_ION_REACH / charge, furthest, _WALL)
    weight = zora_weight(space.nuclear, space.r, reach) if physics.is_relativistic else 1.0
    values, vectors = graded_eigenpairs(space.bare_matrices(weight, 0)[0])
    energy, orbitals = float(values[0]), space.to_splines @ vectors[:, :1]
    screening, hartree = np.array([space.r, 0 * space.r]), np.zeros(space.splines.size)
    return Atom(
        charge, energy, (Level(1, 0, 1.0, energy),), space.splines, orbitals, screening, physics, hartree, reach
    )


def atoms_of(model: Model) -> list[Atom]:
    """Each nucleus on its own: with its electrons, or bare if the model has none."""
    if model.has_electrons:
        return [solve_atom(charge, model.xc, model.physics) for charge in model.charges.tolist()]
    furthest = _ION_ROOM * float(model.cell.distances(model.positions).min())
    return [solve_ion(charge, model.physics, float(f"{furthest:.4g}")) for charge in model.charges.tolist()]


def _interaction(space: _RadialSpace, density: Reals, slope: Reals, xc: str | None) -> tuple[float, Reals]:
    """The Hartree and exchange-correlation energy, and the field that is its derivative."""
    hartree, flux = space.hartree(density), np.zeros_like(density)
    potential = hartree.copy()
    energy = density * potential / 2
    if xc is not None:
        local, by_density, by_sigma = evaluate_functional(xc, density, slope**2)
        energy += local
        potential += by_density
        if by_sigma is not None:
            flux = 2 * by_sigma * slope
    return float(space.volumes @ energy), np.concatenate([potential, flux, hartree])
