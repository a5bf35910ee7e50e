"""Real spherical harmonics and spherical Bessel functions.

On the unit sphere Y_l,±m = √2 Q_lm(z) {Re, Im} (x + iy)^m and Y_l0 = Q_l0(z), where Q_lm is the normalised
m-th derivative of the Legendre polynomial P_l. Both factors are polynomials, so the poles are not special.
There is no Condon-Shortley sign: the three l = 1 functions are proportional to y, z and x.
"""

import math

import numpy as np

from fastigapw.arrays import Reals
from fastigapw.kernels.compiler import njit


@njit(cache=True, nogil=True)
def harmonic_recurrence(lmax: int) -> Reals:
    """Return the factors (a, b, c) of the recurrences for Q_lm, as an array of the shape (3, l, m).

        Q_lm = a z Q_l-1,m - b Q_l-2,m,    dQ_lm/dz = c Q_l,m+1

    For m = l, a is instead the constant Q_ll.
    """
    factors = np.zeros((3, lmax + 1, lmax + 1))
    factors[0, 0, 0] = math.sqrt(0.25 / math.pi)
    for ell in range(1, lmax + 1):
        factors[0, ell, ell] = factors[0, ell - 1, ell - 1] * math.sqrt(1 + 0.5 / ell)
        for m in range(ell):
            factors[0, ell, m] = math.sqrt((4 * ell * ell - 1) / (ell * ell - m * m))
            if m < ell - 1:
                factors[1, ell, m] = factors[0, ell, m] / factors[0, ell - 1, m]
            factors[2, ell, m] = math.sqrt((ell - m) * (ell + m + 1))
    return factors


@njit(cache=True, nogil=True, forceinline=True)
def _unit(x: float, y: float, z: float) -> tuple[float, float, float]:
    length = math.sqrt(x * x + y * y + z * z)
    if length < 1e-150:
        return 0.0, 0.0, 1.0
    return x / length, y / length, z / length


@njit(cache=True, nogil=True, forceinline=True)
def _tabulate(x: float, y: float, z: float, factors: Reals, polar: Reals, azimuthal: Reals) -> None:
    """Fill `polar[l, m]` with Q_lm(z), and `azimuthal[:, m]` with the real and imaginary parts of √2 (x + iy)^m."""
    polar[0, 0] = factors[0, 0, 0]
    azimuthal[0, 0], azimuthal[1, 0] = math.sqrt(2.0), 0.0
    for ell in range(1, len(polar)):
        for m in range(ell - 1):
            polar[ell, m] = factors[0, ell, m] * z * polar[ell - 1, m] - factors[1, ell, m] * polar[ell - 2, m]
        polar[ell, ell - 1] = factors[0, ell, ell - 1] * z * polar[ell - 1, ell - 1]
        polar[ell, ell] = factors[0, ell, ell]
        azimuthal[0, ell] = x * azimuthal[0, ell - 1] - y * azimuthal[1, ell - 1]
        azimuthal[1, ell] = y * azimuthal[0, ell - 1] + x * azimuthal[1, ell - 1]


@njit(cache=True, nogil=True)
def evaluate_harmonics(directions: Reals, lmax: int, values: Reals) -> None:
    """Set `values[i, l² + l + m]` to Y_lm in the direction i.

    `directions` has the shape (points, 3) and need not be normalised. A zero vector counts as +z.
    """
    factors = harmonic_recurrence(lmax)
    polar, azimuthal = np.zeros((lmax + 1, lmax + 1)), np.empty((2, lmax + 1))
    for i in range(len(directions)):
        x, y, z = _unit(directions[i, 0], directions[i, 1], directions[i, 2])
        _tabulate(x, y, z, factors, polar, azimuthal)
        for ell in range(lmax + 1):
            middle = ell * ell + ell
            values[i, middle] = polar[ell, 0]
            for m in range(1, ell + 1):
                values[i, middle + m] = polar[ell, m] * azimuthal[0, m]
                values[i, middle - m] = polar[ell, m] * azimuthal[1, m]


@njit(cache=True, nogil=True)
def evaluate_harmonic_gradients(directions: Reals, lmax: int, gradients: Reals) -> None:
    """Set `gradients[:, i, l² + l + m]` to the gradient of Y_lm on the unit sphere, in the direction i.

    That is the tangential part of the Cartesian gradient of the polynomial form of Y_lm. `directions` has the shape
    (points, 3).
    """
    factors = harmonic_recurrence(lmax)
    polar, azimuthal = np.zeros((lmax + 1, lmax + 2)), np.empty((2, lmax + 1))
    for i in range(len(directions)):
        x, y, z = _unit(directions[i, 0], directions[i, 1], directions[i, 2])
        _tabulate(x, y, z, factors, polar, azimuthal)
        for ell in range(lmax + 1):
            for m in range(-ell, ell + 1):
                order = abs(m)
                along_x, along_y, along_z = 0.0, 0.0, factors[2, ell, order] * polar[ell, order + 1]
                if m != 0:
                    cosine = order * polar[ell, order] * azimuthal[0, order - 1]
                    sine = order * polar[ell, order] * azimuthal[1, order - 1]
                    along_x, along_y = (cosine, -sine) if m > 0 else (sine, cosine)
                    along_z *= azimuthal[0 if m > 0 else 1, order]
                normal = x * along_x + y * along_y + z * along_z
                index = ell * ell + ell + m
                gradients[0, i, index] = along_x - normal * x
                gradients[1, i, index] = along_y - normal * y
                gradients[2, i, index] = along_z - normal * z


@njit(cache=True, nogil=True, error_model="numpy")
def evaluate_bessel(arguments: Reals, values: Reals) -> None:
    """Set `values[i, l]` to the spherical Bessel function j_l(x) at x = `arguments[i]` ≥ 0.

    The upward recurrence is stable while l ≤ x. Beyond that j_l has no zero yet, and the ratios
    j_l / j_l-1 come from a continued fraction, which cannot overflow.
    """
    lmax = values.shape[1] - 1
    for i in range(len(arguments)):
        x = arguments[i]
        upward = int(x) if 0 <= x < lmax else lmax
        current = math.sin(x) / x if x != 0 else 1.0
        values[i, 0] = current
        if upward > 0:
            inverse = 1 / x
            previous = math.cos(x) * inverse
            for ell in range(1, upward + 1):
                previous, current = current, (2 * ell - 1) * inverse * current - previous
                values[i, ell] = current
        if upward < lmax:
            above, here = 0.0, 1.0
            for ell in range(lmax + 7 + int(3.2 * math.sqrt(x)), lmax, -1):
                above, here = x * here, (2 * ell + 1) * here - x * above
            ratio = above / here
            for ell in range(lmax, upward, -1):
                ratio = x / (2 * ell + 1 - x * ratio)
                values[i, ell] = ratio
            for ell in range(upward + 1, lmax + 1):
                current *= values[i, ell]
                values[i, ell] = current
