"""A real block-diagonal matrix, such as one with a block for each atom."""

import itertools
from collections.abc import Iterable

import numpy as np

from fastigapw.arrays import Array, Reals, as_reals
from fastigapw.runtime.cache import Cache


class BlockDiagonal:
    """The blocks need not be square. Neighbours of one shape are stacked, so that a single product applies them all."""

    def __init__(self, blocks: Iterable[Reals]) -> None:
        self._stacks = [np.array(list(run)) for _, run in itertools.groupby(blocks, np.shape)]
        self._rows, self._by_type = sum(stack.shape[0] * stack.shape[1] for stack in self._stacks), Cache()

    def __matmul__(self, columns: Array) -> Array:
        """Return the product with real or complex columns, in their precision."""
        reals = as_reals(columns)
        stacks = self._by_type.fetch(
            reals.dtype, lambda: [stack.astype(reals.dtype, copy=False) for stack in self._stacks]
        )
        product, width = np.empty((self._rows, reals.shape[1]), reals.dtype), reals.shape[1]
        row = column = 0
        for stack in stacks:
            count, height, depth = stack.shape
            factor = reals[column : column + count * depth].reshape(count, depth, width)
            np.matmul(stack, factor, out=product[row : row + count * height].reshape(count, height, width))
            row, column = row + count * height, column + count * depth
        return product.view(columns.dtype)
