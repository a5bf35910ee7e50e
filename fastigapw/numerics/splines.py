"""B-splines in one variable: their knots, values and first derivatives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastigapw.arrays import Indices, Reals
from fastigapw.kernels.bspline import evaluate_splines
from fastigapw.runtime.cache import cached


@dataclass(frozen=True, eq=False)
class Splines:
    """The B-splines of one degree on any knot vector."""

    knots: Reals
    degree: int

    @classmethod
    def clamped(cls, breaks: Reals, degree: int) -> Splines:
        """Return the splines on an open knot vector, which has each end `degree` + 1 times.

        A break that is repeated lowers the continuity there.
        """
        return cls(np.concatenate([np.full(degree, breaks[0]), breaks, np.full(degree, breaks[-1])]), degree)

    @property
    def size(self) -> int:
        return len(self.knots) - self.degree - 1

    @cached
    def breaks(self) -> Reals:
        return np.unique(self.knots[self.degree : self.size + 1])

    @property
    def greville(self) -> Reals:
        """Return the Greville points, at which a smooth function's values are close to its spline coefficients."""
        return np.convolve(self.knots[1:-1], np.full(self.degree, 1 / self.degree), mode="valid")

    def local(self, points: Reals) -> tuple[Indices, Reals, Reals]:
        """Return the index of the first spline that is not zero at each point, and the values and slopes from it on.

        The values and the slopes have the shape (points, degree + 1).
        """
        # A point outside the domain gets the polynomial of the nearest element.
        first = np.searchsorted(self.knots, points, side="right").clip(self.degree + 1, self.size) - self.degree - 1
        values, slopes = np.empty((2, len(points), self.degree + 1))
        evaluate_splines(self.knots, np.ascontiguousarray(points, float), first, values, slopes)
        return first, values, slopes

    def tabulate(self, points: Reals) -> tuple[Reals, Reals]:
        """Return the values and the slopes of all the splines, each with the shape (points, size)."""
        first, *local = self.local(points)
        tables = np.zeros((2, len(points), self.size))
        tables[:, np.arange(len(points))[:, None], first[:, None] + np.arange(self.degree + 1)] = local
        return tables[0], tables[1]
