"""The dense factors and eigenpairs, against SciPy."""

import numpy as np
import pytest
import scipy.linalg

from fastigapw.numerics.lapack import largest_eigenpairs
from fastigapw.solvers.eigenpairs import rayleigh_ritz
from tests.cases.reference import box, case, levels


def matrix(random, dtype, *shape):
    return random.normal(size=shape) + (1j * random.normal(size=shape) if dtype is complex else 0)


def pencil(seed, dtype):
    random = np.random.default_rng(seed)
    size = random.integers(4, 40)
    left, right = matrix(random, dtype, size, size), matrix(random, dtype, size, size)
    return left + left.conj().T, right @ right.conj().T + np.eye(size), matrix(random, dtype, size, 3)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("seed", range(5))
def test_eigenpairs_need_only_upper_triangles(seed, dtype):
    left, right, _ = pencil(seed, dtype)
    values, vectors = largest_eigenpairs(np.triu(left), np.triu(right), 3)
    assert values == pytest.approx(scipy.linalg.eigvalsh(left, right)[:-4:-1])
    assert left @ vectors == pytest.approx(right @ vectors * values, abs=1e-10)
    assert vectors.conj().T @ right @ vectors == pytest.approx(np.eye(3), abs=1e-10)


def test_a_matrix_that_is_not_positive_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        largest_eigenpairs(np.eye(2), np.diag([1.0, -1.0]), 1)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("repeated", [0, 2])
def test_ritz_values_are_those_of_the_span_even_of_dependent_vectors(dtype, repeated):
    left, right, block = pencil(7, dtype)
    basis = np.hstack([block, 3 * block[:, :repeated]])
    values = rayleigh_ritz(basis, left @ basis, right @ basis)[0]
    assert values == pytest.approx(scipy.linalg.eigvalsh(block.conj().T @ left @ block, block.conj().T @ right @ block))


def test_lapack_solves_boxes_as_an_iteration_does():
    dense, iterated = (
        levels(case("bloch-pair", basis=box(8, 2, 4), solver={"name": name})) for name in ("lapack", "lobpcg")
    )
    assert dense == pytest.approx(iterated, abs=1e-8)
