"""``mlmcx export``."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import dask

from mlmcx._errors import ArchiveError, MlmcxError, StudyError
from mlmcx._estimators.queries import ArchiveQueries
from mlmcx._flows.case.agglomerated import AgglomeratedCase
from mlmcx._flows.case.vtk import write_solid
from mlmcx._meshes.dataset import mesh_from_dataset
from mlmcx._meshes.mesh import Mesh
from mlmcx._meshes.vtk import write_vtu
from mlmcx._openfoam.export import Columns, write_fields, write_polyhedra
from mlmcx._openfoam.level import OpenFoamLevel
from mlmcx._openfoam.solver import OpenFoamSolver
from mlmcx._openfoam.standalone import write_case
from mlmcx._rans.inputs import stored_noise
from mlmcx._rans.level import RansLevel
from mlmcx._rans.model import RansModel
from mlmcx._rans.posterior import Posterior
from mlmcx._storage.netcdf import to_netcdf
from mlmcx._study_file import study_from_record

_ENDINGS = {"vtk": "-vtk", "openfoam": "-openfoam", "netcdf": ".nc"}


@click.command("export")
@click.argument("archive", metavar="DIR")
@click.option(
    "--format",
    "form",
    type=click.Choice(list(_ENDINGS)),
    help="vtk (the default) and openfoam hold each field's mean and standard deviation, with "
    "their standard errors, and the sensitivities of a flow's scalars. netcdf holds every sample.",
)
@click.option(
    "--sample",
    type=(click.IntRange(0), click.IntRange(0)),
    metavar="LEVEL ID",
    help="Write this sample as an OpenFOAM case to run by hand.",
)
@click.option("--quantity", "quantities", multiple=True, help="Only this field. May be repeated.")
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    help="A new folder, or a file for netcdf. By default it is named after the archive.",
)
def command(
    archive: str,
    form: str | None,
    sample: tuple[int, int] | None,
    quantities: tuple[str, ...],
    out: Path | None,
) -> None:
    """Write results for ParaView, OpenFOAM or NetCDF, or one sample as a case."""
    if sample and form not in (None, "openfoam"):
        raise click.UsageError("--sample writes an OpenFOAM case, so leave out --format.")
    if quantities and (sample or form == "netcdf"):
        raise click.UsageError("--quantity chooses among the fields of vtk and openfoam output.")
    stored, form = ArchiveQueries.open(archive), form or "vtk"
    ending = f"-sample-{sample[0]}-{sample[1]}" if sample else _ENDINGS[form]
    out = out or Path(Path(stored.path).stem + ending)
    if out.is_file() or (out.is_dir() and (form == "netcdf" or any(out.iterdir()))):
        raise StudyError(f"{out} exists. Remove it, or choose another --out.")
    if sample:
        _write_sample(stored, *sample, out)
    elif form == "netcdf":
        to_netcdf(stored.snapshot, out)
    elif form == "openfoam":
        level, _, columns = _statistics(stored, quantities)
        write_fields(out, *_openfoam(stored, _model(stored), level), columns)
    else:
        _write_vtk(stored, quantities, out)
    click.echo(f"Wrote {out}.")


def _statistics(
    archive: ArchiveQueries, quantities: Sequence[str]
) -> tuple[int, dict[str, Mesh], dict[str, Columns]]:
    """The level that the estimates lie on, and its meshes and columns by dimension."""
    names = quantities or [name for name in archive.quantities if archive.mesh(name) is not None]
    if not names:
        raise ArchiveError(f"{archive.path} has no fields on a mesh. Use --format netcdf.")
    lazy = {}
    for name in names:
        if archive.mesh(name) is None:
            raise StudyError(
                f"{name} is not a field on a mesh. `mlmcx status` shows its statistics."
            )
        average, std = archive.estimate("mean", name), archive.estimate("std", name)
        lazy[name] = average.labelled(), std.labelled(), average.labelled_error()
    meshes: dict[str, Mesh] = {}
    columns: dict[str, Any] = {}
    computed, relative = dask.compute(lazy, {q: archive.std_relative_error(q) for q in lazy})
    for name, estimates in computed.items():
        mean = estimates[0]
        level, (dim,) = max(mean.attrs["levels"]), mean.dims
        if any(estimate.shape != mean.shape for estimate in estimates):
            raise ArchiveError(f"Level {level} has too few samples for a variance. Run more.")
        attrs = archive.levels[level].attrs
        if attrs.get("shared_baseline") and not attrs.get("exact"):
            raise ArchiveError(f"{archive.path} lacks its last level so far. Resume its run first.")
        meshes[dim] = mesh_from_dataset(archive.levels[level], dim)
        found = dict(zip(("mean", "std", "error"), estimates, strict=True))
        found["std_error"] = found["std"] * relative[name]
        if f"{name}_baseline" in archive.levels[level]:
            found["baseline"] = archive.levels[level][f"{name}_baseline"]
        for statistic, array in found.items():
            units = mean.attrs.get("units", "1")
            columns.setdefault(dim, {})[f"{name}_{statistic}"] = units, array.values
    if not quantities and "cell" in columns:
        columns["cell"] |= _sensitivities(archive, len(meshes["cell"]))
    return level, meshes, columns


def _sensitivities(archive: ArchiveQueries, cells: int) -> Columns:
    """A column for each scalar, if a level with that many cells has an adjoint."""
    from mlmcx._report.sensitivity import adjoint_levels, scalars, sensitivities

    levels = [k for k in adjoint_levels(archive) if archive.levels[k].sizes["cell"] == cells]
    if not (levels and scalars(archive)):
        return {}
    try:
        fields = sensitivities(archive, scalars(archive), level=levels[-1])
    except MlmcxError as error:
        click.echo(f"Leaving out the sensitivities. {error}", err=True)
        return {}
    return {str(field.name): (field.attrs["units"], field.values) for field in fields}


def _write_vtk(archive: ArchiveQueries, quantities: Sequence[str], out: Path) -> None:
    level, meshes, columns = _statistics(archive, quantities)
    solid = any(len(mesh.axes) == 3 for mesh in meshes.values())
    if solid and archive.levels[level].attrs.get("flow") == "case":
        try:
            return _write_cells(archive, level, columns, out)
        except StudyError as error:
            click.echo(f"Writing points in place of cells. {error}", err=True)
    out.mkdir(parents=True, exist_ok=True)
    for dim, mesh in meshes.items():
        fields = {name: values for name, (_, values) in columns[dim].items()}
        write_vtu(out / (re.sub(r"\W", "_", dim) + ".vtu"), mesh, fields)


def _write_cells(
    archive: ArchiveQueries, level: int, columns: dict[str, Columns], out: Path
) -> None:
    """The true cells of a solid case: by ``foamToVTK``, unless the study needs no OpenFOAM."""
    model = _model(archive)
    solver, level = _openfoam(archive, model, level)
    if not (isinstance(model.solver, AgglomeratedCase) and model.solver.offline):
        return write_polyhedra(out, solver, level, columns)
    case, mesh, _ = solver.meshed(level)
    fields = {dim: {name: x for name, (_, x) in own.items()} for dim, own in columns.items()}
    write_solid(out, mesh, solver.qoi(level, case, mesh).walls, fields)


def _write_sample(archive: ArchiveQueries, level: int, number: int, out: Path) -> None:
    """The input is drawn by the study's own solver, whose baseline it perturbs.

    OpenFOAM cannot take merged cells, so the noise of such a level is solved on the user's mesh.
    """
    counts = [dataset.sizes["sample"] for dataset in archive.levels]
    if level >= len(counts) or number >= counts[level]:
        raise StudyError(
            f"There is no sample {number} on level {level}: the levels hold {counts} samples, and "
            "both count from 0."
        )
    model = _model(archive).conditioned(Posterior.stored(archive.levels[level]))
    noise = stored_noise(archive.levels[level], archive.study, level)
    z = noise(archive.study["seed"], level, number)
    if isinstance(model.solver, AgglomeratedCase):
        solver: OpenFoamSolver = model.solver.in_openfoam()
        model, level = model.with_levels(1), 0
    else:
        solver = _openfoam(archive, model, level)[0]
    prepared: RansLevel | None = None
    flow: OpenFoamLevel | None = None
    for below in range(level + 1):
        prepared, flow = model.prepare(below, prepared), solver.prepare(below, flow)
    assert prepared is not None and flow is not None
    drawn = prepared.realize(z)
    write_case(out, flow.case(drawn.nu_t, drawn.tau), flow.solved.mesh)


def _model(archive: ArchiveQueries) -> RansModel:
    if "flow" not in archive.study.get("tables", {}):
        raise StudyError(f"{archive.path} holds no flow. Use --format vtk or netcdf.")
    loaded = study_from_record(archive.study)
    if loaded.record["identity"] != archive.study["identity"]:
        raise StudyError(f"The case or its inputs have changed since {archive.path} was written.")
    assert isinstance(loaded.model, RansModel)
    return loaded.model


def _openfoam(archive: ArchiveQueries, model: Any, level: int) -> tuple[OpenFoamSolver, int]:
    """The archive's flow in OpenFOAM, whichever solver made the archive, and a level's number."""
    if isinstance(model.solver, AgglomeratedCase):
        return model.solver.user, 0
    if not isinstance(model.solver, OpenFoamSolver):
        tables = archive.study["tables"]
        tables = tables | {"flow": tables["flow"] | {"solver": "openfoam"}}
        model = study_from_record(archive.study | {"tables": tables}).model
    return model.solver, level
