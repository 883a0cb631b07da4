"""The values in a field file: reading them, making them, and carrying them to another mesh."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from mlmcx._errors import StudyError
from mlmcx._meshes.transfer import prolongation
from mlmcx._openfoam.controls import matches
from mlmcx._openfoam.geometry import CONSTRAINTS, dot, unit
from mlmcx._openfoam.polymesh import PolyMesh
from mlmcx._openfoam.syntax import Dictionary
from mlmcx._openfoam.views import face_mesh
from mlmcx._types import Floats

_KINDS = {(): "Scalar", (3,): "Vector", (6,): "SymmTensor", (9,): "Tensor"}


def read_cells(folder: Path, name: str, size: int) -> Floats:
    """The cell values of a field that OpenFOAM has just written."""
    from fluidfoam import OpenFoamFile

    with np.errstate(all="ignore"):  # fluidfoam's rounding overflows on a diverged field
        file = OpenFoamFile(str(folder), name=name, precision=30, verbose=False)
    shape = {"scalar": (), "vector": (3,), "tensor": (3, 3)}[file.type_data]
    values = file.values.reshape(-1, *shape)
    return np.broadcast_to(values, (size, *shape)) if file.uniform else values


def values_of(entry: Any, size: int) -> Floats:
    """The values of a ``uniform`` or ``nonuniform`` entry."""
    values = np.array(entry[-1], dtype=float)
    return np.broadcast_to(values, (size, *values.shape)) if entry[0] == "uniform" else values


def condition(field: Dictionary, mesh: PolyMesh, name: str) -> Dictionary:
    """A field's entry for a patch: by its name, else its last group, else the last pattern."""
    patch = mesh.patches[name]
    given = {k: v for k, v in field["boundaryField"].items() if isinstance(v, dict)}
    groups = {*patch.groups, "wall" if patch.kind in ("wall", "mappedWall") else None}
    if name not in given and patch.kind in CONSTRAINTS:
        groups.add(patch.kind)
    keys = [key for key in given if key == name] or [key for key in given if key in groups]
    if not keys and patch.kind != "empty":
        keys = [key for key in given if matches(key, name)]
    if keys:
        return given[keys[-1]]
    return {"type": patch.kind} if patch.kind in CONSTRAINTS else {}


def on_patch(field: Dictionary, cells: Floats, mesh: PolyMesh, name: str) -> Floats:
    """A solved field's values on a patch. Where it stores none, they follow the next cells'."""
    patch, entries = mesh.patches[name], condition(field, mesh, name)
    if "value" in entries:
        return values_of(entries["value"], len(patch))
    beside = cells[mesh.owner[patch.faces]]
    if entries.get("type") == "slip" and beside.ndim == 2 and not patch.is_wall:
        normals = unit(mesh.geometry.areas[patch.faces])
        return beside - dot(beside, normals)[:, None] * normals
    return np.zeros_like(beside) if entries.get("type") == "noSlip" else beside


def make_field(
    mesh: PolyMesh,
    dimensions: str,
    cells: Floats,
    patches: Mapping[str, Floats] | None = None,
) -> Dictionary:
    """A field with fixed values on ``patches``, and no gradient on the others."""
    boundary: Dictionary = {}
    for name, patch in mesh.patches.items():
        boundary[name] = {"type": patch.kind if patch.kind in CONSTRAINTS else "zeroGradient"}
        if patches and name in patches:
            boundary[name] = {"type": "fixedValue", "value": ("nonuniform", patches[name])}
    return {
        "FoamFile": {"class": f"vol{_KINDS[cells.shape[1:]]}Field"},
        "dimensions": dimensions,
        "internalField": ("nonuniform", cells)
        if len(cells) > 1
        else ("uniform", cells[0].tolist()),
        "boundaryField": boundary,
    }


def is_list(entry: Any) -> bool:
    """Whether an entry has a value for each cell or face."""
    return isinstance(entry, tuple) and entry[:1] == ("nonuniform",)


def carry(entry: Any, transfer: Callable[[], csr_array]) -> Any:
    """An entry on another mesh. It keeps its range, and a positive field goes by its logarithm."""
    if not is_list(entry) or not (values := values_of(entry, 0)).size:
        return entry
    matrix = transfer()
    if len(values) != matrix.shape[1]:
        raise StudyError(f"it has {len(values)} values where the mesh has {matrix.shape[1]}")
    if values.ndim == 1 and values.min() > 0:
        carried = np.exp(np.minimum(matrix @ np.log(values), np.log(values.max())))
    else:
        carried = matrix @ values
    return "nonuniform", np.clip(carried, values.min(axis=0), values.max(axis=0))


def carry_boundary(field: Dictionary, source: PolyMesh, target: PolyMesh) -> Dictionary:
    """A field's boundary conditions on another mesh, with every list of face values carried."""
    boundary = {}
    for key, entries in field["boundaryField"].items():
        name = next((k for k in source.patches if condition(field, source, k) is entries), None)

        def transfer(name: str = str(name)) -> csr_array:
            return prolongation(face_mesh(source, [name]), face_mesh(target, [name]))

        if name and isinstance(entries, dict):
            entries = {word: carry(entry, transfer) for word, entry in entries.items()}
        boundary[key] = entries
    return boundary
