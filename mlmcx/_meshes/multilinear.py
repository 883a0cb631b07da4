"""Multilinear interpolation on a rectangular grid of points."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from mlmcx._meshes.mesh import Mesh, tensor_points
from mlmcx._types import Floats, Ints


def grid_lines(mesh: Mesh) -> list[Floats] | None:
    """The increasing coordinates along each axis if the centres are their product, else None."""
    d = len(mesh.axes)
    shape = mesh.shape or (len(mesh),)
    if len(shape) != d:
        return None
    centres = mesh.centres.reshape(*shape, d)
    lines = [np.moveaxis(centres[..., k], k, 0).reshape(shape[k], -1)[:, 0] for k in range(d)]
    if any((np.diff(line) <= 0).any() for line in lines):
        return None
    gap = np.abs(tensor_points(lines) - mesh.centres)
    return lines if (gap <= 1e-12 * np.abs(mesh.centres).max()).all() else None


def multilinear(
    lines: Sequence[Floats], points: Floats, periods: Sequence[float | None]
) -> csr_array:
    """The matrix from grid values to ``points``. It wraps round a period or extrapolates."""
    n = len(points)
    index, weight = np.zeros((n, 1), np.int64), np.ones((n, 1))
    for line, x, period in zip(lines, points.T, periods, strict=True):
        ends, shares = _linear(line, x, period)
        index = (index[:, :, None] * line.size + ends[:, None, :]).reshape(n, -1)
        weight = (weight[:, :, None] * shares[:, None, :]).reshape(n, -1)
    rows = np.repeat(np.arange(n), index.shape[1])
    size = int(np.prod([line.size for line in lines]))
    return csr_array((weight.ravel(), (rows, index.ravel())), shape=(n, size))


def _linear(line: Floats, x: Floats, period: float | None) -> tuple[Ints, Floats]:
    size = line.size
    if size == 1:
        return np.zeros((x.size, 1), np.int64), np.ones((x.size, 1))
    if period is not None:
        x = line[0] + (x - line[0]) % period
        line = np.append(line, line[0] + period)
    left = np.clip(np.searchsorted(line, x) - 1, 0, line.size - 2)
    t = (x - line[left]) / (line[left + 1] - line[left])
    return np.column_stack([left, (left + 1) % size]), np.column_stack([1 - t, t])
