"""Rates and errors from the levels' terms. Sequences run over levels, the coarsest first."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mlmcx._estimators.pairs import Term
from mlmcx._types import Floats

SLOWEST_ALPHA, FASTEST_RATE = 0.5, 6.0
_ALPHA_SPREAD, _SLOW_ORDER, _USUAL_ORDER = 0.5, 0.6, 2.0
_PLAIN = 9  # squared errors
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


def failure_bias(terms: Sequence[Term]) -> float:
    """How far leaving out the failed samples may move the estimate, if they are the extreme ones.

    With a share f failed, a term of deviation sigma moves by sigma f (1 - log f) / (1 - f) if they
    are the end of an exponential tail. No distribution allows more than sigma sqrt(f / (1 - f)).
    """
    total = 0.0
    for term in (term for term in terms if term.failed):
        f = term.failed / (term.failed + term.samples)
        spread = np.sqrt(term.variance + term.unseen) if term.samples > 1 else abs(term.mean)
        total += spread * min(f * (1 - np.log(f)) / (1 - f), np.sqrt(f / (1 - f)))
    return float(total)


def _trusted_alpha(fit: Rate, h: Sequence[float], terms: Sequence[Term]) -> float:
    """The order to extrapolate with, from 1/2 to 6. One that is too high understates the bias.

    Two error terms of opposite sign can give any rate between two corrections. So a fit above 1
    counts only as far as both of the last two steps confirm it, and less two standard errors.
    A lower one counts less half an error. As far as its error leaves it open, it is drawn towards
    1, or towards a slow order if one of three or more corrections is plainly there.
    """
    doubt = fit.error**2 / (fit.error**2 + _ALPHA_SPREAD**2)
    plain = any(t.mean**2 > _PLAIN * t.squared_error for t in terms[1:])
    usual = _SLOW_ORDER if plain and len(terms) > LATE else 1
    low = fit.value - np.minimum(fit.error, _ALPHA_SPREAD / 2) / 2
    alpha = np.fmax(fit.value - 2 * fit.error, np.fmin(low + (usual - low) * doubt, 1))
    late = range(max(len(terms) - LATE, 1), len(terms) - 1)
    steps = [fit_alpha(h[k - 1 : k + 2], terms[k - 1 : k + 2]) for k in late]
    signs = {np.sign(t.mean) for t in terms[1:][-LATE:] if t.mean**2 > 4 * t.squared_error}
    if len(steps) < 2 or len(signs) > 1:
        alpha = min(alpha, 1)
    for step in steps:
        alpha = np.fmin(alpha, step.value + step.error)
    return float(np.clip(alpha, SLOWEST_ALPHA, FASTEST_RATE))


class BiasModel:
    """The sum of the corrections beyond a level, |mean_L| / (r^alpha - 1), r being the ratio of h.

    A mean can be small by chance, so |mean_L| is the largest of the last three corrections, each
    scaled to h_L at the rate alpha: the declared one, or else the trusted one.

    A correction's size includes its own noise, as E mean^2 = true^2 + error^2. ``noise`` is how
    many squared errors to take off, and ``floor`` how many of them to leave at least. With
    ``exact`` the last level has no bias by definition.
    """

    def __init__(
        self,
        h: Sequence[float],
        terms: Sequence[Term],
        *,
        alpha: float | None = None,
        exact: bool = False,
        noise: float,
        floor: float,
    ) -> None:
        squares = np.square([term.mean for term in terms])
        errors = np.nan_to_num([term.squared_error for term in terms])
        least = np.where([term.unseen > 0 for term in terms], np.inf, squares)
        self.sizes = np.sqrt(
            np.maximum(squares - noise * errors, np.minimum(least, floor * errors))
        )
        signals = np.copysign(self.sizes, [term.mean for term in terms])
        resolved = [replace(term, mean=x) for term, x in zip(terms, signals, strict=True)]
        fit = fit_alpha(h, resolved)
        self.alpha = alpha or _trusted_alpha(fit, h, resolved)
        # Further levels would confirm a usual order, so a plan for them may count on it.
        hoped = np.fmax(self.alpha, np.minimum(fit.value - 2 * fit.error, _USUAL_ORDER))
        self._later_alpha = alpha or (hoped if len(h) <= LATE else self.alpha)
        self.shrink = h[-1] / h[-2] if len(h) > 1 else 0.5
        self.weights = cache(self._weights)
        self._h, last = np.array(h), terms[-1]
        self._none = exact or (len(h) > 1 and not (last.mean or last.variance or last.unseen))

    def _weights(self, levels: int) -> Floats:
        """For each of that many levels, the bias that remains per unit of its correction."""
        if self._none or self.shrink >= 1:
            return np.zeros(levels)
        known = len(self._h)
        alpha = self._later_alpha if levels > known else self.alpha
        h = np.r_[self._h, self._h[-1] * self.shrink ** np.arange(1, levels - known + 1)]
        decay, late = self.shrink**alpha, np.arange(levels) >= max(known - LATE, 1)
        return (h[-1] / h) ** alpha * decay / (1 - decay) * late

    def beyond(self, levels: int) -> float:
        """The bias with that many levels, the measured ones or more. One cannot show it."""
        if self._none or len(self._h) < 2 or self.shrink >= 1:
            return 0.0 if self._none else np.nan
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
