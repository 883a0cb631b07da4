"""Rates and errors from the levels' terms. Sequences run over levels, the coarsest first."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mlmcx._estimators.pairs import Term
from mlmcx._types import Floats

SLOWEST_ALPHA = 0.5
_USUAL_ALPHA = 1.0
LATE = 3
"""The number of corrections that the bias is judged by."""


class Rate(NamedTuple):
    value: float = np.nan
    error: float = np.nan


def fit_rate(h: ArrayLike, values: ArrayLike, relative_errors: ArrayLike = 0.0) -> Rate:
    """The least-squares p in |values| ~ h^p, over the values that are finite and not zero.

    Its standard error is the larger of that carried over from the values' own errors and that
    from their scatter about the line.
    """
    h, size, noise = np.broadcast_arrays(h, np.abs(values), relative_errors)
    known = np.isfinite(size) & (size > 0)
    if np.unique(h[known]).size < 2:
        return Rate()
    x, y = (np.log(a[known]) - np.log(a[known]).mean() for a in (h, size))
    slope = x @ y / (x @ x)
    carried = np.linalg.norm(x * noise[known]) / (x @ x)
    scatter = np.linalg.norm(y - slope * x) / np.sqrt((x.size - 2) * (x @ x)) if x.size > 2 else 0
    return Rate(float(slope), float(np.maximum(carried, scatter)))


def fit_alpha(h: Sequence[float], terms: Sequence[Term]) -> Rate:
    """|mean_l| ~ h^alpha over the corrections, which are all terms but the first."""
    noise = [t.squared_error**0.5 / abs(t.mean) if t.mean else np.nan for t in terms[1:]]
    return fit_rate(h[1:], [t.mean for t in terms[1:]], noise)


def fit_beta(h: Sequence[float], terms: Sequence[Term]) -> Rate:
    """variance_l ~ h^beta over the corrections. Few samples understate a kurtosis: 3 at least."""
    noise = [((np.fmax(t.kurtosis, 3) - 1) / max(t.samples - 1, 1)) ** 0.5 for t in terms[1:]]
    return fit_rate(h[1:], [t.variance for t in terms[1:]], noise)


def fit_gamma(h: Sequence[float], costs: Sequence[float], relative_errors: ArrayLike = 0.0) -> Rate:
    """cost_l ~ h^-gamma. The first level solves no pair, so it counts only if it must."""
    first = int(np.isfinite(costs[1:]).sum() > 1)
    noise = np.broadcast_to(relative_errors, len(h))
    slope = fit_rate(h[first:], costs[first:], noise[first:])
    return Rate(-slope.value, slope.error)


def sampling_error(terms: Sequence[Term]) -> float:
    """sqrt(sum variance_l / samples_l). A correction of unknown variance counts with its size."""
    squares = [
        np.square(t.mean) if level and np.isnan(t.variance) else t.squared_error
        for level, t in enumerate(terms)
    ]
    return float(np.sqrt(sum(squares)))


class BiasModel:
    """The sum of the corrections beyond a level, |mean_L| / (r^alpha - 1), r being the ratio of h.

    A mean can be small by chance, so |mean_L| is the largest of the last three corrections, each
    scaled to h_L at the rate alpha. A rate that is too high understates the bias, so one above 1
    counts less two standard errors. It is never below 1/2.

    A correction's size includes its own noise, as E mean^2 = true^2 + error^2. ``noise`` is how
    many squared errors to take off, and ``floor`` how many of them to leave at least.
    """

    def __init__(
        self, h: Sequence[float], terms: Sequence[Term], noise: float = 1, floor: float = 0.25
    ) -> None:
        squares = np.square([term.mean for term in terms])
        errors = np.nan_to_num([term.squared_error for term in terms])
        least = np.minimum(squares, floor * errors)
        self.sizes = np.sqrt(np.maximum(squares - noise * errors, least))
        fit = fit_alpha(h, [replace(t, mean=x) for t, x in zip(terms, self.sizes, strict=True)])
        usual = np.fmin(fit.value + fit.error * bool(floor), _USUAL_ALPHA)
        self.alpha = np.clip(np.fmax(fit.value - 2 * fit.error, usual), SLOWEST_ALPHA, 6)
        self.shrink = h[-1] / h[-2] if len(h) > 1 else 0.5
        self._h, self._last = np.array(h), terms[-1]

    def weights(self, levels: int) -> Floats:
        """For each of that many levels, the bias that remains per unit of its correction."""
        known = len(self._h)
        h = np.r_[self._h, self._h[-1] * self.shrink ** np.arange(1, levels - known + 1)]
        decay, late = self.shrink**self.alpha, np.arange(levels) >= max(known - LATE, 1)
        return (h[-1] / h) ** self.alpha * decay / (1 - decay) * late

    def beyond(self, levels: int) -> float:
        """The bias with that many levels, the measured ones or more. One cannot show it."""
        if len(self._h) < 2 or self.shrink >= 1:
            return np.nan
        if self._last.mean == 0 and self._last.variance == 0:
            return 0.0
        return float(np.max((self.weights(levels)[: len(self._h)] * self.sizes)[1:][-LATE:]))


def cost_exponent(alpha: float, beta: float, gamma: float) -> float:
    """The p in cost ~ error^-p that the rates imply, up to a logarithm at beta = gamma."""
    if beta >= gamma:
        return 2.0
    return 2 + (gamma - beta) / alpha if alpha > 0 else np.nan


def single_costs(costs: Sequence[float]) -> list[float]:
    """The cost of the fine solve alone: that of the pair less the coarse one, at least half."""
    singles = list(costs[:1])
    for cost in costs[1:]:
        singles.append(float(np.fmax(cost - singles[-1], cost / 2)))
    return singles
