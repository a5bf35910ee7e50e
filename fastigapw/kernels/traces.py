"""Fourier moments of splines and of their interface traces, and their contraction over a list of wave vectors."""

import math

import numpy as np

from fastigapw.arrays import Array, Indices, Reals
from fastigapw.kernels.compiler import njit


@njit(cache=True, nogil=True)
def spline_moments(
    wave_numbers: Reals, points: Reals, weights: Reals, first: Indices, splines: Reals, moments: Array
) -> None:
    """`moments[u, i]` += ∫ B_i(x) exp(-i k_u x) dx; `splines[x, a]` is spline `first[x] + a`."""
    for u in range(len(wave_numbers)):
        for x in range(len(points)):
            angle = wave_numbers[u] * points[x]
            cosine, sine = weights[x] * math.cos(angle), -weights[x] * math.sin(angle)
            for a in range(splines.shape[1]):
                moments[u, first[x] + a] += complex(cosine * splines[x, a], sine * splines[x, a])


@njit(cache=True, nogil=True)
def trace_moments(
    wave_numbers: Reals, ends: Reals, values: Reals, slopes: Reals, flux: float, penalty: float, moments: Array
) -> None:
    """The DG form between exp(i k_u x) outside an interval and each spline inside, summed over both ends.

    `slopes` are outward, and `flux` is the inner side's weight in the average flux.
    """
    for u in range(len(wave_numbers)):
        for end in range(2):
            wave = np.exp(-1j * wave_numbers[u] * ends[end])
            wave_slope = -1j * wave_numbers[u] * (2 * end - 1) * wave
            for i in range(values.shape[1]):
                moments[u, i] += (0.5 * flux * slopes[end, i] - penalty * values[end, i]) * wave
                moments[u, i] -= 0.5 * (1 - flux) * values[end, i] * wave_slope


@njit(cache=True, nogil=True, fastmath={"contract"})
def contract_axis(parents: Indices, which: Indices, factors: Array, source: Array, target: Array) -> None:
    """`target[node]` = Σ_i factors[which[node], i] · source[parents[node], i]."""
    for node in range(len(parents)):
        row, block, result = factors[which[node]], source[parents[node]], target[node]
        if len(result) < 8:
            for t in range(len(result)):
                total = 0j
                for i in range(len(row)):
                    total += row[i] * block[i, t]
                result[t] = total
        else:
            result[:] = 0.0
            for i in range(len(row)):
                factor = row[i]
                for t in range(len(result)):
                    result[t] += factor * block[i, t]


@njit(cache=True, nogil=True, fastmath={"contract"})
def spread_axis(parents: Indices, which: Indices, factors: Array, source: Array, target: Array) -> None:
    """The adjoint of `contract_axis`, added to `target`."""
    for node in range(len(parents)):
        row, block, values = factors[which[node]], target[parents[node]], source[node]
        for i in range(len(row)):
            factor = row[i].conjugate()
            for t in range(len(values)):
                block[i, t] += factor * values[t]
