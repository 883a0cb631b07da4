import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mlmcx._estimators import blocks, graph, hierarchy


@pytest.fixture(autouse=True, params=["whole", "in pieces"])
def pieces(request, monkeypatch):
    """Also with so small tiles, blocks and tasks that every merge is used."""
    if request.param == "in pieces":
        monkeypatch.setattr(blocks, "CACHE", 2**10)
        monkeypatch.setattr(blocks, "_TILE_ROWS", 16)
        monkeypatch.setattr(graph, "_TASK_VALUES", 1)
        monkeypatch.setattr(hierarchy.Hierarchy, "block_rows", lambda *_: 29)


def corrections(levels, statistic):
    return [statistic(m[0]) - (statistic(m[1]) if len(m) > 1 else 0) for m in levels]


def variance(x):
    return np.var(x, axis=0, ddof=1)


@pytest.mark.parametrize("name", ["u", "q"])
def test_mean_variance_and_error_equal_numpy(field, name):
    archive, levels = field.archive, field.lifted(name)
    assert_allclose(archive.mean(name), sum(corrections(levels, lambda x: x.mean(axis=0))))
    assert_allclose(archive.variance(name), sum(corrections(levels, variance)))
    squares = [variance(d) / len(d) for d in corrections(levels, lambda x: x)]
    assert_allclose(archive.standard_error(name), np.sqrt(sum(squares)))


def test_error_of_variance_is_the_jackknife(field):
    total = 0
    for members in field.lifted("u"):
        n = len(members[0])
        left_out = [
            corrections([[np.delete(x, k, 0) for x in members]], variance)[0] for k in range(n)
        ]
        total = total + (n - 1) * np.var(left_out, axis=0)
    assert_allclose(field.archive.standard_error("u", "variance"), np.sqrt(total))
    assert_allclose(field.archive.standard_error("u", "covariance", "u"), np.sqrt(total))


def test_covariance_of_fields_and_with_a_scalar(field):
    u, v, q = map(field.lifted, "uvq")

    def covariance(pair):
        a, b = (x - x.mean(axis=0) for x in pair)
        return (a.T * b.T).sum(axis=-1) / (len(a) - 1)

    for other, name in (v, "v"), (q, "q"):
        levels = [list(zip(a, b, strict=True)) for a, b in zip(u, other, strict=True)]
        assert_allclose(field.archive.covariance("u", name), sum(corrections(levels, covariance)))
    assert_allclose(
        *dask.compute(*(field.archive.standard_error(a, "covariance", b) for a, b in ("uq", "qu")))
    )


def test_skewness_equals_scipy_k_statistics(field):
    second, third = (
        sum(corrections(field.lifted("v"), lambda x, k=k: stats.kstat(x, k, axis=0)))
        for k in (2, 3)
    )
    assert_allclose(field.archive.skewness("v"), third / second**1.5)
