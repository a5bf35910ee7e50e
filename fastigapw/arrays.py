"""Array types, and matrix products that avoid copies. A *block* of states is C-ordered, with one state to a column.

Products in inner loops use `np.dot`, as `@` holds the global interpreter lock when its result is small.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]  # real or complex
Reals = NDArray[np.float64]
Indices = NDArray[np.integer[Any]]

_LOCKED_SIZE = 500  # `@` holds the interpreter's lock if its result has at most this many entries


def as_reals(block: Array) -> Reals:
    """View each complex column of a block as two real columns, so that real matrices act on it at real cost."""
    return np.ascontiguousarray(block).view(block.real.dtype)


def sliced_product(left: Array, right: Array) -> Array:
    """Return `left @ right` for factors that are column slices of wider blocks, which `np.dot` would copy."""
    return np.dot(left, right) if len(left) * right.shape[1] <= _LOCKED_SIZE else left @ right


def real_product(matrix: Reals, block: Array) -> Array:
    """Return `matrix @ block` in the block's precision, without making a complex copy of the real matrix."""
    reals = as_reals(block)
    return np.dot(matrix.astype(reals.dtype, copy=False), reals).view(block.dtype)


def single_precision(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(np.complex64 if dtype.kind == "c" else np.float32)


def in_precision_of(block: Array, factor: Array) -> Array:
    """Return a real or complex `factor` in the precision of a block, so that their product keeps that precision."""
    is_single = block.real.dtype == np.float32
    return factor.astype(single_precision(factor.dtype)) if is_single else factor


def adjoint_product(left: Array, right: Array) -> Array:
    """Return `left.conj().T @ right`, conjugating only the smaller of the two factors."""
    if left.size <= right.size:
        return np.dot(left.conj().T, right)
    return np.dot(left.T, right.conj()).conj()


def paired_columns(block: Reals) -> Array:
    """Pack each two real columns u, v into the complex column u + iv. An odd last column is paired with zeros."""
    if block.shape[1] % 2:
        block = np.hstack([block, np.zeros((len(block), 1), block.dtype)])
    return np.ascontiguousarray(block).view(np.result_type(block, np.complex64))
