"""Sums over G-vectors that take a Fourier series to its expansion in spherical harmonics, and back. They rest on

    exp(i G·r) = 4π Σ_lm i^l j_l(|G| r) Y_lm(Ĝ) Y_lm(r̂).

`directions` holds the unit vectors Ĝ and has the shape (3, G-vectors). `radial` has the shape (lmax + 1, G-vectors),
and holds j_l or whatever stands in its place. The caller supplies the factor 4π.

The Y_lm(Ĝ) are made on the way, from the polynomials Q_lm of `special.py`, and never stored.
"""

import math

import numpy as np

from fastigapw.arrays import Array, Indices, Reals
from fastigapw.kernels.compiler import njit
from fastigapw.kernels.special import harmonic_recurrence

_BATCH = 128  # G-vectors in each inner loop, which is then vectorised and stays in the cache


@njit(cache=True, nogil=True, fastmath={"contract"})
def fill_phases(indices: Indices, bounds: Indices, factors: Array, phases: Array) -> None:
    """Set `phases[i]` to the product over the axes s of `factors[s, bounds[s] + indices[i, s]]`.

    `indices` holds the integer coordinates of the G-vectors, from -bounds[s] to bounds[s], and has the shape
    (G-vectors, dimension).
    """
    for i in range(len(indices)):
        phase = factors[0, np.uint64(indices[i, 0] + bounds[0])]
        for axis in range(1, len(bounds)):
            phase *= factors[axis, np.uint64(indices[i, axis] + bounds[axis])]
        phases[i] = phase


@njit(cache=True, nogil=True, fastmath={"contract"}, forceinline=True)
def _next_order(m: int, x: Reals, y: Reals, cosine: Reals, sine: Reals) -> None:
    """Advance `cosine` and `sine` from m - 1 to the real and imaginary parts of √2 (x + iy)^m.

    For m = 0 they are set to 1 and 0.
    """
    scale = math.sqrt(2.0) if m == 1 else 1.0
    for i in range(len(x)):
        real, imaginary = scale * (x[i] * cosine[i] - y[i] * sine[i]), scale * (y[i] * cosine[i] + x[i] * sine[i])
        cosine[i], sine[i] = (real, imaginary) if m else (1.0, 0.0)


@njit(cache=True, nogil=True, forceinline=True)
def _step(factors: Reals, ell: int, m: int) -> tuple[float, float, float]:
    """Return c, a and b of the recurrence Q_lm = c + a z Q_l-1,m - b Q_l-2,m. The constant c starts it at l = m."""
    return (factors[0, ell, m], 0.0, 0.0) if ell == m else (0.0, factors[0, ell, m], factors[1, ell, m])


@njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})
def project_series(directions: Reals, radial: Reals, fourier: Array, coefficients: Reals) -> None:
    """Add Σ_G Re(i^l fourier[G]) · radial[l, G] · Y_lm(Ĝ) to `coefficients[l² + l + m]`."""
    count, factors = len(radial), harmonic_recurrence(len(radial) - 1)
    weights, cosine, sine = np.zeros((count, _BATCH)), np.zeros(_BATCH), np.zeros(_BATCH)
    polar = np.zeros((count + 2, _BATCH))  # Q_lm is in row l + 2
    for start in range(0, len(fourier), _BATCH):
        end = min(start + _BATCH, len(fourier))
        x, y, z = directions[0, start:end], directions[1, start:end], directions[2, start:end]
        batch = fourier[start:end]
        for ell in range(count):
            table, weight, sign = radial[ell, start:end], weights[ell], 1 - 2 * (ell // 2 % 2)
            real, imaginary = sign * (1 - ell % 2), sign * (ell % 2)  # the parts of i^l
            for i in range(len(z)):
                weight[i] = table[i] * (real * batch[i].real - imaginary * batch[i].imag)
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
def synthesise_series(directions: Reals, radial: Reals, coefficients: Reals, fourier: Array) -> None:
    """Set `fourier[G]` to Σ_lm (-i)^l · radial[l, G] · coefficients[l² + l + m] · Y_lm(Ĝ).

    This is the adjoint of `project_series`.
    """
    count, factors = len(radial), harmonic_recurrence(len(radial) - 1)
    sums, cosine, sine = np.zeros((count, _BATCH)), np.zeros(_BATCH), np.zeros(_BATCH)
    polar, parts = np.zeros((count + 2, _BATCH)), np.zeros((2, _BATCH))
    for start in range(0, len(fourier), _BATCH):
        end = min(start + _BATCH, len(fourier))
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
            fourier[start + i] = complex(parts[0, i], parts[1, i])
