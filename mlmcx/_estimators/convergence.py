"""Rates and errors from the levels' terms. Sequences run over levels, the coarsest first."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mlmcx._estimators.pairs import Term

SLOWEST_ALPHA = 0.5
_USUAL_ALPHA = 1.0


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
    noise = [
        (t.variance / t.samples) ** 0.5 / abs(t.mean) if t.samples and t.mean else np.nan
        for t in terms[1:]
    ]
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
        np.square(t.mean) if level and np.isnan(t.variance) else t.variance / max(t.samples, 1)
        for level, t in enumerate(terms)
    ]
    return float(np.sqrt(sum(squares)))


def bias(h: Sequence[float], terms: Sequence[Term]) -> float:
    """The sum of the corrections beyond the last level, |mean_L| / (r^alpha - 1), or NaN for one.

    r is the last ratio of mesh widths. A mean can be small by chance, so |mean_L| is the largest
    of the last three corrections, each scaled to h_L at the rate alpha. That is the fitted rate,
    but 1 if the fit is lower and cannot tell itself from 1, and never below 1/2.
    """
    if len(terms) < 2 or h[-2] <= h[-1]:
        return np.nan
    if terms[-1].mean == 0 and terms[-1].variance == 0:
        return 0.0
    fit = fit_alpha(h, terms)
    alpha = np.fmax(fit.value, max(np.fmin(fit.value + fit.error, _USUAL_ALPHA), SLOWEST_ALPHA))
    last = range(max(1, len(terms) - 3), len(terms))
    size = np.max([_signal(terms[k]) * (h[-1] / h[k]) ** alpha for k in last])
    shrink = (h[-1] / h[-2]) ** alpha
    return float(size * shrink / (1 - shrink))


def _signal(term: Term) -> float:
    """|mean| less its noise, as E mean^2 = true^2 + error^2, down to half that error."""
    square, noise = np.square(term.mean), np.nan_to_num(term.variance / term.samples)
    return float(np.sqrt(np.maximum(square - noise, np.minimum(square, noise / 4))))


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
