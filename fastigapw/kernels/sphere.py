"""Matrices between functions u_a(r) Y_lm. Harmonic h owns the unknowns `starts[h] : starts[h + 1]`, whose radial
functions are numbered from `radial[h]`. Each row of `triples` is (h, h', H) with h ≥ h', for a Gaunt number ∫ Y Y Y."""

import numpy as np
from numba import njit

from fastigapw.arrays import Indices, Reals


@njit(cache=True, nogil=True, fastmath={"contract"})
def assemble_gaunt(
    triples: Indices, gaunt: Reals, starts: Indices, radial: Indices, integrals: Reals, matrix: Reals
) -> None:
    """Add the blocks on and below the diagonal, from `integrals[H, a, b]` = ∫ u_a V_H u_b."""
    for n in range(len(gaunt)):
        left, right, harmonic = triples[n, 0], triples[n, 1], triples[n, 2]
        column, source = np.uint64(starts[right]), np.uint64(radial[right])
        for a in range(starts[left + 1] - starts[left]):
            row, values = matrix[starts[left] + a], integrals[harmonic, radial[left] + a]
            for b in range(np.uint64(starts[right + 1] - starts[right])):
                row[column + b] += gaunt[n] * values[source + b]


@njit(cache=True, nogil=True, fastmath={"contract"})
def contract_gaunt(
    triples: Indices, gaunt: Reals, starts: Indices, radial: Indices, matrix: Reals, products: Reals
) -> None:
    """From a symmetric density matrix, add the weight of u_a u_b in harmonic H to `products[H, a, b]`."""
    for n in range(len(gaunt)):
        left, right, harmonic = triples[n, 0], triples[n, 1], triples[n, 2]
        column, target = np.uint64(starts[right]), np.uint64(radial[right])
        weight = gaunt[n] if left == right else 2 * gaunt[n]
        for a in range(starts[left + 1] - starts[left]):
            row, values = matrix[starts[left] + a], products[harmonic, radial[left] + a]
            for b in range(np.uint64(starts[right + 1] - starts[right])):
                values[target + b] += weight * row[column + b]


@njit(cache=True, nogil=True, fastmath={"contract"})
def solve_radial_blocks(
    starts: Indices, radial: Indices, modes: Reals, gains: Reals, source: Reals, target: Reals
) -> None:
    """U diag(gains[:, c]) Uᵀ for each harmonic and column c. Row a of `modes` is radial eigenvector a."""
    columns = source.shape[1]
    amplitude = np.empty(columns)
    for h in range(len(radial)):
        size = starts[h + 1] - starts[h]
        target[starts[h] : starts[h + 1]] = 0.0
        for a in range(radial[h], radial[h] + size):
            amplitude[:] = 0.0
            for i in range(size):
                weight, row = modes[a, i], source[starts[h] + i]
                for c in range(columns):
                    amplitude[c] += weight * row[c]
            for c in range(columns):
                amplitude[c] *= gains[a, c]
            for i in range(size):
                weight, row = modes[a, i], target[starts[h] + i]
                for c in range(columns):
                    row[c] += weight * amplitude[c]
