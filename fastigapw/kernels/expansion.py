"""Sums over the modes of a series with their spherical harmonics, which are made on the way and never stored.

Each inner loop runs over a short run of modes, so that it is vectorised and stays in the cache. A mode's direction
is `directions[:, i]`, and `radial[l, i]` stands where j_l does in the expansion of a plane wave.
"""

import math

import numpy as np

from fastigapw.arrays import Array, Indices, Reals
from fastigapw.kernels.compiler import njit
from fastigapw.kernels.special import harmonic_recurrence

_RUN = 128


@njit(cache=True, nogil=True, fastmath={"contract"})
def fill_phases(indices: Indices, bounds: Indices, factors: Array, phases: Array) -> None:
    """The product over the axes s of `factors[s, bounds[s] + indices[i, s]]`."""
    for i in range(len(indices)):
        phase = factors[0, np.uint64(indices[i, 0] + bounds[0])]
        for axis in range(1, len(bounds)):
            phase *= factors[axis, np.uint64(indices[i, axis] + bounds[axis])]
        phases[i] = phase


@njit(cache=True, nogil=True, fastmath={"contract"}, inline="always")
def _next_order(m: int, x: Reals, y: Reals, cosine: Reals, sine: Reals) -> None:
    """The two parts of √2 (x + iy)^m, from those for m - 1. For m = 0 they are 1 and 0."""
    scale = math.sqrt(2.0) if m == 1 else 1.0
    for i in range(len(x)):
        real, imaginary = scale * (x[i] * cosine[i] - y[i] * sine[i]), scale * (y[i] * cosine[i] + x[i] * sine[i])
        cosine[i], sine[i] = (real, imaginary) if m else (1.0, 0.0)


@njit(cache=True, nogil=True, inline="always")
def _step(factors: Reals, ell: int, m: int) -> tuple[float, float, float]:
    """c, a and b of Q_lm = c + a z Q_l-1,m - b Q_l-2,m, which then serves for l = m too."""
    return (factors[0, ell, m], 0.0, 0.0) if ell == m else (0.0, factors[0, ell, m], factors[1, ell, m])


@njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})
def project_series(directions: Reals, radial: Reals, series: Array, coefficients: Reals) -> None:
    """`coefficients[l² + l + m]` += Σ Re(i^l series) · radial_l · Y_lm."""
    count, factors = len(radial), harmonic_recurrence(len(radial) - 1)
    weights, cosine, sine = np.zeros((count, _RUN)), np.zeros(_RUN), np.zeros(_RUN)
    polar = np.zeros((count + 2, _RUN))  # Q_lm is in row l + 2
    for start in range(0, len(series), _RUN):
        end = min(start + _RUN, len(series))
        x, y, z = directions[0, start:end], directions[1, start:end], directions[2, start:end]
        own = series[start:end]
        for ell in range(count):
            turn, table, weight = 1j**ell, radial[ell, start:end], weights[ell]
            real, imaginary = round(turn.real), round(turn.imag)
            for i in range(len(z)):
                weight[i] = table[i] * (real * own[i].real - imaginary * own[i].imag)
        for m in range(count):
            _next_order(m, x, y, cosine, sine)
            for ell in range(m, count):
                constant, first, second = _step(factors, ell, m)
                now, last, older, weight = polar[ell + 2], polar[ell + 1], polar[ell], weights[ell]
                even, odd = 0.0, 0.0
                for i in range(len(z)):
                    value = constant + first * z[i] * last[i] - second * older[i]
                    now[i] = value
                    even += value * weight[i] * cosine[i]
                    odd += value * weight[i] * sine[i]
                coefficients[ell * ell + ell + m] += even
                coefficients[ell * ell + ell - m] += odd


@njit(cache=True, nogil=True, fastmath={"contract"})
def synthesise_series(directions: Reals, radial: Reals, coefficients: Reals, series: Array) -> None:
    """The adjoint: `series` = Σ (-i)^l · radial_l · coefficient · Y_lm."""
    count, factors = len(radial), harmonic_recurrence(len(radial) - 1)
    sums, cosine, sine = np.zeros((count, _RUN)), np.zeros(_RUN), np.zeros(_RUN)
    polar, parts = np.zeros((count + 2, _RUN)), np.zeros((2, _RUN))
    for start in range(0, len(series), _RUN):
        end = min(start + _RUN, len(series))
        x, y, z = directions[0, start:end], directions[1, start:end], directions[2, start:end]
        sums.fill(0.0)
        parts.fill(0.0)
        for m in range(count):
            _next_order(m, x, y, cosine, sine)
            for ell in range(m, count):
                constant, first, second = _step(factors, ell, m)
                now, last, older, total = polar[ell + 2], polar[ell + 1], polar[ell], sums[ell]
                even, odd = coefficients[ell * ell + ell + m], coefficients[ell * ell + ell - m]
                for i in range(len(z)):
                    value = constant + first * z[i] * last[i] - second * older[i]
                    now[i] = value
                    total[i] += value * (even * cosine[i] + odd * sine[i])
        for ell in range(count):
            sign, table, total, part = 1.0 - 2 * ((ell + 1) // 2 % 2), radial[ell, start:end], sums[ell], parts[ell % 2]
            for i in range(len(z)):
                part[i] += sign * table[i] * total[i]
        for i in range(len(z)):
            series[start + i] = complex(parts[0, i], parts[1, i])
