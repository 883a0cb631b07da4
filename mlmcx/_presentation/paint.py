"""A field in colour on its mesh."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize

from mlmcx._meshes.mesh import Mesh, quad_corners
from mlmcx._presentation import geometry
from mlmcx._presentation.canvas import GREY, INK, Block, Panel, dress, literal
from mlmcx._presentation.words import labelled
from mlmcx._types import Floats

_PIXELS = 240
_MOST_STRETCH = 6.0


class Sheet:
    """A 2-D mesh, or the plane ``at`` of a 3-D one, ready to carry any number of fields."""

    def __init__(self, mesh: Mesh, at: Mapping[str, float] | None = None) -> None:
        self.mesh = mesh
        self.at = geometry.section(mesh, at)
        self.axes = geometry.free_axes(mesh, self.at)
        self.box = geometry.bounds(mesh)[[mesh.axes.index(axis) for axis in self.axes]]
        width, height = np.diff(self.box)[:, 0]
        self.ratio = float(width / height) if width and height else 1.0
        if geometry.is_outlined(mesh):
            self._edges = geometry.boundary(mesh)
        else:
            self._lines, points = geometry.raster(mesh, self.at, _PIXELS)
            self._cells, self._inside = geometry.nearest_cells(mesh, points)

    @property
    def size(self) -> tuple[float, float]:
        """Inches for one panel with its labels and colour bar."""
        ratio = float(np.clip(self.ratio, 1 / 2, _MOST_STRETCH))
        width = min(2.5 * ratio, 5.0)
        return width + 1.4, width / ratio + 0.85

    @property
    def where(self) -> str:
        return "".join(f" at {axis} = {value:.4g}" for axis, value in self.at.items())

    def pairs(self, pairs: Sequence[tuple[Panel, Panel]]) -> Block:
        """Pairs of panels: in columns if the domain is squarish, else in rows."""
        if self.ratio < 1.5 and len(pairs) > 1:
            return Block(self.size, [pair[k] for k in (0, 1) for pair in pairs], len(pairs))
        return Block(self.size, [panel for pair in pairs for panel in pair], 2)

    def paint(
        self, ax: Axes, values: Floats, title: str, units: str, **colours: Any
    ) -> ScalarMappable:
        """Colour each cell by its value. ``colours`` may set ``cmap`` and ``norm``."""
        mesh, style = self.mesh, colour_scale(values) | colours | {"rasterized": True}
        artist: ScalarMappable
        if not geometry.is_outlined(mesh):
            pixels = np.where(self._inside, values[self._cells], np.nan).reshape(_PIXELS, -1)
            artist = ax.pcolormesh(*self._lines, pixels.T, shading="nearest", **style)
        else:
            artist = _cells(ax, mesh, values, style)
            ax.add_collection(LineCollection(list(self._edges), colors=INK, linewidths=0.6))
        self.frame(ax, title)
        colour_bar(ax, artist, units, self.ratio)
        return artist

    def frame(self, ax: Axes, title: str) -> None:
        """True proportions, unless the domain is too slender to see."""
        x, y = (labelled(axis, self.mesh.units) for axis in self.axes)
        dress(ax, x, y, title + self.where, grid=False)
        if np.diff(self.box).all():
            ax.set(xlim=self.box[0], ylim=self.box[1])
        ax.set_box_aspect(1 / np.clip(self.ratio, 1 / _MOST_STRETCH, _MOST_STRETCH))
        ax.locator_params(nbins=5)


def paint_surface(
    ax: Axes, mesh: Mesh, patch: str, values: Floats, title: str, units: str, **colours: Any
) -> None:
    """A wall patch in 3-D, seen along its thinnest axis with a mark for each face."""
    faces = np.flatnonzero(geometry.patch_names(mesh) == patch)
    thinnest = int(np.argmin(np.ptp(mesh.centres[faces], axis=0)))
    faces = faces[np.argsort(mesh.centres[faces, thinnest])]
    style = colour_scale(values[faces]) | colours | {"marker": "s", "linewidths": 0}
    x, y = np.delete(mesh.centres[faces], thinnest, axis=1).T
    marks = ax.scatter(x, y, c=values[faces], s=np.clip(2.5e4 / len(faces), 2, 150), **style)
    x, y = (labelled(axis, mesh.units) for axis in np.delete(mesh.axes, thinnest))
    dress(ax, x, y, f"{title} on {patch}" if patch else title, grid=False)
    colour_bar(ax, marks, units, 1.5)


def _cells(ax: Axes, mesh: Mesh, values: Floats, style: dict[str, Any]) -> ScalarMappable:
    assert mesh.vertices is not None and mesh.corners is not None
    shape = mesh.shape or ()
    if len(shape) == 2 and np.array_equal(mesh.corners, quad_corners(*shape)):
        x, y = mesh.vertices.T.reshape(2, shape[0] + 1, -1)
        return ax.pcolormesh(x, y, values.reshape(shape), **style)
    polygons = mesh.vertices[geometry.outlines(mesh)]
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


def spread_scale(values: Floats) -> dict[str, Any]:
    """For magnitudes such as a standard deviation: from zero up."""
    return {"cmap": "magma", "norm": Normalize(0, np.nanmax(values, initial=0) or 1)}


def colour_bar(ax: Axes, artist: ScalarMappable, units: str, ratio: float = 1.0) -> None:
    unit = 1 / float(np.clip(ratio, 1 / 2, 2))
    bar = ax.figure.colorbar(artist, cax=ax.inset_axes((1 + 0.04 * unit, 0, 0.05 * unit, 1)))
    bar.locator = ticker.MaxNLocator(5)
    bar.formatter = ticker.FuncFormatter(lambda value, _: f"{value + 0:.6g}".replace("-", "\u2212"))
    bar.ax.spines[:].set_visible(False)
    bar.ax.tick_params(labelsize=8, color=GREY, labelcolor=INK)
    bar.set_label(literal(labelled("", units)), fontsize=9, color=INK)
