"""Assembly of the matrices of a box's tensor-product B-splines, by sum factorisation and straight into CSR arrays.

The matrix on the axes (s, s + 1, ...) is built from the *inner* matrix, on the axes (s + 1, ...), by putting axis s in
front, as in a Kronecker product. The 1D matrices of axis s are banded: row i has the columns low[i], low[i] + 1, ...,
and is stored at `starts[i] : starts[i + 1]`.

`splines` has the shape (elements, Gauss points, degree + 1), and `splines[e, x, a]` is spline `first[e] + a` at point x
of element e. A *line* is one choice of Gauss points on the axes before s, which are still to be integrated.
"""

import numpy as np

from fastigapw.arrays import Indices, Reals
from fastigapw.kernels.compiler import njit


@njit(cache=True, nogil=True)
def prepend_pattern(
    low: Indices, starts: Indices, inner_indptr: Indices, inner_indices: Indices, indptr: Indices, indices: Indices
) -> None:
    """Fill `indptr` and `indices` with the CSR pattern of the banded 1D matrix ⊗ the inner matrix."""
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
def prepend_h_and_m(starts: Indices, band: Reals, inner_indptr: Indices, inner: Reals, target: Reals) -> None:
    """Put one more axis in front of a stiffness matrix A' and an overlap matrix M'.

        target[0] = A ⊗ M' + M ⊗ A',    target[1] = M ⊗ M'

    `band` holds the entries of the new axis's A and M, and `inner` those of A' and M'. All three arrays have the shape
    (2, nonzero entries).
    """
    slot = np.uint64(0)
    for i in range(len(starts) - 1):
        for row in range(len(inner_indptr) - 1):
            begin, end = np.uint64(inner_indptr[row]), np.uint64(inner_indptr[row + 1])
            for j in range(starts[i], starts[i + 1]):
                stiffness, overlap = band[0, j], band[1, j]
                for t in range(begin, end):
                    target[0, slot] = stiffness * inner[1, t] + overlap * inner[0, t]
                    target[1, slot] = overlap * inner[1, t]
                    slot += np.uint64(1)


@njit(cache=True, nogil=True, fastmath={"contract"})
def integrate_last_axis(
    first: Indices, splines: Reals, low: Indices, starts: Indices, weights: Reals, target: Reals
) -> None:
    """Add the banded 1D matrix Σ_x weights[line, x] B_i(x) B_j(x) to `target[line]`, for each line.

    `weights` has the shape (lines, Gauss points of the axis), and `target` (lines, nonzero entries).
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
    """Integrate over one more axis: set `target[line]` to Σ_x B_i(x) B_j(x) ⊗ `inner[line, x]`.

    `inner` has the shape (lines, Gauss points of the axis, nonzero entries of the inner matrix), and includes the
    quadrature weights. `target` has the shape (lines, nonzero entries).
    """
    _, order, width = splines.shape
    rows = np.empty((2 * width - 1, inner.shape[2]))
    for line in range(len(inner)):
        slot = np.uint64(0)
        for i in range(len(low)):
            rows[:] = 0.0
            for e in range(len(first)):
                if not 0 <= i - first[e] < width:  # spline i vanishes in this element
                    continue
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
