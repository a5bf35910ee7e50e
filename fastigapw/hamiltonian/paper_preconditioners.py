"""The preconditioners that the paper compares: the trace block (TB-DG), Jacobi's and none.

A function's *trace* is its value on a patch's surface. The large DG penalty couples all the unknowns that have one, so
TB-DG inverts their block exactly. `solver.preconditioner = "schur"`, the default, is each Hamiltonian's own.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fastigapw.arrays import Array, Indices, Reals, adjoint_product
from fastigapw.errors import InputError
from fastigapw.hamiltonian.hamiltonian import Hamiltonian
from fastigapw.solvers.eigenpairs import Preconditioner

LARGEST_TRACE_BLOCK = 15_000  # the most unknowns in a trace block, which is a dense matrix
_LEAST_DIAGONAL = 1e-14  # Jacobi's entries are at least this share of the largest, so that none is zero
_DELTAS = 0.0, *(4.0 ** np.arange(-2, 24))  # a choice: the trial values of δ, in hartree


@dataclass(frozen=True, eq=False)
class BlockPreconditioner:
    """A call applies P⁻¹. P is `diagonal`, except on the unknowns `rows`, where it is `factor`† `factor`."""

    diagonal: Reals
    rows: Indices | None = None
    factor: Array | None = None

    def __call__(self, residuals: Array, _: Reals) -> Array:
        corrections = residuals / self.diagonal[:, None]
        if self.factor is not None:
            from scipy.linalg import cho_solve

            corrections[self.rows] = cho_solve((self.factor, False), residuals[self.rows], check_finite=False)
        return corrections

    def forward(self, block: Array) -> Array:
        """Return P x."""
        product = block * self.diagonal[:, None]
        if self.factor is not None:
            product[self.rows] = adjoint_product(self.factor, self.factor @ block[self.rows])
        return product


def jacobi(hamiltonian: Hamiltonian) -> BlockPreconditioner:
    """Return the preconditioner P = |diag H|."""
    diagonal = np.abs(hamiltonian.diagonal())
    return BlockPreconditioner(np.maximum(diagonal, _LEAST_DIAGONAL * diagonal.max()))


def trace_block(hamiltonian: Hamiltonian) -> BlockPreconditioner:
    """Return the paper's TB-DG: H + δ on the unknowns that the penalty touches, and |diag H| on the rest.

    The paper's parameter τ is 0 here. δ is 0 if H is positive definite on the unknowns that the penalty touches.
    Otherwise δ is twice the first trial value with which H + δ is positive definite there.
    """
    from scipy.linalg import cholesky

    diagonal, rows = jacobi(hamiltonian).diagonal, hamiltonian.trace_unknowns
    if len(rows) > LARGEST_TRACE_BLOCK:
        raise InputError(
            f"solver.preconditioner: the trace block would be a dense matrix of order {len(rows)}, "
            f"above the limit of {LARGEST_TRACE_BLOCK}; use schur"
        )
    block = hamiltonian.trace_block()

    def factorise(delta: float) -> Array:
        shifted = block.copy(order="F")
        shifted.flat[:: len(rows) + 1] += delta
        return np.asarray(cholesky(shifted, overwrite_a=True, check_finite=False))

    for delta in _DELTAS:
        with suppress(np.linalg.LinAlgError):
            factor = factorise(delta)
            # The least δ that works would leave the block nearly singular.
            return BlockPreconditioner(diagonal, rows, factorise(2 * delta) if delta else factor)
    raise InputError("solver.preconditioner: no shift makes the trace block positive definite; use schur")


def preconditioner_named(name: str, hamiltonian: Hamiltonian) -> Preconditioner:
    if name == "schur":
        return hamiltonian.precondition
    if name == "none":
        return BlockPreconditioner(np.ones(hamiltonian.space.size))
    return {"trace-block": trace_block, "jacobi": jacobi}[name](hamiltonian)
