import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mlmcx import StudyError
from mlmcx._errors import NotConverged
from mlmcx._fv import linearisation
from mlmcx._fv.agglomeration import agglomerate
from mlmcx._fv.cost import estimate
from mlmcx._fv.level import finest_level
from mlmcx._fv.solver import ChangeSolver
from mlmcx._numerics.anderson import AndersonWindow


@pytest.fixture(scope="module")
def level(channel):
    return finest_level(channel(48, 40))


def viscosity(level, deviation):
    x, y, _ = level.mesh.centres.T
    return level.nu_t * np.exp(deviation * np.sin(2 * x + 5 * y))


def stirring(level, strength):
    x, y, _ = level.mesh.centres.T
    return np.outer(strength * np.sin(5 * x) * np.sin(np.pi * y) ** 2, [0, 1, 0, 0, 0, 0])


def gap(a, b):
    return np.linalg.norm(a.velocity - b.velocity) / np.linalg.norm(b.velocity)


def left_of_the_residual(solver, nu_t, tau):
    change, equations = solver.solve(nu_t, tau), solver.equations
    given = equations.coefficients(nu_t, tau)
    state = np.column_stack([change.velocity[:, :2], change.pressure])
    before, after = (np.abs(equations.residual(x, given)).max() for x in (0 * state, state))
    return after / before


def test_a_result_depends_on_its_input_alone(level):
    solver, nu_t = ChangeSolver(level), viscosity(level, 0.5)
    size, first = len(pickle.dumps(solver)), solver.solve(nu_t, None)
    solver.solve(0.5 * level.nu_t, stirring(level, 0.01))
    solver.solve(level.nu_t, stirring(level, 4.0))
    assert len(pickle.dumps(solver)) == size
    for again in solver, pickle.loads(pickle.dumps(solver)):
        assert (again.solve(nu_t, None).velocity == first.velocity).all()


def test_the_tolerance_bounds_the_error(level):
    nu_t = viscosity(level, 0.5)
    loose, tight = (ChangeSolver(level, tolerance).solve(nu_t, None) for tolerance in (1e-3, 1e-8))
    assert 0 < gap(loose, tight) < 3e-3


def test_multigrid_finds_what_the_factors_find(level, monkeypatch):
    nu_t = viscosity(level, 0.5)
    direct = ChangeSolver(level, 1e-6).solve(nu_t, None)
    monkeypatch.setitem(linearisation._MOST_DIRECT, 2, 0)
    cycled = ChangeSolver(level, 1e-6).solve(nu_t, None)
    assert 0 < gap(cycled, direct) < 1e-5
    assert cycled.iterations < 2 * direct.iterations


def test_multigrid_follows_a_flow_far_from_the_baseline_without_pseudo_time(level, monkeypatch):
    tau = stirring(level, 4.0)
    direct = ChangeSolver(level, 1e-6).solve(level.nu_t, tau)
    monkeypatch.setitem(linearisation._MOST_DIRECT, 2, 0)
    monkeypatch.setattr("mlmcx._fv.pseudo_time._TIME_STEPS", 0)
    assert gap(ChangeSolver(level, 1e-6).solve(level.nu_t, tau), direct) < 1e-4


def test_pseudo_time_reaches_a_flow_far_from_the_baseline(level, monkeypatch):
    solver, tau = ChangeSolver(level, 1e-6), stirring(level, 4.0)
    assert (level.velocity + solver.solve(level.nu_t, tau).velocity)[:, 0].min() < -0.1
    assert left_of_the_residual(solver, level.nu_t, tau) < 1e-4
    monkeypatch.setattr("mlmcx._fv.pseudo_time._TIME_STEPS", 0)
    with pytest.raises(NotConverged):
        solver.solve(level.nu_t, tau)


def test_no_steady_flow_is_a_failed_sample(channel):
    """Up to a strength of about 50, round-off decides whether a steady flow is found."""
    level = finest_level(channel(24, 20))
    with pytest.raises(NotConverged, match="no steady flow on 480 cells"):
        ChangeSolver(level).solve(0 * level.nu_t, stirring(level, 3000.0))


@pytest.mark.parametrize("stabilised", [False, True])
@pytest.mark.parametrize("unknown", [0, 1, 3], ids=["viscosity", "velocity", "pressure"])
def test_a_diverged_state_does_not_meet_the_tolerance(level, monkeypatch, stabilised, unknown):
    """Beside a huge change in one cell, every later update is small."""
    solver = ChangeSolver(replace(level, stabilised=stabilised), live=True)
    step, cell = AndersonWindow.step, level.nu_t.argmax()

    def diverging(window, x, dx):
        x[4 * cell + unknown] = 1e9 if unknown else 300
        return step(window, x, np.zeros_like(dx))

    monkeypatch.setattr(AndersonWindow, "step", diverging)
    with pytest.raises(NotConverged):
        solver.solve(2 * level.nu_t, None)


def test_a_merged_level_gives_a_steady_flow_or_fails(level, monkeypatch):
    coarse = agglomerate(level)
    solver, given = ChangeSolver(coarse), (0 * coarse.nu_t, stirring(coarse, 8.0))
    assert left_of_the_residual(solver, *given) < 0.01
    monkeypatch.setattr("mlmcx._fv.pseudo_time._TIME_STEPS", 15)
    with pytest.raises(NotConverged, match=f"no steady flow on {len(coarse)} cells"):
        solver.solve(*given)


def test_the_imbalance_tells_a_solution_from_a_guess(channel, edited):
    flow = channel(24, 20)
    guess = edited(flow, velocity=lambda u: np.tile([1.0, 0, 0], (480, 1)) if len(u) == 480 else u)
    assert ChangeSolver(finest_level(flow)).imbalance() < 0.01
    assert ChangeSolver(finest_level(guess)).imbalance() > 0.1


def test_an_input_that_is_not_finite_is_a_failed_sample(level):
    with pytest.raises(NotConverged, match="not finite"):
        ChangeSolver(level).solve(np.inf * level.nu_t, None)


def test_a_diverged_baseline_is_refused(channel, edited):
    flow = channel(4, 4)
    with pytest.raises(StudyError, match="pressure is not finite"):
        finest_level(edited(flow, pressure=lambda p: np.nan * p))


@pytest.mark.parametrize("unit", [1e-5, 1e4])
def test_the_units_do_not_matter(channel, edited, unit):
    flow = channel(24, 20)
    mesh = replace(flow.mesh, points=unit * flow.mesh.points)
    scaled = replace(flow, flow=replace(flow.flow, mesh=mesh))
    scaled = edited(scaled, nu=unit * flow.flow.nu, nu_t=lambda nu_t: unit * nu_t)
    nu_t = viscosity(finest_level(flow), 0.5)
    expected = ChangeSolver(finest_level(flow)).solve(nu_t, None)
    found = ChangeSolver(finest_level(scaled)).solve(unit * nu_t, None)
    assert_allclose(found.velocity, expected.velocity, atol=1e-6)


@pytest.mark.parametrize("most", [0, 10**6])
def test_the_estimate_holds_the_memory(level, monkeypatch, most):
    monkeypatch.setitem(linearisation._MOST_DIRECT, 2, most)
    tau = stirring(level, 4.0)
    ChangeSolver(level).solve(level.nu_t, tau)
    tracemalloc.start()
    ChangeSolver(level).solve(level.nu_t, tau)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < estimate(level).memory < 3 * peak
