import pickle
import subprocess
import sys

import numpy as np
import pytest

from mlmcx._errors import NotConverged, RunError, StudyError
from mlmcx._flows.duct.builtin import baseline, flow
from mlmcx._flows.duct.builtin.solver import DuctSolver
from mlmcx._flows.duct.settings import DuctSettings
from mlmcx._meshes.transfer import prolongation
from mlmcx._sampling.noise import generator
from mlmcx._settings import validate
from mlmcx._study_file import load_study

IDENTITY = np.array([1.0, 0, 0, 1, 0, 1])


@pytest.fixture(scope="module")
def levels():
    """Three levels of the harder catalog study."""
    model, found = load_study("duct-rrst-2").model, [None]
    for index in range(3):
        found.append(model.prepare(index, found[-1]))
    return found[1:]


def draw(level, sample):
    drawn = level.realize(generator(0, 0, sample))
    return drawn.nu_t, drawn.tau


def assert_same(found, expected, tolerance=0.0):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=0, atol=tolerance, err_msg=name)


def test_an_isotropic_stress_moves_nothing(levels):
    level = levels[0].flow
    tau = np.random.default_rng(0).uniform(size=(256, 1)) * IDENTITY
    assert_same(level.solve(level.baseline.nu_t, tau).quantities, level.baseline.quantities, 1e-9)


@pytest.mark.parametrize("reynolds", [1100, 2205])
@pytest.mark.parametrize("blending", [0, 0.6, 1])
def test_the_baseline_stress_gives_back_the_baseline(reynolds, blending):
    level = DuctSolver(reynolds=reynolds).prepare(1, None)
    nu_t, stress = level.baseline.nu_t, level.baseline.stress
    found = level.solve((1 - blending) * nu_t, blending * stress if blending else None)
    assert_same(found.quantities, level.baseline.quantities, 1e-9)


def test_the_force_holds_the_bulk_velocity_against_the_walls(levels):
    level = levels[1].flow
    found = level.solve(*draw(levels[1], 0)).quantities
    assert level.meshes["cell"].volume @ found["u"] == pytest.approx(1, abs=1e-12)
    drag = level.meshes["face"].volume @ found["tau_w"]
    assert drag == pytest.approx(found["pressure_gradient"], rel=1e-10)


def test_mirrored_input_gives_the_mirrored_flow(levels):
    def mirror(field):
        return field.reshape(16, 16, -1).swapaxes(0, 1).reshape(field.shape)

    level, (_, tau) = levels[0].flow, draw(levels[0], 1)
    nu_t = level.baseline.nu_t * np.linspace(0, 0.5, 256)
    one = level.solve(nu_t, tau).quantities
    expected = one | {a: mirror(one[b]) for a, b in ("uu", "vw", "wv")}
    expected["tau_w"] = np.roll(one["tau_w"], 16)
    other = level.solve(mirror(nu_t), mirror(tau)[:, [0, 2, 1, 5, 4, 3]]).quantities
    assert_same(other, expected, 1e-5)


def test_a_result_does_not_depend_on_earlier_solves(levels):
    level, (nu_t, tau) = levels[0].flow, draw(levels[0], 2)
    expected = pickle.loads(pickle.dumps(level)).solve(nu_t, tau).quantities
    level.warm_up()
    with pytest.raises(NotConverged):
        level.solve(nu_t, np.nan * tau)
    level.solve(level.baseline.nu_t, 2 * tau)
    for _ in range(2):
        assert_same(level.solve(nu_t, np.asfortranarray(tau)).quantities, expected)


def test_a_result_does_not_depend_on_the_process(levels):
    code = (
        "import pickle, sys, numpy\n"
        "level = pickle.load(sys.stdin.buffer)\n"
        "assert 'numba' not in sys.modules\n"
        "pickle.dump(level.sample(numpy.random.default_rng(3)), sys.stdout.buffer)"
    )
    expected = levels[2].sample(np.random.default_rng(3))
    sent = pickle.dumps(levels[2])
    assert len(sent) < 3e6
    child = subprocess.run(
        [sys.executable, "-c", code], input=sent, capture_output=True, check=True
    )
    for found, member in zip(pickle.loads(child.stdout), expected, strict=True):
        assert_same(found, member)


@pytest.mark.parametrize("broken", [["newton"], ["newton", "pseudo_time"]])
def test_each_fallback_reaches_the_same_flow(levels, monkeypatch, broken):
    def fail(*args, **options):
        raise NotConverged

    expected = levels[1].sample(generator(0, 1, 0))
    for name in broken:
        monkeypatch.setattr(flow, name, fail)
    for found, member in zip(levels[1].sample(generator(0, 1, 0)), expected, strict=True):
        assert_same(found, member, 1e-5)


def test_a_solve_that_does_not_converge_raises(levels):
    level, (nu_t, tau) = levels[0].flow, draw(levels[0], 0)
    with pytest.raises(NotConverged, match="No steady state"):
        level.solve(nu_t, 1e12 * tau)
    with pytest.raises(NotConverged, match="not finite"):
        level.solve(nu_t + np.inf, None)


def test_hard_samples_converge_and_their_corrections_shrink(levels):
    typical = []
    for index, count in ((1, 300), (2, 60)):
        coarse, fine = (level.flow.meshes["cell"] for level in levels[index - 1 : index + 1])
        up = prolongation(coarse, fine)
        pairs = (levels[index].sample(generator(0, index, sample)) for sample in range(count))
        typical.append(np.median([fine.volume @ (a["u"] - up @ b["u"]) ** 2 for a, b in pairs]))
    assert typical[1] < typical[0] / 4


def test_baselines_are_cached_by_reynolds_number(tmp_path, monkeypatch):
    def fail(*args):
        raise NotConverged("Stalled.")

    monkeypatch.setenv("MLMCX_CACHE", str(tmp_path))
    first = DuctSolver(reynolds=900).prepare(0, None).baseline
    monkeypatch.setattr(baseline, "solve_baseline", fail)
    assert_same(DuctSolver(reynolds=900.0).prepare(0, None).baseline.quantities, first.quantities)
    with pytest.raises(RunError, match=r"level 0 at Re 901\. Stalled"):
        DuctSolver(reynolds=901).prepare(0, None)


@pytest.mark.parametrize("reynolds", [0, -1, np.inf, np.nan])
def test_an_impossible_reynolds_number_is_refused(reynolds):
    with pytest.raises(StudyError, match="reynolds = "):
        validate(DuctSettings, {"kind": "duct", "reynolds": reynolds}, source="flow")


def test_levels_beyond_memory_are_refused_with_the_range():
    DuctSolver().check(3)
    with pytest.raises(StudyError, match=r"GB of memory.*1 to \d+ levels, not 1000"):
        DuctSolver().check(1000)
