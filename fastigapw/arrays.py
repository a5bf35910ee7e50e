"""Array types. Blocks of states are C-ordered, with one state to a column.

Hot products use `np.dot`, as `@` holds the interpreter's lock when its result is small.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]  # real or complex
Reals = NDArray[np.float64]
Indices = NDArray[np.integer[Any]]

_LOCKED_SIZE = 500  # of a result, up to which `@` holds the lock


def as_reals(block: Array) -> Reals:
    """A block with each complex column split into two real ones, so that real matrices act at real cost."""
    return np.ascontiguousarray(block).view(np.float64)


def sliced_product(left: Array, right: Array) -> Array:
    """For factors that are some columns of wider blocks, which `np.dot` would copy."""
    return np.dot(left, right) if len(left) * right.shape[1] <= _LOCKED_SIZE else left @ right


def real_product(matrix: Reals, block: Array) -> Array:
    """`matrix @ block` without making a complex copy of the matrix."""
    return np.dot(matrix, as_reals(block)).view(block.dtype)


def adjoint_product(left: Array, right: Array) -> Array:
    """`left.conj().T @ right`, conjugating the smaller of the two."""
    if left.size <= right.size:
        return np.dot(left.conj().T, right)
    return np.dot(left.T, right.conj()).conj()


def paired_columns(block: Reals) -> Array:
    """Each two real columns u, v as the complex one u + iv."""
    if block.shape[1] % 2:
        block = np.hstack([block, np.zeros((len(block), 1))])
    return np.ascontiguousarray(block).view(complex)
