"""The metrics of a duct mesh, which are the same along y and z.

Node i lies between cells i - 1 and i. Node 0 is on the symmetry plane and node n on the wall.
"""

from functools import cache

import numpy as np

from mlmcx._flows.duct.mesh import duct_edges
from mlmcx._numerics.stencil import Stencil, diamond
from mlmcx._types import Floats

# Rows of DuctGrid.metrics, which has a column for each node.
WIDTH, PER_WIDTH, GAP, PER_GAP, SHARE = range(5)


class DuctGrid:
    """n x n cells. ``metrics`` holds, for node i:

    WIDTH   the width of cell i, and PER_WIDTH its inverse; both are 0 past the wall
    GAP     the distance between the centres on either side, or from the one centre to the boundary
    PER_GAP its inverse, but 0 on the symmetry plane, where nothing diffuses
    SHARE   the weight of cell i in a linear interpolation to the node
    """

    def __init__(self, level: int) -> None:
        self.edges = edges = duct_edges(level)
        self.n = n = edges.size - 1
        self.width = np.diff(edges)
        self.centres = edges[:-1] + self.width / 2
        self.volume = np.outer(self.width, self.width)
        gap = np.diff(self.centres, prepend=0, append=1)
        self.metrics = np.zeros((5, n + 1))
        self.metrics[[WIDTH, PER_WIDTH], :-1] = self.width, 1 / self.width
        self.metrics[GAP], self.metrics[PER_GAP, 1:] = gap, 1 / gap[1:]
        self.metrics[SHARE, 1:] = self.width / 2 / gap[1:]
        self.cells = Stencil((n, n), diamond(1))
        self.nodes = Stencil((n - 1, n - 1), diamond(2))

    def faces(self, field: Floats) -> Floats:
        """Values on the faces across axis 0 of a field that is even and vanishes at the wall."""
        share = self.metrics[SHARE, 1:, None]
        return np.concatenate([field[:1], field + share * np.diff(field, axis=0, append=0)])

    def face_slope(self, field: Floats) -> Floats:
        """The derivative of such a field along axis 0, on the faces."""
        return np.diff(field, axis=0, prepend=0, append=0) * self.metrics[PER_GAP, :, None]

    def divergence(self, flux: Floats) -> Floats:
        """The derivative along axis 0, in the cells, of values on the faces."""
        return np.diff(flux, axis=0) / self.width[:, None]

    def slope(self, field: Floats) -> Floats:
        """The derivative along axis 0, in the cells, by Gauss's theorem."""
        return self.divergence(self.faces(field))

    def wall_slope(self, field: Floats) -> Floats:
        """The derivative away from the walls, in the order of the wall faces."""
        return np.concatenate((field[-1], field[:, -1])) * self.metrics[PER_GAP, -1]


@cache
def duct_grid(level: int) -> DuctGrid:
    """The grid of a level, built once in a process."""
    return DuctGrid(level)
