import pickle

import numpy as np
import pytest

from mlmcx._errors import NotConverged, RunError, StudyError
from mlmcx._flows.hill.builtin import baseline
from mlmcx._flows.hill.builtin.geometry import HillGeometry
from mlmcx._flows.hill.builtin.mean_flow import MeanFlow, Scheme
from mlmcx._flows.hill.builtin.solver import HillSolver
from mlmcx._flows.hill.mesh import TOP, hill_nodes
from mlmcx._flows.hill.settings import HillSettings
from mlmcx._numerics.newton import steady
from mlmcx._settings import validate


@pytest.fixture(scope="module")
def levels():
    return [HillSolver().prepare(level, None) for level in range(3)]


def waves(level, seed, count=1):
    """Smooth fields of about unit size, the same on every mesh."""
    x, y = level.meshes["cell"].centres.T[..., None, None]
    rng = np.random.default_rng(seed)
    kx, ky, phase = rng.integers(0, 5, (count, 8)), *rng.uniform(0, 2 * np.pi, (2, count, 8))
    return np.cos(2 * np.pi / 9 * kx * x + ky * y + phase).sum(axis=-1) / 2


def closure(level, seed, blending=0.6, size=0.2):
    stress = level.baseline.stress + size * level.baseline.stress[:, 5:] * waves(level, seed, 6)
    return (1 - blending) * level.baseline.nu_t, blending * stress


def assert_same(found, expected, atol):
    assert found.keys() == expected.keys()
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], rtol=0, atol=atol, err_msg=name)


def test_every_column_carries_the_flow_rate_of_the_crest(levels):
    u = levels[1].solve(*closure(levels[1], 0)).quantities["u"]
    g = HillGeometry(1, 1.0)
    np.testing.assert_allclose((u.reshape(g.shape) * g.depth * g.ds).sum(axis=1), TOP - 1, 1e-12)


def test_an_isotropic_stress_goes_into_nothing(levels):
    level = levels[0]
    tau = np.random.default_rng(0).random((len(level.baseline.nu_t), 1)) * [1, 0, 0, 1, 0, 1]
    assert_same(level.solve(level.baseline.nu_t, tau).quantities, level.baseline.quantities, 1e-7)


@pytest.mark.parametrize("blending", [0.6, 1.0])
def test_the_baseline_stress_gives_back_the_baseline(levels, blending):
    for level in levels:
        found = level.solve(*closure(level, 0, blending, size=0)).quantities
        assert_same(found, level.baseline.quantities, 1e-5)


def test_the_driving_force_balances_the_drag_of_the_walls(levels):
    def imbalance(level):
        nu_t = level.baseline.nu_t * np.exp(0.5 * waves(level, 1)[:, 0])
        q, cells = level.solve(nu_t, None).quantities, level.meshes["cell"]
        dx, dy = np.diff(hill_nodes(level.level)[:, 0], axis=0).T
        top_gap = TOP - cells.centres[:, 1].reshape(cells.shape)[:, -1]
        top_shear = q["u"].reshape(cells.shape)[:, -1] / top_gap / 2800
        drag = (q["tau_w"] + top_shear) @ dx + q["p"].reshape(cells.shape)[:, 0] @ dy
        return abs(drag / (q["pressure_gradient"] * cells.volume.sum()) - 1)

    assert imbalance(levels[2]) < min(0.02, imbalance(levels[0]) / 3)


def test_a_start_from_the_coarser_mesh_reaches_the_same_flow(levels):
    coarser = levels[0].solve(*closure(levels[0], 2))
    alone = levels[1].solve(*closure(levels[1], 2)).quantities
    assert_same(levels[1].solve(*closure(levels[1], 2), coarser).quantities, alone, 1e-4)
    assert np.abs(alone["u"] - levels[1].baseline.quantities["u"]).max() > 0.02


def test_a_result_depends_on_the_arguments_alone(levels):
    level = levels[1]
    first = level.solve(*closure(level, 3)).quantities
    level.solve(*closure(level, 4))
    assert_same(level.solve(*closure(level, 3)).quantities, first, 0)
    data = pickle.dumps(level)
    assert_same(pickle.loads(data).solve(*closure(level, 3)).quantities, first, 0)
    assert len(data) < 250 * len(level.baseline.nu_t)


def test_a_flow_with_no_eddy_viscosity_is_followed_through_its_folds(levels):
    level = levels[0]
    nu_t, tau = closure(level, 0, blending=1.0, size=0.4)
    problem = MeanFlow(Scheme(HillGeometry(0, 1.0)), level.nu + nu_t, tau)
    with pytest.raises(NotConverged):
        steady(problem, level._psi, dt=2.0, tolerance=1e-6)
    psi = level._psi + level.solve(nu_t, tau).state
    assert np.abs(problem.residual(psi)).max() < 1e-5 * np.abs(problem.residual(level._psi)).max()


def test_a_closure_that_is_not_finite_fails_as_a_sample(levels):
    nu_t = levels[0].baseline.nu_t.copy()
    nu_t[100] = np.nan
    with pytest.raises(NotConverged):
        levels[0].solve(nu_t, None)


def test_a_baseline_is_solved_once_for_each_setting(monkeypatch, tmp_path):
    monkeypatch.setenv("MLMCX_CACHE", str(tmp_path))
    first = HillSolver(reynolds=5600).prepare(0, None).baseline

    def diverge(*_):
        raise NotConverged("It diverged.")

    monkeypatch.setattr(baseline, "solve_baseline", diverge)
    assert_same(HillSolver(reynolds=5600).prepare(0, None).baseline.quantities, first.quantities, 0)
    for change in {"reynolds": 5601}, {"width": 1.1}, {"turbulence": "k-omega"}:
        with pytest.raises(RunError, match="did not converge on level 0"):
            HillSolver(**{"reynolds": 5600, **change}).prepare(0, None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reynolds": 0}, "reynolds = 0"),
        ({"width": float("nan")}, "width = nan"),
        ({"turbulence": "komega"}, "Did you mean 'k-omega'"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(StudyError, match=message):
        validate(HillSettings, {"kind": "hill", **options}, source="flow")


def test_more_levels_than_fit_in_memory_are_refused():
    HillSolver().check(3)
    with pytest.raises(StudyError, match=r"Ask for 1 to \d+ levels, not 1000"):
        HillSolver().check(1000)
