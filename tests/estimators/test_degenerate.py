"""Too few samples, levels or variance give a sensible answer or a clear message, and no warning."""

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mlmcx

pytestmark = pytest.mark.filterwarnings("error")
ARGUMENTS = {
    **dict.fromkeys(["mean", "variance", "std", "skewness", "kurtosis"], ()),
    **dict.fromkeys(["cdf", "exceedance", "density", "quantile"], (0.5,)),
    "covariance": ("q",),
}


def noisy(level, z):
    return z[0] + 0.1 * 2.0**-level * z[1]


@pytest.mark.parametrize("name", ["q", "u"])
@pytest.mark.parametrize(
    "counts",
    [[0], [1], [2], [0, 0, 0], [1, 1, 1], [9, 2, 1], [9, 0, 9], [0, 1, 5], [4, 4, 0]],
    ids=str,
)
def test_every_method_answers_or_explains(store, pairs, flow, meshes, counts, name):
    archive, lazy = store(pairs(flow, counts), meshes), []
    for statistic, args in ARGUMENTS.items():
        try:
            lazy.append(getattr(archive, statistic)(name, *args))
            lazy.append(archive.standard_error(name, statistic, *args))
        except mlmcx.ArchiveError as error:
            assert "good samples" in str(error)
    for table in archive.level_statistics, archive.rates, archive.error:
        lazy += [table(name), table(name, statistic="variance")]
    results = dask.compute(*lazy)
    (streamed,) = archive.watch(name)
    assert results[-6].samples.values.tolist() == streamed.samples.values.tolist() == counts
    if any(counts):
        assert np.isfinite(results[0]).all()
        assert_allclose(streamed["mean"], results[0])
        assert_allclose(streamed["standard_error"], results[1])
    assert ("few_samples" in [item.kind for item in archive.diagnostics(name)]) == (min(counts) < 2)


def test_zero_variance(store):
    archive = store([(np.full(20, 0.1), None), *[(np.full(8, 0.1), np.full(8, 0.1))] * 2])
    assert archive.mean("q") == archive.quantile("q", 0.3) == 0.1
    assert archive.cdf("q", [0.09, 0.1, 0.11]).values.tolist() == [0, 1, 1]
    for statistic in "mean", "variance", "std", "quantile":
        assert archive.standard_error("q", statistic, *ARGUMENTS[statistic]) == 0
    assert archive.std("q") == archive.error("q").total == 0
    assert np.isnan(archive.kurtosis("q"))
    assert np.isnan(archive.rates("q").beta)
    assert [found.kind for found in archive.diagnostics("q")] == ["no_events"]


def test_corrections_of_mere_round_off_are_no_finding(store, pairs):
    archive = store(pairs(lambda level, z: (np.exp(z[0] / 9) + level) - level, [50, 20, 20]))
    assert archive.level_statistics("q")["variance"][1:].values.tolist() == [0, 0]
    assert archive.diagnostics("q") == []


def test_one_level_is_plain_monte_carlo(store):
    x = np.random.default_rng(0).standard_normal(50)
    error = store([(x, None)]).error("q").compute()
    assert_allclose([error.sampling, error.total], x.std(ddof=1) / np.sqrt(50))
    assert np.isnan(error.bias)
    assert float(error.saving) == pytest.approx(1)


def test_one_sample_on_a_level_counts_with_its_size(store, pairs):
    (first, _), (fine, coarse) = drawn = pairs(noisy, [40, 1])
    archive, correction = store(drawn), (fine - coarse).item()
    assert_allclose(archive.mean("q"), first.mean() + correction)
    expected = np.sqrt(first.var(ddof=1) / 40 + correction**2)
    assert_allclose([archive.standard_error("q"), archive.error("q").sampling], expected)
    assert_allclose(archive.variance("q"), first.var(ddof=1))
    assert archive.variance("q").attrs["levels"] == [0]


def test_a_level_whose_samples_all_failed_ends_the_sum(store, pairs):
    drawn = pairs(noisy, [40, 3, 5])
    mean = store(drawn, failed={1: [0, 1, 2]}).mean("q")
    assert_allclose(mean, drawn[0][0].mean())
    assert (mean.levels, mean.samples, mean.failed) == ([0], [40], 3)


def test_an_archive_without_a_level(store):
    archive = store([])
    assert (archive.quantities, archive.levels, list(archive.watch("q"))) == ((), [], [])
    with pytest.raises(mlmcx.ArchiveError, match="no level yet"):
        archive.mean("q")
