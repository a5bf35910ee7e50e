"""Radial functions (r/R)^l B_j(r) of a sphere, on breaks that shrink geometrically towards the nucleus.

The cusp is smooth in r, so a few splines hold it. A higher l vanishes faster at the nucleus and needs
fewer breaks and a lower degree.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander

from fastigapw.arrays import Reals
from fastigapw.numerics.quadrature import GaussRule, gauss_legendre
from fastigapw.numerics.splines import Splines


class RadialSpace:
    """Orthonormal functions for each l, numbered together: those of l are `offsets[l] : offsets[l + 1]`.

    `radii` are the Gauss points and then the surface, whose weight is 0.
    """

    def __init__(self, radius: float, degree: int, layers: int, grading: float, lmax: int) -> None:
        self.radius, self.lmax = radius, lmax
        inner = radius * grading ** np.arange(layers, 0, -1)
        self._overlaps: dict[RadialSpace, Reals] = {}
        self._splines = []
        for ell in range(lmax + 1):
            kept = inner[inner >= inner[:1].sum() * ell * (ell + 1) / 2.001]
            own_degree = max(degree - ell // 2, (degree + 1) // 2, min(ell + 1, 3))
            self._splines.append(Splines.clamped(np.concatenate([[0.0], kept, [radius]]), own_degree))
        order = max(splines.degree + ell for ell, splines in enumerate(self._splines)) + 2
        self.rule = GaussRule(self._splines[0].breaks, order)
        self.radii = np.append(self.rule.points, radius)
        self.weights = np.append(self.rule.weights * self.rule.points**2, 0.0)
        self.offsets = np.cumsum([0] + [splines.size for splines in self._splines])
        self._combinations = []
        for ell in range(lmax + 1):
            weighted = np.sqrt(self.weights)[:, None] * self._raw(ell, self.radii)[0]
            factor = np.linalg.qr(weighted)[1]
            self._combinations.append(np.linalg.inv(factor) * np.sign(factor.diagonal()))  # the same with any LAPACK
        self.values, self.slopes = self.tabulate(self.radii)

    def _raw(self, ell: int, radii: Reals) -> tuple[Reals, Reals]:
        values, slopes = self._splines[ell].tabulate(radii)
        scaled = radii[:, None] / self.radius
        return scaled**ell * values, scaled**ell * slopes + ell / self.radius * scaled ** max(ell - 1, 0) * values

    def tabulate(self, radii: Reals) -> tuple[Reals, Reals]:
        """Values and slopes of every function."""
        tables = [np.stack(self._raw(ell, radii)) @ matrix for ell, matrix in enumerate(self._combinations)]
        values, slopes = np.concatenate(tables, axis=2)
        return values, slopes

    def of(self, ell: int) -> slice:
        return slice(self.offsets[ell], self.offsets[ell + 1])

    def overlap(self, other: RadialSpace) -> Reals:
        """With the functions of `other`, stretched to this radius. Every k-point and equal atom asks for the same."""
        if other not in self._overlaps:
            theirs = other.tabulate(self.radii * (other.radius / self.radius))[0]
            self._overlaps[other] = (self.values.T * self.weights) @ theirs
        return self._overlaps[other]

    def stiffness(self, ell: int) -> Reals:
        """∫ ∇(u Y) · ∇(v Y)."""
        own = self.of(ell)
        radial, angular = _gram_matrices(self.values[:, own], self.slopes[:, own], self.radii, self.weights)
        return radial + ell * (ell + 1) * angular

    @cached_property
    def derivative(self) -> Reals:
        """d/dr of a function given at `radii`."""
        return np.pad(self.rule.interpolation(self.radii, 1), ((0, 0), (0, 1)))

    def green_functions(self, lmax: int) -> list[Reals]:
        """For each l, the matrix from ρ_l to the solution of -ΔV = 4πρ that is 0 on the surface.

        Galerkin's method on the Gauss rule's own polynomials keeps it symmetric, and accurate near r = 0.
        """
        values, slopes = (np.pad(table, ((0, 1), (0, 0))) for table in _continuous_polynomials(self.rule))
        radial, angular = _gram_matrices(values, slopes, self.radii, self.weights)
        matrices = []
        for ell in range(lmax + 1):
            free = slice(min(ell, 1), None)
            stiffness = (radial + ell * (ell + 1) * angular)[free, free]
            matrices.append(4 * np.pi * values[:, free] @ np.linalg.solve(stiffness, values[:, free].T * self.weights))
        return matrices


def _continuous_polynomials(rule: GaussRule) -> tuple[Reals, Reals]:
    """Values and slopes of hats and integrated Legendre polynomials, which stay well conditioned at any degree.

    The first is the hat at 0, and the hat at the far end is left out.
    """
    nodes, order, elements = gauss_legendre(rule.order)[0], rule.order, len(rule.breaks) - 1
    legendre = legvander(nodes, order - 1)
    bubbles = (legendre[:, 2:] - legendre[:, :-2]) / (2 * np.arange(1, order - 1) + 1)
    local_values = np.column_stack([(1 - nodes) / 2, bubbles, (1 + nodes) / 2])
    local_slopes = np.column_stack([np.full(order, -0.5), legendre[:, 1:-1], np.full(order, 0.5)])
    values, slopes = np.zeros((2, elements * order, elements * (order - 1) + 1))
    for element, width in enumerate(np.diff(rule.breaks)):
        block = np.s_[element * order : (element + 1) * order, element * (order - 1) : (element + 1) * (order - 1) + 1]
        values[block], slopes[block] = local_values, local_slopes * (2 / width)
    return values[:, :-1], slopes[:, :-1]


def _gram_matrices(values: Reals, slopes: Reals, radii: Reals, weights: Reals) -> tuple[Reals, Reals]:
    """∫ u' v' r² and ∫ u v."""
    return (slopes.T * weights) @ slopes, (values.T * (weights / radii**2)) @ values
