"""A mesh as variables of an xarray Dataset. These names are part of the archive format."""

import numpy as np
import xarray as xr

from mlmcx._meshes.mesh import AXES, Mesh


def mesh_name(dim: str, name: str) -> str:
    """The variable that holds ``name`` for a dimension: ``x`` for cells, else ``face_x``."""
    return name if dim == "cell" else f"{dim}_{name}"


def mesh_to_dataset(mesh: Mesh, dim: str) -> xr.Dataset:
    """Coordinates x, y, z and volume along ``dim``. An axis that the mesh lacks is zero."""
    given = dict(zip(mesh.axes, mesh.centres.T, strict=True))
    length = {"units": mesh.units}
    coords: dict[str, tuple] = {
        mesh_name(dim, axis): (
            dim,
            given.get(axis, np.zeros(len(mesh))),
            {"long_name": axis, **length},
        )
        for axis in AXES
    }
    structure = {
        "long_name": f"size of each {dim}",
        "units": _size_units(mesh, dim),
        "mesh_axes": list(mesh.axes),
        "mesh_shape": list(mesh.shape or ()),
        "mesh_period": [float(mesh.period.get(axis, 0)) for axis in mesh.axes],
    }
    coords[mesh_name(dim, "volume")] = (dim, mesh.volume, structure)
    if mesh.patches is not None:
        names, codes = np.unique(mesh.patches, return_inverse=True)
        labels = {"long_name": "index into patch_names", "units": "1"}
        coords[f"{dim}_patch"] = (dim, codes, {**labels, "patch_names": names.tolist()})
    dataset = xr.Dataset(coords=coords)
    if mesh.vertices is not None:
        dataset[f"{dim}_vertices"] = (
            (f"{dim}_vertex", f"{dim}_axis"),
            mesh.vertices,
            {"long_name": "vertices of the mesh", **length},
        )
        dataset[f"{dim}_corners"] = (
            (dim, f"{dim}_corner"),
            mesh.corners,
            {"long_name": f"vertices round each {dim}, padded with -1", "units": "1"},
        )
    return dataset


def _size_units(mesh: Mesh, dim: str) -> str:
    power = len(mesh.axes) - (dim == "face")
    return mesh.units if mesh.units == "1" or power <= 1 else f"{mesh.units}^{power}"


def mesh_dims(dataset: xr.Dataset) -> list[str]:
    """The dimensions that have a mesh."""
    return [str(v.dims[0]) for v in dataset.variables.values() if "mesh_axes" in v.attrs]


def mesh_from_dataset(dataset: xr.Dataset, dim: str) -> Mesh:
    """The mesh that ``mesh_to_dataset`` stored."""
    volume = dataset[mesh_name(dim, "volume")]
    axes = _items(volume, "mesh_axes")
    centres = [dataset[mesh_name(dim, axis)] for axis in axes]
    periods = zip(axes, _items(volume, "mesh_period"), strict=True)
    patch = dataset.get(f"{dim}_patch")
    return Mesh(
        np.column_stack([coordinate.values for coordinate in centres]),
        volume.values,
        axes=axes,
        units=centres[0].attrs["units"],
        shape=_items(volume, "mesh_shape") or None,
        period={axis: length for axis, length in periods if length},
        patches=None if patch is None else np.array(_items(patch, "patch_names"))[patch.values],
        vertices=dataset.get(f"{dim}_vertices"),
        corners=dataset.get(f"{dim}_corners"),
    )


def _items(variable: xr.DataArray, attribute: str) -> list:
    """A list attribute; NetCDF returns a list of one as its item."""
    return np.atleast_1d(variable.attrs[attribute]).tolist()
