"""Curves with their bands: profiles, wall quantities, and y+."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product

import numpy as np
from matplotlib.axes import Axes

from mlmcx._errors import StudyError
from mlmcx._estimators.queries import ArchiveLike, queries
from mlmcx._meshes import location, walls
from mlmcx._meshes.dataset import mesh_from_dataset
from mlmcx._meshes.mesh import Mesh
from mlmcx._report import canvas, geometry
from mlmcx._report.canvas import Figure, Panels, compose, label_axes
from mlmcx._report.envelope import Envelope, envelope_beside
from mlmcx._report.estimates import QuantityMoments, estimate
from mlmcx._report.formatting import labelled
from mlmcx._report.planes import BAR_ROOM, colour_scale, draw_surface, magnitude_scale
from mlmcx._report.reference import Comparison, Reference, compare
from mlmcx._storage.bounds import BoundsLike

LINE_SIZE = 5.0, 2.3
_MOST_STATIONS = 12


def profiles(
    archive: ArchiveLike,
    quantity: str | None = None,
    *,
    at: Mapping[str, float | Sequence[float]] | None = None,
    reference: Reference | None = None,
    bounds: BoundsLike | None = None,
) -> Figure:
    """Profiles of a field with bands of one and two standard deviations, and the baseline.

    Parameters
    ----------
    archive, quantity
        The archive, and a name from its ``quantities``.
    at
        All coordinates but one, as in ``{"x": [1, 2, 3]}``. By default the reference's
        stations, or three along the first axis.
    reference
        Data from ``read_reference``, or a list of them.
    bounds
        What ``Study.bounds`` returns or ``mlmcx bounds`` stores, to draw its envelope too.

    Returns
    -------
    Figure
        A panel for each station.

    Examples
    --------
    >>> figure = mlmcx.plot.profiles(duct, "u", at={"y": [0.25, 0.5]}, reference=data)
    """
    archive = queries(archive)
    field = estimate(archive, quantity)
    mesh = field.mesh
    if mesh is None or field.on_wall:
        other = "wall" if field.on_wall else "field"
        raise StudyError(f"{field.name} is not a field on cells. Plot it with mlmcx.plot.{other}.")
    data = None if reference is None else compare(field, reference)
    envelope = envelope_beside(archive, bounds, field.name)
    wanted = _default_stations(mesh, data) if at is None else geometry.coordinates(at)
    stations = [
        geometry.fixed_axes(mesh, dict(zip(wanted, values, strict=True)), free=1)
        for values in product(*map(np.atleast_1d, wanted.values()))
    ]
    if not stations:
        raise StudyError("`at` must give at least one value for each of its axes.")
    shown = [_on_station(mesh, data, station) for station in stations]
    title = f"{archive.name}: {field.long_name}"
    if data is not None:
        if not np.any(shown):
            raise StudyError("No reference point lies on these profiles. Choose others with `at`.")
        title += f"\n{data.sentence(np.any(shown, axis=0))}"
        title += envelope.clause(data, np.any(shown, axis=0)) if envelope else ""
    panels = [
        partial(_profile, field=field, at=station, data=data, chosen=chosen, envelope=envelope)
        for station, chosen in zip(stations, shown, strict=True)
    ]
    size = (2.1, 2.8) if field.fills_space else LINE_SIZE
    return compose(title, Panels(size, panels, share_y=True))


def _default_stations(mesh: Mesh, data: Comparison | None) -> dict[str, Sequence[float]]:
    if data is not None:
        values = {axis: np.unique(data.coords[axis]).tolist() for axis in mesh.axes}
        del values[max(values, key=lambda axis: len(values[axis]))]
        if np.prod([len(stations) for stations in values.values()]) <= _MOST_STATIONS:
            return dict(values)
    if len(mesh.axes) == 1:
        return {}
    ranges = geometry.section(mesh, None)
    across, along = geometry.spanned(ranges)
    cut = {axis: [low] for axis, (low, _) in ranges.items() if axis != along}
    return {**cut, across: np.linspace(*ranges[across], 5)[1:-1].tolist()}


def _on_station(mesh: Mesh, data: Comparison | None, at: Mapping[str, float]) -> walls.Mask:
    """The reference's line of points nearest to a station, if within 1% of the mesh's extent."""
    if data is None:
        return np.zeros(0, bool)
    gap = np.zeros(len(data.values))
    for axis, (low, high) in zip(mesh.axes, location.bounds(mesh), strict=True):
        if axis in at:
            gap = np.maximum(gap, np.abs(data.coords[axis] - at[axis]) / ((high - low) or 1))
    return gap <= min(gap.min() + 5e-4, 0.01)


def _profile(
    ax: Axes,
    field: QuantityMoments,
    at: dict[str, float],
    data: Comparison | None,
    chosen: walls.Mask,
    envelope: Envelope | None,
) -> None:
    mesh, upright = field.mesh, field.fills_space
    assert mesh is not None
    axis, points = geometry.line(mesh, at)
    along = points[:, mesh.axes.index(axis)]
    known = [field.mean, field.std, field.poorly_known.astype(float)]
    known += [] if field.baseline is None else [field.baseline]
    mean, std, poor, *baselines = location.resample(mesh, points, known)
    canvas.band(ax, along, mean, np.maximum(std, 0), upright=upright)
    canvas.mark_poorly_known(ax, along, poor > 0.5, upright=upright)
    for baseline in baselines:
        canvas.baseline_curve(ax, along, baseline, upright=upright)
    if envelope:
        envelope.draw_profile(ax, along, points, upright=upright)
    if data is not None and chosen.any():
        marks = data.coords[axis][chosen], data.values[chosen]
        canvas.reference_marks(ax, *marks, data.label, upright=upright)
    x, y = [labelled(axis, mesh.units), field.label][:: -1 if upright else 1]
    label_axes(ax, x, y, ", ".join(f"{name} = {value:.4g}" for name, value in at.items()))
    ax.locator_params(axis="x", nbins=4)


def wall(
    archive: ArchiveLike,
    quantity: str = "tau_w",
    *,
    patch: str | None = None,
    reference: Reference | None = None,
    bounds: BoundsLike | None = None,
) -> Figure:
    """Wall shear, or another wall quantity, with its bands and baseline.

    Parameters
    ----------
    archive, quantity
        The archive, and a name from its ``quantities``.
    patch
        The wall to show. By default all are.
    reference
        Data from ``read_reference``, or a list of them.
    bounds
        What ``Study.bounds`` returns or ``mlmcx bounds`` stores, to draw its envelope too.

    Returns
    -------
    Figure
        A panel for each patch.

    Examples
    --------
    >>> figure = mlmcx.plot.wall(duct)
    """
    archive = queries(archive)
    field = estimate(archive, quantity)
    if not field.on_wall:
        raise StudyError(f"{field.name} is not on a wall. Plot it with mlmcx.plot.field.")
    data = None if reference is None else compare(field, reference, patch)
    envelope = envelope_beside(archive, bounds, field.name)
    title = f"{archive.name}: {field.long_name}"
    if data is not None:
        title += f"\n{data.sentence()}{envelope.clause(data) if envelope else ''}"
    return compose(title, wall_block(field, patch, data, envelope))


def wall_block(
    field: QuantityMoments,
    patch: str | None = None,
    data: Comparison | None = None,
    envelope: Envelope | None = None,
) -> Panels:
    mesh = field.mesh
    assert mesh is not None
    patches = walls.chosen_patches(mesh, patch)
    if len(mesh.axes) == 2:
        band = partial(_wall_band, field=field, data=data, envelope=envelope)
        panels = [partial(band, patch=name) for name in patches]
        return Panels((8.0, 2.6) if len(panels) == 1 else LINE_SIZE, panels)
    shown = [
        colour_scale(field.mean) | {"values": field.mean, "title": f"mean of {field.name}"},
        magnitude_scale(field.std)
        | {"values": field.std, "title": f"std of {field.name}", "marked": field.poorly_known},
    ]
    if envelope:
        edges = {"least": envelope.solves.min(axis=0), "greatest": envelope.solves.max(axis=0)}
        scale = colour_scale(envelope.solves) | {"mesh": envelope.mesh}
        shown += [
            scale | {"values": x, "title": f"{envelope.label}: {k}"} for k, x in edges.items()
        ]
    surface = partial(draw_surface, mesh=mesh, units=field.units)
    panels = [partial(surface, patch=name, **what) for name in patches for what in shown]
    return Panels(LINE_SIZE, panels, columns=2, right=BAR_ROOM)


def _wall_band(
    ax: Axes, field: QuantityMoments, patch: str, data: Comparison | None, envelope: Envelope | None
) -> None:
    mesh = field.mesh
    assert mesh is not None
    k, faces = walls.wall_runs(mesh)[patch]
    along = mesh.centres[faces, k]
    canvas.band(ax, along, field.mean[faces], field.std[faces])
    canvas.mark_poorly_known(ax, along, field.poorly_known[faces])
    if field.baseline is not None:
        canvas.baseline_curve(ax, along, field.baseline[faces])
    if envelope:
        envelope.draw_wall(ax, patch, k)
    if data is not None and (here := data.patches == patch).any():
        canvas.reference_marks(ax, data.coords[mesh.axes[k]][here], data.values[here], data.label)
    if field.mean[faces].min() < 0 < field.mean[faces].max():
        ax.axhline(0, color=canvas.GREY, linewidth=0.7)
    title = f"{field.name} on {patch}" if patch else ""
    label_axes(ax, labelled(mesh.axes[k], mesh.units), field.label, title)


def vector_band(field: QuantityMoments, ax: Axes) -> None:
    """A field on a line, or an array along its index."""
    mesh = field.mesh
    along = np.arange(len(field.mean), dtype=float) if mesh is None else mesh.centres[:, 0]
    order = np.argsort(along)
    if mesh is None and len(along) <= 12:
        style = {"ls": "", "marker": "o", "capsize": 3, "color": canvas.BLUE}
        ax.errorbar(along, field.mean, field.std, label="mean \u00b11 std", **style)  # type: ignore[arg-type]
        ax.set_xticks(along)
    else:
        canvas.band(ax, along[order], field.mean[order], field.std[order])
    canvas.mark_poorly_known(ax, along[order], field.poorly_known[order])
    if field.baseline is not None:
        canvas.baseline_curve(ax, along[order], field.baseline[order])
    label_axes(ax, "index" if mesh is None else labelled(mesh.axes[0], mesh.units), field.label)


def y_plus(archive: ArchiveLike, *, patch: str | None = None) -> Figure:
    """The baseline's y+ = y u_tau / nu in the first cells along the walls, on every level.

    Parameters
    ----------
    archive
        The archive of a flow.
    patch
        The wall to show. By default all are.

    Returns
    -------
    Figure
        A panel for each patch.

    Examples
    --------
    >>> figure = mlmcx.plot.y_plus(duct)
    """
    archive = queries(archive)
    archive.require_samples()
    if "y_plus" not in archive.levels[0]:
        raise StudyError("This archive has no y+: it is not of a flow with wall quantities.")
    meshes = [mesh_from_dataset(level, "face") for level in archive.levels]

    def draw(ax: Axes, name: str) -> None:
        for mesh, level in zip(meshes, archive.levels, strict=True):
            index, values = level.attrs["level"], level["y_plus"].values
            if len(mesh.axes) == 2:
                k, faces = walls.wall_runs(mesh)[name]
                along, values = mesh.centres[faces, k], values[faces]
                label = labelled(mesh.axes[k], mesh.units)
            else:
                values = np.sort(values[walls.patch_names(mesh) == name])
                along, label = np.linspace(0, 100, len(values)), "faces with a lower y+ [%]"
            colour = canvas.COLOURS[index % len(canvas.COLOURS)]
            ax.plot(along, values, color=colour, linewidth=1.4, label=f"level {index}")
        ax.axhline(1, color=canvas.GREY, linewidth=0.9, linestyle=":", label="y+ = 1")
        canvas.log_scale(ax)
        label_axes(ax, label, "y+", name)

    panels = [partial(draw, name=name) for name in walls.chosen_patches(meshes[0], patch)]
    title = f"{archive.name}: y+ of the baseline's first cells"
    return compose(title, Panels((8.0, 2.6) if len(panels) == 1 else LINE_SIZE, panels))
