"""Second-order transfer of cell values, as sparse matrices."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array, csr_array

from mlmcx._errors import StudyError
from mlmcx._meshes.curvilinear import curvilinear
from mlmcx._meshes.mesh import Mesh, tensor_points
from mlmcx._meshes.multilinear import grid_lines, multilinear
from mlmcx._meshes.nested import NestedMesh
from mlmcx._meshes.reconstruction import reconstruction
from mlmcx._types import Floats


def interpolation(mesh: Mesh, points: ArrayLike, patches: ArrayLike | None = None) -> csr_array:
    """The matrix from the values on ``mesh`` to ``points`` of shape (n, d).

    With ``patches``, a name for each point, a point takes values from its own patch alone.
    """
    points = np.asarray(points, dtype=float).reshape(-1, len(mesh.axes))
    if mesh.patches is not None:
        return _by_patch(mesh, points, patches)
    lines = grid_lines(mesh)
    if lines is not None:
        return multilinear(lines, points, [mesh.period.get(axis) for axis in mesh.axes])
    matrix = curvilinear(mesh, points)
    return reconstruction(mesh.centres, points) if matrix is None else matrix


def prolongation(source: Mesh, target: Mesh) -> csr_array:
    """The matrix from one mesh to another. They need not be nested, and either may be finer."""
    if source.axes != target.axes:
        raise StudyError(
            f"Every level's mesh must have the same axes, not {source.axes} and {target.axes}."
        )
    if isinstance(target, NestedMesh) and target.step.shape[1] == len(source):
        return target.step
    if grid_lines(source) is None and _share_a_mapping(source, target):
        return _in_index_space(source, target, wrap=True)
    return interpolation(source, target.centres, target.patches)


def _by_patch(mesh: Mesh, points: Floats, patches: ArrayLike | None) -> csr_array:
    assert mesh.patches is not None
    if patches is None:
        gaps = (np.linalg.norm(mesh.centres - point, axis=1) for point in points)
        patches = mesh.patches[[gap.argmin() for gap in gaps]]
    names = np.asarray(patches, dtype=str)
    matrix = csr_array((len(points), len(mesh)))
    for name in np.unique(names):
        rows, columns = np.flatnonzero(names == name), np.flatnonzero(mesh.patches == name)
        if not columns.size:
            raise StudyError(f"Patch {str(name)!r} must be on every level's mesh.")
        part = coo_array(reconstruction(mesh.centres[columns], points[rows]))
        matrix += csr_array((part.data, (rows[part.row], columns[part.col])), shape=matrix.shape)
    return matrix


def _share_a_mapping(source: Mesh, target: Mesh) -> bool:
    """Whether two curvilinear meshes are images of uniform grids under about the same map.

    Then interpolating in the indices follows a curved boundary layer, which straight lines in
    space would cut across.
    """
    if source.patches is not None or not source.shape or not target.shape:
        return False
    if len(source.shape) != len(target.shape):
        return False
    mapped = _in_index_space(source, target, wrap=False) @ source.centres
    gap = np.linalg.norm(mapped - target.centres, axis=1).max()
    coarser = min(source, target, key=len)
    centres = coarser.centres.reshape(*(coarser.shape or ()), -1)
    steps = (np.linalg.norm(np.diff(centres, axis=k), axis=-1) for k in range(centres.ndim - 1))
    return bool(gap < 0.15 * max(step.max(initial=0) for step in steps))


def _in_index_space(source: Mesh, target: Mesh, *, wrap: bool) -> csr_array:
    def lines(mesh: Mesh) -> list[Floats]:
        return [(np.arange(size) + 0.5) / size for size in mesh.shape or ()]

    known = lines(source)
    wraps = [wrap and axis in source.period for axis in source.axes] + [False] * len(known)
    periods = [1.0 if wraps[k] else None for k in range(len(known))]
    return multilinear(known, tensor_points(lines(target)), periods)
