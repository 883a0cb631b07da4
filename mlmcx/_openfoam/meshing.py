"""Making meshes: with blockMesh at any resolution, and by splitting every cell."""

from collections.abc import Callable, Mapping
from itertools import pairwise

import numpy as np

from mlmcx._cache import Arrays, cached
from mlmcx._errors import StudyError
from mlmcx._openfoam.controls import UTILITY_FILES
from mlmcx._openfoam.geometry import dot, unit
from mlmcx._openfoam.mesh_files import parse_faces
from mlmcx._openfoam.polymesh import FOLDER, PolyMesh, digest
from mlmcx._openfoam.settings import OpenFoamSettings
from mlmcx._openfoam.syntax import Dictionary, dumps, dumps_item, exists, header, read_bytes
from mlmcx._openfoam.workspace import ProgramFailed, Workspace, workspace
from mlmcx._types import Floats

_ZONES = ("cellZones", "faceZones", "pointZones")


def with_counts(entries: Dictionary, count: Callable[[int, int], int]) -> Dictionary:
    """A blockMeshDict whose blocks have ``count(direction, cells)`` cells in each direction.

    A block reads ``hex (vertices) zone (cells) grading (...)``, the zone being optional.
    """
    blocks = entries.get("blocks", [])
    blocks = list(blocks[-1] if isinstance(blocks, tuple) else blocks)
    lists = [at for at, item in enumerate(blocks) if isinstance(item, list)]
    for vertices, cells in pairwise(lists):
        if blocks[vertices - 1] == "hex":
            blocks[cells] = [count(axis, int(float(n))) for axis, n in enumerate(blocks[cells])]
    return entries | {"blocks": blocks}


def scaled(entries: Dictionary, doublings: int) -> Dictionary:
    """A blockMeshDict with its cell counts doubled or halved. A count of one stays one."""
    return with_counts(entries, lambda _, n: n if n == 1 else max(2, round(n * 2.0**doublings)))


def block_mesh(
    entries: Dictionary, surfaces: Mapping[str, bytes], settings: OpenFoamSettings
) -> PolyMesh:
    """The mesh of a blockMeshDict."""
    files = {"system/blockMeshDict": dumps("blockMeshDict", entries), **surfaces}
    return made_from(files, settings, "blockMesh")


def refined(mesh: PolyMesh, settings: OpenFoamSettings) -> PolyMesh:
    """Every cell split in each direction along which the flow varies. Zones are kept, sets not."""
    files = {f"{FOLDER}/{k}": data for k, data in mesh.files().items() if "sets/" not in k}
    finer = made_from(files | _directions(mesh), settings, "refineMesh", "-overwrite")
    if (broken := _broken(finer)) > 8 * _broken(mesh):
        raise StudyError(
            f"refineMesh cannot split this mesh, as happens with cells that are no hexahedra: "
            f"{broken} faces come out without area or inside out. Mesh each level yourself and "
            "list the cases as case.paths, or run a single level."
        )
    return finer


def unsplit(mesh: PolyMesh) -> Floats:
    """As rows, the directions in which a mesh is one cell thick, and refineMesh must be told so.

    By itself it leaves out one empty or wedge direction, but none between cyclic or symmetry
    patches.
    """
    geometry = mesh.geometry
    sides = geometry.areas[[patch.faces.start for patch in filter(len, mesh.patches.values())]]
    thin = [*np.eye(3)[list(geometry.flat)]]
    for direction in (*np.eye(3), *unit(sides[sides.any(axis=1)])):
        heights = mesh.points @ direction
        heights = (heights - heights.min()) / np.ptp(heights)
        new = all(abs(direction @ other) < 0.1 for other in thin)
        if new and np.minimum(heights, 1 - heights).max() < 1e-4:
            thin.append(direction)
    return np.array(thin if len(thin) > min(len(geometry.flat), 1) else []).reshape(-1, 3)


def _directions(mesh: PolyMesh) -> dict[str, bytes]:
    """The files that keep refineMesh from splitting the ``unsplit`` directions."""
    if not 0 < len(thin := unsplit(mesh)) < 3:
        return {}
    first = unit(mesh.geometry.areas[:1] if len(thin) == 1 else np.cross(*thin)[None])[0]
    axes = {"tan1": first.tolist(), "tan2": np.cross(thin[0], first).tolist()}
    entries = {
        "set": "all",
        "coordinateSystem": "global",
        "globalCoeffs": axes,
        "directions": list(axes)[: 3 - len(thin)],
        **dict.fromkeys(("useHexTopology", "geometricCut", "writeMesh"), "false"),
    }
    cells = header("all", "cellSet") + dumps_item(list(range(len(mesh))))
    return {"system/refineMeshDict": dumps("refineMeshDict", entries), f"{FOLDER}/sets/all": cells}


def _broken(mesh: PolyMesh) -> int:
    """The number of inner faces that do not lead from one cell's centre to the other's."""
    geometry, inner = mesh.geometry, len(mesh.neighbour)
    span = geometry.centres[mesh.neighbour] - geometry.centres[mesh.owner[:inner]]
    return int((dot(span, geometry.areas[:inner]) <= 0).sum())


def made_from(files: Mapping[str, bytes], settings: OpenFoamSettings, *command: str) -> PolyMesh:
    """The mesh among some files, after an optional program has run on them. It is cached."""

    def make() -> Arrays:
        with workspace(settings) as work:
            work.write({**UTILITY_FILES, **files})
            if command:
                work.run(*command)
            return _read_mesh(work).to_arrays()

    key = {"files": digest(files), "command": command, "scheme": 1}
    try:
        return PolyMesh.from_arrays(cached("openfoam-mesh", key, make))
    except ProgramFailed as error:
        raise StudyError(f"OpenFOAM cannot make or read the mesh: {error}.") from None


def _read_mesh(work: Workspace) -> PolyMesh:
    """The mesh in a workspace, which OpenFOAM first rewrites in its plainest form.

    That takes care of binary, compressed, 64-bit and hand-edited files.
    """
    from fluidfoam import OpenFoamFile

    folder = work.folder / FOLDER
    work.run("foamFormatConvert", "-constant", "-noZero")
    points, owner, neighbour = (
        OpenFoamFile(str(folder), name=name, precision=30, verbose=False).values
        for name in ("points", "owner", "neighbour")
    )
    names = ["boundary", *_ZONES, *(f"sets/{p.name}" for p in sorted(folder.glob("sets/*")))]
    names = [name.removesuffix(".gz") for name in names]
    texts = {n: read_bytes(folder / n) for n in names if exists(folder / n)}
    offsets, vertices = parse_faces(read_bytes(folder / "faces"))
    return PolyMesh(points.reshape(-1, 3), offsets, vertices, owner, neighbour, texts)
