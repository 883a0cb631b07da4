"""A mesh of wall faces: its patches, the order along each, and the points that lie on it."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from mlmcx._errors import StudyError, suggest
from mlmcx._meshes.mesh import Mesh
from mlmcx._types import Floats, Ints

Mask = NDArray[np.bool_]


def patch_names(mesh: Mesh) -> NDArray[np.str_]:
    return np.full(len(mesh), "") if mesh.patches is None else mesh.patches


def chosen_patches(mesh: Mesh, patch: str | None) -> list[str]:
    """That patch, or all of them."""
    names = list(dict.fromkeys(patch_names(mesh).tolist()))
    if patch is not None and patch not in names:
        hint = "Its wall is in one piece." if mesh.patches is None else suggest(patch, names)
        raise StudyError(f"The archive has no patch {patch!r}. {hint}")
    return names if patch is None else [patch]


def near_wall(mesh: Mesh, points: Floats) -> Mask:
    """Which points are no further from a face's centre than its neighbours are."""
    tree = KDTree(mesh.centres)
    distance, faces = tree.query(points)
    neighbour = min(2 * len(mesh.axes) - 1, len(mesh))
    return distance <= tree.query(mesh.centres[faces], k=[neighbour])[0][:, 0]


def along_wall(mesh: Mesh, axis: str, at: Floats, patch: str | None) -> tuple[Floats, Mask]:
    """The points of a wall in a plane with one given coordinate, and which the wall reaches."""
    runs, k = wall_runs(mesh), mesh.axes.index(axis)
    fitting = [name for name, (along, _) in runs.items() if along == k and patch in (None, name)]
    if len(fitting) != 1:
        raise StudyError(
            f"The reference gives {axis} alone. Name the wall that runs along {axis} with patch=, "
            f"from {', '.join(runs)}, or give both of {' and '.join(mesh.axes)}."
        )
    centres = mesh.centres[runs[fitting[0]][1]]
    if np.abs(np.diff(centres[:, k])).sum() > 1.001 * np.ptp(centres[:, k]):
        raise StudyError(
            f"The wall passes some values of {axis} twice, so the reference must give both of "
            f"{' and '.join(mesh.axes)}."
        )
    centres = centres[np.argsort(centres[:, k])]
    points = np.column_stack([np.interp(at, centres[:, k], line) for line in centres.T])
    points[:, k] = at
    return points, near_wall(mesh, points)


def wall_runs(mesh: Mesh) -> dict[str, tuple[int, Ints]]:
    """For each patch of a wall in a plane, its longest axis and its faces in order along it.

    The order is the shortest path of three: as stored, round the patch, or by nearest neighbours.
    """
    patches, runs = patch_names(mesh), {}
    for name in dict.fromkeys(patches.tolist()):
        faces = np.flatnonzero(patches == name)
        points = mesh.centres[faces]
        extent = np.ptp(points, axis=0)
        axis = int(np.argmax(extent))
        scaled = (points - points.mean(axis=0)) / np.where(extent > 0, extent, 1)
        around = np.arctan2(scaled[:, axis - 1], -scaled[:, axis])
        orders = np.arange(len(faces)), np.argsort(around), _walk(points, axis)
        lengths = [np.linalg.norm(np.diff(points[order], axis=0), axis=1).sum() for order in orders]
        runs[name] = axis, faces[orders[int(np.argmin(lengths))]]
    return runs


def _walk(points: Floats, axis: int) -> Ints:
    """From the lowest point along an axis, always to the nearest one left."""
    order, left = [np.argmin(points[:, axis])], points.copy()
    for _ in points[1:]:
        left[order[-1]] = np.inf
        order.append(np.argmin(np.linalg.norm(left - points[order[-1]], axis=1)))
    return np.array(order)
