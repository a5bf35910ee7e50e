"""Poisson's equation with spherical patches, by Weinert's pseudo-charges.

Outside a sphere only the multipoles of its charge matter. So the charge inside is replaced by a smooth one with
the same multipoles, a division by q² gives the potential in Ω_out, and its values on the surface
close a radial problem inside. The smooth charge r^l I₀(β√(1 - r²/R²)) is Kaiser and Bessel's window, whose
series falls to about exp(-β) a little beyond q = β/R.
"""

from collections.abc import Sequence

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.bases.sphere.angular import HarmonicExpansion
from fastigapw.bases.sphere.patch import Y00, SpherePatch
from fastigapw.bases.sphere.radial import RadialSpace
from fastigapw.bases.sphere.radial_poisson import RadialPoisson
from fastigapw.hybrid.fields import FieldSpace
from fastigapw.numerics.harmonics import spherical_bessel

_LARGEST_BAND = 36.0  # the window is at rounding by here, and a narrower one only loses digits
_FIRST_ZERO = 4.5  # that of j_(l+1) is about l and this. The least is lost beyond the band if the series ends there


class _SphereTables:
    """Multipoles are taken with (r/R)^l."""

    def __init__(self, patch: SpherePatch, lengths: Reals, band: float, first_widened: int) -> None:
        radial, lmax = patch.radial, patch.angular.field_lmax
        ells = np.arange(lmax + 1)
        shells, which = np.unique(np.round(lengths * radial.radius, 12), return_inverse=True)
        bessel = spherical_bessel(shells, lmax + 2).T
        multipoles = radial.radius**3 * (bessel[:-2] + bessel[2:]) / (2 * ells[:, None] + 3)
        windows = _windows(shells, min(band * radial.radius, _LARGEST_BAND), lmax, first_widened)
        self.surface, self.multipoles, self.windows = (
            np.take(table, which, axis=1)[:, None] for table in (bessel[:-2], multipoles, windows)
        )
        self.powers = (radial.radii[:, None] / radial.radius) ** np.repeat(ells, 2 * ells + 1)
        self.solve_inside = RadialPoisson(radial.rule, lmax)


def _windows(x: Reals, band: float, lmax: int, first_widened: int) -> Reals:
    """∫ w_l(r) j_l(xr/R) r² dr for windows of unit multipole, by Sonine's second integral; 0 beyond x = band."""
    ells = np.arange(lmax + 1)[:, None]
    beta_squared = np.maximum(band**2 - (ells >= first_widened) * (ells + _FIRST_ZERO) ** 2, 0)
    quarter_squares = (beta_squared - np.append(np.minimum(x, band), 0) ** 2) / 4
    term = np.ones(quarter_squares.shape)
    total = term.copy()
    for k in range(1, int(band) + 20):  # the series of i_(l+1)(y) / y^(l+1)
        term *= quarter_squares / (k * (k + ells + 1.5))
        total += term
    return x**ells / np.cumprod(2.0 * ells + 1, axis=0) * total[:, :-1] / total[:, -1:] * (x <= band)


class PseudoChargeSolver:
    """-ΔV = 4π(ρ - mean ρ), with V of zero mean. Below l = `first_widened`, β is the band itself."""

    def __init__(self, fields: FieldSpace, spheres: Sequence[SpherePatch], first_widened: int) -> None:
        self.fields, modes = fields, fields.modes
        tables: dict[RadialSpace, _SphereTables] = {}
        self._spheres = []
        for patch in spheres:
            lmax = patch.angular.field_lmax
            expansion = HarmonicExpansion(modes, patch.centre, lmax)
            if patch.radial not in tables:
                tables[patch.radial] = _SphereTables(patch, expansion.lengths, modes.radius, first_widened)
            self._spheres.append((patch, expansion, tables[patch.radial]))

    def potential(self, density: Reals) -> Reals:
        return self._solve(density, np.zeros(len(self._spheres)))

    def nuclear(self, charges: Reals) -> tuple[Reals, float]:
        """The potential of nuclei at the centres, as an electron feels it, and their own energy.

        Taking that energy from the same solver lets its truncation error cancel in a neutral crystal.
        """
        potential = self._solve(np.zeros(self.fields.size), -charges)
        background = charges.sum() / self.fields.modes.cell.volume
        energy = 0.0
        for charge, (patch, _, _), part in zip(charges, self._spheres, self.fields.split(potential)[1], strict=True):
            at_centre = Y00 * part[-1, 0] + charge / patch.radius + 2 * np.pi / 3 * background * patch.radius**2
            energy -= 0.5 * charge * at_centre
        return potential, float(energy)

    def _solve(self, density: Reals, point_charges: Reals) -> Reals:
        fields, volume = self.fields, self.fields.modes.cell.volume
        series, parts = fields.split(density - (fields.integral @ density + point_charges.sum()) / volume * fields.one)
        smooth = series.copy()
        for (patch, expansion, tables), part, charge in zip(self._spheres, parts, point_charges, strict=True):
            missing = patch.radial.weights @ (tables.powers * part) - expansion.project(series, tables.multipoles)
            missing[0, 0] += charge * Y00
            smooth += expansion.synthesise(missing, tables.windows) / volume
        outside = fields.modes.coulomb * smooth
        inside = []
        for (patch, expansion, tables), part, charge in zip(self._spheres, parts, point_charges, strict=True):
            own = tables.solve_inside(part)
            own[:, 0] += charge / Y00 * (1 / patch.radial.radii - 1 / patch.radius)
            inside.append(own + tables.powers * expansion.project(outside, tables.surface))
        potential = fields.join(outside, inside)
        return potential - (fields.integral @ potential) / volume * fields.one
