"""Estimates against closed forms. Each entry of a vector quantity is a repeat of the experiment."""

import dask
import numpy as np
import pytest
from scipy import stats

from mlmcx._estimators.queries import ESTIMATORS

REPEATS = 400
P = np.array([0.05, 0.5, 0.95])


def normal(level, z):
    """Its levels differ in mean by more than they do sample by sample, as meshes do."""
    h = 2.0**-level
    return z[0] * (1 + 0.1 * h) + 0.15 * h * z[1] + 2 * h


def lognormal(level, z):
    return np.exp(0.3 * (normal(level, z) - 2 * 2.0**-level))


SIGMA = np.hypot(1.025, 0.0375)
CASES = {
    "normal": (normal, [512, 64, 8], stats.norm(0.5, SIGMA)),
    "lognormal": (lognormal, [3000, 1000, 100], stats.lognorm(0.3 * SIGMA)),
}


@pytest.fixture(scope="module", params=CASES)
def case(request, store, pairs):
    value, counts, law = CASES[request.param]

    def both(level, z):
        return {"q": value(level, z), "noise": z[0]}

    mean, variance, skewness, excess = law.stats("mvsk")
    slope = 1 if value is normal else 0.3 * mean  # Stein's lemma gives the covariance
    exact = {
        "mean": ((), mean),
        "variance": ((), variance),
        "std": ((), variance**0.5),
        "skewness": ((), skewness),
        "kurtosis": ((), excess + 3),
        "covariance": (("noise",), 1.025 * slope),
        "cdf": ((law.ppf(P),), P),
        "exceedance": ((law.ppf(P),), 1 - P),
        "density": ((law.ppf(P),), law.pdf(law.ppf(P))),
        "quantile": ((P,), law.ppf(P)),
    }
    return store(pairs(both, counts, shape=(REPEATS,))), exact


@pytest.mark.parametrize("name", ESTIMATORS)
def test_intervals_cover_the_closed_form(case, name):
    archive, exact = case
    args, truth = exact[name]
    value, error = dask.compute(
        getattr(archive, name)("q", *args), archive.standard_error("q", name, *args)
    )
    miss, error = value.values.T - truth, error.values.T
    covered = (np.abs(miss) <= 1.96 * error).mean(axis=0)
    assert np.all(np.abs(covered - 0.95) < 4 * np.sqrt(0.95 * 0.05 / REPEATS))
    unbiased = name in ("mean", "variance", "covariance")
    allowed = 4 / np.sqrt(REPEATS) + (0 if unbiased else 0.25)
    assert np.all(np.abs(miss.mean(axis=0)) < allowed * miss.std(axis=0))


def test_fields_telescope_to_the_finest_mesh(store, pairs, flow, meshes):
    """The coarse meshes miss much of u's variance, which the corrections must restore."""
    y, x = meshes[-1].centres.T[::-1]
    variance = 1 + (0.025 * y) ** 2
    exact = {"mean": 3.025 + x, "variance": variance}
    counts, scores = [200, 60, 20], []
    whole = store(pairs(lambda level, z: flow(level, z)["u"], [100 * n for n in counts]), meshes)
    for k in range(100):
        archive = whole.select(samples=[slice(k * n, (k + 1) * n) for n in counts])
        lazy = [(getattr(archive, s)("q").data, archive.standard_error("q", s).data) for s in exact]
        results = zip(dask.compute(*lazy, scheduler="sync"), exact.values(), strict=True)
        scores.append([(value - truth, error) for (value, error), truth in results])
    miss, error = np.moveaxis(scores, 2, 0)
    assert np.all(np.abs(miss.mean(axis=0)) < 4 * miss.std(axis=0) / 10)
    covered = (np.abs(miss) <= 1.96 * error).mean(axis=(0, 2))
    assert covered == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / 100 / 2))
