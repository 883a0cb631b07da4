from types import SimpleNamespace

import numpy as np
import pytest

from mlmcx._errors import NotConverged
from mlmcx._numerics.anderson import accelerate, largest
from mlmcx._numerics.newton import Problem, continuation, newton, pseudo_time, steady


class Scalar(Problem):
    """dx/dt + f(x) = 0."""

    def __init__(self, f, slope):
        self.f, self.slope, self.factorisations = f, slope, 0

    def residual(self, x):
        return self.f(x)

    def linearise(self, x, shift):
        self.factorisations += 1
        pivot = self.slope(x) + shift
        return SimpleNamespace(solve=lambda b: b / pivot, pivot=pivot[0])

    def stable(self, factors):
        return factors.pivot > 0


def arctan(root):
    """Newton's method diverges from further than 1.39 off the root."""
    return Scalar(lambda x: np.arctan(x - root), lambda x: 1 / (1 + (x - root) ** 2))


def test_newton_reuses_its_factors():
    problem = Scalar(lambda x: x**2 - 2, lambda x: 2 * x)
    assert newton(problem, np.array([1.5]), tolerance=1e-12) == pytest.approx(2**0.5, abs=1e-12)
    assert problem.factorisations == 1


def test_pseudo_time_takes_over_where_newton_diverges():
    with pytest.raises(NotConverged):
        newton(arctan(10), np.zeros(1), tolerance=1e-10)
    assert steady(arctan(10), np.zeros(1), dt=1, tolerance=1e-10) == pytest.approx(10)


@pytest.mark.parametrize("side", [-1, 1])
def test_an_unstable_state_is_left_for_the_one_that_time_reaches(side):
    problem, x = Scalar(lambda x: x**3 - x, lambda x: 3 * x**2 - 1), np.array([side * 0.01])
    with pytest.raises(NotConverged, match="unstable"):
        newton(problem, x, tolerance=1e-10)
    assert steady(problem, x, dt=100, tolerance=1e-10) == pytest.approx(side)


def test_no_step_passes_the_limit():
    class Logarithm(Scalar):
        def limit(self, x, dx):
            return 0.9 / max(0.9, dx[0] / x[0])

    with np.errstate(invalid="raise"):
        found = newton(Logarithm(np.log, np.reciprocal), np.array([20.0]), tolerance=1e-10)
    assert found == pytest.approx(1)


def test_continuation_follows_a_branch_and_names_its_end():
    def family(reach):
        return lambda s: Scalar(lambda x: x**2 - 1 + reach * s, lambda x: 2 * x)

    assert continuation(family(0.99), np.ones(1), dt=1, tolerance=1e-10) == pytest.approx(0.1)
    with pytest.raises(NotConverged, match=r"beyond [34]\d%"):
        continuation(family(2.4), np.ones(1), dt=1, tolerance=1e-10)


def test_nan_is_never_convergence():
    problem = Scalar(lambda x: np.nan * x, np.ones_like)
    with pytest.raises(NotConverged):
        newton(problem, np.ones(1), tolerance=1)
    with pytest.raises(NotConverged):
        pseudo_time(problem, np.ones(1), dt=1, tolerance=1)
    assert problem.factorisations < 20
    assert largest(np.array([3.0, np.nan, 1.0]), np.ones(3)) == np.inf


def test_anderson_solves_n_linear_equations_in_n_plus_one_steps():
    rng, n = np.random.default_rng(0), 6
    matrix, b = np.eye(n) + 0.5 * rng.normal(size=(n, n)), rng.normal(size=n)
    x, history, weights = np.zeros(n), np.empty((n + 1, 2, n)), rng.uniform(1, 2, n)
    for age in range(n + 1):
        x = accelerate(history, age, x, matrix @ x - b, weights)
    np.testing.assert_allclose(x, np.linalg.solve(matrix, b), atol=1e-9)
