"""What an eigensolver is asked, and what it answers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fastigapw.arrays import Array, Reals

Pencil = Callable[[Array], tuple[Array, Array]]
"""From x to H x and M x."""

Preconditioner = Callable[[Array, Reals], Array]
"""From residuals, and the eigenvalues they belong to, to corrections."""


@dataclass(frozen=True, eq=False)
class Target:
    """One goal for each wanted state. After `patience` steps without progress, `enough` will do.

    They bound ‖r‖₂ if `on_residual`, and otherwise r†P⁻¹r, which is about the error of the eigenvalue.
    """

    goals: Reals
    enough: float
    on_residual: bool
    max_iterations: int
    patience: int


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """M-orthonormal Ritz pairs: the wanted ones, then guards. `history` is the largest ‖r‖₂ after each step."""

    values: Reals
    vectors: Array
    residuals: Reals
    errors: Reals
    converged: bool
    iterations: int
    applications: int
    history: list[float]


class Eigensolver(Protocol):
    def __call__(self, pencil: Pencil, precondition: Preconditioner, start: Array, target: Target) -> Eigenpairs: ...


def column_products(left: Array, right: Array) -> Reals:
    """Re Σ conj(left) · right down each column."""
    products: Reals = np.einsum("ij,ij->j", left.conj(), right).real
    return products


def rayleigh_ritz(basis: Array, applied: Array, weighted: Array) -> tuple[Reals, Array, Array]:
    """Ritz values and coefficients in the span of `basis`, less nearly dependent directions, and its Gram matrix."""
    adjoint = basis.conj().T
    gram = adjoint @ weighted
    scale = 1 / np.sqrt(np.maximum(gram.diagonal().real, 1e-300))
    scale[gram.diagonal().real <= 0] = 0
    weights, directions = np.linalg.eigh(scale[:, None] * gram * scale)
    first = int(np.searchsorted(weights, 1e-10 * weights[-1]))
    orthonormal = scale[:, None] * directions[:, first:] / np.sqrt(weights[first:])
    values, vectors = np.linalg.eigh(orthonormal.conj().T @ (adjoint @ applied) @ orthonormal)
    return values, orthonormal @ vectors, gram
