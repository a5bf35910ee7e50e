"""Poisson's equation with muffin-tin spheres, by Weinert's pseudo-charges.

Outside a sphere only the multipoles q_L = ∫ (r/R)^l Y_L ρ of its charge matter. So the solver takes three steps:

1. In each sphere, it finds the *missing* multipoles: those of the true charge, less those of the Fourier series.
2. It adds to the series a smooth pseudo-charge with those multipoles. V_G = 4π ρ_G / G² is then the potential in the
   interstitial region.
3. Inside, V_L(r) is the potential of the true charge that vanishes on the surface, plus (r/R)^l times the V_L(R) of
   that series.

The pseudo-charge r^l I₀(β√(1 - r²/R²)) is Kaiser and Bessel's window, whose Fourier transform falls to about exp(-β)
a little beyond G = β/R. So a *window* is here the radial shape of a pseudo-charge. A larger β narrows it in r.

Charge is counted in electrons, so a nucleus has -Z, and V is the potential energy of an electron.

Densities and potentials are *fields* (spaces/fields.py): a Fourier series that counts only in the interstitial region,
and each sphere's f_L(r), whose last radius is the surface r = R. "Half of the G-vectors" means G = 0 and one of each
pair ±G, as in expansion.py.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastigapw.arrays import Array, Reals
from fastigapw.bases.sphere.expansion import HarmonicExpansion
from fastigapw.bases.sphere.patch import Y00, SpherePatch
from fastigapw.bases.sphere.radial import RadialSpace
from fastigapw.bases.sphere.radial_poisson import RadialPoisson
from fastigapw.numerics.harmonics import spherical_bessel
from fastigapw.runtime.cache import cached
from fastigapw.runtime.spread import spread, summed
from fastigapw.spaces.fields import FieldSpace

# β grows with R_MT·G_max only up to this value of the latter. The transform's tail, about exp(-β), is then at rounding,
# and a still narrower window would only lose digits.
_LARGEST_RG = 36.0
# The first zero of j_(l+1) is near l plus this number, though only roughly so at high l. β is chosen to put the first
# zero of the window's transform near G_max, which minimises the tail that is cut off there.
_FIRST_ZERO = 4.5
_SPARE_TERMS = 20  # terms of the power series for a window's transform, beyond R_MT·G_max of them (a choice)


class _RaisedTables(NamedTuple):
    """G t_l'(G) - l t_l(G) for each of a sphere's tables t_l. The derivatives by a strain need them.

    They are called *raised* because that expression raises the order of a Bessel function: x j_l' - l j_l = -x j_(l+1).
    """

    surface: Reals
    multipoles: Reals
    windows: Reals


class SphereTables:
    """What the solver needs of one kind of sphere. Three tables have the shape (lmax + 1, half of the G-vectors):

        surface       j_l(GR)
        multipoles    ∫ (r/R)^l j_l(Gr) r² dr = R³ j_(l+1)(GR) / GR = R³ [j_l(GR) + j_(l+2)(GR)] / (2l + 3)
        windows       ∫ w_l(r) j_l(Gr) r² dr, for the pseudo-charge w_l of unit multipole

    The last form of `multipoles` follows from the recurrence of the j_l, and is safe at G = 0.
    `powers` holds (r/R)^l, with the shape (radii, field harmonics). `lengths` are the |G| of that half.
    """

    def __init__(self, patch: SpherePatch, lengths: Reals, g_max: float, lmax: int) -> None:
        radial = patch.radial
        ells, self._radius = np.arange(lmax + 1), radial.radius
        # The tables are computed once for each distinct x = GR. Rounding merges those that are equal by symmetry.
        self._x, self._x_index = np.unique(np.round(lengths * radial.radius, 12), return_inverse=True)
        bessel = spherical_bessel(self._x, lmax + 2).T
        multipoles = radial.radius**3 * (bessel[:-2] + bessel[2:]) / (2 * ells[:, None] + 3)
        self._x_max = min(g_max * radial.radius, _LARGEST_RG)
        tables = bessel[:-2], multipoles, _window_transforms(self._x, self._x_max, lmax)
        self.surface, self.multipoles, self.windows = (np.take(table, self._x_index, axis=1) for table in tables)
        self.powers = (radial.radii[:, None] / radial.radius) ** patch.angular.field_degrees
        self.solve_inside = RadialPoisson(radial.rule, patch.angular.field_lmax)

    @cached
    def raised(self) -> _RaisedTables:
        bessel = spherical_bessel(self._x, len(self.surface) + 1).T
        windows = _window_transforms(self._x, self._x_max, len(self.surface) - 1, is_raised=True)
        tables = -self._x * bessel[1:-1], -(self._radius**3) * bessel[2:], windows
        return _RaisedTables(*(np.take(table, self._x_index, axis=1) for table in tables))


class Steps(NamedTuple):
    """The intermediate results of one solve, from which its derivatives follow.

    `density_g` has the density's Fourier coefficients once the `mean_charge` is taken out. `missing` has each sphere's
    missing multipoles, and `smooth_g` is `density_g` plus their pseudo-charges. `potential` is a field that still has
    the mean `mean_potential`.
    """

    mean_charge: float
    density_g: Array
    missing: list[Reals]
    smooth_g: Array
    potential: Reals
    mean_potential: float


def _window_transforms(x: Reals, x_max: float, lmax: int, is_raised: bool = False) -> Reals:
    """Return ∫ w_l(r) j_l(xr/R) r² dr for windows w_l of unit multipole, with the shape (lmax + 1, len(x)).

    By Sonine's second integral that is

        t_l(x) = x^l / (2l + 1)!! · s_l(√(β² - x²)) / s_l(β),   with s_l(y) = i_(l+1)(y) / y^(l+1).

    Here i is the modified spherical Bessel function. Beyond x = β, y is imaginary and s_l oscillates as j_(l+1)(|y|),
    so β² = x_max² - (l + `_FIRST_ZERO`)² puts the first zero of t_l near `x_max`. Where that is negative, at high l,
    β is 0 and the window is a plain r^l. t_l is set to 0 beyond `x_max`. With `is_raised`, return x t_l' - l t_l.
    """
    ells = np.arange(lmax + 1)[:, None]
    beta_squared = np.maximum(x_max**2 - (ells + _FIRST_ZERO) ** 2, 0)
    # These are y²/4. The last column is for x = 0, and gives the s_l(β) by which the others are divided.
    quarter_squares = (beta_squared - np.append(np.minimum(x, x_max), 0) ** 2) / 4
    term = np.ones(quarter_squares.shape)
    total, slope = term.copy(), np.zeros(term.shape)
    for k in range(1, int(x_max) + _SPARE_TERMS):  # the power series of s_l, each term from the last
        if is_raised:
            slope += term / (k + ells + 1.5)
        term *= quarter_squares / (k * (k + ells + 1.5))
        total += term
    # `slope` is the derivative of `total` by y²/4, and x d(y²/4)/dx = -x²/2.
    numerator = -0.5 * x**2 * slope[:, :-1] if is_raised else total[:, :-1]
    return x**ells / np.cumprod(2.0 * ells + 1, axis=0) * numerator / total[:, -1:] * (x <= x_max)


class PseudoChargeSolver:
    """A solver of -ΔV = 4π(ρ - mean ρ) for the V of zero mean. Both ρ and V are fields.

    In a sphere, the Fourier series has multipoles beyond the last l of the sphere's field. The pseudo-charges cancel
    those of the next few l too, and `further` is the number of such l. Any that remain make the solver slightly
    asymmetric, ∫ρ₁V[ρ₂] ≠ ∫ρ₂V[ρ₁], which shows in tight forces.

    `spheres` holds a triple for each of the `patches`: the patch, its expansion and its tables.
    """

    def __init__(self, fields: FieldSpace, patches: Sequence[SpherePatch], further: int) -> None:
        self.fields, gvectors = fields, fields.gvectors
        tables: dict[RadialSpace, SphereTables] = {}
        self.spheres = []
        for patch in patches:
            lmax = patch.angular.field_lmax + further
            expansion = HarmonicExpansion(gvectors, patch.centre)
            if patch.radial not in tables:
                tables[patch.radial] = SphereTables(patch, gvectors.lengths[gvectors.zero :], gvectors.g_max, lmax)
            self.spheres.append((patch, expansion, tables[patch.radial]))

    def potential(self, density: Reals) -> Reals:
        return self._solve(density, np.zeros(len(self.spheres)))

    def nuclear(self, charges: Reals) -> tuple[Reals, float]:
        """Return the potential of point nuclei at the centres, as an electron feels it, and the ion-ion energy.

        The energy is -½ Σ Z_n V_n, where V_n is the potential at nucleus n without its own -Z_n/r:

            V_n = (the mean of V on the surface n) + Z_n/R + (2π/3) R² Σ Z / Ω.

        The last term is the rise to the centre that the uniform background makes. As the energy comes from the same
        solver as the electrons' potential, the errors of cutting the series at G_max cancel in a neutral crystal.
        """
        potential = self._solve(np.zeros(self.fields.size), -charges)
        background = charges.sum() / self.fields.gvectors.cell.volume
        energy = 0.0
        for charge, (patch, _, _), part in zip(charges, self.spheres, self.fields.split(potential)[1], strict=True):
            at_centre = Y00 * part[-1, 0] + charge / patch.radius + 2 * np.pi / 3 * background * patch.radius**2
            energy -= 0.5 * charge * at_centre
        return potential, float(energy)

    def _solve(self, density: Reals, point_charges: Reals) -> Reals:
        steps = self.steps(density, point_charges)
        return steps.potential - steps.mean_potential * self.fields.one

    def steps(self, density: Reals, point_charges: Reals) -> Steps:
        """Solve for a density and a point charge at each centre, both counted in electrons, and keep every step."""
        fields, volume = self.fields, self.fields.gvectors.cell.volume
        mean = float(fields.integral @ density + point_charges.sum()) / volume
        density_g, parts = fields.split(density - mean * fields.one)

        def missing_in(number: int) -> Reals:
            (patch, expansion, tables), part = self.spheres[number], parts[number]
            missing = -expansion.project(density_g, tables.multipoles)
            missing[: part.shape[1]] += patch.radial.weights @ (tables.powers * part)
            missing[0] += point_charges[number] * Y00
            return missing

        def pseudo_charge(number: int) -> Array:
            _, expansion, tables = self.spheres[number]
            return expansion.synthesise(all_missing[number] / volume, tables.windows)

        def inside(number: int) -> Reals:
            (patch, expansion, tables), part = self.spheres[number], parts[number]
            # This is the potential of the true charge that vanishes on the surface.
            dirichlet = tables.solve_inside(part)
            dirichlet[:, 0] += point_charges[number] / Y00 * (1 / patch.radial.radii - 1 / patch.radius)
            return dirichlet + tables.powers * expansion.project(potential_g, tables.surface)[: part.shape[1]]

        all_missing = spread(missing_in, range(len(parts)))
        smooth_g = density_g + summed(pseudo_charge, len(parts), density_g.size)
        potential_g = fields.gvectors.coulomb * smooth_g
        potential = fields.join(potential_g, spread(inside, range(len(parts))))
        return Steps(mean, density_g, all_missing, smooth_g, potential, float(fields.integral @ potential) / volume)
