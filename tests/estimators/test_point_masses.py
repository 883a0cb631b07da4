"""Distributions with point masses or bounds, and the quick part of benchmarks/distributions.py."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

STUDY = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "distributions.py"))
COUNTS, REPEATS = [512, 64, 8], 300


def drawn(pairs, name, shape=(50,)):
    return pairs(lambda level, z: STUDY["MODELS"][name](2.0**-level, z), COUNTS, shape=shape)


@pytest.mark.parametrize("name", ["scaled", "lognormal", "excess", "event", "count", "deadband"])
def test_intervals_cover(name, tmp_path):
    results = STUDY["measure"](STUDY["MODELS"][name], COUNTS, REPEATS, tmp_path / "a.zarr", 10**6)
    for statistic, (miss, error) in results.items():
        least = 0.95 - 4 * np.sqrt(0.95 * 0.05 / REPEATS)
        assert STUDY["coverage"](miss, error).min() > least, statistic
    miss, error = results["cdf"]
    assert np.median(error[2]) < 1.5 * np.sqrt(np.mean(miss[2] ** 2))


def test_the_exceedance_at_a_point_mass(store, pairs):
    """max(decay - 0.25, 0) is positive while a < 16 (1 - 0.25^(1/16)), for a uniform on (0, 2)."""
    model = STUDY["MODELS"]["excess"]
    archive = store(pairs(lambda k, z: model(2.0**-k, z), [4096, 512, 64], shape=(200,)))
    miss = archive.exceedance("q", 0).values - 8 * (1 - 0.25 ** (1 / 16))
    assert abs(miss.mean()) < 4 * miss.std() / np.sqrt(200)
    assert np.all(abs(miss) < 4 * archive.standard_error("q", "exceedance", 0))


@pytest.mark.parametrize("name", ["excess", "event", "count", "tenths", "saturated"])
def test_quantiles_of_point_masses_are_sampled_values(store, pairs, name):
    samples = drawn(pairs, name)
    values = np.concatenate([x for pair in samples for x in pair if x is not None])
    quantiles = store(samples).quantile("q", [0.001, 0.1, 0.5, 0.9, 0.999]).values
    assert (quantiles[:, None] == values).any(axis=1).all()


@pytest.mark.parametrize("name", ["decay", "square", "speed", "noisy"])
def test_quantiles_stay_within_the_data(store, pairs, name):
    samples = drawn(pairs, name)
    values = np.concatenate([x for pair in samples for x in pair if x is not None])
    low, high = store(samples).quantile("q", [0.001, 0.99]).values
    if name != "noisy":
        assert np.all(low >= values.min(axis=0))
    assert np.mean(high <= values.max(axis=0)) > 0.9


def test_levels_far_apart_reach_the_finest_tail(store, pairs):
    archive = store(pairs(lambda level, z: z[0] + 10 * level, [4000, 8]))
    assert float(archive.quantile("q", 0.99)) == pytest.approx(12.326, abs=0.25)


def test_no_event_seen_is_not_no_event(store, pairs):
    for value in (lambda level, z: z[0], lambda level, z: 1.0 * (z[0] > 9)):
        archive = store(pairs(value, [1000, 100]))
        assert archive.exceedance("q", 8) == 0
        assert 2.9 < 1000 * 1.96 * archive.standard_error("q", "exceedance", 8) < 4


def test_a_point_mass_shows_in_the_density_with_its_weight(store, pairs):
    archive = store(pairs(lambda level, z: 1.0 * (z[0] > 0.5 * 2.0**-level), [2000, 200]))
    t = np.linspace(0.5, 1.5, 201)
    density = archive.density("q", t).values
    assert_allclose(np.trapezoid(density, t), archive.mean("q"))
    assert t[density.argmax()] == pytest.approx(1)
