"""Products of a real function with many states at once, by matrices in place of FFTs. They are for short 3D grids.

A state's coefficients fill a box of n₁ × n₂ × n₃ waves. Moving every index by one amount changes neither a convolution
nor a density, so each axis counts its frequencies q from the middle of the box, from -(n - 1)/2 to (n - 1)/2. With
Hartley's function cas x = cos x + sin x,

    exp(iqx) = ½(1 + i) cas(qx) + ½(1 - i) cas(-qx).

So once each wave is shared among its eight mirror images in the box, a *real* matrix cas(q x_j) takes each axis to the
grid, and the real and imaginary parts of all states are the columns of one product. Only two axes go to the grid. On
each *line* along the third, a function f acts as the small matrix Σ_j cas(q z_j) f(z_j) cas(q' z_j).

That takes several times the operations of an FFT. But BLAS does them so much faster that it is up to twice as
quick in double precision, and twice that again in single. 2n - 1 points along each axis make the result exact.
"""

import itertools
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from fastigapw.arrays import Array, Indices, Reals, as_reals
from fastigapw.kernels.waves import gather_mirrors, scatter_mirrors
from fastigapw.numerics.fft import Shape

# `multiply_pair` multiplies each entry of the box 16 n + 12 n' + 8 n'' times, with the extents in ascending order.
_WORK_BY_AXIS = 16, 12, 8
_MOST_WORK = 950  # up to this sum, which is a cube of 26 waves, the matrices are as quick as FFTs in double precision
_BATCH_BYTES = 2**21  # a batch of planes stays in the processor's cache, but takes long enough for threads to overlap
_MIRRORS = np.array(list(itertools.product((False, True), repeat=3)))  # which axes each image reverses
_FACTORS = np.where(_MIRRORS, 0.5 - 0.5j, 0.5 + 0.5j).prod(axis=1)


class HartleyGrid:
    """The grid of the `shape` 2n - 1, for a box of waves with the `extent` n. Columns are complex, of any precision.

    The longest axis is transformed first, while the arrays are smallest, and the lines lie along the middle one.
    """

    def __init__(self, extent: Shape) -> None:
        self.shape = tuple(2 * count - 1 for count in extent)
        self._axes = np.argsort(extent, kind="stable")[[2, 0, 1]]
        self._extent = [extent[axis] for axis in self._axes]
        self._cas = []  # for each axis, of shape (points, frequencies)
        for count in self._extent:
            angles = (
                2 * np.pi / (2 * count - 1) * np.outer(np.arange(2 * count - 1), np.arange(count) - (count - 1) / 2)
            )
            self._cas.append(np.cos(angles) + np.sin(angles))
        self._pairs = (self._cas[2][:, :, None] * self._cas[2][:, None]).reshape(len(self._cas[2]), -1)

    def slots(self, indices: Indices) -> Indices:
        """Return the line and the place on it of each wave's mirror images, as (2, waves, 8). Indices start at 0."""
        ordered = indices[:, None, self._axes]
        images = np.where(_MIRRORS, np.array(self._extent) - 1 - ordered, ordered)
        return np.array([images[..., 0] * self._extent[1] + images[..., 1], images[..., 2]])

    def line_matrices(self, values: Reals) -> Reals:
        """Return a function's matrix on each line, as (points, points, n, n), from its `values` on the grid."""
        lines = values.transpose(self._axes) / values.size
        return (lines @ self._pairs).reshape(*lines.shape[:2], self._extent[2], -1)

    def _on_planes(self, slots: Indices, functions: Array) -> Array:
        """Take (copies, waves, columns) along the first axis to the real (planes, n₂, copies · n₃ · 2 · columns)."""
        first, second, third = self._extent
        box = np.zeros((first * second, len(functions), third, functions.shape[2]), functions.dtype)
        scatter_mirrors(functions, slots[0], slots[1], _FACTORS.astype(box.dtype), box)
        reals = as_reals(box).reshape(first, -1)
        return (self._cas[0].astype(reals.dtype) @ reals).reshape(2 * first - 1, second, -1)

    def _on_lines(self, planes: Array) -> Iterator[tuple[slice, Array]]:
        """Yield each batch of planes, with its values along the second axis, as (planes, lines, entries)."""
        cas = self._cas[1].astype(planes.dtype)
        step = max(1, _BATCH_BYTES // (2 * planes[0].nbytes))
        for start in range(0, len(planes), step):
            yield slice(start, start + step), cas @ planes[start : start + step]

    def multiply_pair(self, slots: Indices, matrices: Array, pair: Array) -> Array:
        """Return (f u + g v, g u) for the `pair` (u, v), which has the shape (2, waves, columns).

        `matrices` has the `line_matrices` of f and g side by side, in the precision of the pair.
        """
        first, second, third = self._extent
        planes = self._on_planes(slots, pair)
        back = [cas.T.astype(planes.dtype, order="C") for cas in self._cas[:2]]
        for batch, lines in self._on_lines(planes):
            factors = lines.reshape(*lines.shape[:2], 2 * third, -1)
            products = np.empty_like(factors)
            np.matmul(matrices[batch], factors, out=products[:, :, :third])
            np.matmul(matrices[batch, :, :, third:], factors[:, :, :third], out=products[:, :, third:])
            np.matmul(back[1], products.reshape(lines.shape), out=planes[batch])
        box = (back[0] @ planes.reshape(len(planes), -1)).view(pair.dtype)
        result = np.zeros_like(pair)
        gather_mirrors(
            box.reshape(first * second, 2, third, -1), slots[0], slots[1], _FACTORS.conj().astype(box.dtype), result
        )
        return result

    def squares(self, slots: Indices, columns: Array) -> Reals:
        """Return Σ |ψ|² over the columns, on the grid."""
        planes, third = self._on_planes(slots, columns[None]), self._extent[2]
        cas, squares = self._cas[2].astype(planes.dtype), np.empty([self.shape[axis] for axis in self._axes])
        for batch, lines in self._on_lines(planes):
            values = cas @ lines.reshape(*lines.shape[:2], third, -1)
            squares[batch] = np.einsum("...c,...c->...", values, values)
        return squares.transpose(np.argsort(self._axes))


@lru_cache(maxsize=16)
def hartley_grid(extent: Shape) -> HartleyGrid | None:
    """Return the grid for a box of waves with this extent, or None if FFTs are quicker."""
    is_short = len(extent) == 3 and np.dot(sorted(extent), _WORK_BY_AXIS) <= _MOST_WORK
    return HartleyGrid(extent) if is_short else None
