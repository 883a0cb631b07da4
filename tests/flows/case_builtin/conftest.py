"""Planar meshes of any polygons, with flows that are known in closed form."""

from itertools import product

import numpy as np
import pytest

from mlmcx._flows.case.builtin.inputs import Boundary, SolvedFlow

SIDES = ("left", "right", "bottom", "top")


def rectangles(nx, ny):
    corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    return np.array([corners + at for at in product(range(nx), range(ny))]) / (nx, ny)


def hexagons(nx, ny):
    """A honeycomb that is periodic along x, and cut off flat at the bottom and the top."""
    corners = np.array([(0, -2), (1, -1), (1, 1), (0, 2), (-1, 1), (-1, -1)]) / (2, 3)
    centres = [(i + j % 2 / 2, j + 0.5) for i, j in product(range(nx), range(ny))]
    cells = (corners + np.array(centres)[:, None]) / (nx, ny)
    y = cells[..., 1]
    y[y < 0.3 / ny], y[y > 1 - 0.3 / ny] = 0, 1
    return cells


def pair_edges(cells, periodic):
    """Edges as (cell, corner): inner pairs, cyclic pairs, and those of each side."""
    middles = (cells + np.roll(cells, -1, axis=1)) / 2
    met = {}
    for edge in np.ndindex(cells.shape[:2]):
        place = np.round(middles[edge] * 720720).astype(int)
        met.setdefault(tuple(np.where(periodic, place % 720720, place)), []).append(edge)
    inner, seam, sides = [], [], {side: [] for side in SIDES}
    for first, *second in met.values():
        if not second:
            x, y = middles[first]
            sides[SIDES[3 - np.abs([1 - y, y, 1 - x, x]).argmin()]].append(first)
        elif np.abs(middles[first] - middles[second[0]]).max() > 0.5:
            seam.append((first, second[0]))
        else:
            inner.append((first, second[0]))
    return inner, seam, sides


def make_flow(cells, mapping, fields, nu, conditions, **more):
    """A flow one unit thick on mapped cells of the unit square. Without ends it is cyclic.

    ``fields(x, y)`` gives u, v, p and nu_t.
    """
    inner, seam, sides = pair_edges(cells, ["left" not in conditions, False])
    edges, patches = [first for first, _ in inner], []

    def run(more_edges):
        edges.extend(more_edges)
        return slice(len(edges) - len(more_edges), len(edges))

    for side, condition in conditions.items():
        patches.append(Boundary(run(sides[side]), *condition))
    if seam:
        here, there = (run(list(half)) for half in zip(*seam, strict=True))
        patches += [Boundary(a, "cyclic", partner=b) for a, b in [(here, there), (there, here)]]

    x, y = mapping(cells[..., 0], cells[..., 1])
    starts = np.stack([x, y, 0 * x], axis=-1)
    ends = np.roll(starts, -1, axis=1)
    triangles = np.cross(starts, ends)[..., 2:] / 2
    centres = (triangles * (starts + ends)).sum(axis=1) / triangles.sum(axis=1) / 3
    owner, corner = np.array(edges).T
    middles = ((starts + ends) / 2)[owner, corner]

    def values(points):
        u, v, p, nu_t, zero = np.broadcast_arrays(*fields(*points.T[:2]), 0.0 * points[:, 0])
        return np.column_stack([u, v, zero]).astype(float), p + zero, nu_t + zero

    return SolvedFlow(
        centres,
        triangles.sum(axis=(1, 2)),
        middles,
        np.cross(ends - starts, (0, 0, 1))[owner, corner],
        owner,
        np.array([second[0] for _, second in inner]),
        patches,
        (0, 1),
        nu,
        *values(centres),
        *values(middles[len(inner) :]),
        **more,
    )


@pytest.fixture(scope="session")
def planar():
    """planar(shape, nx, ny, mapping, fields, nu, conditions, **more): see make_flow."""
    shapes = {"rectangles": rectangles, "hexagons": hexagons}
    return lambda shape, nx, ny, *rest, **more: make_flow(shapes[shape](nx, ny), *rest, **more)


@pytest.fixture(scope="session")
def channel(planar):
    """channel(nx, ny): Poiseuille's flow from an inlet to an outlet, on a skewed mesh."""

    def make(nx, ny, **more):
        def mapping(s, t):
            return 4 * s + 0.3 * np.sin(np.pi * s) * (t - 0.5), t

        def fields(x, y):
            return 6 * y * (1 - y), 0, 0.12 * (4 - x), 0.009

        wall = "fixed", "zero_gradient", True
        ends = {"left": ("fixed",), "right": ("zero_gradient", "fixed")}
        conditions = ends | {"bottom": wall, "top": wall}
        return planar("rectangles", nx, ny, mapping, fields, 0.001, conditions, **more)

    return make
