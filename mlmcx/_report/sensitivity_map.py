"""The figure of where the closure matters for a number."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.colors import Normalize

from mlmcx._estimators.queries import ArchiveLike, queries
from mlmcx._meshes.dataset import mesh_from_dataset
from mlmcx._report import geometry
from mlmcx._report.canvas import Figure, compose
from mlmcx._report.planes import Plane
from mlmcx._report.sensitivity import adjoint_levels, scalars, sensitivities
from mlmcx._types import Floats

_MOST_SHOWN = 4
_MOST_CELLS_SHOWN = 50_000
_SATURATED = 0.01  # The share of the volume that may lie beyond the colour scale.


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
    mesh = mesh_from_dataset(archive.level(-1 if level is None else level), "cell")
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
