"""Davidson's method for H x = λ M x, in which only the states are in double precision, and their corrections in single.

A *cycle* applies H and M to the states X exactly, once. It then adds a few blocks of preconditioned residuals W, and
seeks the best states X C + W D. Their residuals are

    R C + M X (Λ C - C λ) + (H W - M W λ) D,   where R = H X - M X Λ has the residuals at the start.

Every term is as small as the correction, so rounding in W, H W and M W costs a share of the correction and not of the
state. The next cycle removes that. As in LOBPCG, each step diagonalises H only among the present states, the last
steps' directions and the new block. Columns beyond the wanted ones are buffer bands, which need not converge.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastigapw.arrays import Array, Indices, Reals, adjoint_product
from fastigapw.runtime.spread import row_batches, spread, sum_over_rows
from fastigapw.solvers.eigenpairs import (
    Eigenpairs,
    Operators,
    Preconditioner,
    Target,
    column_products,
    too_few_functions,
)

_BLOCKS = 4  # a cycle has room for this many corrections of each state
_DEPENDENT = 1e-4  # a combination of corrections is dropped if less than this share of its squared norm is new
_PROGRESS = 0.5  # rounding has won if a cycle does not cut the worst error to this share
_BUFFER_SLACK = 10.0  # buffer bands are corrected until they are within this factor of the last state's tolerance
_NO_BANDS = np.empty(0, int)


class Corrector(NamedTuple):
    """The preconditioner, and H and M, for corrections of the type `dtype`.

    Their columns have `size` rows. Those beyond a state's own hold linear functions of it that save work, and `extend`
    adds them to plain states. The product of a correction with a residual, or with H or M times another, runs over all
    rows.
    """

    dtype: np.dtype[Any]
    size: int
    precondition: Preconditioner
    apply: Operators
    extend: Callable[[Array], Array]


class _Directions(NamedTuple):
    """M-orthonormal `coefficients` of the present states and then of the last directions, and H `projected` on them."""

    coefficients: Array
    projected: Array


class _Cycle:
    """The span of some exact states and their corrections, with the best `count` states in it and their `values`.

    Each of its vectors v is known by M v and (H - sM) v. The shift s is an exact state's eigenvalue, and otherwise 0.
    Without `operators`, the columns of `start` are rough trial states. They count as corrections, and none is exact.
    """

    def __init__(self, operators: Operators | None, corrector: Corrector, start: Array, count: int) -> None:
        self._corrector, self._start, self.count = corrector, start if operators else start[:, :0], count
        self._shifts, self._rotation = np.empty(0), np.empty((0, 0), start.dtype)
        self._squares = np.empty(0)  # the corrections' squared 2-norms
        room = start.shape[1] + _BLOCKS * count
        self._images = np.empty((2, corrector.size, room), corrector.dtype)
        if operators is not None:
            self._diagonalise(*operators(start))
        self.values, self._exact = self._shifts, len(self._shifts)
        self._corrections = np.empty((len(start), room - self._exact), corrector.dtype)
        self._directions = _Directions(np.eye(self._exact, dtype=start.dtype), np.diag(self.values))
        if operators is None:
            self.improve(corrector.extend(start), _NO_BANDS)
        self.count = len(self.values)

    def _diagonalise(self, h_start: Array, m_start: Array) -> None:
        """Find the best states in the span of the start. Their residuals are formed before they are rounded."""
        start = self._start

        def products(rows: slice) -> Array:
            return np.array([adjoint_product(start[rows], image[rows]) for image in (h_start, m_start)])

        nothing, (projected, gram) = _Directions(self._rotation, self._rotation), sum_over_rows(products, start)
        self._shifts, (self._rotation, _) = _best_states(nothing, projected, gram, _NO_BANDS, self.count)
        residuals, overlaps = self._images[:, :, : len(self._shifts)]
        residuals[len(h_start) :] = overlaps[len(h_start) :] = 0

        def fill(rows: slice) -> None:
            overlaps[rows] = exact = np.dot(m_start[rows], self._rotation)
            residuals[rows] = np.dot(h_start[rows], self._rotation) - exact * self._shifts

        spread(fill, row_batches(h_start))

    @property
    def room(self) -> int:
        """The number of corrections that can still be added."""
        return self._images.shape[2] - len(self._shifts)

    @property
    def rounding(self) -> Reals:
        """The error that rounding may have left in each eigenvalue: ε hartree times its correction's squared 2-norm.

        ε is the precision of the corrections. The norm is large where the plane waves nearly cancel.
        """
        weights = np.abs(self._directions.coefficients[self._exact :, : self.count]) ** 2
        return np.asarray(np.finfo(self._corrector.dtype).eps * np.dot(self._squares, weights))

    def residuals(self, bands: Indices) -> Array:
        """Return (H - λM) x of these states."""
        shifted, overlaps = self._images[:, :, : len(self._shifts)]
        if not len(self._squares):
            return np.take(shifted, bands, axis=1)
        coefficients = self._directions.coefficients[:, bands]
        factors = np.array([coefficients, coefficients * (self._shifts[:, None] - self.values[bands])], shifted.dtype)
        residuals = np.empty((len(shifted), len(bands)), shifted.dtype)

        def combine(rows: slice) -> None:
            np.add(shifted[rows] @ factors[0], overlaps[rows] @ factors[1], out=residuals[rows])

        spread(combine, row_batches(shifted))
        return residuals

    def improve(self, corrections: Array, bands: Indices) -> None:
        """Add the corrections of these bands to the span, and find the best states in it."""
        old, new = len(self._shifts), len(self._shifts) + corrections.shape[1]
        self._shifts = np.append(self._shifts, np.zeros(new - old))
        self._squares = np.append(self._squares, column_products(corrections, corrections))
        self._corrections[:, old - self._exact : new - self._exact] = corrections[: len(self._corrections)]
        images = self._images[:, :, :new]
        images[0, :, old:], images[1, :, old:] = self._corrector.apply(corrections)
        products = sum_over_rows(lambda rows: corrections[rows].conj().T @ images[:, rows], images[0])
        shifted, overlaps = products.conj().transpose(0, 2, 1).astype(self._start.dtype)
        h_new = shifted + self._shifts[:, None] * overlaps
        self.values, self._directions = _best_states(self._directions, h_new, overlaps, bands, self.count)

    def states(self) -> Array:
        """Return the states, as plain columns in double precision."""
        of_exact, of_corrections = np.split(self._directions.coefficients[:, : self.count], [self._exact])
        of_start, of_corrections = np.dot(self._rotation, of_exact), of_corrections.astype(self._corrector.dtype)
        corrections = self._corrections[:, : len(of_corrections)]
        states = np.empty((len(corrections), self.count), self._start.dtype)

        def combine(rows: slice) -> None:
            np.add(np.dot(self._start[rows], of_start), corrections[rows] @ of_corrections, out=states[rows])

        spread(combine, row_batches(states))
        return states


def _best_states(old: _Directions, h_new: Array, m_new: Array, bands: Indices, count: int) -> tuple[Reals, _Directions]:
    """Do the Rayleigh-Ritz step among the `old` directions and new vectors, and return the lowest `count` values.

    `h_new` and `m_new` are the matrix elements of the new vectors, as (all vectors, new vectors). The directions
    returned are the new states, and then the parts of the old states in `bands` that lie outside those.
    """
    used, adjoint = len(old.coefficients), old.coefficients.conj().T
    h_cross, m_cross = np.dot(adjoint, h_new[:used]), np.dot(adjoint, m_new[:used])
    # The new vectors become W F - Y G, which are orthonormal, and orthogonal to the old directions Y.
    scales = 1 / np.sqrt(np.abs(m_new[used:].diagonal()))
    weights, axes = np.linalg.eigh((m_new[used:] - np.dot(m_cross.conj().T, m_cross)) * np.outer(scales, scales))
    is_new = weights > _DEPENDENT
    of_new = scales[:, None] * axes[:, is_new] / np.sqrt(weights[is_new])
    of_old = np.dot(m_cross, of_new)
    h_cross = np.dot(h_cross, of_new)
    cross = h_cross - np.dot(old.projected, of_old)
    corner = of_new.conj().T @ h_new[used:] @ of_new - h_cross.conj().T @ of_old - of_old.conj().T @ cross
    values, vectors = np.linalg.eigh(np.block([[old.projected, cross], [cross.conj().T, corner]]))

    # The old states are the first unit vectors, so these rows are their coordinates among the higher Ritz vectors.
    outside = np.linalg.qr(vectors[bands, count:].conj().T)[0]
    kept = np.hstack([vectors[:, :count], np.dot(vectors[:, count:], outside)])
    projected = np.zeros((kept.shape[1],) * 2, kept.dtype)
    projected[count:, count:] = np.dot(outside.conj().T * values[count:], outside)
    np.fill_diagonal(projected[:count, :count], values[:count])
    on_old, on_new = np.split(kept, [len(cross)])
    coefficients = np.vstack([np.dot(old.coefficients, on_old - np.dot(of_old, on_new)), np.dot(of_new, on_new)])
    return values[:count], _Directions(coefficients, projected)


def davidson(
    operators: Operators, corrector: Corrector, start: Array, count: int, target: Target, is_rough: bool = False
) -> Eigenpairs:
    """Find `count` states from the span of `start`, until the wanted ones meet the `target` on their eigenvalues.

    A start that `is_rough` has trial states, which are not worth exact products. The result has not converged if the
    steps ran out, or if the corrector's precision is too low for this problem.
    """
    wanted, steps, applications, last_excess = len(target.tolerances), 0, 0, np.inf
    while True:
        cycle = _Cycle(None if is_rough else operators, corrector, start, count)
        count, applications = cycle.count, applications + start.shape[1]
        if count < wanted:
            raise too_few_functions(wanted)
        tolerances = np.append(target.tolerances, np.full(count - wanted, _BUFFER_SLACK * target.tolerances[-1]))
        errors, norms, bands, first_excess = np.empty(count), np.empty(count), np.arange(count), 0.0
        while True:
            residuals, rounding = cycle.residuals(bands), cycle.rounding
            corrections = corrector.precondition(residuals, cycle.values[bands])
            errors[bands] = np.abs(column_products(residuals, corrections))
            norms[bands] = np.sqrt(column_products(residuals, residuals))
            first_excess = first_excess or float((errors / tolerances)[:wanted].max())
            is_open = errors[bands] > np.maximum(tolerances - rounding, rounding)[bands]
            bands, before = bands[is_open], cycle.values
            if not (bands < wanted).any() or len(bands) > cycle.room or steps == target.max_iterations:
                break
            # The corrections are scaled to an energy of about 1, which keeps their products far from underflow.
            scales = (errors[bands] ** -0.5).astype(corrections.real.dtype)
            cycle.improve(np.compress(is_open, corrections, axis=1) * scales, bands)
            steps, applications = steps + 1, applications + len(bands)
            # No eigenvalue rises, so a converged one needs no new check unless a state from above has taken its place.
            falls = before - cycle.values
            errors, bands = np.maximum(errors - falls, 0), np.union1d(bands, np.flatnonzero(falls > tolerances))
        values, start, errors = cycle.values, cycle.states(), (errors + rounding)[:wanted]
        converged = bool((errors <= target.tolerances).all())
        if converged or steps == target.max_iterations or not first_excess < _PROGRESS * last_excess:
            return Eigenpairs(values, start, norms[:wanted], errors, converged, steps, applications, [])
        is_rough, last_excess = False, first_excess
        del cycle  # its blocks are the largest arrays of a solve
