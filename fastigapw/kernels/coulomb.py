"""The short-range Coulomb kernel erfc(αr)/r: its exact moments, and its values on grids."""

import math

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.kernels.compiler import njit

GAUSSIAN_REACH = 6.0  # exp(-x²) and erfc(x) are below rounding from here on


@njit(cache=True, nogil=True)
def gaussian_moments(breaks: Reals, exponents: Reals, nodes: Reals, weights: Reals, moments: Reals) -> None:
    """`moments[t, e, n]` += ∫ exp(-(exponents[t] x)²) P_n over element e, with P_n its Legendre polynomial.

    The Gauss rule `nodes`, `weights` is laid on each side of 0, over the part where the Gaussian lives.
    """
    count = len(nodes)
    local, previous, current = np.empty(count), np.empty(count), np.empty(count)
    for t in range(len(exponents)):
        reach = GAUSSIAN_REACH / exponents[t]
        for e in range(len(breaks) - 1):
            a, b = breaks[e], breaks[e + 1]
            for low, high in ((max(a, -reach), min(b, 0.0)), (max(a, 0.0), min(b, reach))):
                if high <= low:
                    continue
                for i in range(count):
                    x = 0.5 * (low + high + (high - low) * nodes[i])
                    local[i] = (2 * x - a - b) / (b - a)
                    current[i] = 0.5 * (high - low) * weights[i] * math.exp(-((exponents[t] * x) ** 2))
                    previous[i] = 0.0
                for n in range(moments.shape[2]):
                    moments[t, e, n] += current.sum()
                    rise, fall = (2 * n + 1) / (n + 1), n / (n + 1)
                    for i in range(count):
                        previous[i], current[i] = current[i], rise * local[i] * current[i] - fall * previous[i]


@njit(cache=True, nogil=True)
def add_screened_charges(
    x: Reals, y: Reals, z: Reals, positions: Reals, charges: Reals, alpha: float, reach: float, values: Reals
) -> None:
    """`values[i, j, k]` -= Σ Z erfc(αr)/r at (x[i], y[j], z[k]), over the charges within `reach`."""
    for n in range(len(charges)):
        for i in range(len(x)):
            for j in range(len(y)):
                across = (x[i] - positions[n, 0]) ** 2 + (y[j] - positions[n, 1]) ** 2
                if across < reach**2:
                    for k in range(len(z)):
                        square = across + (z[k] - positions[n, 2]) ** 2
                        if square < reach**2:
                            r = max(math.sqrt(square), 1e-100)
                            values[i, j, k] -= charges[n] * math.erfc(alpha * r) / r


@njit(cache=True, nogil=True)
def screening_difference(distances: Reals, alpha: float, beta: float, values: Reals) -> None:
    """(erfc(αr) - erfc(βr))/r, which is smooth at 0."""
    for i in range(len(distances)):
        r = max(distances[i], 1e-100)
        values[i] = (math.erf(beta * r) - math.erf(alpha * r)) / r


@njit(cache=True, nogil=True)
def complementary_error(x: Reals, values: Reals) -> None:
    for i in range(len(x)):
        values[i] = math.erfc(x[i])


@njit(cache=True, nogil=True)
def add_screened_lines(
    origins: Reals, step: Reals, positions: Reals, charges: Reals, alpha: float, reach: float, values: Reals
) -> None:
    """`values[i, k]` -= Σ Z erfc(αr)/r at origins[i] + k·step, visiting only the points within `reach`."""
    pace = (step**2).sum()
    for n in range(len(charges)):
        for i in range(len(origins)):
            along, square = 0.0, 0.0
            for s in range(len(step)):
                along += (positions[n, s] - origins[i, s]) * step[s] / pace
                square += (positions[n, s] - origins[i, s]) ** 2
            across = max(square - along**2 * pace, 0.0)
            if across < reach**2:
                half = math.sqrt((reach**2 - across) / pace)
                for k in range(max(math.ceil(along - half), 0), min(math.floor(along + half) + 1, values.shape[1])):
                    r = max(math.sqrt(across + (k - along) ** 2 * pace), 1e-100)
                    values[i, k] -= charges[n] * math.erfc(alpha * r) / r
