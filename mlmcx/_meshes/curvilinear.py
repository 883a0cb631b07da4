"""Interpolation in the indices of a logically rectangular mesh, which follows a curved wall."""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from mlmcx._meshes.mesh import Mesh
from mlmcx._meshes.multilinear import multilinear
from mlmcx._types import Floats

_MOST_STEPS = 30
_NUDGE = 1e-6


def curvilinear(mesh: Mesh, points: Floats) -> csr_array | None:
    """The matrix from cell values to ``points``; exact for linear fields.

    Newton's method finds the fractional indices at which the centres interpolate to each point.
    None if the mesh has no such structure, or the search fails.
    """
    shape, d = mesh.shape or (), len(mesh.axes)
    if len(shape) != d or min(shape) < 2:
        return None
    lines = [np.arange(size, dtype=float) for size in shape]

    def matrix(index: Floats) -> csr_array:
        return multilinear(lines, index, [None] * d)

    nearest = KDTree(mesh.centres).query(points)[1]
    index = np.column_stack(np.unravel_index(nearest, shape)).astype(float)
    for _ in range(_MOST_STEPS):
        here = matrix(index) @ mesh.centres
        if np.abs(points - here).max(initial=0) <= 1e-10 * np.abs(mesh.centres).max():
            return matrix(index)
        slopes = [(matrix(index + nudge) @ mesh.centres - here) for nudge in _NUDGE * np.eye(d)]
        inverse = np.linalg.pinv(np.stack(slopes, axis=-1) / _NUDGE)
        index += np.einsum("pab,pb->pa", inverse, points - here)
    return None
