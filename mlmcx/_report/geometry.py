"""Where a mesh is: its inside, lines and planes through it, and the run of its walls."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from mlmcx._errors import StudyError, suggest
from mlmcx._meshes.mesh import Mesh, tensor_points
from mlmcx._meshes.transfer import interpolation
from mlmcx._types import Floats, Ints

Mask = NDArray[np.bool_]
Where = Mapping[str, Any]
Ranges = Mapping[str, tuple[float, float]]


def bounds(mesh: Mesh) -> Floats:
    """The lowest and highest coordinate along each axis, shape (d, 2)."""
    points = mesh.centres if mesh.vertices is None else mesh.vertices
    return np.column_stack([points.min(axis=0), points.max(axis=0)])


def is_outlined(mesh: Mesh) -> bool:
    """Whether the mesh is planar and knows the outline of each cell."""
    return len(mesh.axes) == 2 and mesh.corners is not None and mesh.corners.shape[1] > 2


def outlines(mesh: Mesh) -> Ints:
    """Each cell's corners, padded by repeating its first."""
    assert mesh.corners is not None
    return np.where(mesh.corners < 0, mesh.corners[:, :1], mesh.corners)


def boundary(mesh: Mesh) -> Floats:
    """The edges that belong to one cell only, shape (edge, 2 ends, 2)."""
    assert mesh.vertices is not None
    start = outlines(mesh)
    end, count = np.roll(start, -1, axis=1), len(mesh.vertices)
    keys = (np.minimum(start, end) * count + np.maximum(start, end))[start != end]
    keys, cells = np.unique(keys, return_counts=True)
    return mesh.vertices[np.column_stack(np.divmod(keys[cells == 1], count))]


def contains(mesh: Mesh, points: Floats) -> Mask:
    """Which points lie in the mesh: exactly if it has outlines, else to about a cell."""
    if not is_outlined(mesh):
        return nearest_cells(mesh, points)[1]
    box = bounds(mesh)
    points = points + 1e-9 * (box.mean(axis=1) - points)  # the outer boundary counts as inside
    x, y = points.T
    inside = np.zeros(len(points), bool)
    for (x0, y0), (x1, y1) in boundary(mesh):
        if x0 != x1:  # a ray along +y from inside crosses the boundary an odd number of times
            inside ^= ((x0 <= x) != (x1 <= x)) & (y < y0 + (x - x0) * (y1 - y0) / (x1 - x0))
    return inside


def nearest_cells(mesh: Mesh, points: Floats) -> tuple[Ints, Mask]:
    """The nearest cell to each point, and whether the point can be in it.

    It can if it is within the cell's mean width of the centre. A thin cell reaches further, but is
    symmetric: the mirror image of a point beyond it lies in another cell. Where the cells jump in
    size, the nearest centre may be a small cell's and the point in the large one beside it.
    """
    tree = KDTree(mesh.centres)
    distances, near = tree.query(points, range(1, min(len(mesh), 2 ** (len(mesh.axes) + 1)) + 1))
    cells, centres = near[:, 0], mesh.centres[near[:, 0]]
    mirrored = tree.query(centres - 0.7 * (points - centres))[1]
    share = mesh.volume[near] / mesh.volume.sum()  # volumes may be mere weights
    width = (share * np.ptp(mesh.centres, axis=0).prod()) ** (1 / len(mesh.axes))
    reached = (distances[:, 0] <= 1.2 * width[:, 0]) | (distances <= 1.1 * width).any(axis=1)
    return cells, reached | (mirrored == cells)


def resample(mesh: Mesh, points: Floats, fields: Sequence[Floats]) -> Floats:
    """Each field at the points, in a row; NaN outside the mesh."""
    inside = contains(mesh, points)
    values = np.full((len(fields), len(points)), np.nan)
    if inside.any():
        values[:, inside] = (interpolation(mesh, points[inside]) @ np.transpose(fields)).T
    return values


def coordinates(at: object) -> dict[str, Any]:
    """``at``, checked to give numbers by name."""
    if isinstance(at, Mapping):
        with suppress(ValueError):  # a ragged list
            if all(np.asarray(value).dtype.kind in "iuf" for value in at.values()):
                return dict(at)
    raise StudyError(f'`at` must give coordinates by name, as {{"x": 0.5}}, not {at!r}.')


def fixed_axes(mesh: Mesh, at: Mapping[str, float], free: int) -> dict[str, float]:
    """``at``, checked to lie within the mesh's extent and to leave ``free`` axes."""
    at, wanted = coordinates(at), len(mesh.axes) - free
    for axis in at.keys() - mesh.axes:
        raise StudyError(f"The mesh has no axis {axis!r}. {suggest(str(axis), mesh.axes)}")
    if len(at) != wanted or any(map(np.ndim, at.values())):
        raise StudyError(
            f"The mesh spans {', '.join(mesh.axes)}, so `at` must fix {wanted} of them, not {at}."
        )
    for axis, (low, high) in zip(mesh.axes, bounds(mesh), strict=True):
        margin = 0 if is_outlined(mesh) else (high - low) / len(mesh) ** (1 / len(mesh.axes))
        if axis in at and not low - margin <= at[axis] <= high + margin:
            raise StudyError(
                f"{axis} = {at[axis]:g} is outside the mesh, which spans {low:.4g} to {high:.4g}."
            )
    return {axis: float(value) for axis, value in at.items()}


def focus(mesh: Mesh) -> Floats:
    """The bounds, or the surroundings of the finest cells if those are a speck, like an airfoil."""
    box = bounds(mesh)
    finest = mesh.centres[mesh.volume <= np.quantile(mesh.volume, 0.25)]
    low, high = np.quantile(finest, [0.02, 0.98], axis=0)
    speck = (high - low < 0.3 * np.ptp(box, axis=1)).all() and (high > low).any()
    if len(box) < 2 or not speck or mesh.volume.max() < 1000 * mesh.volume.min():
        return box
    reach = 0.8 * np.maximum(high - low, (high - low).max() / 2)
    window = (low + high)[:, None] / 2 + reach[:, None] * [-1, 1]
    return np.clip(window, box[:, :1], box[:, 1:])


def section(mesh: Mesh, at: Where | None) -> dict[str, tuple[float, float]]:
    """The range to show along each axis; a 3-D mesh is cut where a range has no width.

    ``at`` has a number for the cut, by default the middle of the thinnest axis, and pairs for
    the window.
    """
    at = {} if at is None else coordinates(at)
    ranges = dict(zip(mesh.axes, map(tuple, focus(mesh).tolist()), strict=True))
    for axis in [axis for axis in at if np.ndim(at[axis]) and axis in ranges]:
        pair = np.array(at.pop(axis), float)
        if pair.shape != (2,) or not pair[0] < pair[1]:
            raise StudyError(f"A window along {axis} must be (low, high), not {pair.tolist()}.")
        low, high = bounds(mesh)[mesh.axes.index(axis)]
        if pair[1] < low or high < pair[0]:
            raise StudyError(
                f"The window along {axis} is outside the mesh, which spans {low:.4g} to {high:.4g}."
            )
        ranges[axis] = tuple(pair.tolist())
    if not at and len(ranges) == 3:
        thinnest = min(reversed(ranges), key=lambda axis: np.ptp(ranges[axis]))
        middle = float(np.mean(ranges[thinnest]))
        at = {thinnest: middle if abs(middle) > 1e-6 * np.ptp(ranges[thinnest]) else 0.0}
    cut = fixed_axes(mesh, at, min(2, len(ranges)))
    return ranges | {axis: (value, value) for axis, value in cut.items()}


def spanned(ranges: Ranges) -> list[str]:
    """The axes whose range has a width."""
    return [axis for axis, (low, high) in ranges.items() if low < high]


def raster(ranges: Ranges, count: int) -> tuple[list[Floats], Floats]:
    """Evenly spaced lines along the spanned axes, and their points in C order."""
    lines = {
        a: np.linspace(low, high, count if low < high else 1) for a, (low, high) in ranges.items()
    }
    return [lines[axis] for axis in spanned(ranges)], tensor_points(list(lines.values()))


def patch_names(mesh: Mesh) -> NDArray[np.str_]:
    return np.full(len(mesh), "") if mesh.patches is None else mesh.patches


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


def chosen_patches(mesh: Mesh, patch: str | None) -> list[str]:
    """That patch, or all of them."""
    names = list(dict.fromkeys(patch_names(mesh).tolist()))
    if patch is not None and patch not in names:
        hint = "Its wall is in one piece." if mesh.patches is None else suggest(patch, names)
        raise StudyError(f"The archive has no patch {patch!r}. {hint}")
    return names if patch is None else [patch]


def line(mesh: Mesh, at: Mapping[str, float]) -> tuple[str, Floats]:
    """The one axis that ``at`` leaves free, and points along it, closer where the cells are."""
    ((k, axis),) = ((k, axis) for k, axis in enumerate(mesh.axes) if axis not in at)
    low, high = focus(mesh)[k]
    crowded = np.quantile(mesh.centres[:, k], np.linspace(0, 1, 200)).clip(low, high)
    along = np.union1d(np.linspace(low, high, 400), crowded)
    return axis, tensor_points([np.atleast_1d(at.get(name, along)) for name in mesh.axes])
