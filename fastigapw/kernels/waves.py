"""Plane-wave matrices, whose entries f(G_p - G_q) are Fourier coefficients, and operations on Fourier series.

A flat `table` holds f on a box of G-vectors, with f(0) in its middle. `slots[p]` is the offset of G_p in that box, so
f(G_p - G_q) lies `slots[p] - slots[q]` from the middle. A `matrix` has the shape (waves, waves).
"""

import numpy as np

from fastigapw.arrays import Array, Indices, Reals
from fastigapw.kernels.compiler import njit


@njit(cache=True, nogil=True)
def add_differences(table: Array, slots: Indices, matrix: Array) -> None:
    """Add f(G_p - G_q) to `matrix[p, q]`."""
    for p in range(len(slots)):
        row = slots[p] + len(table) // 2
        for q in range(len(slots)):
            matrix[p, q] += table[np.uint64(row - slots[q])]


@njit(cache=True, nogil=True)
def add_differences_real(table: Array, slots: Indices, matrix: Reals) -> None:
    """Add the matrix of f between the real waves cos(k·r) + sin(k·r), which is Re f(k_p - k_q) - Im f(k_p + k_q).

    The waves must be so ordered that reversing their list takes each wave vector k to -k.
    """
    last = len(slots) - 1
    for p in range(len(slots)):
        row = slots[p] + len(table) // 2
        for q in range(len(slots)):
            matrix[p, q] += table[np.uint64(row - slots[q])].real - table[np.uint64(row - slots[last - q])].imag


@njit(cache=True, nogil=True)
def sum_differences(matrix: Array, slots: Indices, table: Array) -> None:
    """Add each `matrix[p, q]` to f(G_p - G_q) in `table`. This is the adjoint of `add_differences`."""
    for p in range(len(slots)):
        row = slots[p] + len(table) // 2
        for q in range(len(slots)):
            table[np.uint64(row - slots[q])] += matrix[p, q]


@njit(cache=True, nogil=True, fastmath={"contract"})
def add_kinetic(halves: Reals, regulariser: Reals, overlap: Array, matrix: Array) -> None:
    """Add (halves[p] + halves[q]) · overlap[p, q] to `matrix[p, q]`, and the regulariser to its diagonal.

    `halves` holds half of each wave's kinetic energy, ¼|k + G|².
    """
    for p in range(len(halves)):
        for q in range(len(halves)):
            matrix[p, q] += (halves[p] + halves[q]) * overlap[p, q]
        matrix[p, p] += regulariser[p]


@njit(cache=True, nogil=True, fastmath={"contract"})
def multiply_pair(potential: Reals, step: Reals, plain: Array, kinetic: Array) -> None:
    """Replace the pair (plain, kinetic) by (V·plain + Θ·kinetic, Θ·plain) at each point of a grid.

    V is the `potential` and Θ the `step` function. `plain` holds the values of a state, and `kinetic` those of the
    state with each plane wave scaled by half its kinetic energy.
    """
    for i in range(len(step)):
        a, b = plain[i], kinetic[i]
        plain[i] = complex(potential[i] * a.real + step[i] * b.real, potential[i] * a.imag + step[i] * b.imag)
        kinetic[i] = complex(step[i] * a.real, step[i] * a.imag)


@njit(cache=True, nogil=True)
def scale_by_degree(table: Reals, ells: Indices, factors: Array, first: int, scaled: Array) -> None:
    """Set `scaled[i, first + j]` to `factors[i, ells[j] mod 4]` · `table[i, j]`.

    `table` has the shape (waves, harmonics), and `ells` holds each harmonic's l. `factors` has the shape (waves, 4), as
    it depends on l only through (-i)^l.
    """
    for i in range(len(table)):
        row, by_ell = scaled[i, first:], factors[i]
        for j in range(len(ells)):
            row[j] = by_ell[np.uint64(ells[j] & 3)] * table[i, j]


@njit(cache=True, nogil=True)
def add_squares(values: Array, density: Reals) -> None:
    """Add |values|² to `density`."""
    for i in range(len(density)):
        density[i] += values[i].real ** 2 + values[i].imag ** 2


@njit(cache=True, nogil=True)
def add_rotated_series(
    indices: Indices, rotation: Indices, phases: Array, table: Array, bounds: Indices, fourier: Array
) -> None:
    """Add the image of a 3D Fourier series f under one symmetry operation to `fourier`.

        fourier[i] += f(n) Π_s phases[s, bounds[s] + n_s],    n = indices[i] @ rotation

    `indices` has the shape (G-vectors, 3). Here `table` has three axes, with f(n) at `bounds + n`, and f is 0 beyond
    it.
    """
    for i in range(len(indices)):
        n0, n1, n2 = indices[i, 0], indices[i, 1], indices[i, 2]
        a = n0 * rotation[0, 0] + n1 * rotation[1, 0] + n2 * rotation[2, 0] + bounds[0]
        b = n0 * rotation[0, 1] + n1 * rotation[1, 1] + n2 * rotation[2, 1] + bounds[1]
        c = n0 * rotation[0, 2] + n1 * rotation[1, 2] + n2 * rotation[2, 2] + bounds[2]
        if 0 <= a < table.shape[0] and 0 <= b < table.shape[1] and 0 <= c < table.shape[2]:
            fourier[i] += table[a, b, c] * phases[0, a] * phases[1, b] * phases[2, c]


@njit(cache=True, nogil=True, fastmath={"contract"})
def scatter_mirrors(functions: Array, lines: Indices, places: Indices, factors: Array, box: Array) -> None:
    """Add `factors[s]` times a wave's coefficients to its mirror image s, at `places[wave, s]` on `lines[wave, s]`.

    `functions` has the shape (copies, waves, columns), and `box` (lines, copies, places on a line, columns).
    """
    for wave in range(len(lines)):
        for image in range(len(factors)):
            line, place = lines[wave, image], places[wave, image]
            factor = factors[image]
            for copy in range(len(functions)):
                for column in range(box.shape[3]):
                    box[line, copy, place, column] += factor * functions[copy, wave, column]


@njit(cache=True, nogil=True, fastmath={"contract"})
def gather_mirrors(box: Array, lines: Indices, places: Indices, factors: Array, functions: Array) -> None:
    """Add the sum over each wave's mirror images to `functions`. This is the transpose of `scatter_mirrors`."""
    for wave in range(len(lines)):
        for image in range(len(factors)):
            line, place = lines[wave, image], places[wave, image]
            factor = factors[image]
            for copy in range(len(functions)):
                for column in range(box.shape[3]):
                    functions[copy, wave, column] += factor * box[line, copy, place, column]
