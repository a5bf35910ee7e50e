"""Dense factors and eigenpairs. SciPy's own wrappers hold the interpreter's lock; ctypes lets go of it."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from fastigapw.arrays import Array, Reals

_BLOCK = 64  # LAPACK's workspace, in columns
_HARMLESS_LEVEL = 1e7  # whose rounding, which every eigenvalue shares, is 1e-9
_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}  # by NumPy's type character


@cache
def _routine(name: str, library: str = "lapack") -> Callable[..., None]:
    from numba.extending import get_cython_function_address

    return ctypes.CFUNCTYPE(None)(get_cython_function_address(f"scipy.linalg.cython_{library}", name))


def largest_eigenpairs(left: Array, right: Array, count: int) -> tuple[Reals, Array]:
    """Of left·x = μ·right·x, descending, with x†·right·x = 1. It reads the upper triangles, and overwrites both.

    Raises LinAlgError unless `right` is positive definite.
    """
    size, is_complex = len(left), np.iscomplexobj(left)
    values, vectors, work = np.empty(size), np.empty((count, size), left.dtype), np.empty(_BLOCK * size, left.dtype)
    found, status = np.zeros(1, np.intc), np.zeros(1, np.intc)
    arguments: list[Any] = [1, b"V", b"I", b"L", size, left, size, right, size, 0.0, 0.0, size - count + 1, size, 0.0]
    arguments += [found, values, vectors, size, work, len(work), *[np.empty(7 * size)] * is_complex]
    arguments += [np.empty(5 * size, np.intc), np.empty(size, np.intc), status]
    _routine("zhegvx" if is_complex else "dsygvx")(*map(_pointer, arguments))
    if status[0] or found[0] != count:
        raise np.linalg.LinAlgError(f"LAPACK's generalised eigensolver ended with status {status[0]}")
    # Fortran sees the transposes, which are the conjugates.
    return values[:count][::-1], vectors[::-1].T.conj()


def graded_eigenpairs(matrix: Reals) -> tuple[Reals, Reals]:
    """All those of a symmetric matrix, ascending. The low ones keep their digits however large the highest are."""
    levels, modes = np.linalg.eigh(matrix)
    if levels[-1] < _HARMLESS_LEVEL:
        return levels, modes
    # They are the largest of the shifted inverse, and a Cholesky factor is blind to the grading.
    shift = levels[0] - 1 - abs(levels[0]) / 2 - 1e-13 * levels[-1]
    inverse = np.linalg.inv(np.linalg.cholesky(matrix - shift * np.eye(len(matrix))))
    inverses, modes = np.linalg.eigh(inverse.T @ inverse)
    return shift + 1 / np.maximum(inverses[::-1], 1 / (levels[-1] - shift)), modes[:, ::-1]


class Cholesky:
    """The inverse of a positive matrix, of which it reads and overwrites the upper triangle. Else, LinAlgError.

    A `rough` one keeps and applies the factor in single precision, which is twice as quick and still positive.
    """

    def __init__(self, matrix: Array, rough: bool = False) -> None:
        is_complex, status = np.iscomplexobj(matrix), np.zeros(1, np.intc)
        arguments: list[Any] = [b"L", len(matrix), matrix, len(matrix), status]
        _routine("zpotrf" if is_complex else "dpotrf")(*map(_pointer, arguments))
        if status[0]:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        self._factor = matrix.astype(np.complex64 if is_complex else np.float32) if rough else matrix
        self._solve = _routine(_PREFIXES[self._factor.dtype.char] + "trsm", "blas")

    def __call__(self, block: Array) -> Array:
        """Fortran sees the transposes, so the factor acts from the right."""
        (size, count), result = block.shape, block.astype(self._factor.dtype, order="C")
        one = np.ones(1, result.dtype)
        for operation in (b"C", b"N"):
            arguments: list[Any] = [b"R", b"L", operation, b"N", count, size, one, self._factor, size, result, count]
            self._solve(*map(_pointer, arguments))
        return result.astype(block.dtype, copy=False)


def _pointer(argument: Array | int | float | bytes) -> Any:
    if isinstance(argument, np.ndarray):
        return ctypes.c_void_p(argument.ctypes.data)
    if isinstance(argument, bytes):
        return argument
    return ctypes.byref(ctypes.c_int(argument) if isinstance(argument, int) else ctypes.c_double(argument))
