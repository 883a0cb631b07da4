from pathlib import Path

import numpy as np
import pytest

from mlmcx import Study, StudyError
from mlmcx._adaptive.goal import Scope
from mlmcx._errors import NotConverged
from mlmcx._rans.inputs import realizations
from mlmcx._sampling.noise import generator
from mlmcx._study_file import study_from_tables


def duct(folder=Path(), **changes):
    tables = {
        "flow": {"kind": "duct"},
        "closure": {"kind": "rrst", "dispersion": 0.2},
        "field": {"lengths": 1.0},
    }
    return study_from_tables(tables | changes, source="test", folder=folder)


def prepared(study, count):
    levels = [None]
    for level in range(count):
        levels.append(study.model.prepare(level, levels[-1]))
    return levels[1:]


def test_a_solution_is_the_same_function_of_the_noise_as_fine_and_as_coarse():
    levels = prepared(duct(), 3)
    pairs = [level.sample(np.random.default_rng(5)) for level in levels]
    assert pairs[0][1] is None
    np.testing.assert_equal(dict(pairs[1][1]), dict(pairs[0][0]))
    np.testing.assert_equal(dict(pairs[2][1]), dict(pairs[1][0]))


def test_the_moving_average_gives_a_level_one_distribution_as_fine_and_as_coarse():
    low, high = prepared(duct(field={"lengths": 1.0, "generator": "fft"}), 2)
    rng, n = np.random.default_rng(0), 200
    fine = np.array([low.sample(rng)[0]["v"][100] for _ in range(n)])
    coarse = np.array([high.sample(rng)[1]["v"][100] for _ in range(n)])
    for a, b in ((fine, coarse), (fine**2, coarse**2)):
        assert abs(a.mean() - b.mean()) < 4 * np.sqrt((a.var() + b.var()) / n)


def test_only_a_failure_within_the_pair_fails_the_sample(monkeypatch):
    levels = prepared(duct(), 3)
    expected = levels[2].sample(np.random.default_rng(0))[0]["u"]

    def diverge(*arguments):
        raise NotConverged("diverged")

    monkeypatch.setattr(levels[0].flow, "solve", diverge)
    fine, _ = levels[2].sample(np.random.default_rng(0))
    np.testing.assert_allclose(fine["u"], expected, atol=1e-4)
    with pytest.raises(NotConverged):
        levels[1].sample(np.random.default_rng(0))


def test_a_baseline_from_a_finer_level_is_that_levels():
    own = prepared(duct(), 3)
    (shared,) = prepared(duct(flow={"kind": "duct", "baseline_level": 2}), 1)
    finest = own[2].flow.baseline.nu_t.reshape(16, 4, 16, 4)[:, 1:3, :, 1:3].mean(axis=(1, 3))

    def gap(level):
        return np.abs(level.layout.constants["nu_t_baseline"][1] - finest.ravel()).max()

    assert gap(shared) < gap(own[0]) / 5


def test_a_goal_keeps_to_the_papers_meshes_unless_asked():
    study = duct()
    for levels, expected in ((None, 5), (6, 6)):
        settings = study.sampling.overridden(tolerance=1e-9, levels=levels)
        assert Scope.of(settings, study.model).most_levels == expected


def with_table(folder, text):
    folder.mkdir(exist_ok=True)
    (folder / "delta.csv").write_text(text)
    return duct(folder, closure={"kind": "rrst", "table": "delta.csv"})


def test_a_dispersion_table_is_interpolated_and_identified_by_its_values(tmp_path):
    study = with_table(tmp_path / "a", "z,y,dispersion\n1,1,0.4\n0,0,0\n1,0,0.1\n0,1,0.3\n")
    (level,) = prepared(study, 1)
    y, z = level.flow.meshes["cell"].centres.T
    np.testing.assert_allclose(level.layout.constants["closure_dispersion"][1], 0.3 * y + 0.1 * z)
    moved = with_table(tmp_path / "b", "y;z;value\n0;0;0\n0;1;0,1\n1;0;0,3\n1;1;0,4\n")
    changed = with_table(tmp_path / "a", "y,value\n0,0\n1,0.3\n")
    assert moved.record["identity"] == study.record["identity"] != changed.record["identity"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("y,value\n0,0.1\n1,0.8\n", "dispersion 0.8. Every value should be at least 0"),
        ("y,delta\n0,0.1\n1,0.2\n", "dispersion or value"),
        ("y,value\n0,0.1\n0,0.2\n", "two values at y = 0"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, text, words):
    with pytest.raises(StudyError, match=words):
        with_table(tmp_path, text)


def test_an_archive_alone_gives_back_its_samples_inputs(tmp_path):
    study = Study.load("duct-rrst-2", seed=7)
    archive = study.run(tmp_path / "out.zarr", samples=[2, 3], workers=0)
    (drawn,) = realizations(archive.levels[1], archive.study, 1, [2])
    level = prepared(study._loaded, 2)[1]
    np.testing.assert_array_equal(drawn.tau, level.realize(generator(7, 1, 2)).tau)
    solved = level.flow.solve(drawn.nu_t, drawn.tau).quantities["v"]
    np.testing.assert_allclose(solved, archive.levels[1]["v"][2], atol=1e-5)
