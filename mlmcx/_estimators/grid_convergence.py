"""A result's uncertainty from its mesh, as a band of about 95%, by the usual procedures of CFD.

Three meshes: Celik, Ghia, Roache, Freitas, Coleman and Raad, J. Fluids Eng. 130, 078001 (2008).
Four: Eca and Hoekstra, J. Comput. Phys. 262, 104 (2014). Arrays are (mesh, cell), coarsest first.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from mlmcx._estimators.pairs import ROUND_OFF
from mlmcx._types import Floats

_SAFE, _UNSAFE = 1.25, 3.0
_LOWEST_ORDER, _FORMAL_ORDER = 0.5, 2.0
_ORDERS = np.arange(-99, 600, 2) / 100  # tried in a fit; 0 is not among them
_RESOLVED = 2  # standard errors
_CELLS = 4096


class Convergence(IntEnum):
    """How a result changes from mesh to mesh."""

    MONOTONE = 0
    OSCILLATING = 1
    DIVERGING = 2
    NOT_JUDGED = 3


class MeshUncertainty(NamedTuple):
    band: Floats
    order: Floats
    convergence: Floats


def mesh_uncertainty(
    h: Sequence[float], values: Floats, noise: Floats | None = None
) -> MeshUncertainty:
    """That of the last mesh, from up to four. ``noise`` is the standard error of each change.

    Where no order can be observed, with two meshes or changes lost in their noise, it is Roache's
    index with order 1 and a factor of safety of 3. One mesh gives NaN.
    """
    widths, values = np.array(h[-4:]) / h[-1], values[-4:]
    unknown = np.full(values.shape[1], np.nan)
    not_judged = np.full(values.shape[1], Convergence.NOT_JUDGED, float)
    if len(widths) < 2:
        return MeshUncertainty(unknown, unknown, not_judged)
    changes = np.diff(values, axis=0)[-2:]
    errors = np.zeros(changes.shape) if noise is None else np.nan_to_num(noise[-len(changes) :])
    steps = -np.diff(widths)[-2:, None]
    assumed = _UNSAFE * (np.maximum(abs(changes), errors) / steps).max(axis=0)
    if len(widths) == 2:
        return MeshUncertainty(assumed, unknown, not_judged)
    band, order = (_celik if len(widths) == 3 else _least_squares)(widths, values)
    slopes = changes / np.diff(np.log(widths))[-2:, None]
    kind = np.select(
        [slopes[0] * slopes[1] < 0, abs(slopes[1]) >= abs(slopes[0])],
        [Convergence.OSCILLATING, Convergence.DIVERGING],
        Convergence.MONOTONE,
    )
    lost = (abs(changes) <= _RESOLVED * errors + ROUND_OFF * abs(values[-1])).any(axis=0)
    pairs = zip((assumed, unknown, not_judged), (band, order, kind), strict=True)
    return MeshUncertainty(*(np.where(lost, otherwise, found) for otherwise, found in pairs))


def _celik(h: Floats, values: Floats) -> tuple[Floats, Floats]:
    """1.25 |change| / (r^p - 1) at the observed order p, which counts from 1/2 to 2.

    Below 1/2 the factor is 3. Changes that do not shrink give three times the values' range.
    """
    (first, last), coarse, fine = np.diff(values, axis=0), h[0] / h[1], h[1] / h[2]
    sign, ratio = np.sign(first * last), np.log(abs(first / last))
    low, high = np.full(last.shape, -20.0), np.full(last.shape, 20.1)
    for _ in range(40):  # Their equation for p rises with p, so bisection solves it.
        order = (low + high) / 2
        above = order * np.log(fine) + np.log((coarse**order - sign) / (fine**order - sign)) > ratio
        low, high = np.where(above, low, order), np.where(above, order, high)
    factor = np.where(order < _LOWEST_ORDER, _UNSAFE, _SAFE)
    index = factor * abs(last) / (fine ** np.clip(order, _LOWEST_ORDER, _FORMAL_ORDER) - 1)
    return np.maximum(index, _UNSAFE * np.ptp(values, axis=0) * (order <= 0)), order


def _least_squares(h: Floats, values: Floats) -> tuple[Floats, Floats]:
    parts = [_eca_hoekstra(h, values[:, k : k + _CELLS]) for k in range(0, values.shape[1], _CELLS)]
    band, order = np.concatenate(parts, axis=1)
    # Their fixed powers understate a slow but steady convergence, so that keeps its own order.
    changes = np.diff(values, axis=0)
    ratios = changes[1:] / changes[:-1]
    slow = (order < _LOWEST_ORDER) & ((ratios > 0) & (ratios < 1)).all(axis=0)
    index = _SAFE * abs(changes[-1]) / (h[-2] ** np.maximum(order, _LOWEST_ORDER / 2) - 1)
    return np.where(slow, np.maximum(band, index), band), order


def _eca_hoekstra(h: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The best of the fits a + b h^p, or with fixed powers where p is not from 1/2 to 2."""
    values = values - values[-1]
    fits = _fits(h, values, _ORDERS[:, None], 3)
    order = _ORDERS[np.argmin(np.nan_to_num(fits[0]), axis=0) % len(_ORDERS)]
    for step in 0.002, 0.0001:
        near = order + step * np.arange(-10, 11)[:, None]
        best = np.argmin(np.nan_to_num(_own_fits(h, values, near)[0]), axis=0) % len(near)
        order = np.take_along_axis(near, best[None], 0)[0]
    single = _fits(h, values, np.array([[1.0], [2.0]]), 2)
    mixed = np.concatenate([single, _fits(h, values, np.array([[1.0, 2.0]]), 3)], axis=1)
    choices = [_best(x) for x in (mixed, single, _own_fits(h, values, order[None]))]
    high = order > _FORMAL_ORDER + 1e-3
    sigma, error, misfit = np.where(order < _LOWEST_ORDER, choices[0], np.where(high, *choices[1:]))
    step = np.ptp(values, axis=0) / (len(h) - 1)
    factor = np.where((order >= _LOWEST_ORDER) & (order < 1.05 * _FORMAL_ORDER), _SAFE, _UNSAFE)
    poor = _UNSAFE * sigma / step * (error + sigma + misfit)
    return np.where(sigma < step, factor * error + sigma + misfit, poor), order


def _weights(h: Floats) -> Floats:
    """Equal ones, and those in proportion to 1 / h, each with a mean of 1."""
    return np.array([np.ones(len(h)), 1 / h / np.mean(1 / h)])


def _fits(h: Floats, values: Floats, powers: Floats, unknowns: int) -> Floats:
    """For each weighting and row of ``powers``: the deviation, and the last error and misfit."""
    found = []
    for root in np.sqrt(_weights(h))[:, :, None]:
        basis = h[:, None] ** np.c_[np.zeros(len(powers)), powers][:, None, :]
        coefficients = np.linalg.pinv(root * basis) @ (root * values)
        residual = values - basis @ coefficients
        sigma = np.sqrt(((root * residual) ** 2).sum(axis=1) / (len(h) - unknowns))
        found.append([sigma, abs(values[-1] - coefficients[:, 0]), abs(residual[:, -1])])
    return np.concatenate(found, axis=1)


def _own_fits(h: Floats, values: Floats, orders: Floats) -> Floats:
    """The same for one power that differs from cell to cell, given as (trial, cell)."""
    found, x, y = [], h[:, None, None] ** orders, values[:, None, :]
    for w in _weights(h)[:, :, None, None]:
        dx, dy = x - (w * x).mean(axis=0), y - (w * y).mean(axis=0)
        slope = (w * dx * dy).sum(axis=0) / (w * dx**2).sum(axis=0)
        residual = dy - slope * dx
        sigma = np.sqrt((w * residual**2).sum(axis=0) / (len(h) - 3))
        found.append([sigma, abs(slope * x[-1] + residual[-1]), abs(residual[-1])])
    return np.concatenate(found, axis=1)


def _best(fits: Floats) -> Floats:
    """In each cell, the fit of the least deviation."""
    return np.take_along_axis(fits, np.argmin(np.nan_to_num(fits[0]), axis=0)[None, None], 1)[:, 0]
