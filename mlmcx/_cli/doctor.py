"""``mlmcx doctor``."""

import platform
import shutil

import click
import numpy as np

import mlmcx
from mlmcx._cache import cache_folder
from mlmcx._closures.tensors import deviator
from mlmcx._errors import RunError
from mlmcx._flows.duct.openfoam import Duct
from mlmcx._openfoam.installation import find
from mlmcx._openfoam.settings import OpenFoamSettings
from mlmcx._openfoam.workspace import workspace
from mlmcx._settings import read_toml, validate
from mlmcx._study_file import find_study
from mlmcx._types import Floats

_REYNOLDS = 1100.0
_LAMINAR = 7.1135 / _REYNOLDS  # the driving force in a square duct, from its series solution


@click.command("doctor")
@click.argument("study", required=False)
def command(study: str | None) -> None:
    """Find OpenFOAM and prove it on a duct of 256 cells.

    With a STUDY, its [openfoam] table applies: bashrc, prefix, scratch and MPI.
    """
    settings = _settings(study)
    click.echo(f"mlmcx {mlmcx.__version__} on Python {platform.python_version()}")
    click.echo(f"Cache: {cache_folder()}")
    click.echo(f"Found {find(settings)}")
    with workspace(settings) as work:
        click.echo(f"Scratch: {work.folder.resolve().parent}")
    ranks = min(max(settings.ranks), 2)
    if ranks == 1:
        launcher = shutil.which(settings.mpirun[0]) or f"{settings.mpirun[0]} is not on PATH"
        click.echo(f"MPI: {launcher} (not tried: it is used only where ranks > 1)")
    _prove(settings.model_copy(update={"ranks": [ranks], "template": None, "tolerance": 1e-5}))
    click.echo("OpenFOAM works" + (" under MPI." if ranks > 1 else "."))


def _settings(study: str | None) -> OpenFoamSettings:
    if study is None:
        return OpenFoamSettings()
    path = find_study(study)
    table = read_toml(path).get("openfoam", {})
    return validate(
        OpenFoamSettings, table, source=str(path), prefix="openfoam", folder=path.parent
    )


def _prove(settings: OpenFoamSettings) -> None:
    """Each way of giving OpenFOAM an input is checked against a known answer."""
    level = Duct(_REYNOLDS, settings).prepare(0, None)
    baseline = level.baseline
    laminar = level.solve(0 * baseline.nu_t, None).quantities["pressure_gradient"]
    _compare("A given eddy viscosity (zero) against the laminar series", laminar, _LAMINAR)
    turbulent = level.solve(0 * baseline.nu_t, deviator(baseline.stress)).quantities
    _compare(
        "A given stress (the baseline's) against the baseline",
        turbulent["pressure_gradient"],
        baseline.quantities["pressure_gradient"],
    )


def _compare(what: str, found: float | Floats, expected: float | Floats) -> None:
    click.echo(f"{what}: driving force {found:.5f}, expected {expected:.5f}")
    if not np.allclose(found, expected, rtol=0.02):
        raise RunError("This OpenFOAM does not solve with the given input. Use another release.")
