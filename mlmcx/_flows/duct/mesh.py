"""One quadrant of the square duct: flow along x, symmetry at y = 0 and z = 0, walls at 1."""

import numpy as np

from mlmcx._meshes.mesh import Mesh
from mlmcx._types import Floats

# Cell width at the wall over that at the centre, in the limit of fine meshes. It makes the widest
# cell of level 0 0.16, as in the paper.
_GRADING = 0.078
DUCT_DOMAIN = {"y": (0.0, 1.0), "z": (0.0, 1.0)}


def duct_edges(level: int) -> Floats:
    """Cell edges along y or z: 16 * 2^level cells, geometrically graded, nested across levels."""
    s = np.linspace(0, 1, 16 * 2**level + 1)
    return (1 - _GRADING**s) / (1 - _GRADING)


def duct_meshes(level: int) -> dict[str, Mesh]:
    """Cells indexed [y, z], and wall faces: the wall y = 1 along z, then z = 1 along y."""
    edges = duct_edges(level)
    along, one = (edges[1:] + edges[:-1]) / 2, np.ones(edges.size - 1)
    faces = Mesh(
        np.concatenate([np.column_stack([one, along]), np.column_stack([along, one])]),
        np.tile(np.diff(edges), 2),
        axes=("y", "z"),
        units="H",
        patches=np.repeat(["wall_y", "wall_z"], along.size),
    )
    return {"cell": Mesh.grid(edges, edges, axes=("y", "z"), units="H"), "face": faces}
