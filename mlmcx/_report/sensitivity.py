"""Where the closure matters for a number: the field, and its figure."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import Normalize

from mlmcx._closures.tensors import COMPONENTS
from mlmcx._errors import StudyError, suggest
from mlmcx._estimators.gradient import gradient
from mlmcx._estimators.queries import ArchiveLike, ArchiveQueries, queries
from mlmcx._meshes.dataset import mesh_from_dataset
from mlmcx._rans.sensitivity import BaselineAdjoint, differentiable
from mlmcx._report import geometry
from mlmcx._report.canvas import Figure, compose
from mlmcx._report.inputs import closure_kind
from mlmcx._report.planes import Plane
from mlmcx._types import Floats

_MOST_SHOWN = 4
_MOST_CELLS_SHOWN = 50_000
_SATURATED = 0.01  # The share of the volume that may lie beyond the colour scale.
# An off-diagonal component stands twice in the tensor, and its derivative holds both.
_IN_NORM = np.array([1, 0.5, 0.5, 1, 0.5, 1])


def adjoint_levels(archive: ArchiveQueries) -> list[int]:
    """The places in ``archive.levels`` of those that have a sensitivity."""
    return [k for k, data in enumerate(archive.levels) if differentiable(data, archive.study)]


def scalars(archive: ArchiveQueries) -> list[str]:
    return [name for name in archive.quantities if archive.is_scalar(name)]


def sensitivities(
    archive: ArchiveQueries,
    names: Sequence[str],
    component: str | None = None,
    level: int | None = None,
) -> list[xr.DataArray]:
    """What ``Archive.sensitivity`` gives, for several scalars from one factorisation."""
    data, stress = _level(archive, level), closure_kind(archive) == "rrst"
    for name in names:
        if not archive.is_scalar(name):
            raise StudyError(
                f"A sensitivity is that of one number, and {name} is many. Make one with "
                f'archive.probe("q", "{name}", point) or archive.integral("q", "{name}").'
            )
    if component is not None and not stress:
        raise StudyError("An eddy viscosity has no components. Leave out `component`.")
    if component not in (None, *COMPONENTS):
        raise StudyError(
            f"No stress component {component!r}. {suggest(str(component), COMPONENTS)}"
        )
    adjoint = BaselineAdjoint(data, archive.study)
    variables = [archive.variable(name) for name in names]
    at = archive.hierarchy, data.attrs["level"]
    gradients = [gradient(*at, variable, adjoint.values) for variable in variables]
    for name, by in zip(names, gradients, strict=True):
        if not all(np.isfinite(part).all() for part in by.values()):
            raise StudyError(f"The function for {name!r} has no finite derivative at the baseline.")
    fields, to = adjoint(gradients), "ln nu_t"
    if stress and component is None:
        fields, to = np.sqrt(fields**2 @ _IN_NORM), "R / 2k, in norm"
    elif component is not None:
        fields, to = fields[..., COMPONENTS.index(component)], f"R_{component} / 2k"
    coords = {name: c for name, c in data.coords.variables.items() if c.dims == ("cell",)}
    volume, found = data["volume"].attrs["units"], []
    for variable, field in zip(variables, fields, strict=True):
        attrs = {
            "long_name": f"sensitivity of {variable.quantity.long_name} to {to}",
            "units": f"{variable.quantity.units} / {volume}",
            "level": data.attrs["level"],
        }
        found.append(xr.DataArray(field, coords, ["cell"], f"{variable.name}_sensitivity", attrs))
    return found


def _level(archive: ArchiveQueries, level: int | None) -> xr.Dataset:
    archive.require_samples()
    if closure_kind(archive) is None:
        raise StudyError("Only a flow study has a closure, and so a sensitivity to it.")
    if not (usable := adjoint_levels(archive)):
        raise StudyError(
            "A sensitivity takes an adjoint solve, which OpenFOAM's levels do not have. Run the "
            'study with flow.solver = "builtin", or a case with case.levels = "agglomerate".'
        )
    data = archive.level(usable[-1] if level is None else level)
    if not differentiable(data, archive.study):
        raise StudyError(
            f"OpenFOAM solves level {level}. Choose from {usable}, which have an adjoint."
        )
    return data


def sensitivity(
    archive: ArchiveLike,
    quantity: str | None = None,
    *,
    component: str | None = None,
    level: int | None = None,
    at: geometry.Where | None = None,
) -> Figure:
    """Where a change of the closure moves a number: the field of ``Archive.sensitivity``.

    Parameters
    ----------
    archive, quantity
        The archive of a flow, and a scalar. By default, up to four of its scalars.
    component, level
        As for ``Archive.sensitivity``. By default, the finest level with at most 50,000 cells.
    at
        For a 3-D mesh the plane, and for any a window, as in ``{"z": 0.5, "x": (0, 2)}``.

    Returns
    -------
    Figure
        Colours are cut off at the peaks, which fill a hundredth of the volume.

    Examples
    --------
    >>> figure = mlmcx.plot.sensitivity(duct, "pressure_gradient", component="xy")
    """
    archive = queries(archive)
    main = archive.main_quantity(quantity)
    ranked = sorted(scalars(archive), key=lambda name: name != main)
    names = [main] if quantity or not ranked else ranked[:_MOST_SHOWN]
    if level is None and (usable := adjoint_levels(archive)):
        small = [k for k in usable if archive.levels[k].sizes["cell"] <= _MOST_CELLS_SHOWN]
        level = max(small, default=usable[0])
    fields = sensitivities(archive, names, component, level)
    mesh = mesh_from_dataset(_level(archive, level), "cell")
    plane = Plane(mesh, at)
    panels = [
        partial(
            plane.draw,
            values=field.values,
            title=name,
            units=field.attrs["units"],
            **_colours(field.values, mesh.volume),
        )
        for name, field in zip(names, fields, strict=True)
    ]
    to = fields[0].attrs["long_name"].rpartition(" to ")[2]
    title = f"{archive.name}: sensitivity to {to}, per unit volume, on level {fields[0].level}"
    title += f"\n(colours are cut off in {_SATURATED:.0%} of the volume)"
    rows = [panels] if plane.ratio < 1.5 else [[panel] for panel in panels]
    return compose(title, plane.block(rows), legend=False)


def _colours(values: Floats, volume: Floats) -> dict[str, Any]:
    order = np.argsort(np.abs(values))
    held = np.cumsum(volume[order])
    reach = abs(values[order[np.searchsorted(held, (1 - _SATURATED) * held[-1])]]) or 1.0
    if values.min() >= 0:
        return {"cmap": "magma", "norm": Normalize(0, reach)}
    return {"cmap": "RdBu_r", "norm": Normalize(-reach, reach)}
