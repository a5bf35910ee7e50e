"""Products and squares on a Hartley grid, against direct sums over the plane waves."""

import numpy as np
import pytest

from fastigapw.numerics.hartley import HartleyGrid, hartley_grid


def random_waves(seed):
    """A box with odd and even extents, some of its waves, and their values on the grid as (points, waves)."""
    random = np.random.default_rng(seed)
    extent = tuple(random.integers(1, 7, 3).tolist())
    grid, box = HartleyGrid(extent), np.indices(extent).reshape(3, -1).T
    indices = random.permutation(box)[: 1 + len(box) // 2]
    points = np.indices(grid.shape).reshape(3, -1).T / grid.shape
    pair = random.normal(size=(2, len(indices), 6)).view(complex)
    return random, grid, grid.slots(indices), np.exp(2j * np.pi * points @ indices.T), pair


@pytest.mark.parametrize(("dtype", "error"), [(np.complex128, 1e-12), (np.complex64, 1e-5)])
@pytest.mark.parametrize("seed", range(6))
def test_products_are_those_of_the_functions_matrices(seed, dtype, error):
    random, grid, slots, waves, (u, v) = random_waves(seed)
    functions = random.normal(size=(2, *grid.shape))
    f, g = (waves.conj().T * function.ravel() @ waves / len(waves) for function in functions)
    pair = np.array([u, v], dtype)
    matrices = np.concatenate(list(map(grid.line_matrices, functions)), axis=3, dtype=pair.real.dtype)
    products = grid.multiply_pair(slots, matrices, pair)
    assert products.dtype == dtype
    assert products == pytest.approx(np.array([f @ u + g @ v, g @ u]), abs=error)


@pytest.mark.parametrize("seed", range(6))
def test_squares_are_those_of_the_sums_of_waves(seed):
    _, grid, slots, waves, (u, _) = random_waves(seed)
    assert grid.squares(slots, u).ravel() == pytest.approx((np.abs(waves @ u) ** 2).sum(axis=1))


def test_long_and_flat_boxes_are_left_to_ffts():
    assert hartley_grid((12, 12, 60)) is not None
    assert hartley_grid((40, 40, 40)) is None and hartley_grid((8, 8)) is None
