"""The plane waves |Ω|^(-1/2) exp(i (k+G)·r) of one k-point, where |Ω| is the cell's volume.

Where -k is equivalent to k the eigenproblem is real, and the basis is |Ω|^(-1/2) (cos q·r + sin q·r), with q = k + G.
Reversing the order of the waves then negates q, so `[::-1]` pairs each wave with its opposite. The real coefficients c
and the coefficients ψ of the exponentials are related by

    ψ(q) = ½(1 - i) c(q) + ½(1 + i) c(-q),   c(q) = Re ψ(q) - Im ψ(q).

Coefficients have the shape (plane waves, states). "Reduced" means Minkowski-reduced: `cell.reduced` has the shortest
lattice vectors, which may differ from those of the input, and `cell.reduced_reciprocal` has their reciprocal vectors.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastigapw.arrays import Array, Indices, Reals, as_reals, paired_columns
from fastigapw.model.cell import Cell
from fastigapw.runtime.cache import cached
from fastigapw.spaces.gvectors import evaluate_waves


def bloch_offset(cell: Cell, kpoint: Reals) -> tuple[Reals, bool]:
    """Return a Cartesian k-point's coordinates along `cell.reduced_reciprocal`, in [-½, ½), and whether -k ≡ k."""
    offset = cell.reduced @ kpoint / (2 * np.pi)
    is_real = bool(np.abs(2 * offset - np.round(2 * offset)).max() < 1e-12)
    if is_real:
        offset = np.round(2 * offset) / 2
    return offset - np.floor(offset + 0.5), is_real


@dataclass(frozen=True, eq=False)
class PlaneWaves:
    """The waves with k + G = (`indices` + `offset`) · `cell.reduced_reciprocal`, in lexical order of `indices`."""

    cell: Cell
    offset: Reals
    is_real: bool
    indices: Indices

    @classmethod
    def within(cls, cell: Cell, k_max: float, kpoint: Reals) -> PlaneWaves:
        """Return the waves with |k+G| ≤ `k_max` at a Cartesian k-point."""
        offset, is_real = bloch_offset(cell, kpoint)
        return cls(cell, offset, is_real, cell.wave_indices(k_max, offset))

    @property
    def size(self) -> int:
        return len(self.indices)

    @cached
    def vectors(self) -> Reals:
        """The wave vectors k + G, of shape (plane waves, dimension)."""
        return (self.indices + self.offset) @ self.cell.reduced_reciprocal

    @cached
    def kinetic(self) -> Reals:
        """The kinetic energies ½|k+G|²."""
        return 0.5 * np.einsum("ij,ij->i", self.vectors, self.vectors)

    def to_exponentials(self, coefficients: Array) -> Array:
        """Return the coefficients of exp(i (k+G)·r), from those in this basis."""
        if not self.is_real:
            return coefficients
        return (0.5 - 0.5j) * coefficients + (0.5 + 0.5j) * coefficients[::-1]

    def from_exponentials(self, fourier: Array) -> Array:
        """Apply the inverse and adjoint of `to_exponentials`. A real basis takes real functions only."""
        return fourier.real - fourier.imag if self.is_real else fourier

    def pair_columns(self, block: Array) -> Array:
        """In a real basis, join each two columns u and v into u + iv, so that they share one FFT."""
        return paired_columns(block) if self.is_real else block

    def pack(self, coefficients: Array) -> Array:
        """Return the coefficients of exp(i (k+G)·r) that go into FFTs, with real states in pairs."""
        return self.to_exponentials(self.pair_columns(coefficients))

    def unpack(self, packed: Array, columns: int) -> Array:
        """Undo `pack`, given the number of `columns` that the states had before it."""
        if not self.is_real:
            return packed
        # u + iv is not a real function, so `from_exponentials` does not apply. This is the complex-linear inverse of
        # `to_exponentials`, after which the real and imaginary parts are the coefficients of u and v.
        pairs = (0.5 + 0.5j) * packed + (0.5 - 0.5j) * packed[::-1]
        return as_reals(pairs)[:, :columns]

    def transfer(self, other: PlaneWaves, coefficients: Array) -> Array:
        """Bring coefficients from `other` to these waves by their indices, cut or padded with zeros.

        `other` may belong to a strained cell. As indices are matched, and not vectors, a state stretches with the cell.
        """
        indices = np.rint(self.cell.indices_in(other.cell, self.indices + self.offset) - other.offset).astype(np.int64)
        largest = max(np.abs(indices).max(), np.abs(other.indices).max())
        strides = (2 * largest + 1) ** np.arange(self.cell.dimension)[::-1]
        # One integer key for each wave keeps the lexical order, so the waves can be matched by bisection.
        keys, other_keys = indices @ strides, other.indices @ strides
        places = np.minimum(np.searchsorted(other_keys, keys), other.size - 1)
        return coefficients[places] * (other_keys[places] == keys)[:, None]

    def evaluate(self, coefficients: Array, points: Reals, axis: int | None = None) -> Array:
        """Return the states' values, or their derivatives along a Cartesian `axis`, as (points, states)."""
        states_g = self.to_exponentials(coefficients) / np.sqrt(self.cell.volume)
        if axis is not None:
            states_g = states_g * (1j * self.vectors[:, axis, None])
        bloch = np.exp(1j * points @ (self.offset @ self.cell.reduced_reciprocal))
        values = bloch[:, None] * evaluate_waves(self.cell, self.indices, states_g, points)
        return values.real if self.is_real else values
