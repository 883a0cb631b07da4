"""init, run, export and doctor, as a user types them."""

import base64
import os
import subprocess
import sys
import tomllib
from pathlib import Path
from xml.etree import ElementTree

import fluidfoam
import numpy as np
import pytest

import mlmcx

pytestmark = pytest.mark.usefixtures("openfoam")


def read_vtu(path):
    types = {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}
    return {
        a.get("Name"): np.frombuffer(base64.b64decode(a.text), types[a.get("type")], offset=8)
        for a in ElementTree.parse(path).iter("DataArray")
    }


def run_case(cli, case, tmp_path, samples):
    cli("init", case.path, "--out", tmp_path / "study.toml")
    study = mlmcx.Study.load(tmp_path / "study.toml")
    return study.run(tmp_path / "out.zarr", samples=samples, workers=0)


@pytest.fixture(scope="module")
def result(cli, make_diffuser, tmp_path_factory):
    case = make_diffuser('a "case"')
    return case, run_case(cli, case, tmp_path_factory.mktemp("run"), [4, 3])


@pytest.fixture(scope="module")
def builtin(tmp_path_factory):
    out = tmp_path_factory.mktemp("builtin") / "duct.zarr"
    return mlmcx.Study.load("duct-rrst-1").run(out, samples=[8, 4], workers=0)


def test_vtk_of_a_built_in_archive(cli, builtin, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("export", builtin.path)
    arrays = read_vtu(tmp_path / "duct-vtk/cell.vtu")
    for name, estimator in (("mean", "mean"), ("std", "std"), ("error", "standard_error")):
        np.testing.assert_allclose(arrays[f"v_{name}"], getattr(builtin, estimator)("v"))
    corners = arrays["points"].reshape(-1, 3)[arrays["connectivity"].reshape(-1, 4)]
    np.testing.assert_allclose(corners.mean(axis=1)[:, 1:], builtin.mesh("v").centres)
    assert read_vtu(tmp_path / "duct-vtk/face.vtu")["tau_w_mean"].size == 64
    assert "exists" in cli("export", builtin.path, code=1)
    assert "not a field" in cli(
        "export", builtin.path, "--quantity", "pressure_gradient", "--out", "x", code=1
    )


@pytest.mark.parametrize("which", ["builtin", "case"])
def test_openfoam_reads_the_exported_fields(cli, which, builtin, result, folder, tmp_path):
    archive, wall = (builtin, "wall_z") if which == "builtin" else (result[1], "roof")
    cli("export", archive.path, "--format", "openfoam", "--out", tmp_path)
    folder(tmp_path).run("postProcess", "-funcs", "(mag(UMean) mag(tau_w_mean) writeCellCentres)")

    def read(name, **where):
        return fluidfoam.readfield(str(tmp_path), "0", name, verbose=False, **where)

    means = [archive.mean(name) for name in "uvw" if name in archive.quantities]
    np.testing.assert_allclose(read("mag(UMean)"), np.linalg.norm(means, axis=0), atol=1e-12)
    np.testing.assert_allclose(read("Cy"), means[0].y, atol=1e-9)
    shear = archive.mean("tau_w").values[archive.mesh("tau_w").patches == wall]
    np.testing.assert_allclose(read("mag(tau_w_mean)", boundary=wall), shear, atol=1e-12)


@pytest.mark.parametrize(("which", "bound"), [("builtin", 0.01), ("case", 1e-4)])
def test_an_exported_sample_runs_to_its_stored_result(
    cli, which, bound, builtin, result, folder, gap, tmp_path
):
    archive = builtin if which == "builtin" else result[1]
    cli("export", archive.path, "--sample", 1, 2, "--out", tmp_path)
    folder(tmp_path).edit("system/controlDict", "endTime 2000", "endTime 200")
    folder(tmp_path).run("simpleFoam")
    u = fluidfoam.readvector(str(tmp_path), "200", "U", verbose=False)[0]
    gaps = [gap(u, row) for row in archive.levels[1].u.values]
    assert gaps[2] < bound < gaps[1]
    assert "no sample 9" in cli(
        "export", archive.path, "--sample", 1, 9, "--out", tmp_path / "x", code=1
    )


def test_a_solid_case_exports_its_true_cells_until_it_changes(cli, diffuser, tmp_path):
    diffuser.edit("system/blockMeshDict", "(24 10 1)", "(8 5 3)")
    diffuser.edit("system/blockMeshDict", "type empty", "type symmetry")
    diffuser.edit("0/*", "type empty", "type symmetry")
    archive = run_case(cli, diffuser, tmp_path, [2])
    cli("export", archive.path, "--out", tmp_path / "cells")
    assert b"NumberOfCells='120'" in (tmp_path / "cells/internal.vtu").read_bytes()
    assert b"tau_w_std" in (tmp_path / "cells/boundary/floor.vtp").read_bytes()
    diffuser.edit("0/U", "(2 0 0)", "(3 0 0)")
    assert "have changed" in cli("export", archive.path, "--out", tmp_path / "points")
    assert read_vtu(tmp_path / "points/cell.vtu")["w_mean"].size == 120


def test_netcdf(cli, builtin, tmp_path):
    xarray = pytest.importorskip("xarray")
    cli("export", builtin.path, "--format", "netcdf", "--out", tmp_path / "all.nc")
    with xarray.open_dataset(tmp_path / "all.nc", group="level_1") as stored:
        np.testing.assert_array_equal(stored.u, builtin.levels[1].u)


def test_doctor(cli, tmp_path):
    said = cli("doctor")
    for route in ("viscosity", "stress", "damped", "solved case", "refineMesh", "foamToVTK"):
        assert route in said
    assert "OpenFOAM works." in said
    (tmp_path / "s.toml").write_text('[openfoam]\nbashrc = "/no/such/bashrc"')
    assert "/no/such/bashrc is not a file" in cli("doctor", tmp_path / "s.toml", code=1)


@pytest.mark.parametrize("closure", ["rev", "rrst"])
def test_the_example_on_pitzdaily(closure, tutorials, tmp_path):
    script = Path(__file__).parents[2] / "examples" / "openfoam_case.sh"
    tools = tmp_path / "bin"
    tools.mkdir()
    (tools / "mlmcx").write_text(f"#!/bin/sh\nexec '{sys.executable}' -m mlmcx \"$@\"\n")
    (tools / "mlmcx").chmod(0o755)
    subprocess.run(
        [script, "pitzDaily", closure, "--samples", "4,2", "--workers", "0"],
        cwd=tmp_path,
        env=os.environ | {"PATH": f"{tools}:{os.environ['PATH']}"},
        check=True,
    )
    archive = mlmcx.open(tmp_path / f"pitzDaily-{closure}.zarr")
    assert archive.study["tables"]["closure"]["kind"] == closure
    fine = archive.level_statistics("u").compute().sel(level=1)
    assert fine.failed == 0
    assert fine.variance < fine.fine_variance / 20
    assert (tmp_path / f"pitzDaily-{closure}-vtk/cell.vtu").exists()


def test_airfoil2d_is_recognised_as_a_body_in_a_stream(cli, tutorials, tmp_path):
    cli("init", tutorials / "airFoil2D", "--out", tmp_path / "study.toml")
    case = tomllib.loads((tmp_path / "study.toml").read_text())["case"]
    assert case["levels"] == "agglomerate"
    assert case["forces"]["speed"] == pytest.approx(np.hypot(25.75, 3.62), rel=1e-5)
    study = mlmcx.Study.load(tmp_path / "study.toml")
    archive = study.run(tmp_path / "out.zarr", samples=[1], workers=0)
    thin_airfoil = 2 * np.pi * np.arctan2(3.62, 25.75)
    assert float(archive.mean("lift_coefficient")) == pytest.approx(thin_airfoil, rel=0.2)
