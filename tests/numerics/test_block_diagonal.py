"""Block-diagonal products, against SciPy's dense matrix."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from fastigapw.numerics.block_diagonal import BlockDiagonal


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("seed", range(4))
def test_the_product_is_that_of_the_dense_matrix_and_keeps_the_precision(seed, dtype):
    random = np.random.default_rng(seed)
    blocks = [random.normal(size=random.integers(2, 4, 2)) for _ in range(9)]
    dense = block_diag(*blocks)
    columns = random.normal(size=(dense.shape[1], 6)).astype(np.finfo(dtype).dtype).view(dtype)[:, ::2]
    product = BlockDiagonal(blocks) @ columns
    assert product.dtype == dtype
    assert np.abs(product - dense @ columns).max() < 30 * np.finfo(dtype).eps
