"""What a plot's ``at`` chooses of a mesh: a line, a plane or a window."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from mlmcx._errors import StudyError, suggest
from mlmcx._meshes.location import bounds, is_outlined
from mlmcx._meshes.mesh import Mesh, tensor_points
from mlmcx._types import Floats

Where = Mapping[str, Any]
Ranges = Mapping[str, tuple[float, float]]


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


def _focus(mesh: Mesh) -> Floats:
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
    ranges = dict(zip(mesh.axes, map(tuple, _focus(mesh).tolist()), strict=True))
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


def line(mesh: Mesh, at: Mapping[str, float]) -> tuple[str, Floats]:
    """The one axis that ``at`` leaves free, and points along it, closer where the cells are."""
    ((k, axis),) = ((k, axis) for k, axis in enumerate(mesh.axes) if axis not in at)
    low, high = _focus(mesh)[k]
    crowded = np.quantile(mesh.centres[:, k], np.linspace(0, 1, 200)).clip(low, high)
    along = np.union1d(np.linspace(low, high, 400), crowded)
    return axis, tensor_points([np.atleast_1d(at.get(name, along)) for name in mesh.axes])
