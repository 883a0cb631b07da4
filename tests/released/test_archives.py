"""Each zip holds a study and its archive as a release wrote them. Never write them again.

Those in ``LATER`` are of release 53fa2f1, and the others of 5113f06. They also hold that release's
estimates with their errors, and the scalars that it sampled for the counts in ``LATER``.

If a solver's results must change, raise its ``revision``: these archives are then refused, which
the tests here will say. They go into ``CORRECTED``, and the next release freezes new ones.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mlmcx
from mlmcx._closures.settings import CLOSURES
from mlmcx._flow_solver import FlowSolver
from mlmcx._flows.kinds import FLOWS
from mlmcx._openfoam.installation import find
from mlmcx._openfoam.settings import OpenFoamSettings

COUNTS = {
    "duct": [2, 1],
    "hill_rev": [2, 1],
    "hill_rrst": [2, 1],
    "openfoam_case": [2, 1],
    "python_model": [8, 4, 2],
    "agglomerated": [16, 16],
    "bounds": [4],
    "calibrated": [8],
    "sobol_duct": [16],
    "sobol_model": [64, 32, 16],
}
LATER = {
    "agglomerated": [24, 20],
    "bounds": [6, 2],
    "calibrated": [10, 2],
    "sobol_duct": [24, 8],
    "sobol_model": [80, 40, 24, 8],
}
# Written by an earlier revision of their solver, whose correction leaves these samples as they are.
CORRECTED = {"agglomerated"}
# Another processor or OpenFOAM build rounds differently, and so ends its iterations elsewhere.
TOLERANCES = {
    "python_model": 1e-12,
    "sobol_model": 1e-12,
    "openfoam_case": 1e-3,
    "agglomerated": 1e-3,
}


@pytest.fixture
def unpack(tmp_path):
    def unpack(name):
        shutil.unpack_archive(Path(__file__).with_name(f"{name}.zip"), tmp_path)
        return tmp_path / "study.toml", tmp_path / "archive.zarr"

    return unpack


def samples(level):
    names = [name for name in level.data_vars if "sample" in level[name].dims and name != "cost"]
    return level[names].compute()


def least_size(level, variable):
    """A quantity far smaller than others of its units, as v in a channel, has their error."""
    units = level[variable].units
    alike = (x for x in level.values() if x.units == units and x.dtype == float)
    return max((float(abs(x).max()) for x in alike), default=0.0) / 10


def assert_close(found, expected, tolerance, name, least=0.0):
    scale = tolerance * max(float(abs(expected).max()), least)
    np.testing.assert_allclose(found, expected, atol=scale, err_msg=name)


@pytest.mark.parametrize("name", COUNTS)
def test_it_opens_whole(unpack, name):
    _, path = unpack(name)
    archive = mlmcx.open(path)
    assert [level.sizes["sample"] for level in archive.levels] == COUNTS[name]
    for number, level in enumerate(archive.levels):
        xr.testing.assert_identical(level, xr.open_zarr(path, group=f"level_{number}"))
    for quantity in archive.quantities:
        assert np.isfinite(archive.mean(quantity)).all()
    first = archive.select(levels=1)
    np.testing.assert_allclose(first.mean("u"), archive.levels[0].u.mean("sample"), atol=1e-14)


@pytest.mark.parametrize("name", LATER)
def test_its_estimates_and_errors_are_the_same(unpack, tmp_path, name):
    archive = mlmcx.open(unpack(name)[1])
    for key, (value, error) in np.load(tmp_path / "estimates.npz").items():
        quantity, statistic = key.split()
        assert_close(getattr(archive, statistic)(quantity), value, 1e-8, key)
        assert_close(archive.standard_error(quantity, statistic), error, 1e-6, f"error of {key}")


@pytest.mark.parametrize("name", COUNTS)
def test_it_extends_and_a_seed_gives_the_same_samples(unpack, request, tmp_path, name):
    if name == "openfoam_case":
        request.getfixturevalue("openfoam")
        if (release := find(OpenFoamSettings()).release) != 1912:
            pytest.skip(f"OpenFOAM v1912 began this archive, and this is v{release}")
    file, path = unpack(name)
    study, more = mlmcx.Study.load(file), LATER.get(name, [count + 1 for count in COUNTS[name]])
    frozen = [samples(level) for level in mlmcx.open(path).levels]
    fresh = list(map(samples, study.run(tmp_path / "fresh.zarr", samples=more, workers=0).levels))
    if name in CORRECTED:
        with pytest.raises(mlmcx.ArchiveError, match="solver gives other results"):
            study.run(path, samples=more, workers=0)
    stored = mlmcx.open(path) if name in CORRECTED else study.run(path, samples=more, workers=0)
    extended, tolerance = list(map(samples, stored.levels)), TOLERANCES.get(name, 1e-5)
    counts = [level.sizes["sample"] for level in extended]
    assert counts == (COUNTS[name] if name in CORRECTED else more)
    for old, longer in zip(frozen, extended, strict=False):
        xr.testing.assert_equal(longer.head(sample=old.sizes["sample"]), old)
    for longer, new, count in zip(extended, fresh, counts, strict=True):
        for variable, values in longer.items():
            least = least_size(longer, variable)
            assert_close(new[variable][:count], values, tolerance, variable, least)
    for key, values in np.load(tmp_path / "later.npz").items() if name in LATER else ():
        level, variable = key.split()
        longer = (fresh if name in CORRECTED else extended)[int(level)]
        assert_close(longer[variable], values, tolerance, key, least_size(longer, variable))


def test_stored_bounds_are_solved_again_and_drawn_beside_their_archive(unpack, tmp_path):
    file, path = unpack("bounds")
    stored = xr.load_dataset(tmp_path / "bounds.zarr", engine="zarr")
    xr.testing.assert_allclose(mlmcx.Study.load(file).bounds(level=0), stored, atol=1e-7)
    alone, beside = (
        mlmcx.plot.wall(mlmcx.open(path), bounds=given).axes[0].get_children()
        for given in (None, tmp_path / "bounds.zarr")
    )
    assert len(beside) > len(alone)


def test_a_new_key_with_a_default_orphans_no_archive(unpack, monkeypatch):
    class Flow(FLOWS["duct"]):
        roughness: float = 0.0

    class Closure(CLOSURES["rrst"]):
        sharpness: int = 3

    monkeypatch.setitem(FLOWS, "duct", Flow)
    monkeypatch.setitem(CLOSURES, "rrst", Closure)
    file, path = unpack("duct")
    rough = file.with_name("rough.toml")
    rough.write_text(file.read_text().replace("[flow]", "[flow]\nroughness = 0.1"))
    with pytest.raises(mlmcx.ArchiveError, match=r"flow.roughness: 0.0 in the archive, 0.1 now"):
        mlmcx.Study.load(rough).run(path, samples=[3], workers=0)
    archive = mlmcx.Study.load(file).run(path, samples=[3], workers=0)
    assert archive.levels[0].sizes["sample"] == 3


def test_a_changed_solver_adds_nothing_to_an_old_archive(unpack, monkeypatch):
    monkeypatch.setattr(FlowSolver, "revision", 1)
    file, path = unpack("hill_rev")
    with pytest.raises(mlmcx.ArchiveError, match="solver gives other results"):
        mlmcx.Study.load(file).run(path, samples=[3], workers=0)
    assert [level.sizes["sample"] for level in mlmcx.open(path).levels] == COUNTS["hill_rev"]
