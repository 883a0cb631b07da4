"""Exact Jacobians against finite differences, and the refinement of a spline."""

import numpy as np
import pytest
from scipy.interpolate import BSpline

from mlmcx._flows.hill.builtin import spline
from mlmcx._flows.hill.builtin.baseline import Coupled
from mlmcx._flows.hill.builtin.geometry import HillGeometry
from mlmcx._flows.hill.builtin.mean_flow import MeanFlow, Scheme


def assert_newton_step_undoes_a_change(problem, x):
    change = 1e-6 * problem.scale * np.random.default_rng(0).normal(size=x.size)
    difference = (problem.residual(x + change) - problem.residual(x - change)) / 2
    error = problem.linearise(x, 0.0).solve(difference) - change
    assert np.abs(error / problem.scale).max() < 1e-8


def test_the_mean_flow_has_an_exact_jacobian():
    g, rng = HillGeometry(0, 1.0), np.random.default_rng(1)
    psi = Coupled(g, "k-omega", 1e-3).guess()[:, 1:-1, 0].ravel()
    nu, tau = rng.uniform(0.01, 0.03, g.volume.size), rng.normal(0, 0.01, (g.volume.size, 6))
    problem = MeanFlow(Scheme(g), nu, tau)
    assert_newton_step_undoes_a_change(
        problem, psi + 0.01 * problem.scale * rng.normal(size=psi.size)
    )


@pytest.mark.parametrize("turbulence", ["launder-sharma", "k-omega"])
def test_the_baseline_has_an_exact_jacobian(turbulence):
    problem = Coupled(HillGeometry(0, 1.0), turbulence, 1e-3)
    assert_newton_step_undoes_a_change(problem, problem.guess().ravel())


def test_refinement_keeps_the_spline():
    coarse, fine = HillGeometry(0, 1.0), HillGeometry(1, 1.0)
    x, s = np.linspace(0, 9, 41), np.linspace(0, 1, 53)

    def values(g, c):
        lines = np.concatenate([g.stations[-3:-1] - 9, g.stations, g.stations[1:3] + 9])
        rows = BSpline(lines, np.pad(c, ((1, 1), (0, 0)), "wrap"), 2)(x)
        return BSpline(np.pad(g.knots, 2, "edge"), np.pad(rows.T, ((1, 1), (0, 0)), "edge"), 2)(s)

    c = np.random.default_rng(0).normal(size=coarse.shape)
    refined = (spline.refinement(fine.stations, fine.knots) @ c.ravel()).reshape(fine.shape)
    np.testing.assert_allclose(values(fine, refined), values(coarse, c), atol=1e-12)
