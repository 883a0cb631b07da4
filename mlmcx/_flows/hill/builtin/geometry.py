"""The map from the hill to a rectangle.

With the lower wall at ``w(x)`` and the depth ``D = TOP - w``, the coordinates are ``xi = x`` and
``s = (y - w) / D``. Mesh lines are lines of constant xi and of constant s.
"""

import numpy as np

from mlmcx._flows.hill.builtin import spline
from mlmcx._flows.hill.mesh import TOP, hill_height, hill_length, hill_nodes

FLOW_RATE = TOP - 1
"""Per unit span, for a bulk velocity of 1 over the crest."""


class HillGeometry:
    """One level's metric terms at the cell centres, as arrays that broadcast to (ni, nj)."""

    def __init__(self, level: int, width: float) -> None:
        nodes = hill_nodes(level, width)
        self.shape = nodes.shape[0] - 1, nodes.shape[1] - 1
        self.length = hill_length(width)
        self.stations = nodes[:, 0, 0]
        west, self.dx, east = spline.ring(np.diff(self.stations)[:, None])
        self.x = self.stations[:-1, None] + self.dx / 2
        self.spacing = self.dx, 1 / self.dx, 1 / (self.dx + west), 1 / (self.dx + east)
        line = nodes[0, :, 1]
        self.knots = (line - line[0]) / (line[-1] - line[0])
        self.ds = np.diff(self.knots)
        self.s = self.knots[:-1] + self.ds / 2
        row = np.arange(self.shape[1])
        self.lowest, self.highest = 1.0 * (row == 0), 1.0 * (row == row[-1])
        self.inner = 1 - self.lowest - self.highest
        self.basis = spline.basis(self.ds)

        # The wall is a spline too, so that a uniform flow has no strain.
        wall = spline.interpolate_periodic(hill_height(self.x, width), self.spacing)
        height, self.slope, bend = spline.along(spline.ring(wall), self.spacing)
        self.depth = TOP - height
        self.volume = self.depth * self.ds * self.dx
        self.s_y = 1 / self.depth
        self.s_x = self.slope * (self.s - 1) * self.s_y
        s_xx = (bend * (self.s - 1) + 2 * self.slope * self.s_x) * self.s_y
        self.metric = self.s_x, self.s_y, s_xx, self.slope * self.s_y**2, self.volume
        self.wall_distance = self.depth * np.minimum(self.s / np.hypot(1, self.slope), 1 - self.s)
