import numpy as np
import pytest

from mlmcx._flows.hill.builtin import geometry
from mlmcx._flows.hill.builtin.baseline import solve_baseline
from mlmcx._flows.hill.builtin.solver import HillSolver
from mlmcx._flows.hill.mesh import TOP

MODELS = ["launder-sharma", "k-omega"]
RATE = TOP - 1


@pytest.fixture
def channel(monkeypatch):
    """The baseline on level 1 between flat walls, at a Re of bulk velocity and full height."""
    monkeypatch.setattr(geometry, "hill_height", lambda x, width: 0 * x)

    def solve(turbulence, reynolds):
        coarse = solve_baseline(0, 1.0, turbulence, RATE / reynolds, None)
        return solve_baseline(1, 1.0, turbulence, RATE / reynolds, coarse["state"])

    return solve


@pytest.mark.parametrize("turbulence", MODELS)
def test_a_turbulent_channel_has_the_measured_friction(channel, turbulence):
    """Dean's correlation of experiments (J. Fluids Eng. 100, 1978) is c_f = 0.073 Re^(-1/4)."""
    flow = channel(turbulence, 13750)
    np.testing.assert_allclose(2 * flow["tau_w"] / (RATE / TOP) ** 2, 0.073 / 13750**0.25, 0.12)
    np.testing.assert_allclose(flow["pressure_gradient"] * TOP / 2, flow["tau_w"], 1e-6)


@pytest.mark.parametrize("turbulence", MODELS)
def test_turbulence_dies_in_a_slow_channel(channel, turbulence):
    np.testing.assert_allclose(
        2 * channel(turbulence, 50)["tau_w"] * (TOP / RATE) ** 2, 12 / 50, 0.01
    )


@pytest.mark.parametrize("turbulence", MODELS)
def test_a_steeper_hill_has_more_drag(turbulence):
    solvers = (HillSolver(turbulence=turbulence, reynolds=10595, width=w) for w in (0.5, 1, 2))
    flows = [solver.prepare(0, None).baseline.quantities for solver in solvers]
    assert np.all(np.diff([flow["pressure_gradient"] for flow in flows]) < 0)
