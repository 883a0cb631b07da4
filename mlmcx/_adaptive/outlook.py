"""What the samples so far say of one target, and predict for levels that have none."""

from dataclasses import replace

import numpy as np

from mlmcx._adaptive.goal import Target
from mlmcx._estimators import convergence
from mlmcx._estimators.survey import Survey
from mlmcx._types import Floats

_PRIOR_SAMPLES = 8
_NOISE = 2
_SLOWEST_RATE, _USUAL_RATE, _FASTEST_RATE = 0.5, 1.0, 6.0
_NO_DECAY = 0.1


def bounded(rate: float) -> float:
    """A fitted rate, kept to what is safe to extrapolate with."""
    return _USUAL_RATE if np.isnan(rate) else float(np.clip(rate, _SLOWEST_RATE, _FASTEST_RATE))


class Outlook:
    """``error`` is the total that the archive reports. ``sampling`` is from steadied variances.

    The size of a correction includes its own noise, most of all for a field, and levels added on
    that evidence would never end. So levels are chosen by the bias of the ``signal``: the
    corrections less their noise.
    """

    def __init__(self, target: Target, survey: Survey) -> None:
        self.target = target
        self._h = [level.h for level in survey.levels]
        self._terms = terms = survey.terms
        self.levels = len(terms)
        self.good = np.array([term.samples for term in terms])
        errors = survey.error()
        self.error, self.size = float(errors["total"]), float(errors["norm"])
        self.tolerance = target.tolerance(self.size)
        self._signal = [
            replace(t, mean=max(t.mean**2 - _NOISE * t.variance / t.samples, 0) ** 0.5)
            for t in terms
        ]
        self._shrink = self._h[-1] / self._h[-2] if self.levels > 1 else 0.5
        self._alpha = bounded(convergence.fit_alpha(self._h, self._signal).value)
        self._beta = bounded(convergence.fit_beta(self._h, terms).value)
        self._variances = self._steadied()
        self._bias = float(np.nan_to_num(convergence.bias(self._h, self._signal)))
        self.sampling = self.sampling_error(self.good)
        self.spread = float(self._variances[0] ** 0.5)

    def variances(self, levels: int) -> Floats:
        beyond = np.arange(1, levels - self.levels + 1)
        return np.r_[self._variances, self._variances[-1] * self._shrink ** (self._beta * beyond)]

    def sampling_error(self, good: Floats) -> float:
        return float(np.sqrt(np.sum(self.variances(len(good)) / good)))

    def bias(self, levels: int) -> float:
        return self._bias * self._shrink ** (self._alpha * (levels - self.levels))

    def to_resolve_bias(self, levels: int, within: float) -> Floats:
        """The good samples with which noise adds no more than ``within`` to the bias estimate."""
        decay = self._shrink**self._alpha
        below = np.arange(levels)[::-1]
        weight = decay ** (below + 1) / (1 - decay) * ((below < 3) & (below < levels - 1))
        return self.variances(levels) * (weight / within) ** 2

    def unresolved(self) -> list[int]:
        """The levels in the bias estimate whose mean is not well above its noise."""
        last = list(enumerate(self._terms))[1:][-3:]
        return [level for level, t in last if t.mean**2 * t.samples < 16 * t.variance]

    @property
    def stalled(self) -> bool:
        """Whether the last three corrections are plainly there, and do not shrink."""
        last = self._signal[-3:]
        if self.levels < 4 or self.unresolved() or not all(term.mean for term in last):
            return False
        rate = convergence.fit_rate(self._h[-3:], [term.mean for term in last])
        return rate.value < _NO_DECAY

    def _steadied(self) -> Floats:
        """Each variance, raised towards what the level below predicts, as if by a few samples.

        Few samples mostly understate a variance. One that they overstate draws more samples by
        itself. A first correction without any variance may just not have met a rare event yet.
        """
        variances = np.array([term.variance for term in self._terms])
        for level in range(1, self.levels):
            n, measured = self.good[level], variances[level]
            if level > 1:
                prior = variances[level - 1] * (self._h[level] / self._h[level - 1]) ** self._beta
            else:
                prior = 0 if measured else variances[0] / n
            blend = (n * measured + _PRIOR_SAMPLES * prior) / (n + _PRIOR_SAMPLES)
            variances[level] = max(measured, blend)
        return variances
