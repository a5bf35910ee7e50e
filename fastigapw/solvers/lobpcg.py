"""Knyazev's LOBPCG for H x = λ M x, kept stable by holding [X, P] M-orthonormal (Hetmaniuk and Lehoucq).

M is never factorised, so it may be nearly singular. Columns beyond the wanted ones are guards: they are
improved but need not converge, and they keep a cluster at the edge of the block from being cut.
"""

import numpy as np

from fastigapw.arrays import Array
from fastigapw.kernels.ritz import add_search_directions, rayleigh_residuals
from fastigapw.runtime.spread import shares, spread
from fastigapw.solvers.eigenpairs import Eigenpairs, Pencil, Preconditioner, Target, column_products, rayleigh_ritz

_REFRESH = 25  # steps after which H X and M X are recomputed, as updating them gathers rounding


def lobpcg(pencil: Pencil, precondition: Preconditioner, start: Array, target: Target) -> Eigenpairs:
    wanted, count = len(target.goals), start.shape[1]
    # One array holds the vectors, H times them and M times them, so that one product updates all three.
    kept = np.stack([start, *pencil(start)])
    values, coefficients, _ = rayleigh_ritz(*kept)
    kept = _combine(kept, coefficients)
    applications, count = count, len(values)
    history: list[float] = []
    measures: list[float] = []
    for step in range(target.max_iterations + 1):
        # Graded knots give the projected problem huge eigenvalues, which cost the small ones digits; these have them.
        residuals, squares = np.empty((kept.shape[1], count), kept.dtype), np.empty(count)
        rayleigh_residuals(kept, values, residuals, squares)
        corrections, norms = precondition(residuals, values), np.sqrt(squares[:wanted])
        errors = np.abs(column_products(residuals, corrections)[:wanted])
        measure = norms if target.on_residual else errors
        history.append(float(norms.max()))
        measures.append(float((measure / target.goals).max()))
        converged = bool((measure <= np.maximum(target.goals, target.enough)).all())
        stalled = step >= target.patience and measures[-1] > 0.5 * measures[-1 - target.patience]
        if measures[-1] <= 1 or (converged and stalled) or step == target.max_iterations:
            break

        active = np.ones(count, bool)
        active[:wanted] = measure > target.goals
        fresh = _orthogonalised(np.compress(active, corrections, axis=1), kept)
        trial = _side_by_side(kept, (fresh, *pencil(fresh)))
        applications += fresh.shape[1]
        kept = trial[:, :, : kept.shape[2]]  # so that one copy is freed
        if step % _REFRESH == _REFRESH - 1:
            trial[1], trial[2] = pencil(trial[0])
            applications += trial.shape[2]
        _, coefficients, gram = rayleigh_ritz(*trial)
        if coefficients.shape[1] < count:  # rounding has made M indefinite on the block
            break
        chosen = np.empty((len(gram), 2 * count), gram.dtype)
        width = add_search_directions(gram, coefficients, np.flatnonzero(active), count, chosen)
        kept = _combine(trial, chosen[:, :width])
        del trial
    order = np.argsort(values[:wanted], kind="stable")  # rounding can swap the members of a degenerate level
    every = np.append(order, np.arange(wanted, count))
    vectors = np.ascontiguousarray(kept[0][:, every])
    return Eigenpairs(values[every], vectors, norms[order], errors[order], converged, step, applications, history)


def _orthogonalised(fresh: Array, kept: Array) -> Array:
    rows = shares(len(fresh), kept[0].size)
    overlaps = np.sum(spread(lambda own: np.dot(fresh[own].conj().T, kept[2, own]), rows), axis=0).conj().T
    spread(lambda own: np.subtract(fresh[own], np.dot(kept[0, own], overlaps), out=fresh[own]), rows)
    return fresh


def _side_by_side(kept: Array, fresh: tuple[Array, ...]) -> Array:
    joined = np.empty((*kept.shape[:2], kept.shape[2] + fresh[0].shape[1]), kept.dtype)

    def join(rows: slice) -> None:
        for target, old, new in zip(joined, kept, fresh, strict=True):
            np.concatenate([old[rows], new[rows]], axis=1, out=target[rows])

    spread(join, shares(kept.shape[1], joined[0].size))
    return joined


def _combine(blocks: Array, coefficients: Array) -> Array:
    rows = blocks.reshape(-1, blocks.shape[2])
    combined, coefficients = (
        np.empty((len(rows), coefficients.shape[1]), rows.dtype),
        np.ascontiguousarray(coefficients),
    )
    spread(lambda own: np.dot(rows[own], coefficients, out=combined[own]), shares(len(rows), blocks[0].size))
    return combined.reshape(3, blocks.shape[1], -1)
