import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mlmcx


def test_one_level_is_the_empirical_distribution(store):
    x = np.exp(2 * np.random.default_rng(0).standard_normal(1001))
    archive, t, p = store([(x, None)]), [3.0, 0.1, 1.0, 0.1], [0.9, 0.01, 0.5, 0.999]
    below = (x[:, None] <= t).mean(axis=0)
    assert_allclose(archive.cdf("q", t), below)
    assert_allclose(archive.exceedance("q", t), 1 - below)
    error = np.sqrt(below * (1 - below) / 1000 + (1.5 / 1001) ** 2)
    assert_allclose(archive.standard_error("q", "cdf", t), error)
    assert_allclose(archive.quantile("q", p), np.quantile(x, p, method="inverted_cdf"), atol=2e-4)
    kernel = stats.gaussian_kde(x, 0.3 / x.std(ddof=1))
    assert_allclose(archive.density("q", t, bandwidth=0.3), kernel(t))


def test_many_samples_give_the_plain_telescoping_sum_also_at_an_atom(store, pairs):
    drawn = pairs(lambda level, z: np.maximum(z[0] + 0.3 * 2.0**-level * z[1], 0), [4000, 1000])
    (first, _), (fine, coarse) = drawn
    exact = (first <= 0).mean() + (fine <= 0).mean() - (coarse <= 0).mean()
    archive = store(drawn)
    assert float(archive.cdf("q", 0)) == pytest.approx(exact)
    assert float(archive.quantile("q", 0.2)) == pytest.approx(0, abs=1e-5)
    assert float(archive.standard_error("q", "quantile", 0.2)) < 1e-5


def test_a_noisy_cdf_is_rearranged_to_rise(store, pairs):
    drawn = pairs(lambda level, z: z[level].round(1), [30, 1000])
    (first, _), (fine, coarse) = drawn
    t, p = np.linspace(-6, 6, 6001), np.linspace(0.0513, 0.9513, 19)
    raw = sum(s * (x[:, None] <= t).mean(axis=0) for s, x in [(1, first), (1, fine), (-1, coarse)])
    assert (np.diff(raw) < 0).any()
    archive = store(drawn)
    assert_allclose(archive.cdf("q", t), np.sort(raw.clip(0, 1)), atol=1e-12)
    assert_allclose(archive.quantile("q", p), t[np.searchsorted(np.sort(raw), p)], atol=0.01)


def test_bands_of_a_field_hold_the_exact_quantiles(field, meshes):
    x, y = meshes[-1].centres.T
    p = [0.1, 0.9]
    exact = stats.norm(3.025 + x, np.hypot(1, 0.025 * y)).ppf(np.c_[p])
    band = field.archive.quantile("u", p)
    error = field.archive.standard_error("u", "quantile", p).values
    assert band.dims == ("quantile", "cell")
    assert np.sqrt(np.mean(((band.values - exact) / error) ** 2)) < 2
    binomial = np.sqrt(0.1 * 0.9 / 300) / stats.norm.pdf(stats.norm.ppf(0.9))
    assert 1 < np.median(error) / binomial < 1.5
    assert_allclose(field.archive.quantile("u", 0.9), band.sel(quantile=0.9))


@pytest.mark.parametrize("bad", [0, 1, 95, [], [[0.5]], "median", np.nan, None])
def test_a_bad_probability_is_refused(field, bad):
    with pytest.raises(mlmcx.StudyError, match="probability"):
        field.archive.quantile("q", bad)


def test_a_result_too_large_for_memory_is_refused(field):
    with pytest.raises(mlmcx.StudyError, match=r"memory.*profile"):
        field.archive.cdf("u", np.zeros(10**7))


@pytest.mark.parametrize("count", [32, 128])
def test_structure_narrower_than_the_ramp_counts_in_the_error(store, pairs, count):
    def rippled(level, z):
        return z[0] + (1 - level) * 0.2 * np.sin(3 * z[0])

    archive = store(pairs(rippled, [1024, count], shape=(300,)))
    miss = archive.quantile("q", 0.9).values - stats.norm.ppf(0.9)
    covered = np.abs(miss) <= 1.96 * archive.standard_error("q", "quantile", 0.9).values
    assert covered.mean() > 0.92 - 3 * np.sqrt(0.92 * 0.08 / 300)
