"""Quadratic B-splines with the mesh lines as knots, periodic in xi.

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

Spacing = Any
"""A column's width h, then 1 / h, 1 / (h + the width to its west) and the same to its east."""

formula = register_jitable(forceinline=True, error_model="numpy", no_cfunc_wrapper=True)


def basis(sizes: Floats) -> Floats:
    """[derivative, function, cell]: the three B-splines at the centre of each cell of a column."""
    padded, ones = np.pad(sizes, 1), np.ones_like(sizes)
    lower = np.array([sizes / 4, -ones, 2 / sizes]) / (sizes + padded[:-2])
    upper = np.array([sizes / 4, ones, 2 / sizes]) / (sizes + padded[2:])
    return np.stack([lower, np.array([[1], [0], [0]]) - lower - upper, upper], axis=1)


@formula
def along(c: Any, spacing: Spacing) -> Any:
    """The value and two derivatives at a cell centre, from three coefficients along xi."""
    width, per_width, per_west, per_east = spacing
    west, east = per_west * (c[1] - c[0]), per_east * (c[2] - c[1])
    return c[1] + 0.25 * width * (east - west), west + east, 2 * per_width * (east - west)


@formula
def derivatives(c: Any, across: Any, spacing: Spacing) -> Any:
    """By xi, s, xi xi, xi s, s s and xi xi s, from ``c[row][column]`` and a cell's ``basis``."""
    below, level, above = along(c[0], spacing), along(c[1], spacing), along(c[2], spacing)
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
def spread(weights: Any, across: Any, spacing: Spacing) -> Any:
    """The transpose of ``derivatives``, for the row of coefficients with this part of the basis."""
    xi, s, xi_xi, xi_s, s_s, xi_xi_s = weights
    value, first, second = across
    mean = first * s + second * s_s
    width, per_width, per_west, per_east = spacing
    slope = value * xi + first * xi_s
    bend = 0.25 * width * mean + 2 * per_width * (value * xi_xi + first * xi_xi_s)
    west, east = per_west * (bend - slope), per_east * (bend + slope)
    return west, mean - west - east, east


@formula
def _dot(weights: Any, a: Any, b: Any, c: Any) -> Any:
    return weights[0] * a + weights[1] * b + weights[2] * c


def interpolate_periodic(values: Floats, spacing: Spacing) -> Floats:
    """Coefficients (ni, 1) of the spline in xi that has ``values`` at the cell centres."""
    coefficients = values
    for _ in range(64):  # Each pass about halves the error, and none depends on a BLAS.
        coefficients = coefficients + values - along(ring(coefficients), spacing)[0]
    return coefficients


def ring(values: Floats) -> tuple[Floats, Floats, Floats]:
    """Each column's west neighbour, itself and its east neighbour."""
    return np.roll(values, 1, axis=0), values, np.roll(values, -1, axis=0)


def refinement(stations: Floats, knots: Floats, *, margin: int = 0) -> csr_array:
    """From (ni / 2, nj / 2) coefficients to (ni, nj), for the same spline on a mesh cut in two.

    The fine mesh has its lines at ``stations`` in xi and ``knots`` in s. The outermost
    coefficients, which equal their neighbours when the slope at a wall is zero, are left out, and
    ``margin`` more rows as zero. Each coefficient belongs to a cell centre, and knot insertion is
    linear interpolation between those.
    """

    def linear(lines: Floats, period: float | None) -> Floats:
        coarse, fine = (lines[:-2:2] + lines[2::2]) / 2, (lines[:-1] + lines[1:]) / 2
        return np.array([np.interp(fine, coarse, u, period=period) for u in np.eye(len(coarse))]).T

    rows = slice(margin, -margin or None)
    factors = linear(stations, stations[-1]), linear(knots, None)[rows, rows]
    return csr_array(kron(*map(csr_array, factors), format="csr"))
