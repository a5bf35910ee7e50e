"""Sum-factorised assembly of tensor-product matrices, straight into CSR buffers.

A matrix on axes (s, s+1, ...) is built from one on axes (s+1, ...), the inner matrix, by putting axis s in
front. Row i of that axis has the columns low[i], low[i] + 1, ..., stored at starts[i] : starts[i + 1].
"""

import numpy as np

from fastigapw.arrays import Indices, Reals
from fastigapw.kernels.compiler import njit


@njit(cache=True, nogil=True)
def prepend_pattern(
    low: Indices, starts: Indices, inner_indptr: Indices, inner_indices: Indices, indptr: Indices, indices: Indices
) -> None:
    """The sparsity pattern of the Kronecker product."""
    inner_rows = len(inner_indptr) - 1
    slot = 0
    indptr[0] = 0
    for i in range(len(low)):
        for row in range(inner_rows):
            columns = inner_indices[inner_indptr[row] : inner_indptr[row + 1]]
            for j in range(low[i], low[i] + starts[i + 1] - starts[i]):
                target = indices[slot : slot + len(columns)]
                for t in range(len(columns)):
                    target[t] = j * inner_rows + columns[t]
                slot += len(columns)
            indptr[i * inner_rows + row + 1] = slot


@njit(cache=True, nogil=True)
def prepend_pencil(starts: Indices, band: Reals, inner_indptr: Indices, inner: Reals, target: Reals) -> None:
    """Row 0 of each pair of matrices is a stiffness A and row 1 a mass M: A ⊗ M' + M ⊗ A', and M ⊗ M'."""
    slot = np.uint64(0)
    for i in range(len(starts) - 1):
        for row in range(len(inner_indptr) - 1):
            begin, end = np.uint64(inner_indptr[row]), np.uint64(inner_indptr[row + 1])
            for j in range(starts[i], starts[i + 1]):
                stiffness, mass = band[0, j], band[1, j]
                for t in range(begin, end):
                    target[0, slot] = stiffness * inner[1, t] + mass * inner[0, t]
                    target[1, slot] = mass * inner[1, t]
                    slot += np.uint64(1)


@njit(cache=True, nogil=True, fastmath={"contract"})
def integrate_last_axis(
    first: Indices, splines: Reals, low: Indices, starts: Indices, weights: Reals, target: Reals
) -> None:
    """`target[line]` += the 1D matrix Σ_x weights[line, x] B_i(x) B_j(x).

    `splines[e, x, a]` is spline `first[e] + a` at point x of element e.
    """
    elements, order, width = splines.shape
    products = np.empty((order, width * width))
    local = np.empty((len(weights), width * width))
    for e in range(elements):
        for x in range(order):
            for a in range(width):
                for b in range(width):
                    products[x, a * width + b] = splines[e, x, a] * splines[e, x, b]
        np.dot(np.ascontiguousarray(weights[:, e * order : (e + 1) * order]), products, local)
        for a in range(width):
            slot = np.uint64(starts[first[e] + a] + first[e] - low[first[e] + a])
            for line in range(len(weights)):
                for b in range(np.uint64(width)):
                    target[line, slot + b] += local[line, np.uint64(a * width) + b]


@njit(cache=True, nogil=True, fastmath={"contract"})
def integrate_axis(
    first: Indices, splines: Reals, low: Indices, starts: Indices, inner_indptr: Indices, inner: Reals, target: Reals
) -> None:
    """`target[line]` = Σ_x B_i(x) B_j(x) ⊗ `inner[line, x]`, where each `inner[line, x]` is a CSR matrix."""
    _, order, width = splines.shape
    rows = np.empty((2 * width - 1, inner.shape[2]))
    for line in range(len(inner)):
        slot = np.uint64(0)
        for i in range(len(low)):
            rows[:] = 0.0
            for e in range(np.searchsorted(first, i - width + 1), np.searchsorted(first, i, side="right")):
                for x in range(order):
                    source = inner[line, e * order + x]
                    for b in range(width):
                        product = splines[e, x, i - first[e]] * splines[e, x, b]
                        row = rows[first[e] + b - low[i]]
                        for t in range(len(source)):
                            row[t] += product * source[t]
            for inner_row in range(len(inner_indptr) - 1):
                for j in range(starts[i + 1] - starts[i]):
                    for t in range(np.uint64(inner_indptr[inner_row]), np.uint64(inner_indptr[inner_row + 1])):
                        target[line, slot] = rows[j, t]
                        slot += np.uint64(1)
