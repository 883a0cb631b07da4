import subprocess
import sys
import tracemalloc

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from numpy.testing import assert_allclose

import mlmcx
from mlmcx._estimators import hierarchy
from mlmcx._estimators.queries import queries


def everything(archive, name):
    arguments = {
        **dict.fromkeys(["mean", "variance", "std", "skewness", "kurtosis"], ()),
        **dict.fromkeys(["cdf", "exceedance", "density", "quantile"], ([0.3, 0.6],)),
        "covariance": ("q",),
    }
    return [
        *(getattr(archive, statistic)(name, *args) for statistic, args in arguments.items()),
        *(archive.standard_error(name, statistic, *args) for statistic, args in arguments.items()),
        *archive.level_statistics(name).values(),
        *archive.rates(name).values(),
        *archive.error(name).values(),
    ]


def refuse(*_, **__):
    raise AssertionError("This is computed eagerly.")


@pytest.mark.parametrize("name", ["u", "q", "line"])
def test_nothing_is_computed_or_read_until_asked(field, name, monkeypatch):
    monkeypatch.setattr(hierarchy.Hierarchy, "column", refuse)
    with dask.config.set(scheduler=refuse):
        archive = mlmcx.open(field.archive.path).profile("line", "u", (0, 0), (1, 1))
        for result in everything(archive, name):
            assert dask.is_dask_collection(result)
            assert result.long_name and result.units and repr(result)


def test_results_are_labelled(field, meshes):
    variance = field.archive.variance("u")
    assert variance.attrs == {
        "long_name": "variance of u",
        "units": "(m/s)^2",
        "levels": [0, 1, 2],
        "samples": [300, 40, 8],
        "failed": 3,
    }
    assert_allclose(np.c_[variance.x, variance.y], meshes[2].centres)
    assert_allclose(field.archive.mesh("u", 1).volume, meshes[1].volume)
    assert field.archive.mesh("q") is None
    error = field.archive.standard_error("q", "density", values=[0, 1], bandwidth=0.5)
    assert (error.long_name, error.units) == ("standard error of the density of q", "(m/s)^-1")


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_distributed_client_gives_the_same(field):
    archive = field.archive.derive("d", "u", lambda u: u**2).probe("p", "d", [(0.2, 0.3)])
    lazy = [*everything(archive, "p"), archive.variance("d"), archive.standard_error("u")]
    local, words = dask.compute(*lazy), archive.diagnostics("u")
    with Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None):
        for ours, theirs in zip(local, dask.compute(*lazy), strict=True):
            assert_allclose(ours, theirs)
        assert archive.diagnostics("u") == words


def test_memory_does_not_grow_with_the_samples(store):
    archive = store([(np.random.default_rng(0).random((2**15, 256)), None)])

    def peak(count):
        view = archive.select(samples=count)
        tracemalloc.start()
        dask.compute(view.standard_error("q", "variance"), view.error("q"), scheduler="sync")
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(2**15) < 1.2 * peak(2**12) < 0.6 * 2**15 * 256 * 8


def test_selecting_equals_a_smaller_archive(field, store, meshes):
    rows = [slice(5, 200, 3), slice(20, 42)]
    view = field.archive.select(levels=2, samples=rows)
    drawn = [
        [side and {name: x[part] for name, x in side.items()} for side in pair]
        for pair, part in zip(field.samples, rows, strict=False)
    ]
    smaller = store(drawn, meshes, failed={1: [21]})
    for ours, theirs in zip(
        *dask.compute(everything(view, "u"), everything(smaller, "u")), strict=True
    ):
        assert_allclose(ours, theirs, atol=1e-9)
    assert view.mean("u").attrs == smaller.mean("u").attrs
    assert_allclose(view.levels[1].u, smaller.levels[1].u)


def test_one_selected_level_is_plain_monte_carlo(field):
    view, fine = field.archive.select(levels=[1]), field.good("u", 1, 0)
    assert_allclose(view.mean("u"), fine.mean(axis=0))
    assert_allclose(view.standard_error("u"), fine.std(axis=0, ddof=1) / np.sqrt(40))
    assert float(view.error("u").cost) == pytest.approx(42 * (4e-3 - 1e-3))
    assert_allclose(next(view.watch("u"))["variance"], fine.var(axis=0, ddof=1))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda a: a.mean("U"), "Did you mean 'u'"),
        (lambda a: a.watch("U"), "Did you mean 'u'"),
        (lambda a: a.standard_error("u", "varience"), "Did you mean 'variance'"),
        (lambda a: a.standard_error("u", "quantile"), "probabilities"),
        (lambda a: a.error("u", statistic="std"), "mean, variance"),
        (lambda a: a.density("u", 1, bandwidth=0), "positive"),
        (lambda a: a.mesh("u", 3), "no level 3"),
        (lambda a: a.select(levels=4), "from 1 to 3"),
        (lambda a: a.select(levels=[0, 2]), "consecutive"),
        (lambda a: a.select(samples=[5, 5]), "each of the 3"),
        (lambda a: a.select(samples=slice(5, 10)), "Level 2 has 8 samples"),
        (lambda a: a.select(samples=-1), "counts or rising slices"),
        (lambda a: a.select(samples=2.5), "counts or rising slices"),
    ],
)
def test_mistakes_are_explained(field, attempt, message):
    with pytest.raises(mlmcx.StudyError, match=message):
        attempt(field.archive)


def test_an_archive_keeps_to_the_commit_it_opened(tmp_path, parts):
    values = {"q": np.arange(20.0)}
    with parts.writer(tmp_path) as writer:
        writer.define_level(0, parts.layout(0, values))
        writer.add(parts.batch(0, values, None, range(5)))
        writer.commit()
        archive = mlmcx.open(tmp_path).derive("twice", "q", lambda q: 2 * q)
        writer.add(parts.batch(0, values, None, range(5, 20)))
        writer.commit()
        latest = queries(archive).latest().estimate("mean", "twice").labelled()
        assert (archive.mean("twice"), latest) == (4, 19)


def test_the_archive_and_its_results_go_to_netcdf(field, tmp_path):
    field.archive.to_netcdf(tmp_path / "samples.nc")
    level = xr.load_dataset(tmp_path / "samples.nc", group="level_2", engine="h5netcdf")
    assert_allclose(level.u, field.good("u", 2, 0))
    field.archive.std("u").to_netcdf(tmp_path / "std.nc", engine="h5netcdf")
    assert xr.load_dataarray(tmp_path / "std.nc", engine="h5netcdf").failed == 3


def test_estimating_imports_no_solver_and_no_plotting(field):
    script = (
        "import sys, mlmcx; mlmcx.open(sys.argv[1]).diagnostics('u');"
        "print(*{'numba', 'matplotlib', 'mlmcx._rans', 'mlmcx._clusters'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, field.archive.path]
    assert not subprocess.run(command, capture_output=True, check=True).stdout.strip()
