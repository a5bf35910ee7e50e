"""Matrices between functions u_a(r) Y_h, where harmonic h owns the unknowns `starts[h] : starts[h + 1]`.

Each row of `triples` is (h, h', H) with h ≥ h', for a Gaunt number ∫ Y_h Y_h' Y_H. The block of radial numbers that
goes with it begins at its entry of `offsets`.
"""

import numpy as np

from fastigapw.arrays import Indices, Reals
from fastigapw.kernels.compiler import njit


@njit(cache=True, nogil=True, fastmath={"contract"})
def assemble_gaunt(
    triples: Indices, gaunt: Reals, offsets: Indices, starts: Indices, integrals: Reals, matrix: Reals
) -> None:
    """Add the blocks on and below the diagonal, from the radial `integrals` ∫ u_a V_H u_b."""
    for n in range(len(gaunt)):
        left, right, slot = triples[n, 0], triples[n, 1], np.uint64(offsets[n])
        for a in range(np.uint64(starts[left]), np.uint64(starts[left + 1])):
            for b in range(np.uint64(starts[right]), np.uint64(starts[right + 1])):
                matrix[a, b] += gaunt[n] * integrals[slot]
                slot += np.uint64(1)


@njit(cache=True, nogil=True, fastmath={"contract"})
def contract_gaunt(
    triples: Indices, gaunt: Reals, offsets: Indices, starts: Indices, matrix: Reals, products: Reals
) -> None:
    """From a symmetric density matrix, add the weight of each u_a u_b in each harmonic H to `products`."""
    for n in range(len(gaunt)):
        left, right, slot = triples[n, 0], triples[n, 1], np.uint64(offsets[n])
        weight = gaunt[n] if left == right else 2 * gaunt[n]
        for a in range(np.uint64(starts[left]), np.uint64(starts[left + 1])):
            for b in range(np.uint64(starts[right]), np.uint64(starts[right + 1])):
                products[slot] += weight * matrix[a, b]
                slot += np.uint64(1)


@njit(cache=True, nogil=True)
def mirror_lower(matrix: Reals) -> None:
    """Copy the lower triangle to the upper, in tiles that stay in cache."""
    for start in range(0, len(matrix), 16):
        for j in range(start, len(matrix)):
            for i in range(start, min(start + 16, j)):
                matrix[i, j] = matrix[j, i]


@njit(cache=True, nogil=True, fastmath={"contract"})
def solve_radial_blocks(
    starts: Indices, radial: Indices, modes: Reals, gains: Reals, source: Reals, target: Reals
) -> None:
    """U diag(gains[:, c]) Uᵀ for each harmonic and column c. Harmonic h has the rows of `modes` from `radial[h]` on."""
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
