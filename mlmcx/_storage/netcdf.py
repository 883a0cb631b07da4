"""An archive as one NetCDF-4 file, with a group for each level."""

import json
from collections.abc import Hashable, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import dask
import xarray as xr

from mlmcx._errors import ArchiveError
from mlmcx._files import replacing
from mlmcx._storage.names import level_name
from mlmcx._storage.reader import Location, Snapshot


def to_netcdf(snapshot: Snapshot, path: Location) -> Path:
    """Copy a chunk at a time. The file appears, or replaces an older one, only when complete."""
    if not (find_spec("h5netcdf") and find_spec("h5py")):
        raise ArchiveError("Writing NetCDF needs two more packages: pip install h5netcdf h5py")
    target = Path(path).expanduser()
    if target.is_dir() or not target.parent.is_dir():
        raise ArchiveError(f"Cannot write {target}: name a file in a folder that exists.")
    groups = {"/": xr.Dataset(attrs=_attributes(snapshot.attrs))}
    for level, dataset in enumerate(snapshot.levels):
        groups[level_name(level)] = copy = dataset.drop_encoding()
        copy.attrs = _attributes(dataset.attrs)
        for variable in copy.variables.values():
            variable.attrs = _attributes(variable.attrs)
    try:
        with replacing(target) as partial, dask.config.set(scheduler="synchronous"):
            xr.DataTree.from_dict(groups).to_netcdf(partial, engine="h5netcdf")
    except OSError as error:
        raise ArchiveError(f"Cannot write {target}: {error.strerror or error}.") from error
    return target


def _attributes(attrs: Mapping[Any, Any]) -> dict[Hashable, Any]:
    """NetCDF holds numbers, text and flat lists of either. Anything else becomes JSON text."""

    def fits(value: object) -> bool:
        items = value if isinstance(value, list) else [value]
        return all(type(item) in (int, float) for item in items) or all(
            isinstance(item, str) and "\0" not in item for item in items
        )

    return {key: value if fits(value) else json.dumps(value) for key, value in attrs.items()}
