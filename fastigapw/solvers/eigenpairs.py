"""What the eigensolvers for H x = λ M x share: their tolerances, their results and the Rayleigh-Ritz step.

r = H x - λ M x is a state's residual, and P is the preconditioner.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from fastigapw.arrays import Array, Reals, as_reals, sliced_product
from fastigapw.errors import InputError
from fastigapw.kernels.ritz import ritz_coefficients
from fastigapw.runtime.spread import sum_over_rows

Operators = Callable[[Array], tuple[Array, Array]]
"""A function that takes states x, as columns, and returns H x and M x."""

Preconditioner = Callable[[Array, Reals], Array]
"""A function that takes residuals r and their eigenvalues λ, and returns P⁻¹r, where P stands in for H - λM."""


@dataclass(frozen=True, eq=False)
class Target:
    """When an eigensolver stops. `tolerances` has one entry for each wanted state.

    The solver aims for error ≤ tolerance in each state, but its result counts as converged if each state has
    error ≤ max(tolerance, `enough`). LOBPCG settles for the looser test once `patience` steps have made little
    progress. The error is ‖r‖₂ if `on_residual`, and otherwise r†P⁻¹r, which is about the error of the eigenvalue.
    """

    tolerances: Reals
    enough: float
    on_residual: bool
    max_iterations: int
    patience: int


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """M-orthonormal Ritz pairs: the wanted ones, and then the buffer bands. `vectors` is (unknowns, states).

    `residuals` has ‖r‖₂ and `errors` has r†P⁻¹r of each wanted state. `applications` counts the vectors to which H was
    applied, and `history` has the largest ‖r‖₂ after each step. `regulariser_shifts` is what the η of
    `hamiltonian/regulariser.py` adds to each eigenvalue; an eigensolver leaves it empty.
    """

    values: Reals
    vectors: Array
    residuals: Reals
    errors: Reals
    converged: bool
    iterations: int
    applications: int
    history: list[float]
    regulariser_shifts: Reals = field(default_factory=lambda: np.empty(0))


class Eigensolver(Protocol):
    def __call__(
        self, operators: Operators, precondition: Preconditioner, start: Array, target: Target
    ) -> Eigenpairs: ...


def too_few_functions(states: int) -> InputError:
    return InputError(f"solver.states: the basis has too few independent functions for {states} states")


def column_products(left: Array, right: Array) -> Reals:
    """Return Re Σ conj(left) · right down each column."""
    products: Reals = np.einsum("ij,ij->j", as_reals(left), as_reals(right))
    return products[::2] + products[1::2] if np.iscomplexobj(left) else products


def rayleigh_ritz(basis: Array, h_basis: Array, m_basis: Array) -> tuple[Reals, Array, Array]:
    """Solve the eigenproblem in the span of the columns X of `basis`, given H X and M X.

    Return the ascending Ritz values, their coefficients as (columns of X, Ritz values), and the Gram matrix X†M X.
    Nearly dependent directions are left out.
    """

    def products(rows: slice) -> Array:
        adjoint = basis[rows].conj().T
        return np.array([sliced_product(adjoint, m_basis[rows]), sliced_product(adjoint, h_basis[rows])])

    gram, projected = sum_over_rows(products, basis)
    values, coefficients = np.empty(len(gram)), np.empty_like(gram)
    rank = ritz_coefficients(gram, projected, values, coefficients)
    return values[:rank], np.ascontiguousarray(coefficients[:, :rank]), gram
