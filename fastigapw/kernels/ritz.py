"""The many small steps of a block eigensolver, which in NumPy would make threads queue for the interpreter."""

import numpy as np

from fastigapw.arrays import Array, Indices, Reals
from fastigapw.kernels.compiler import njit

_DEPENDENT = 1e-10  # a direction is dropped if its weight in a Gram matrix is below this share of the largest


@njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})
def _invert_factor(gram: Array, inverse: Array) -> bool:
    """L⁻¹ for a Gram matrix L L† of unit vectors. False if they may be dependent: 1/‖L⁻¹‖² bounds the least weight."""
    size, squares = len(gram), 0.0
    factor = np.zeros_like(gram)
    for i in range(size):
        for j in range(i + 1):
            rest = gram[i, j]
            for t in range(j):
                rest -= factor[i, t] * np.conj(factor[j, t])
            if j < i:
                factor[i, j] = rest / factor[j, j].real
            elif rest.real > _DEPENDENT:
                factor[i, i] = np.sqrt(rest.real)
            else:
                return False
        inverse[i, i] = 1
        for t in range(i):
            for j in range(t + 1):
                inverse[i, j] -= factor[i, t] * inverse[t, j]
        for j in range(i + 1):
            inverse[i, j] /= factor[i, i].real
            squares += (inverse[i, j] * np.conj(inverse[i, j])).real
    return squares * size * _DEPENDENT < 1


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
    rows, first = np.zeros_like(gram), 0
    if not _invert_factor(scaled, rows):
        weights, directions = np.linalg.eigh(scaled)
        while first < size - 1 and weights[first] <= _DEPENDENT * weights[-1]:
            first += 1
        for j in range(first, size):
            for i in range(size):
                rows[j, i] = np.conj(directions[i, j]) / np.sqrt(weights[j])
    rank = size - first
    basis, adjoint = np.empty((size, rank), gram.dtype), np.empty((rank, size), gram.dtype)
    for j in range(rank):
        for i in range(size):
            adjoint[j, i] = scale[i] * rows[first + j, i]
            basis[i, j] = np.conj(adjoint[j, i])
    levels, vectors = np.linalg.eigh(np.dot(adjoint, np.dot(projected, basis)))
    turned = np.dot(basis, vectors)
    for j in range(rank):
        values[j] = levels[j]
        for i in range(size):
            coefficients[i, j] = turned[i, j]
    return rank


@njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})
def add_search_directions(gram: Array, ritz: Array, active: Indices, count: int, coefficients: Array) -> int:
    """After `count` Ritz vectors, put an orthonormal basis of what they lack of the old columns `active`.

    Returns how many columns were filled.
    """
    size, spare = len(gram), ritz.shape[1] - count
    others, old = np.empty((size, spare), gram.dtype), np.empty((len(active), size), gram.dtype)
    for i in range(size):
        for t in range(spare):
            others[i, t] = ritz[i, count + t]
    for number, column in enumerate(active):
        for i in range(size):
            old[number, i] = gram[column, i]
    found, filled = np.dot(old, others), 0  # conjugates, as rows
    for number in range(len(active)):
        own, length = found[filled], 0.0
        for t in range(spare):
            own[t] = found[number, t]
        for _ in range(2):
            for earlier in range(filled):
                overlap = 0 * gram[0, 0]
                for t in range(spare):
                    overlap += np.conj(found[earlier, t]) * own[t]
                for t in range(spare):
                    own[t] -= overlap * found[earlier, t]
            length = 0.0
            for t in range(spare):
                length += (own[t] * np.conj(own[t])).real
            for t in range(spare):
                own[t] /= max(np.sqrt(length), 1e-150)
        if length > 0.25:  # else the second pass found nothing new
            filled += 1
    turns = np.empty((spare, filled), gram.dtype)
    for t in range(spare):
        for j in range(filled):
            turns[t, j] = np.conj(found[j, t])
    directions = np.dot(others, turns)
    for i in range(size):
        for j in range(count):
            coefficients[i, j] = ritz[i, j]
        for j in range(filled):
            coefficients[i, count + j] = directions[i, j]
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
