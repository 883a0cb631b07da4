"""How the error of a level's mean falls with its samples, and the counts that follow from that."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from mlmcx._types import Floats

_FADE = 4
_NEWTON_STEPS = 8


def squared_error(variance: Any, samples: Any, rate: Any = 1.0) -> Any:
    """The variance of the mean of that many samples, V / N^rate. Independent ones have rate 1."""
    return variance / np.float64(samples) ** rate


def scatter(
    counts: Sequence[int], x: Sequence[Floats] | Floats, y: Sequence[Floats] | None = None
) -> Floats:
    """The unbiased variance of the mean of independent replicates, from their means ``x``.

    With ``y`` it is the covariance of two such means.
    """
    shares = np.array(counts) / sum(counts)
    dx, dy = (np.array(z) - np.tensordot(shares, z, 1) for z in (x, x if y is None else y))
    return np.tensordot(shares**2, dx * dy, 1) * len(counts) / (len(counts) - 1)


def unbiased(sums: Floats, samples: int, of_mean: Floats) -> Floats:
    """A variance from the ``sums`` of squared deviations, if that ``of_mean`` is not V / N."""
    return sums / samples + of_mean


def effective_variance(variance: Any, of_mean: Any, counts: Sequence[int]) -> Any:
    """The V for which V / N is the squared error of a mean over replicates of those ``counts``.

    ``of_mean`` is their scatter, and ``variance`` that of one sample. The scatter of few replicates
    is widened as Student's t asks, and further as its gain over independent samples fades into its
    own noise. Sobol points do no worse than those, unless the scatter plainly says so.
    """
    samples = sum(counts)
    if samples == len(counts):
        return variance
    measured, student = samples * of_mean, (stdtrit(len(counts) - 1, 0.975) / ndtri(0.975)) ** 2
    share = np.divide(measured, variance, out=np.zeros(np.shape(measured)), where=variance > 0)
    return np.maximum(np.minimum(variance, measured * student * (1 + _FADE * share)), measured / 2)


def optimal_counts(
    variances: Floats, costs: Floats, error: float, floor: Floats, rates: Floats | None = None
) -> Floats:
    """The N_l >= floor_l that minimise sum N_l C_l subject to sum V_l / N_l^p_l <= error^2.

    Free levels have N_l = (m p_l V_l / C_l)^(1 / (1 + p_l)), which is sqrt(m V_l / C_l) at the
    usual ``rates`` of 1. One that is held at its floor contributes less than its share of the
    error, and leaves more for the others.
    """
    rates = np.ones(len(costs)) if rates is None else rates
    free = variances > 0
    while free.any():
        held = ~free & (variances > 0)
        left = error**2 - np.sum(squared_error(variances[held], floor[held], rates[held]))
        unit = (rates * variances / costs) ** (1 / (1 + rates))
        errors = squared_error(variances[free], unit[free], rates[free])
        multiplier = _multiplier(errors, rates[free], max(left, np.finfo(float).tiny ** 0.25))
        counts = unit * multiplier ** (2 / (1 + rates))
        if (counts > floor)[free].all():
            return np.where(free, counts, floor)
        free &= counts > floor
    return floor


def _multiplier(errors: Floats, rates: Floats, total: float) -> float:
    """The m at which sum errors_l / m^(2 p_l / (1 + p_l)) is ``total``, by Newton on logarithms."""
    powers, multiplier = 2 * rates / (1 + rates), errors.sum() / total
    for _ in range(_NEWTON_STEPS if (rates != 1).any() else 0):
        terms = errors / multiplier**powers
        multiplier *= (terms.sum() / total) ** (terms.sum() / (terms @ powers))
    return float(multiplier)


def least_work(
    variances: Floats, costs: Floats, error: float = 1.0, rates: Floats | None = None
) -> float:
    """The cost of the optimal counts without a floor: (sum sqrt(V_l C_l) / error)^2 at rate 1."""
    return float(optimal_counts(variances, costs, error, np.zeros(len(costs)), rates) @ costs)
