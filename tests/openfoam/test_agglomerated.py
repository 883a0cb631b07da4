"""Agglomerated levels where OpenFOAM is installed: as the last level, and to solve a case first."""

import tomllib

import numpy as np
import pytest
from click.testing import CliRunner

import mlmcx
from mlmcx._cli.main import main


def cli(*words, code=0):
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return " ".join(result.output.split())


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("closure", ["rev", "rrst"])
def test_the_last_level_is_simplefoams_own(diffuser, closure, tmp_path):
    before, study = diffuser.snapshot(), tmp_path / "study.toml"
    assert "first solves it in OpenFOAM" in cli("init", diffuser.path)
    if closure == "rrst":
        stress = 'kind = "rrst"\nimplicit = true #'
        text = study.read_text().replace('kind = "rev"', stress, 1)
        study.write_text(text.replace("variance = 0.1", "dispersion = 0.2"))
    said = cli("run", study, "--samples", "8,4,3", "--workers", 0)
    assert "simpleFoam's own, from 3 solves. The built-in solver agreed" in said
    assert diffuser.snapshot() == before
    archive = mlmcx.open("study.zarr")
    assert [level.attrs["solver"] for level in archive.levels] == ["builtin"] * 2 + ["openfoam"]
    for name in ("u", "p", "tau_w", "p_w", "force_x", "force_y"):
        top = archive.level_statistics(name).compute().sel(level=2)
        assert top.variance < 0.02 * top.fine_variance
        np.testing.assert_allclose(
            *(level[f"{name}_baseline"] for level in archive.levels[1:]), rtol=1e-3, atol=1e-9
        )


def test_a_solution_in_binary_is_read_as_it_is_and_an_unsolved_case_is_solved(diffuser):
    cli("init", diffuser.path, "--solver", "builtin")
    first = mlmcx.Study.load("study.toml").run("first.zarr", samples=[4, 2], workers=0)
    diffuser.edit("system/controlDict", "writeFormat ascii", "writeFormat binary")
    diffuser.edit("system/controlDict", "endTime 40", "endTime 400")
    diffuser.edit("system/fvSolution", "residualControl { U 0.1; }", "")
    diffuser.edit("system/fvSolution", "tolerance 1e-3", "tolerance 1e-12")
    diffuser.run("blockMesh")
    diffuser.run("simpleFoam")
    assert "not solved" not in cli("init", diffuser.path, "--solver", "builtin", "--force")
    second = mlmcx.Study.load("study.toml").run("second.zarr", samples=[4, 2], workers=0)
    for name in ("u", "tau_w", "force_x"):
        np.testing.assert_allclose(first.levels[1][name], second.levels[1][name], rtol=2e-3)


@pytest.mark.parametrize(("own", "other"), [("builtin", "openfoam"), ("openfoam", "builtin")])
def test_another_solver_changes_only_the_last_level(diffuser, own, other):
    cli("init", diffuser.path, "--solver", own)
    cli("init", diffuser.path, "--solver", other, "--out", "other.toml")
    assert cli("run", "study.toml", "--dry-run", "--solver", other) == cli(
        "run", "other.toml", "--dry-run"
    )


def test_what_the_built_in_solver_lacks_is_left_to_openfoam(diffuser, tmp_path):
    diffuser.edit("0/U", "noSlip;", "partialSlip; valueFraction uniform 0.9;")
    assert "partialSlip for U" in cli("init", diffuser.path, "--solver", "builtin", code=1)
    assert "so OpenFOAM solves every level" in cli("init", diffuser.path)
    assert tomllib.loads((tmp_path / "study.toml").read_text())["case"]["levels"] == "blockMesh"
