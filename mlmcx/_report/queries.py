"""What the summary and the plots need to know of an archive's quantities."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import PurePath
from typing import TYPE_CHECKING

import dask
import numpy as np
import xarray as xr

from mlmcx._errors import ArchiveError, StudyError, suggest
from mlmcx._meshes.mesh import Mesh
from mlmcx._report.formatting import labelled, printable
from mlmcx._types import Floats

if TYPE_CHECKING:
    from mlmcx.archive import Archive


@dataclass(frozen=True)
class QuantityMoments:
    """A quantity's mean and variance, computed, with the mesh and baseline that go with them."""

    name: str
    long_name: str
    units: str
    mesh: Mesh | None
    on_wall: bool
    mean: Floats
    variance: Floats
    baseline: Floats | None

    @property
    def std(self) -> Floats:
        """Zero where the multilevel variance is negative."""
        return np.sqrt(np.maximum(self.variance, 0))

    @property
    def label(self) -> str:
        return labelled(self.name, self.units)

    @property
    def fills_space(self) -> bool:
        """Whether it is a field in two or three dimensions."""
        return self.mesh is not None and len(self.mesh.axes) > 1 and not self.on_wall


def study_name(archive: Archive) -> str:
    return printable(archive.study.get("name") or PurePath(archive.path).name)


def require_archive(archive: Archive) -> None:
    if not hasattr(archive, "quantities"):
        raise StudyError(f"Give an archive from mlmcx.open or study.run, not {archive!r}.")
    if not archive.quantities:
        raise ArchiveError(f"{archive.path} holds no samples yet.")


def main_quantity(archive: Archive, quantity: str | None = None) -> str:
    """The quantity asked for, else the last run's, else the study's, else the first."""
    require_archive(archive)
    names = archive.quantities
    if quantity is not None:
        if quantity not in names:
            raise StudyError(
                f"The archive has no quantity {quantity!r}. {suggest(quantity, names)}"
            )
        return quantity
    asked = [archive._snapshot.run_info.get("quantity")]
    asked += archive.study.get("sampling", {}).get("quantity", [])
    return next((name for name in asked if name in names), names[0])


def is_scalar(archive: Archive, name: str) -> bool:
    return archive._variable(name).quantity.dim is None


def run_state(archive: Archive) -> str:
    """A run that was killed still calls itself running; the lock of a folder knows better."""
    state: str = archive._snapshot.run_info.get("state", "")
    dead = state == "running" and "://" not in archive.path and not archive._snapshot.writing
    return "interrupted" if dead else state


def level_data(archive: Archive, level: int) -> xr.Dataset:
    levels = archive.levels
    if not isinstance(level, int | np.integer) or not -len(levels) <= level < len(levels):
        raise StudyError(f"The archive has levels 0 to {len(levels) - 1}, not {level!r}.")
    return levels[level]


def describe(
    archive: Archive, name: str, mean: xr.DataArray, variance: xr.DataArray
) -> QuantityMoments:
    """Attach mesh and baseline to computed moments.

    While a run is young, they may come from a level below the archive's finest.
    """
    quantity, levels = archive._variable(name).quantity, archive.levels
    for index in reversed(range(len(levels))):
        mesh = archive.mesh(name, index)
        if mesh is None or len(mesh) == mean.size:
            break
    baseline = levels[index].get(f"{name}_baseline")
    return QuantityMoments(
        name,
        quantity.long_name,
        quantity.units,
        mesh,
        mesh is not None and len(mesh.axes) > 1 and quantity.dim == "face",
        mean.values,
        variance.values,
        None if baseline is None else baseline.values,
    )


def estimates(archive: Archive, names: Iterable[str]) -> list[QuantityMoments]:
    """The moments of several quantities, computed together."""
    (moments,) = dask.compute(
        {name: (archive.mean(name), archive.variance(name)) for name in names}
    )
    return [describe(archive, name, *pair) for name, pair in moments.items()]


def estimate(archive: Archive, quantity: str | None) -> QuantityMoments:
    return estimates(archive, [main_quantity(archive, quantity)])[0]
