"""Eigenpairs of dense matrices.

LAPACK is called through ctypes, which releases the global interpreter lock. SciPy's own wrappers hold it.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from fastigapw.arrays import Array, Reals

_BLOCK = 64  # LAPACK's workspace, in columns
_HARMLESS_EIGENVALUE = 1e7  # a largest eigenvalue of this size puts a rounding error of 1e-9 into all the others


@cache
def _routine(name: str) -> Callable[..., None]:
    """Return the LAPACK routine of this name from SciPy, as a ctypes function."""
    from numba.extending import get_cython_function_address

    return ctypes.CFUNCTYPE(None)(get_cython_function_address("scipy.linalg.cython_lapack", name))


def largest_eigenpairs(left: Array, right: Array, count: int) -> tuple[Reals, Array]:
    """Return the `count` largest eigenvalues μ of left·x = μ·right·x, descending, and their eigenvectors x.

    The eigenvectors are columns, with x†·right·x = 1. Only the upper triangles are read, and both matrices are
    overwritten. Raise LinAlgError unless `right` is positive definite.
    """
    size, is_complex = len(left), np.iscomplexobj(left)
    values, vectors, work = np.empty(size), np.empty((count, size), left.dtype), np.empty(_BLOCK * size, left.dtype)
    returned, status = np.zeros(1, np.intc), np.zeros(1, np.intc)
    # The order is that of LAPACK's ?sygvx: ITYPE, JOBZ, RANGE, UPLO, N, A, LDA, B, LDB, VL, VU, IL, IU, ABSTOL; then
    # M, W, Z, LDZ, WORK, LWORK, RWORK if complex; then IWORK, IFAIL, INFO. Fortran's lower triangle is NumPy's upper.
    arguments: list[Any] = [1, b"V", b"I", b"L", size, left, size, right, size, 0.0, 0.0, size - count + 1, size, 0.0]
    arguments += [returned, values, vectors, size, work, len(work), *[np.empty(7 * size)] * is_complex]
    arguments += [np.empty(5 * size, np.intc), np.empty(size, np.intc), status]
    _routine("zhegvx" if is_complex else "dsygvx")(*map(_pointer, arguments))
    if status[0] or returned[0] != count:
        raise np.linalg.LinAlgError(f"LAPACK's generalised eigensolver ended with status {status[0]}")
    # Fortran sees the transposes, which are the conjugates.
    return values[:count][::-1], vectors[::-1].T.conj()


def graded_eigenpairs(matrix: Reals) -> tuple[Reals, Reals]:
    """Return all eigenvalues of a symmetric matrix, ascending, and the eigenvectors as columns.

    The matrix may be graded, with entries of very different scales: the low eigenvalues keep their digits however large
    the highest are.
    """
    values, vectors = np.linalg.eigh(matrix)
    if values[-1] < _HARMLESS_EIGENVALUE:
        return values, vectors
    # The low eigenvalues are the largest of the shifted inverse, and the scaling does not harm a Cholesky factor.
    # The shift lies below the lowest eigenvalue by more than its rounding error, which grows with the highest.
    shift = values[0] - 1 - abs(values[0]) / 2 - 1e-13 * values[-1]
    inverse = np.linalg.inv(np.linalg.cholesky(matrix - shift * np.eye(len(matrix))))
    inverses, vectors = np.linalg.eigh(inverse.T @ inverse)
    return shift + 1 / np.maximum(inverses[::-1], 1 / (values[-1] - shift)), vectors[:, ::-1]


def _pointer(argument: Array | int | float | bytes) -> Any:
    """Convert an argument so that it is passed by reference, as Fortran expects."""
    if isinstance(argument, np.ndarray):
        return ctypes.c_void_p(argument.ctypes.data)
    if isinstance(argument, bytes):
        return argument
    return ctypes.byref(ctypes.c_int(argument) if isinstance(argument, int) else ctypes.c_double(argument))
