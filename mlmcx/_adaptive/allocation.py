"""The cheapest counts for an accuracy, and the most accurate for a cost."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlmcx._adaptive.error_model import ErrorModel, bounded
from mlmcx._adaptive.goal import FEWEST_SAMPLES, Scope
from mlmcx._estimators import convergence
from mlmcx._estimators.level_statistics import LevelStatistics
from mlmcx._estimators.sampling_error import least_work, optimal_counts, squared_error
from mlmcx._types import Floats

# Shares of the tolerance. The bias is known only roughly, so it counts for more than its square.
_SAMPLING = 0.7**0.5
_BIAS = 0.5
_BIAS_WEIGHT = 2
_SLACK = 1.035
_BIAS_NOISE = 1 / 3
FUTILE = 1 / 3
"""With a sampling error of this share of the bias, more samples gain 5% at most."""

_TRUSTED = {"mean": 64, "variance": 512}
_TRUST_SHARE = 0.15
_BALANCED_FROM = 1.25
_CHEAPEST = 1e-8
_MOST = 1e18


@dataclass(frozen=True)
class Allocation:
    """Counts, with the CPU ``seconds`` and the ``work`` of all their samples, stored or not.

    ``good`` are the samples expected not to fail. ``each`` is the CPU time of one, on every level
    that the planner could choose from.
    """

    counts: list[int]
    good: Floats
    each: Floats
    seconds: float
    work: float


class Planner:
    """Plans that keep ``floor``, the counts already asked for, and end on at most ``levels``."""

    def __init__(
        self, measured: Sequence[LevelStatistics], scope: Scope, floor: Sequence[int], levels: int
    ) -> None:
        self._scope = scope
        self._choices = range(len(measured), max(levels, len(measured)) + 1)
        new = len(self._choices) - 1
        self._floor = np.array([*floor, *[FEWEST_SAMPLES] * new], float)
        self._success = np.array([m.samples / m.rows for m in measured] + [1.0] * new)
        h = [m.h for m in measured]
        self.seconds = _extended(h, [m.seconds for m in measured], new)
        declared = scope.declared_costs[: len(self._floor)]
        self._work = np.array(declared) if len(declared) == len(self._floor) else self.seconds

    def for_tolerances(
        self, models: Sequence[ErrorModel], tolerances: Sequence[float]
    ) -> Allocation:
        """The cheapest plan whose bias is small enough, or else the one on the most levels."""
        aims = list(zip(models, tolerances, strict=True))
        enough = [n for n in self._choices if all(m.bias(n) <= _BIAS * t for m, t in aims)]
        plans = []
        for levels in enough or self._choices[-1:]:
            good = (self._floor * self._success)[:levels]
            for model, tolerance in aims:
                bias = model.bias(levels)
                needed = model.to_resolve_bias(levels, _BIAS_NOISE * max(tolerance, bias))
                error = _sampling_allowed(tolerance, bias)
                needed = np.maximum(needed, self._to_trust(model, levels, error))
                good = self._optimal(model, error, np.maximum(good, needed))
            plans.append(self._plan(good))
        return min(plans, key=lambda plan: plan.work)

    def for_seconds(self, models: Sequence[ErrorModel], seconds: float) -> Allocation:
        """The plan within that CPU time whose largest error is least.

        Errors count against their tolerance, or without one against the estimate's size.
        """
        scales = np.array([m.tolerance or max(m.size, m.spread) or 1.0 for m in models])
        scales /= scales.max()
        scales *= np.max([m.sampling for m in models] / scales) or 1.0
        aims = list(zip(models, scales, strict=True))

        def worst(plan: Allocation) -> float:
            n = len(plan.counts)
            return max(np.hypot(m.sampling_error(plan.good), m.bias(n)) / s for m, s in aims)

        plans = [self._spending(aims, levels, seconds) for levels in self._choices]
        return min([plans[0], *(plan for plan in plans if plan.seconds <= seconds)], key=worst)

    def _spending(
        self, aims: Sequence[tuple[ErrorModel, float]], levels: int, seconds: float
    ) -> Allocation:
        """Bisect on the logarithm of a factor that all the sampling errors share."""

        def plan(exponent: float) -> Allocation:
            good = (self._floor * self._success)[:levels]
            for model, scale in aims:
                good = self._optimal(model, scale * 10**exponent, good)
            return self._plan(good)

        tight, loose = -20.0, 20.0
        while loose - tight > 1e-4:
            middle = (tight + loose) / 2
            tight, loose = (tight, middle) if plan(middle).seconds <= seconds else (middle, loose)
        return plan(loose)

    def _to_trust(self, model: ErrorModel, levels: int, error: float) -> Floats:
        """Enough samples to believe a level's statistics, where they add little to the cost.

        A few samples of a skewed correction mostly understate both its size and its variance,
        and a run that stopped on them would be off by more than it reports.
        """
        work = self._work[:levels]
        least = least_work(model.variances(levels), work, error, model.rates(levels))
        return np.minimum(_TRUSTED[model.target.statistic], _TRUST_SHARE * least / work)

    def _optimal(self, model: ErrorModel, error: float, floor: Floats) -> Floats:
        costs = (self._work / self._success)[: len(floor)]
        rates = model.rates(len(floor))
        counts = optimal_counts(model.variances(len(floor)), costs, error, floor, rates)
        doubling = (rates > _BALANCED_FROM) & (counts > floor)
        if not doubling.any():
            return counts
        # Sobol points gain only in powers of two: round down, then double where that buys most.
        success = self._success[: len(floor)]
        down = 2 ** np.floor(np.log2(counts / success + 1e-9)) * success
        counts = np.where(doubling, down, counts)
        counts[counts < floor * (1 - 1e-9)] *= 2
        while (
            model.sampling_error(counts) > error and (doubling := doubling & (counts <= down)).any()
        ):
            shares = squared_error(model.variances(len(floor)), counts, rates)
            counts[np.argmax(doubling * shares / (counts * costs))] *= 2
        return counts

    def _plan(self, good: Floats) -> Allocation:
        n = len(good)
        tries = np.minimum(good / self._success[:n], _MOST)
        whole = np.ceil(tries * (1 - 1e-14)).astype(np.int64)
        counts = np.where(whole > self._floor[:n], self._scope.rounded(whole.tolist()), whole)
        seconds, work = counts @ self.seconds[:n], counts @ self._work[:n]
        good = counts * self._success[:n]
        return Allocation(counts.tolist(), good, self.seconds, float(seconds), float(work))


def suffices(model: ErrorModel, most_levels: int) -> bool:
    """Whether a target is met. It asks a little less than a plan aims for, or rounds would not end.

    A large bias is accepted only where no level can be added.
    """
    bias, tolerance = model.bias(model.levels), model.tolerance
    if not tolerance or model.error > tolerance:
        return model.error == 0
    if bias > (1 if model.levels >= most_levels else _BIAS) * tolerance:
        return False
    return model.sampling <= _SLACK * _sampling_allowed(tolerance, bias)


def _sampling_allowed(tolerance: float, bias: float) -> float:
    """What the bias leaves of the tolerance. If that is little or nothing, what is of use."""
    share = bias / tolerance
    left = 1 - _BIAS_WEIGHT * min(share, _BIAS) ** 2
    if share > _BIAS:
        left = max(min(left, 0.95 - min(share, 1) ** 2), 0)
    return max(min(left**0.5, _SAMPLING) * tolerance, 0.95 * FUTILE * bias)


def _extended(h: Sequence[float], costs: Sequence[float], new: int) -> Floats:
    """The measured costs, and ``new`` more at the fitted rate."""
    known = np.fmax(costs, _CHEAPEST)
    ratio = h[-2] / h[-1] if len(h) > 1 else 2.0
    gamma = bounded(convergence.fit_gamma(h, known.tolist()).value)
    return np.r_[known, known[-1] * ratio ** (gamma * np.arange(1, new + 1))]
