"""The standard deviation that stays positive. Each entry of a vector quantity is a repeat."""

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mlmcx
from mlmcx._estimators import deviation
from mlmcx._estimators.queries import queries

# A function of the mesh width and normal z, and its standard deviation at h = 1/4.
MODELS = {
    "alike": (lambda h, z: z[0] + 0.3 * h * z[1], np.hypot(1, 0.075)),
    "narrowing": (lambda h, z: h * z[0] + 0.05 * z[1], np.hypot(0.25, 0.05)),
    "widening": (lambda h, z: z[0] / h + 0.1 * z[1], np.hypot(4, 0.1)),
    "none on level 0": (lambda h, z: (1 - h) * z[0], 0.75),
    "none on level 1": (lambda h, z: (h - 0.5) * z[0], 0.25),
    "ill coupled": (lambda h, z: z[0] * np.cos(3 * h) + z[1] * np.sin(3 * h), 1.0),
}


@pytest.mark.parametrize("name", MODELS)
def test_it_is_no_less_accurate_than_the_root_of_the_sum(store, pairs, name):
    model, exact = MODELS[name]
    archive = store(pairs(lambda level, z: model(2.0**-level, z), [128, 32, 8], shape=(1000,)))
    std, error, variance = dask.compute(
        archive.std("q"), archive.standard_error("q", "std"), archive.variance("q")
    )
    assert std.min() > 0
    assert np.mean(std < exact / 3) < 0.01
    assert np.mean((std - exact) ** 2) <= np.mean((np.sqrt(variance.clip(0)) - exact) ** 2)
    assert np.mean(abs(std - exact) <= 1.96 * error) > 0.92 - 3 * np.sqrt(0.92 * 0.08 / 1000)


def test_coarse_samples_that_barely_pass_a_threshold_do_not_blow_it_up(store):
    first = np.maximum(np.random.default_rng(0).normal(-1, 1, 200), 0)
    fine, coarse = np.r_[np.zeros(7), 0.3], np.r_[np.zeros(7), 1e-3]
    assert first.std() < store([(first, None), (fine, coarse)]).std("q") < 2 * first.std()


def test_a_finest_level_that_does_not_vary_has_none(store, pairs):
    assert store(pairs(lambda level, z: (1 - level) * z[0], [50, 50])).std("q") < 1e-8


def test_one_level_gives_the_sample_deviation_and_its_jackknife(store):
    x = np.random.default_rng(0).exponential(size=40)
    archive, std = store([(x, None)]), x.std(ddof=1)
    others = np.array([np.delete(x, k).var(ddof=1) for k in range(40)])
    error = np.sqrt(39 * others.var()) / (2 * std)
    assert_allclose(archive.std("q"), std)
    assert_allclose(archive.standard_error("q", "std"), error * (1 + error / std))


def test_a_field_gives_what_its_prolonged_samples_give(field, store):
    lifted = store([(fine, *(coarse or [None])) for fine, *coarse in field.lifted("u")])
    assert_allclose(field.archive.std("u"), lifted.std("q"))
    assert_allclose(field.archive.standard_error("u", "std"), lifted.standard_error("q", "std"))
    (streamed,) = field.archive.watch("u")
    assert_allclose(streamed["std"], lifted.std("q"))


def test_the_quick_error_counts_the_samples_that_it_does_not_read(store, pairs, monkeypatch):
    archive = store(pairs(lambda k, z: z[0] + 0.02 * 2.0**-k * z[1], [4000, 20], shape=(100,)))
    exact = (archive.standard_error("q", "std") / archive.std("q")).values
    assert_allclose(queries(archive).std_relative_error("q").compute(), exact)
    monkeypatch.setattr(deviation, "_QUICK_VALUES", 200 * 100)
    ratio = queries(archive).std_relative_error("q").compute() / exact
    assert ratio.std() > 0.01
    assert ratio.mean() == pytest.approx(1, abs=0.05)


def test_two_samples_that_agree_leave_it_well_known(store, pairs):
    archive = store(pairs(lambda level, z: z[0] + 1e-3 * level * z[1], [400, 2]))
    assert queries(archive).std_relative_error("q").compute() < 0.05


def test_the_hills_wall_shear_keeps_its_band(tmp_path):
    study = mlmcx.Study.load("hill-rev-1")
    pool = study.run(tmp_path / "hill.zarr", samples=[768, 192, 112], workers=0)
    third = pool.select(levels=[2], samples=slice(48, None)).std("tau_w").values / 3
    runs = [pool.select(samples=[slice(k, 6 * n, 6) for n in (128, 32, 8)]) for k in range(6)]
    assert np.mean([run.variance("tau_w").values < third**2 for run in runs]) > 0.04
    assert np.mean([run.std("tau_w").values < third for run in runs]) < 0.02
