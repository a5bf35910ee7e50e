"""The plane waves' part of the preconditioner in `dg.py`: the inverse of a Schur complement S.

The preconditioner inverts H + shift·M, where H has only the DG kinetic energy and no potential. Eliminating the
patches, whose block is B = H^b + shift·M^b, leaves on the plane waves

    S = H^a + shift·M^a - H^c B⁻¹ H^c†.

This module supplies S and S⁻¹, and `DGHamiltonian.precondition` does the rest of the elimination.

S is the diagonal D = ½|k+G|² + shift, changed only for the combinations of plane waves that feel the patches. Their
number is the *rank*. If the waves are many and the patches fill a small part of the cell, the rank is well below the
number of waves, and S is taken as D^½ (1 + Q Λ Q†) D^½. Block Lanczos finds the diagonal matrix Λ and the orthonormal
columns Q, of shape (plane waves, at most the rank). Otherwise S is factorised as a dense matrix.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from fastigapw.arrays import Array, Reals, adjoint_product, real_product
from fastigapw.errors import InputError
from fastigapw.hamiltonian.blocks import Coupling, PatchOperator
from fastigapw.hamiltonian.space import DGSpace
from fastigapw.spaces.basis import Basis

DENSE_RANK_RATIO = 2.5  # with fewer waves than this times the rank, a dense factor is cheaper
CHUNK_ENTRIES = 4_000_000  # about the most numbers that a batch of states in a patch may hold
# A patch adds `_RANK_DENSITY` · (R_MT·K_max + `_TRANSITION`)^dimension to the rank. `make refit ONLY=memory` fits both.
_TRANSITION = 4.5
_RANK_DENSITY = {2: 0.3, 3: 0.11}  # by dimension; Weyl's law gives 0.25 and 0.071
# The numbers below are choices, which affect the preconditioner's cost and quality.
_FLOORS = 1e-16 * 100.0 ** np.arange(16)  # the multiples of D that are added to a dense S, in the order tried
_DIRECT_ORDER = 48  # a triangular matrix of up to this many rows is inverted in one call
_NEGLIGIBLE_RANGE = 1e-5, 2e-3  # the bounds on the *negligible norm*, below which Lanczos drops a new direction
# A restart of Lanczos takes this many random probes, or a full block if the negligible norm is below the second number.
_FEW_PROBES, _FULL_PROBES_BELOW = 4, 1e-4
_PROBE_MARGIN = 4  # a probe restarts Lanczos only if it finds a direction of this many times the negligible norm
_LEAST_CHANGE = 0.05  # an eigenvector is kept in Q only if its |Λ| is above this
_GRAM_ROUNDING = 1e-13  # a Gram matrix's eigenvalues below this share of the largest are taken for rounding


@dataclass(frozen=True, eq=False)
class DenseInverse:
    """S⁻¹ = `root`† `root`, where `root` is the inverse of the lower Cholesky factor of S."""

    shift: float
    root: Array

    def __call__(self, block: Array) -> Array:
        return adjoint_product(self.root, self.root @ block)


@dataclass(frozen=True, eq=False)
class LowRankInverse:
    """S⁻¹ = D^-½ (1 + Q diag(`gains`) Q†) D^-½, where `gains` is 1/(1 + Λ) - 1, as a column.

    `scale` is D^-½ as a column, and `vectors` is Q. `lowest` is the least Ritz value of D^-½ S D^-½, but at most 1.
    It is negative if the penalty is too weak to keep S positive.
    """

    shift: float
    scale: Reals
    vectors: Array
    gains: Reals
    lowest: float

    def __call__(self, block: Array) -> Array:
        scaled = self.scale * block
        return self.scale * (scaled + self.vectors @ (self.gains * adjoint_product(self.vectors, scaled)))


def expected_rank(dimension: int, k_max: float, radii: Sequence[float]) -> int:
    """Estimate the rank: the plane waves that fit in patches of these radii, and in a transition layer round them."""
    extents = k_max * np.array(radii) + _TRANSITION
    return int(_RANK_DENSITY[dimension] * (extents**dimension).sum())


def _rank(basis: Basis) -> int:
    return expected_rank(basis.model.cell.dimension, basis.k_max, [patch.equivalent_radius for patch in basis.patches])


def is_dense(space: DGSpace) -> bool:
    """Return whether S is better factorised as a dense matrix than kept in the low-rank form."""
    return space.wave_operator.is_dense or space.wave_count <= DENSE_RANK_RATIO * _rank(space.basis)


class _Elimination:
    """The term H^c B⁻¹ H^c† of one patch with `size` functions, prepared for use on about `columns` vectors."""

    def __init__(self, operator: PatchOperator, coupling: Coupling, size: int, shift: float, columns: int) -> None:
        self._coupling, self._solve = coupling, partial(operator.kinetic_solve, shift=shift)
        self._step = max(2, CHUNK_ENTRIES // size)
        self._factors = coupling.eliminated(self._solve, columns)

    def __call__(self, block: Array) -> Array:
        if self._factors is not None:
            left, response = self._factors
            return left @ real_product(response, adjoint_product(left, block))
        parts = (block[:, start : start + self._step] for start in range(0, block.shape[1], self._step))
        return np.hstack([self._coupling.to_waves(self._solve(self._coupling.to_patch(part))) for part in parts])

    def matrix(self, space: DGSpace) -> Array:
        if self._factors is None:
            return self(np.eye(space.wave_count, dtype=space.dtype))
        left, response = self._factors
        return left @ real_product(response, left.conj().T)


def _eliminations(space: DGSpace, shift: float, columns: int) -> list[_Elimination]:
    pieces = zip(space.form.patch_operators, space.couplings, space.basis.patches, strict=True)
    return [_Elimination(operator, coupling, patch.size, shift, columns) for operator, coupling, patch in pieces]


def complement(space: DGSpace, shift: float) -> Callable[[Array], Array]:
    """Return a function that applies S to columns of plane-wave coefficients."""
    operator = space.wave_operator
    eliminations = _eliminations(space, shift, _rank(space.basis))

    def apply(block: Array) -> Array:
        kinetic, overlap = operator.apply_by_fft(operator.surface_terms, block)
        result = kinetic + shift * overlap
        for eliminate in eliminations:
            result -= eliminate(block)
        return result

    return apply


def dense_complement(space: DGSpace, shift: float) -> Array:
    """Return S as a dense matrix."""
    kinetic, overlap = space.wave_operator.matrices()
    matrix = kinetic + shift * overlap
    for elimination in _eliminations(space, shift, len(matrix)):
        matrix -= elimination.matrix(space)
    return matrix


def invert_complement(space: DGSpace, shift: float) -> DenseInverse | LowRankInverse:
    """Return S⁻¹, dense or of low rank, whichever is cheaper.

    A dense S may be singular to rounding, so a multiple of D is added. The multiple starts tiny, and grows until the
    sum is positive definite. That happens in the end, because D is positive.
    """
    if not is_dense(space):
        return low_rank_inverse(space, shift)
    matrix, diagonal = dense_complement(space, shift), space.waves.kinetic + shift
    for floor in _FLOORS:
        with suppress(np.linalg.LinAlgError):
            return DenseInverse(shift, _invert_lower(np.linalg.cholesky(matrix + np.diag(floor * diagonal))))
    raise InputError("basis.penalty: the kinetic energy is far from positive; raise the penalty, or leave it out")


def _invert_lower(factor: Array) -> Array:
    """Invert a lower triangular matrix by halves, as SciPy's triangular routines would hold the interpreter's lock."""
    if len(factor) <= _DIRECT_ORDER:
        return np.linalg.inv(factor)
    half = len(factor) // 2
    inverse = np.zeros_like(factor)
    inverse[:half, :half] = _invert_lower(factor[:half, :half])
    inverse[half:, half:] = _invert_lower(factor[half:, half:])
    inverse[half:, :half] = -inverse[half:, half:] @ (factor[half:, :half] @ inverse[:half, :half])
    return inverse


def low_rank_inverse(space: DGSpace, shift: float) -> LowRankInverse:
    """Return S⁻¹ from block Lanczos on D^-½ S D^-½ - 1, which ends once random probes find no new direction."""
    size, apply = space.wave_count, complement(space, shift)
    scale = 1 / np.sqrt(space.waves.kinetic + shift)[:, None]
    # About an eighth of the rank, and at least 8. It is even, as two real columns share an FFT.
    block_size = 2 * max(4, _rank(space.basis) // 16)
    # The least eigenvalue of D^-½ S D^-½ falls as exp(-2 R_MT·K_max). Dropping a direction of norm δ moves an
    # eigenvalue by about δ², so the norm that may be dropped is exp(-R_MT·K_max), within bounds.
    negligible = float(np.clip(np.exp(-space.basis.k_max * max(space.basis.widths)), *_NEGLIGIBLE_RANGE))
    random = np.random.default_rng(0)

    def change(block: Array) -> Array:
        return scale * apply(scale * block) - block

    lanczos = np.zeros((size, 0), space.dtype)  # the orthonormal Lanczos vectors so far
    rows: list[Array] = []  # the block rows of `change` among them, each up to the diagonal
    block = lanczos  # the next vectors; if there are none, random probes start or restart the iteration
    while True:
        is_probe = not block.shape[1]
        if is_probe:
            # One run finds no more copies of an eigenvalue than its block size, and many of these are all but equal.
            probes = block_size if not rows or negligible < _FULL_PROBES_BELOW else _FEW_PROBES
            # Together the probes have a norm of about √probes along any one direction.
            noise = random.standard_normal((size, probes)).astype(space.dtype)
            fresh = change(noise) / (_PROBE_MARGIN * np.sqrt(probes))
        else:
            lanczos = np.hstack([lanczos, block])
            fresh = change(block)
        overlaps = adjoint_product(lanczos, fresh)
        if not is_probe:
            rows.append(overlaps.conj().T)
        block = _new_directions(lanczos, fresh - lanczos @ overlaps, negligible)
        if is_probe and not block.shape[1]:
            break
    rank = lanczos.shape[1]
    lower = np.vstack([np.zeros((0, rank)), *(np.pad(row, ((0, 0), (0, rank - row.shape[1]))) for row in rows)])
    changes, vectors = np.linalg.eigh(lower)  # `eigh` reads only the lower triangle
    keep = np.abs(changes) > _LEAST_CHANGE
    # Eigenvalues below negligible² are not resolved, and the floor keeps the inverse positive definite.
    gains = 1 / np.maximum(1 + changes[keep], negligible**2) - 1
    return LowRankInverse(shift, scale, lanczos @ vectors[:, keep], gains[:, None], 1 + changes.min(initial=0.0))


def _new_directions(known: Array, fresh: Array, negligible: float) -> Array:
    """Return an orthonormal basis of the part of `fresh` that is not negligible, orthogonal to `known` to rounding."""
    weights, directions = np.linalg.eigh(fresh.conj().T @ fresh)
    keep = weights > max(negligible**2, _GRAM_ROUNDING * weights[-1])
    block = fresh @ (directions[:, keep] / np.sqrt(weights[keep]))
    block -= known @ adjoint_product(known, block)
    return block @ np.linalg.inv(np.linalg.cholesky(block.conj().T @ block)).conj().T
