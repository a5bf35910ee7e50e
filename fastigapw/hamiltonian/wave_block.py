"""The blocks H^a and M^a of the Hamiltonian and the overlap: as in the paper, a marks the plane waves' blocks.

Between the waves k_p = k + G_p and k_q = k + G_q, with G = G_p - G_q:

    M^a = Θ(G)
    H^a = ¼w (|k_p|² + |k_q|²) Θ(G) + W(G) + η(|k_p|) δ(G)
    W   = (ΘV)(G) + σS(G) + w (¼ - flux/2) |G|² Θ(G)

Θ is the step function, V the potential, and S the Fourier transform of the patches' surfaces. The kinetic weight w and
the penalty σ belong to the DG form of `form.py`, but here σ includes the factor w. `flux` is the patch's share in that
form's mean of the two sides' normal derivatives, so the last term of W vanishes for the paper's flux of ½. η is the
tiny energy of `regulariser.py`, which may grow with |k+G|. Each sphere also adds the penalties of single harmonics to
H^a, as `SurfaceMoments` in `blocks.py` describes.

The kinetic term is written with |k_p|² + |k_q|², by k_p·k_q = ½(|k_p|² + |k_q|² - |G|²), because it then takes fewer
FFTs than the components of a gradient would.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from fastigapw.arrays import Array, Indices, Reals, adjoint_product, in_precision_of
from fastigapw.hamiltonian.blocks import SurfaceMoments
from fastigapw.kernels.waves import (
    add_differences,
    add_differences_real,
    add_kinetic,
    add_squares,
    multiply_pair,
    sum_differences,
)
from fastigapw.numerics.fft import PrunedTransform, planned
from fastigapw.numerics.hartley import HartleyGrid, hartley_grid
from fastigapw.runtime.cache import Cache, cached
from fastigapw.runtime.spread import even_batches, shares, spread
from fastigapw.spaces.grid import FourierGrid
from fastigapw.spaces.waves import PlaneWaves

_DENSE_WAVES = {2: 400, 3: 1000}  # by dimension: the most plane waves for which H^a is a dense matrix
# Spheres' penalties raise that limit by the first number, and by the second for each sphere.
_DENSE_WAVES_FOR_SURFACES, _DENSE_WAVES_PER_SURFACE = 600, 100
# With at most this many plane waves for each state, and only if H^a is dense, a density comes from the density matrix.
_WAVES_PER_DENSITY_STATE = 40
_BATCH_COLUMNS = 24  # the most complex columns that go to a `HartleyGrid` at once


def dense_limit(dimension: int, surfaces: int) -> int:
    """Return the most plane waves for which a matrix product beats four FFTs.

    The limit grows with the number of spheres' `surfaces`, as the penalties of each add a dense term in any case.
    """
    extra = _DENSE_WAVES_FOR_SURFACES + _DENSE_WAVES_PER_SURFACE * surfaces if surfaces else 0
    return _DENSE_WAVES[dimension] + extra


@dataclass(frozen=True, eq=False)
class Multiplier:
    """A real function f(r) that multiplies states, so that its matrix between plane waves is f(G_p - G_q).

    `fourier` has f(G). All k-points share its other forms: a `table` for dense matrices, `values` for FFTs, and
    `lines_beside` for a Hartley grid.
    """

    grid: FourierGrid
    fourier: Array
    _forms: Cache = field(default_factory=Cache)

    def centred_table(self, centre: tuple[float, ...]) -> Reals:
        """Return the `table` with the origin at a centre of inversion, which makes it real."""
        gvectors, shift = self.grid.gvectors, -np.array(centre)
        return self._forms.fetch(centre, lambda: gvectors.table(self.fourier * gvectors.phases(shift)).real.ravel())

    @cached
    def table(self) -> Array:
        """f(G) in a flattened box of G's indices."""
        return self.grid.gvectors.table(self.fourier).ravel()

    @cached
    def values(self) -> Reals:
        """f(r) on the flattened grid, divided by the number of points to normalise a pair of FFTs."""
        return self.grid.values(self.fourier / math.prod(self.grid.shape)).ravel()

    def lines_beside(self, other: Self, hartley: HartleyGrid, dtype: np.dtype[Any]) -> Array:
        """Return this function's matrices on the lines of a Hartley grid, side by side with those of another."""

        def matrices() -> Array:
            values = map(FourierGrid(self.grid.gvectors, hartley.shape).values, (self.fourier, other.fourier))
            return np.concatenate(list(map(hartley.line_matrices, values)), axis=3, dtype=dtype)

        return self._forms.fetch((other, dtype), matrices)


@dataclass(frozen=True, eq=False)
class WaveOperator:
    """The plane-wave blocks at one k-point, for any potential. `surface_terms` is W without the potential.

    `kinetic` is ½w|k+G|² of each wave, and `regulariser` is its η. `states` have the shape (plane waves, states).
    `is_dense` says that the waves are so few that matrices, which are then kept, are quicker than FFTs.
    """

    waves: PlaneWaves
    kinetic: Reals
    step_function: Multiplier
    surface_terms: Multiplier
    regulariser: Reals
    surfaces: Sequence[SurfaceMoments]
    is_dense: bool

    def gather(self, multiplier: Multiplier, matrix: Array | None = None) -> Array:
        """Return the matrix of a multiplier between the plane waves, added in place to `matrix` if one is given."""
        waves = self.waves
        if matrix is None:
            matrix = np.zeros((waves.size, waves.size), float if waves.is_real else complex)
        (add_differences_real if waves.is_real else add_differences)(multiplier.table, self._table_slots, matrix)
        return matrix

    def gather_centred(self, multiplier: Multiplier, centre: tuple[float, ...]) -> Reals:
        """Return a multiplier's real matrix between the waves exp(i (k+G)·(r - centre)), for a centre of inversion."""
        matrix = np.zeros((self.waves.size,) * 2)
        add_differences(multiplier.centred_table(centre), self._table_slots, matrix)
        return matrix

    @cached
    def _table_slots(self) -> Indices:
        """Each wave's offset in a multiplier's table: G_p - G_q lies at slots[p] - slots[q] from the middle."""
        extent = (2 * self.step_function.grid.gvectors.bounds + 1).tolist()
        return self.waves.indices @ np.array([math.prod(extent[s + 1 :]) for s in range(len(extent))])

    def matrices(self) -> tuple[Array, Array]:
        """Return H^a without the potential, and M^a, as dense matrices."""
        return self._kept_matrices if self.is_dense else self._build_matrices()

    @cached
    def _kept_matrices(self) -> tuple[Array, Array]:
        return self._build_matrices()

    def _build_matrices(self) -> tuple[Array, Array]:
        overlap, hamiltonian = self.gather(self.step_function), self.gather(self.surface_terms)
        add_kinetic(0.5 * self.kinetic, self.regulariser, overlap, hamiltonian)
        if self.surfaces:
            factor = np.hstack([sphere.moments * np.sqrt(sphere.penalties) for sphere in self.surfaces])
            hamiltonian += factor @ factor.conj().T
        return hamiltonian, overlap

    @property
    def _extent(self) -> tuple[int, ...]:
        """The size of a box of indices that holds the waves of any k-point."""
        return tuple(int(bound) + 1 for bound in self.step_function.grid.gvectors.bounds)

    @property
    def _corner_indices(self) -> Indices:
        """Moving every index by one amount changes neither a convolution nor a density, so these start from 0."""
        return self.waves.indices - self.waves.indices.min(axis=0)

    @cached
    def _slots(self) -> Indices:
        """Each wave's place in the FFT's input."""
        return self._transform(1).slots(self._corner_indices)

    def _transform(self, copies: int) -> PrunedTransform:
        return planned(PrunedTransform, self.step_function.grid.shape, self._extent, (copies,))

    @cached
    def _hartley(self) -> tuple[HartleyGrid, Indices] | None:
        """The Hartley grid and the waves' places in its box, or None if FFTs are quicker."""
        grid = hartley_grid(self._extent)
        return None if grid is None else (grid, grid.slots(self._corner_indices))

    def apply_by_fft(self, total: Multiplier, states: Array) -> tuple[Array, Array]:
        """Return H^a c and M^a c, where `total` is W with the potential."""
        h_states, m_states = self.apply_interstitial(total, states)
        for sphere in self.surfaces:
            h_states += sphere.moments @ (sphere.penalties[:, None] * adjoint_product(sphere.moments, states))
        return h_states, m_states

    def apply_interstitial(self, total: Multiplier, states: Array) -> tuple[Array, Array]:
        """Return H^a c, without the spheres' penalties of single harmonics, and M^a c, in the precision of c.

        Each column takes four transforms. In a real basis, `waves.pack` puts two states u and v in one, as u + iv.
        """
        packed = self.waves.pack(states)
        half, regulariser = (
            in_precision_of(states, array[:, None]) for array in (0.5 * self.kinetic, self.regulariser)
        )
        h_packed, m_packed = np.empty((2, *packed.shape), packed.dtype)

        # With h = ¼w|k+G|², H^a c = W c + Θ(h c) + h(Θ c) + η c. The grid gives the first two terms, and M^a c = Θ c.
        def apply(batch: slice) -> None:
            columns = packed[:, batch]
            first, m_packed[:, batch] = self._multiply_pair(total, np.array([columns, half * columns]))
            h_packed[:, batch] = first + half * m_packed[:, batch] + regulariser * columns

        spread(
            lambda share: list(map(apply, even_batches(share, _BATCH_COLUMNS))), shares(packed.shape[1], packed.size)
        )
        h_states, m_states = (self.waves.unpack(block, states.shape[1]) for block in (h_packed, m_packed))
        return h_states, m_states

    def _multiply_pair(self, total: Multiplier, pair: Array) -> Array:
        """Return (W u + Θ v, Θ u) for the `pair` (u, v), which has the shape (2, plane waves, columns)."""
        if self._hartley is not None:
            grid, slots = self._hartley
            return grid.multiply_pair(slots, total.lines_beside(self.step_function, grid, pair.real.dtype), pair)

        def multiply(points: slice, values: Array) -> None:
            multiply_pair(total.values[points], self.step_function.values[points], *values)

        transform = self._transform(2)
        for column in np.moveaxis(pair, 2, 0):
            column[:] = transform.through(self._slots, column, multiply)
        return pair

    def apply_without_patches(self, potential: Multiplier, states: Array) -> Array:
        """Return H^a c for a basis with no patches. Each column takes two FFTs."""
        packed = np.ascontiguousarray(self.waves.pack(states).T)
        transform = self._transform(1)
        h_packed = self.kinetic * packed

        def multiply(points: slice, values: Array) -> None:
            values *= potential.values[points]

        for column, state_g in enumerate(packed):
            h_packed[column] += transform.through(self._slots, [state_g], multiply)[0]
        return self.waves.unpack(h_packed.T, states.shape[1])

    def diagonal(self, total: Multiplier) -> Reals:
        """Return the diagonal of H^a, where `total` is W with the potential.

        The real basis of `spaces/waves.py` has ⟨cos + sin|f|cos + sin⟩ = f(0) - Im f(2(k+G)) for a multiplier f,
        because (cos x + sin x)² = 1 + sin 2x.
        """
        waves, gvectors = self.waves, self.step_function.grid.gvectors
        interstitial_share = self.step_function.fourier[gvectors.zero].real
        diagonal = self.kinetic * interstitial_share + total.fourier[gvectors.zero].real + self.regulariser
        if waves.is_real:  # a wave less its opposite is 2(k+G)
            differences = waves.indices - waves.indices[::-1] + gvectors.bounds
            doubled = np.ravel_multi_index(tuple(differences.T), tuple(2 * gvectors.bounds + 1))
            diagonal -= self.kinetic * self.step_function.table[doubled].imag + total.table[doubled].imag
        return diagonal + sum(np.abs(sphere.moments) ** 2 @ sphere.penalties for sphere in self.surfaces)

    def density(self, states: Array) -> Array:
        """Return the Fourier coefficients of Σ |ψ|² over the states.

        If `is_dense`, and the waves are few for each state, ρ(G) = Σ (c c†)_pq / |Ω| over the pairs with G_p - G_q = G.
        Otherwise the states are squared on the FFT grid. Two real states then share an FFT, as |u + iv|² = u² + v².
        """
        waves, grid = self.waves, self.step_function.grid
        if waves.size <= _WAVES_PER_DENSITY_STATE * states.shape[1] and self.is_dense and self._hartley is None:
            states_g, table = waves.to_exponentials(states), np.zeros(len(self.step_function.table), complex)
            sum_differences(np.dot(states_g, states_g.conj().T), self._table_slots, table)
            return table[grid.gvectors.table_slots] / waves.cell.volume
        packed = waves.pack(states)
        if self._hartley is not None:
            grid = FourierGrid(grid.gvectors, self._hartley[0].shape)

        def squares(share: slice) -> Reals:
            density = np.zeros(grid.shape)
            for batch in even_batches(share, _BATCH_COLUMNS):
                self._add_squares(np.ascontiguousarray(packed[:, batch]), density)
            return density

        return grid.fourier(np.sum(spread(squares, shares(packed.shape[1], states.size)), axis=0)) / waves.cell.volume

    def _add_squares(self, columns: Array, density: Reals) -> None:
        """Add Σ |ψ|² over the columns to the `density` on the grid."""
        if self._hartley is not None:
            grid, slots = self._hartley
            density += grid.squares(slots, columns)
            return
        transform, flat = self._transform(1), density.reshape(-1)
        for column in columns.T:
            transform.on_grid(self._slots, [column], lambda points, values: add_squares(values[0], flat[points]))
