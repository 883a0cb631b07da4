"""The computed mean and standard deviation of a quantity, as the plots draw them."""

from collections.abc import Iterable
from dataclasses import dataclass

import dask
import numpy as np
import xarray as xr

from mlmcx._estimators.queries import ArchiveQueries
from mlmcx._meshes.mesh import Mesh
from mlmcx._report.formatting import labelled
from mlmcx._types import Floats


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


def describe(
    archive: ArchiveQueries, name: str, mean: xr.DataArray, variance: xr.DataArray
) -> QuantityMoments:
    """Attach mesh and baseline to computed moments.

    While a run is young, they may come from a level below the archive's finest.
    """
    quantity, levels = archive.quantity(name), archive.levels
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


def estimates(archive: ArchiveQueries, names: Iterable[str]) -> list[QuantityMoments]:
    """The moments of several quantities, computed together."""
    (moments,) = dask.compute(
        {
            name: [archive.estimate(s, name).labelled() for s in ("mean", "variance")]
            for name in names
        }
    )
    return [describe(archive, name, *pair) for name, pair in moments.items()]


def estimate(archive: ArchiveQueries, quantity: str | None) -> QuantityMoments:
    return estimates(archive, [archive.main_quantity(quantity)])[0]
