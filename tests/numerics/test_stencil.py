import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.linalg import spsolve
from threadpoolctl import threadpool_limits

from mlmcx._numerics.stencil import Stencil, box, diamond

CASES = [
    ((1, 1), diamond(1), 1, False),
    ((15, 15), diamond(2), 1, False),
    ((37, 23), diamond(1), 1, False),
    ((2, 70), box(2), 1, False),
    ((16, 22), box(2), 1, True),
    ((40, 5), box(1), 2, True),
    ((9, 14), [(-2, 0), (0, -1), (0, 0), (0, 1), (2, 0)], 4, True),
    ((24, 27), box(2), 3, True),
]


def random_system(shape, offsets, m, periodic):
    """Coefficients with a heavy diagonal, and the same matrix for SciPy."""
    coefficients = np.random.default_rng(0).normal(size=(*shape, len(offsets), m, m))
    coefficients[:, :, offsets.index((0, 0))] += len(offsets) * m * np.eye(m)
    i, j, s, a, b = np.indices(coefficients.shape).reshape(5, -1)
    ci, cj = i + np.array(offsets)[s, 0], j + np.array(offsets)[s, 1]
    ci = ci % shape[0] if periodic else ci
    inside = (ci >= 0) & (ci < shape[0]) & (cj >= 0) & (cj < shape[1])
    rows, columns = (i * shape[1] + j) * m + a, (ci * shape[1] + cj) * m + b
    matrix = coo_array((coefficients.ravel()[inside], (rows[inside], columns[inside]))).tocsc()
    coefficients.ravel()[~inside] = np.nan
    return coefficients, matrix


@pytest.mark.parametrize(("single", "tolerance"), [(False, 1e-12), (True, 1e-5)])
@pytest.mark.parametrize(("shape", "offsets", "m", "periodic"), CASES)
def test_solution_is_scipys(shape, offsets, m, periodic, single, tolerance):
    coefficients, matrix = random_system(shape, offsets, m, periodic)
    b = np.random.default_rng(1).normal(size=(*shape, m))
    stencil = Stencil(shape, offsets, unknowns=m, periodic=periodic)
    x = stencil.factor(coefficients, single=single).solve(b)
    expected = spsolve(matrix, b.ravel()).reshape(b.shape)
    np.testing.assert_allclose(x, expected, rtol=0, atol=tolerance * abs(expected).max())


@pytest.mark.parametrize(("shape", "offsets", "m", "periodic"), CASES)
def test_jacobian_of_a_matrix_is_the_matrix(shape, offsets, m, periodic):
    coefficients, matrix = random_system(shape, offsets, m, periodic)
    x = np.random.default_rng(1).uniform(1, 2, matrix.shape[0])
    found = Stencil(shape, offsets, unknowns=m, periodic=periodic).jacobian(matrix.dot, x, x / 10)
    np.testing.assert_allclose(found, np.nan_to_num(coefficients), atol=1e-10)


@pytest.mark.parametrize("flipped", [0, 1, 2, 7])
def test_sign_is_the_determinants(flipped):
    coefficients, _ = random_system((9, 9), diamond(2), 1, False)
    coefficients[4, :flipped] *= -1
    assert Stencil((9, 9), diamond(2)).factor(coefficients).sign == (-1) ** flipped


def test_reused_memory_leaves_no_trace():
    coefficients, _ = random_system((15, 15), diamond(2), 1, False)
    stencil, b = Stencil((15, 15), diamond(2)), np.ones(225)
    expected = stencil.factor(coefficients).solve(b)
    assert np.isnan(stencil.factor(np.nan * coefficients).solve(b)).all()
    factors = stencil.factor(coefficients)
    stencil.factor(2 * coefficients)
    np.testing.assert_array_equal(factors.solve(b), expected)


def test_threads_of_blas_change_no_bit():
    coefficients, _ = random_system((60, 60), box(2), 2, False)
    stencil, found = Stencil((60, 60), box(2), unknowns=2), []
    for threads in (1, 2):
        with threadpool_limits(threads):
            found.append(stencil.factor(coefficients, single=True).solve(np.ones(7200)))
    np.testing.assert_array_equal(*found)


def test_wrong_sizes_never_reach_the_kernels():
    stencil = Stencil((4, 4), diamond(1))
    with pytest.raises(ValueError, match="do not fit"):
        stencil.factor(np.ones((4, 4, 4)))
    with pytest.raises(ValueError, match="does not fit"):
        stencil.factor(np.ones((4, 4, 5))).solve(np.ones(15))
    with pytest.raises(ValueError, match="opposite"):
        Stencil((4, 4), [(0, 0), (0, 1)])
