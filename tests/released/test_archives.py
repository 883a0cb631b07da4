"""Each zip holds a study and its archive as release 5113f06 wrote them. Never write them again.

If a solver's results must change, raise its ``revision``: these archives are then refused, which
the tests here will say, and a new one is frozen beside them.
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

COUNTS = {
    "duct": [2, 1],
    "hill_rev": [2, 1],
    "hill_rrst": [2, 1],
    "openfoam_case": [2, 1],
    "python_model": [8, 4, 2],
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


@pytest.mark.parametrize("name", COUNTS)
def test_it_extends_and_a_seed_gives_the_same_samples(unpack, request, tmp_path, name):
    if name == "openfoam_case":
        request.getfixturevalue("openfoam")
    file, path = unpack(name)
    study, more = mlmcx.Study.load(file), [count + 1 for count in COUNTS[name]]
    frozen = [samples(level) for level in mlmcx.open(path).levels]
    extended = study.run(path, samples=more, workers=0)
    fresh = study.run(tmp_path / "fresh.zarr", samples=more, workers=0)
    # Another processor or OpenFOAM build rounds differently, and so ends its iterations elsewhere.
    tolerance = {"python_model": 1e-12, "openfoam_case": 1e-3}.get(name, 1e-5)
    for old, longer, new in zip(frozen, extended.levels, fresh.levels, strict=True):
        xr.testing.assert_equal(samples(longer).head(sample=old.sizes["sample"]), old)
        for variable, values in samples(longer).items():
            scale = tolerance * float(abs(values).max())
            np.testing.assert_allclose(new[variable], values, atol=scale, err_msg=variable)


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
