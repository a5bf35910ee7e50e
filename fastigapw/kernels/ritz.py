"""The many small steps of a block eigensolver, which in NumPy would make threads queue for the interpreter."""

import numpy as np

from fastigapw.arrays import Array, Indices, Reals
from fastigapw.kernels.compiler import njit


@njit(cache=True, nogil=True)
def ritz_coefficients(gram: Array, projected: Array, values: Reals, coefficients: Array) -> int:
    """Solve a small pencil, less its nearly dependent directions. Returns how many columns were filled."""
    size = len(gram)
    scale, scaled = np.zeros(size), np.empty_like(gram)
    for i in range(size):
        if gram[i, i].real > 0:
            scale[i] = 1 / np.sqrt(gram[i, i].real)
        for j in range(i + 1):
            scaled[i, j] = scale[i] * scale[j] * gram[i, j]
            scaled[j, i] = np.conj(scaled[i, j])
    weights, directions = np.linalg.eigh(scaled)
    first = 0
    while first < size - 1 and weights[first] <= 1e-10 * weights[-1]:
        first += 1
    rank = size - first
    basis, adjoint = np.empty((size, rank), gram.dtype), np.empty((rank, size), gram.dtype)
    for i in range(size):
        for j in range(rank):
            basis[i, j] = scale[i] * directions[i, first + j] / np.sqrt(weights[first + j])
            adjoint[j, i] = np.conj(basis[i, j])
    levels, vectors = np.linalg.eigh(np.dot(adjoint, np.dot(projected, basis)))
    for j in range(rank):
        values[j] = levels[j]
        for i in range(size):
            coefficients[i, j] = 0
            for t in range(rank):
                coefficients[i, j] += basis[i, t] * vectors[t, j]
    return rank


@njit(cache=True, nogil=True)
def add_search_directions(gram: Array, ritz: Array, active: Indices, count: int, coefficients: Array) -> int:
    """After `count` Ritz vectors, put an orthonormal basis of what they lack of the old columns `active`.

    Returns how many columns were filled.
    """
    size, spare = len(gram), ritz.shape[1] - count
    found, filled = np.zeros((len(active), spare), gram.dtype), 0
    for column in active:
        own = found[filled]
        for t in range(spare):
            own[t] = 0
            for i in range(size):
                own[t] += np.conj(ritz[i, count + t]) * gram[i, column]
        length = 0.0
        for _ in range(2):
            for earlier in range(filled):
                overlap = 0 * gram[0, 0]
                for t in range(spare):
                    overlap += np.conj(found[earlier, t]) * own[t]
                for t in range(spare):
                    own[t] -= overlap * found[earlier, t]
            length = 0.0
            for t in range(spare):
                length += abs(own[t]) ** 2
            for t in range(spare):
                own[t] /= max(np.sqrt(length), 1e-150)
        if length > 0.25:  # else the second pass found nothing new
            filled += 1
    for i in range(size):
        for j in range(count):
            coefficients[i, j] = ritz[i, j]
        for j in range(filled):
            coefficients[i, count + j] = 0
            for t in range(spare):
                coefficients[i, count + j] += ritz[i, count + t] * found[j, t]
    return count + filled


@njit(cache=True, nogil=True, fastmath={"contract"})
def rayleigh_residuals(blocks: Array, values: Reals, residuals: Array, norms: Reals) -> None:
    """`blocks` holds X, H X and M X. For their first columns: Rayleigh quotients, residuals and squared 2-norms."""
    count = len(values)
    masses = np.zeros(count)
    values[:], norms[:] = 0.0, 0.0
    for i in range(blocks.shape[1]):
        for c in range(count):
            values[c] += (np.conj(blocks[0, i, c]) * blocks[1, i, c]).real
            masses[c] += (np.conj(blocks[0, i, c]) * blocks[2, i, c]).real
    for c in range(count):
        values[c] /= masses[c]
    for i in range(blocks.shape[1]):
        for c in range(count):
            residuals[i, c] = blocks[1, i, c] - values[c] * blocks[2, i, c]
            norms[c] += (np.conj(residuals[i, c]) * residuals[i, c]).real
