"""A flow's study with ``control_variate = true``."""

import numpy as np
import pytest
import xarray as xr

import mlmcx
from mlmcx._errors import StudyError

STUDY = """noise = "sobol"
[flow]
kind = "duct"
[closure]
kind = "rrst"
dispersion = 0.05
implicit = true
[field]
lengths = 0.8
"""
KEY = "control_variate = true\n"


def study(folder, text, **options):
    (folder / "s.toml").write_text(text)
    return mlmcx.Study.load(folder / "s.toml", **options)


def test_it_keeps_the_samples_and_comes_closer_to_a_long_run(tmp_path):
    plain = study(tmp_path, STUDY).run(tmp_path / "a.zarr", samples=[32, 16], workers=0)
    before = [level.compute() for level in plain.levels]
    assert "u_response" not in before[0]
    controlled = study(tmp_path, KEY + STUDY).run(tmp_path / "a.zarr", samples=[32, 16], workers=0)
    fresh = study(tmp_path, KEY + STUDY).run(tmp_path / "b.zarr", samples=[32, 16], workers=0)
    for old, grown, new in zip(before, controlled.levels, fresh.levels, strict=True):
        xr.testing.assert_equal(old.u, grown.u)
        xr.testing.assert_identical(grown.drop_vars("cost"), new.drop_vars("cost"))
    truth = study(tmp_path, STUDY, seed=1).run(tmp_path / "c.zarr", samples=[1024, 128], workers=0)
    for name in "variance", "std":
        ours, theirs = (
            np.linalg.norm(getattr(view, name)("u") - getattr(truth, name)("u"))
            for view in (controlled, controlled.select(control_variate=False))
        )
        assert ours < theirs / 2


def test_openfoam_takes_the_response_of_the_builtin_solver(tmp_path, openfoam):
    short = study(tmp_path, KEY + STUDY, solver="openfoam").run(
        tmp_path / "a.zarr", samples=[16], workers=0
    )
    truth = study(tmp_path, STUDY, seed=1).run(tmp_path / "b.zarr", samples=[1024], workers=0)
    ours, theirs = (
        np.linalg.norm(view.std("u") - truth.std("u"))
        for view in (short, short.select(control_variate=False))
    )
    assert ours < theirs / 2


@pytest.mark.parametrize("key", [KEY, ""], ids=["restored", "dropped"])
def test_a_damaged_response_does_not_outlast_the_next_run(tmp_path, key):
    out = tmp_path / "a.zarr"
    study(tmp_path, KEY + STUDY).run(out, samples=[16], workers=0)
    (out / "level_0/u_response/c.0.0").unlink()
    with pytest.warns(RuntimeWarning, match="u_response"):
        archive = study(tmp_path, key + STUDY).run(out, samples=[16], workers=0)
    assert ("u_response" in archive.levels[0]) == bool(key)
    assert np.isfinite(archive.variance("u")).all()


@pytest.mark.parametrize("level", [0, 1])
def test_damaged_directions_are_found_again(tmp_path, level):
    out = tmp_path / "a.zarr"
    before = study(tmp_path, STUDY).run(out, samples=[8, 2], workers=0).levels[level].compute()
    (out / f"level_{level}/noise_directions/c.0.0").unlink()
    with pytest.warns(RuntimeWarning, match="noise_directions"):
        archive = study(tmp_path, STUDY).run(out, samples=[8, 2], workers=0)
    xr.testing.assert_identical(archive.levels[level], before)


def test_it_needs_sobol_noise_and_a_flow(tmp_path):
    with pytest.raises(StudyError, match='needs noise = "sobol"'):
        study(tmp_path, KEY + STUDY.replace("sobol", "random"))
    (tmp_path / "m.py").write_text("def model(level, z): return z[0], z[0]")
    with pytest.raises(StudyError, match="derivatives of a"):
        study(tmp_path, KEY + 'noise = "sobol"\n[model]\nfunction = "m.py:model"\ndimension = 1')


def test_asking_for_random_noise_switches_it_off(tmp_path):
    archive = study(tmp_path, KEY + STUDY, noise="random").run(
        tmp_path / "a.zarr", samples=[2], workers=0
    )
    assert "u_response" not in archive.levels[0]
