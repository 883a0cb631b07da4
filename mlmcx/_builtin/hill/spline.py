"""Quadratic B-splines with the mesh lines as knots: uniform and periodic in xi, graded in s.

A spline has ``(ni, nj + 2)`` coefficients. At the centre of cell ``(i, j)`` it depends on those in
``[i - 1 : i + 2, j : j + 3]``. The two at each end of a column give its value and slope at a wall.

The functions marked ``formula`` are plain arithmetic. They run on arrays, on ``Dual`` fields, and
in compiled kernels on numbers and short vectors.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable
from scipy.sparse import csr_array, kron

from mlmcx._types import Floats

formula = register_jitable(forceinline=True, error_model="numpy", no_cfunc_wrapper=True)


def basis(sizes: Floats) -> Floats:
    """[derivative, function, cell]: the three B-splines at the centre of each cell of a column."""
    padded, ones = np.pad(sizes, 1), np.ones_like(sizes)
    lower = np.array([sizes / 4, -ones, 2 / sizes]) / (sizes + padded[:-2])
    upper = np.array([sizes / 4, ones, 2 / sizes]) / (sizes + padded[2:])
    return np.stack([lower, np.array([[1], [0], [0]]) - lower - upper, upper], axis=1)


@formula
def along(c: Any, dx: float) -> Any:
    """The value and two derivatives at a cell centre, from three coefficients along xi."""
    bend = c[0] + c[2] - 2.0 * c[1]
    return c[1] + 0.125 * bend, 0.5 / dx * (c[2] - c[0]), 1 / (dx * dx) * bend


@formula
def derivatives(c: Any, across: Any, dx: float) -> Any:
    """By xi, s, xi xi, xi s, s s and xi xi s, from ``c[row][column]`` and a cell's ``basis``."""
    below, level, above = along(c[0], dx), along(c[1], dx), along(c[2], dx)
    value, first, second = across
    return (
        _dot(value, below[1], level[1], above[1]),
        _dot(first, below[0], level[0], above[0]),
        _dot(value, below[2], level[2], above[2]),
        _dot(first, below[1], level[1], above[1]),
        _dot(second, below[0], level[0], above[0]),
        _dot(first, below[2], level[2], above[2]),
    )


@formula
def spread(weights: Any, value: Any, first: Any, second: Any, dx: float) -> Any:
    """The transpose of ``derivatives``, for the row of coefficients with this part of the basis."""
    xi, s, xi_xi, xi_s, s_s, xi_xi_s = weights
    mean = first * s + second * s_s
    slope = 0.5 / dx * (value * xi + first * xi_s)
    bend = 0.125 * mean + 1 / (dx * dx) * (value * xi_xi + first * xi_xi_s)
    return bend - slope, mean - 2.0 * bend, bend + slope


@formula
def _dot(weights: Any, a: Any, b: Any, c: Any) -> Any:
    return weights[0] * a + weights[1] * b + weights[2] * c


def interpolate_periodic(values: Floats) -> Floats:
    """Coefficients along axis 0 of the spline in xi that has ``values`` at the cell centres."""
    symbol = (3 + np.cos(2 * np.pi * np.fft.rfftfreq(len(values)))) / 4
    return np.fft.irfft(np.fft.rfft(values.T) / symbol, len(values)).T


def refinement(ni: int, knots: Floats, *, margin: int = 0) -> csr_array:
    """From (ni / 2, nj / 2) coefficients to (ni, nj), for the same spline on a mesh cut in two.

    ``knots`` are the fine mesh's. The outermost coefficients, which equal their neighbours when
    the slope at a wall is zero, are left out. Each coefficient belongs to a cell centre, and knot
    insertion is linear interpolation between those. ``margin`` leaves out more rows, as zero.
    """
    coarse, fine = (knots[:-2:2] + knots[2::2]) / 2, (knots[:-1] + knots[1:]) / 2
    across = np.array([np.interp(fine, coarse, unit) for unit in np.eye(len(coarse))]).T
    across = across[margin : len(fine) - margin, margin : len(coarse) - margin]
    same = np.repeat(np.eye(ni // 2), 2, axis=0)
    near = same * 0.5 + (np.roll(same, 1, axis=0) + np.roll(same, -1, axis=0)) * 0.25
    return csr_array(kron(csr_array(near), csr_array(across), format="csr"))
