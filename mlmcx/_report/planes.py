"""A field in colour on its mesh."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize

from mlmcx._errors import StudyError
from mlmcx._meshes import location, walls
from mlmcx._meshes.mesh import Mesh, quad_corners
from mlmcx._report import geometry
from mlmcx._report.canvas import GREY, INK, POORLY_KNOWN, SKY, Panel, Panels, label_axes
from mlmcx._report.formatting import labelled
from mlmcx._types import Floats

BAR_ROOM = 0.85
_PIXELS, _DOTS = 240, 45
_STIPPLE: dict[str, Any] = {
    "ls": "",
    "marker": ".",
    "ms": 3,
    "mew": 0,
    "c": SKY,
    "label": f"cells with {POORLY_KNOWN}",
}
_MOST_STRETCH = 6.0


class Plane:
    """A 2-D mesh, or the plane ``at`` of a 3-D one, ready to carry any number of fields."""

    def __init__(self, mesh: Mesh, at: geometry.Where | None = None) -> None:
        self.mesh = mesh
        self.ranges = geometry.section(mesh, at)
        self.axes = geometry.spanned(self.ranges)
        if len(self.axes) != 2:
            raise StudyError(f"The mesh has no area to show: its extent is {self.ranges}.")
        self.box = np.array([self.ranges[axis] for axis in self.axes])
        self.ratio = float(np.divide(*np.ptp(self.box, axis=1)))
        if location.is_outlined(mesh):
            self._edges = location.boundary(mesh)
        else:
            self._lines, points = geometry.raster(self.ranges, _PIXELS)
            # A plane between two layers of cells shows one of them, not whichever round-off picks.
            points += 1e-4 * np.ptp(mesh.centres, axis=0) * ~np.isin(mesh.axes, self.axes)
            self._cells, self._inside = location.nearest_cells(mesh, points)

    def block(self, groups: Sequence[Sequence[Panel]]) -> Panels:
        """Groups of panels: each in a column if the domain is squarish, else in a row.

        Proportions are true, unless the domain is too slender to see.
        """
        ratio = float(np.clip(self.ratio, 1 / _MOST_STRETCH, _MOST_STRETCH))
        rows = list(zip(*groups, strict=True)) if ratio < 1.5 and len(groups) > 1 else groups
        width = min(2.5 * max(ratio, ratio**0.5), 4.9 if len(rows[0]) < 3 else 3.3)
        panels = [panel for row in rows for panel in row]
        return Panels((width, width / ratio), panels, len(rows[0]), right=BAR_ROOM)

    def draw(self, ax: Axes, values: Floats, title: str, units: str, **colours: Any) -> None:
        """Colour each cell by its value. ``colours`` may set ``cmap`` and ``norm``."""
        mesh = self.mesh
        style: dict[str, Any] = {**colour_scale(values), **colours, "rasterized": True}
        artist: ScalarMappable
        if not location.is_outlined(mesh):
            pixels = np.where(self._inside, values[self._cells], np.nan).reshape(_PIXELS, -1)
            artist = ax.pcolormesh(*self._lines, pixels.T, shading="nearest", **style)
        else:
            artist = _cells(ax, mesh, values, style)
            ax.add_collection(LineCollection(list(self._edges), colors=INK, linewidths=0.6))
        x, y = (labelled(axis, mesh.units) for axis in self.axes)
        where = "".join(
            f" at {a} = {low:.4g}" for a, (low, high) in self.ranges.items() if low == high
        )
        label_axes(ax, x, y, labelled(title, units) + where, grid=False)
        ax.set(xlim=self.box[0], ylim=self.box[1])
        ax.locator_params(nbins=5)
        _colour_bar(ax, artist)

    def stipple(self, ax: Axes, marked: walls.Mask) -> None:
        """Evenly spaced dots over the cells whose standard deviation is poorly known."""
        if marked.any():
            points = geometry.raster(self.ranges, _DOTS)[1]
            nearest = location.nearest_cells(self.mesh, points)[0]
            points = points[marked[nearest] & location.contains(self.mesh, points)]
            if len(points):
                ax.plot(*(points[:, self.mesh.axes.index(axis)] for axis in self.axes), **_STIPPLE)


def draw_surface(
    ax: Axes,
    mesh: Mesh,
    patch: str,
    values: Floats,
    title: str,
    units: str,
    marked: walls.Mask | None = None,
    **colours: Any,
) -> None:
    """A wall patch in 3-D, seen along its thinnest axis with a square for each face."""
    faces = np.flatnonzero(walls.patch_names(mesh) == patch)
    thinnest = int(np.argmin(np.ptp(mesh.centres[faces], axis=0)))
    faces = faces[np.argsort(mesh.centres[faces, thinnest])]
    style: dict[str, Any] = {**colours, "marker": "s", "lw": 0}
    x, y = np.delete(mesh.centres[faces], thinnest, axis=1).T
    marks = ax.scatter(x, y, c=values[faces], s=np.clip(2.5e4 / len(faces), 2, 150), **style)
    if marked is not None and marked[faces].any():
        ax.plot(x[marked[faces]], y[marked[faces]], **_STIPPLE)
    x, y = (labelled(axis, mesh.units) for axis in np.delete(mesh.axes, thinnest))
    label_axes(ax, x, y, labelled(title, units) + (f" on {patch}" if patch else ""), grid=False)
    _colour_bar(ax, marks)


def _cells(ax: Axes, mesh: Mesh, values: Floats, style: dict[str, Any]) -> ScalarMappable:
    assert mesh.vertices is not None and mesh.corners is not None
    shape = mesh.shape or ()
    if len(shape) == 2 and np.array_equal(mesh.corners, quad_corners(*shape)):
        x, y = mesh.vertices.T.reshape(2, shape[0] + 1, -1)
        return ax.pcolormesh(x, y, values.reshape(shape), **style)
    polygons = mesh.vertices[location.outlines(mesh)]
    cells = PolyCollection(polygons, array=values, linewidths=0, antialiased=False, **style)  # type: ignore[arg-type]
    ax.add_collection(cells)
    return cells


def colour_scale(values: Floats) -> dict[str, Any]:
    """Blue to red about zero for values of both signs, else viridis."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    reach = max(-low, high)
    if min(-low, high) > 0.1 * reach:
        return {"cmap": "RdBu_r", "norm": Normalize(-reach, reach)}
    return {"cmap": "viridis", "norm": Normalize(low, high)}


def magnitude_scale(values: Floats) -> dict[str, Any]:
    """For magnitudes such as a standard deviation: from zero up."""
    return {"cmap": "magma", "norm": Normalize(0, np.nanmax(values, initial=0) or 1)}


def _colour_bar(ax: Axes, artist: ScalarMappable) -> None:
    inch = ax.figure.dpi / ax.bbox.width
    bar = ax.figure.colorbar(artist, cax=ax.inset_axes((1 + 0.08 * inch, 0, 0.12 * inch, 1)))
    bar.locator = ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
    bar.formatter = ticker.FuncFormatter(lambda value, _: f"{value + 0:.6g}".replace("-", "\u2212"))
    bar.ax.spines[:].set_visible(False)
    bar.ax.tick_params(labelsize=8, color=GREY, labelcolor=INK)
