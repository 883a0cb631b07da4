"""What the samples so far say of one target, and predict for levels that have none."""

from dataclasses import replace

import numpy as np

from mlmcx._adaptive.goal import Target
from mlmcx._estimators import convergence
from mlmcx._estimators.level_statistics import MultilevelStatistics
from mlmcx._types import Floats

_PRIOR_SAMPLES = 8
_NOISE, _EARLY_NOISE = 2, 9
_SLOWEST_RATE, _USUAL_RATE, _FASTEST_RATE = 0.5, 1.0, 6.0
_NO_DECAY = 0.1
_LATE = 3
_KURTOSIS = {"mean": 3, "variance": 15}  # of a normal variable, and of its square


def bounded(rate: float) -> float:
    """A fitted rate, kept to what is safe to extrapolate with."""
    return _USUAL_RATE if np.isnan(rate) else float(np.clip(rate, _SLOWEST_RATE, _FASTEST_RATE))


def _cautious(alpha: convergence.Rate) -> float:
    """A rate that is too high understates the bias. One above 1 counts less two standard errors."""
    return bounded(np.fmax(alpha.value - 2 * alpha.error, np.minimum(alpha.value, _USUAL_RATE)))


class ErrorModel:
    """``error`` is the total that the archive reports. ``sampling`` is from steadied variances.

    The size of a correction includes its own noise, most of all for a field, and levels added on
    that evidence would never end. So levels are chosen by the bias of the ``signal``: the
    corrections less their noise. A ``patient`` outlook takes three standard errors off them while
    more samples are due anyway, since a level or a sample cannot be taken back.
    """

    def __init__(
        self, target: Target, survey: MultilevelStatistics, *, patient: bool = False
    ) -> None:
        self.target = target
        self._h = [level.h for level in survey.levels]
        self._terms = terms = survey.terms
        self.levels = len(terms)
        self.good = np.array([term.samples for term in terms])
        errors = survey.error()
        self.error, self.size = float(errors["total"]), float(errors["norm"])
        self.tolerance = target.tolerance(self.size)
        early = patient and 0 < self.tolerance < errors["sampling"]
        noise = _EARLY_NOISE if early else _NOISE
        self._signal = [
            replace(t, mean=max(t.mean**2 - noise * t.variance / t.samples, 0) ** 0.5)
            for t in terms
        ]
        self._shrink = self._h[-1] / self._h[-2] if self.levels > 1 else 0.5
        self._alpha = _cautious(convergence.fit_alpha(self._h, self._signal))
        self._beta = bounded(convergence.fit_beta(self._h, terms).value)
        self._variances = self._steadied()
        self.sampling = self.sampling_error(self.good)
        self.spread = float(self._variances[0] ** 0.5)

    def variances(self, levels: int) -> Floats:
        beyond = np.arange(1, levels - self.levels + 1)
        return np.r_[self._variances, self._variances[-1] * self._shrink ** (self._beta * beyond)]

    def sampling_error(self, good: Floats) -> float:
        return float(np.sqrt(np.sum(self.variances(len(good)) / good)))

    def bias(self, levels: int) -> float:
        """What would remain with that many levels: the most that a late correction implies."""
        if not self._terms[-1].mean and not self._terms[-1].variance:
            return 0.0
        return float(np.max(self._weights(levels)[: self.levels] * [t.mean for t in self._signal]))

    def to_resolve_bias(self, levels: int, within: float) -> Floats:
        """The good samples with which noise adds no more than ``within`` to the bias estimate."""
        late = np.arange(levels) >= levels - _LATE
        return self.variances(levels) * (late * self._weights(levels) / within) ** 2

    def unresolved(self) -> list[int]:
        """The levels in the bias estimate whose mean is not well above its noise."""
        last = list(enumerate(self._terms))[1:][-_LATE:]
        return [level for level, t in last if t.mean**2 * t.samples < 16 * t.variance]

    @property
    def stalled(self) -> bool:
        """Whether the last four corrections are plainly there, and do not shrink."""
        sizes = [term.mean for term in self._signal[1:][-_LATE - 1 :]]
        plain = len(sizes) > _LATE and not self.unresolved()
        return plain and sizes[-1] > self._shrink**_NO_DECAY * max(sizes)

    def _weights(self, levels: int) -> Floats:
        """The sum of the geometric series beyond ``levels``, per unit of each late correction."""
        decay, level = self._shrink**self._alpha, np.arange(levels)
        return decay ** (levels - level) / (1 - decay) * (level >= max(self.levels - _LATE, 1))

    def _steadied(self) -> Floats:
        """Each variance, raised towards what the level below predicts, and by a standard error.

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
        kurtosis = np.fmax([t.kurtosis for t in self._terms], _KURTOSIS[self.target.statistic])
        return variances * (1 + np.minimum(np.sqrt((kurtosis - 1) / self.good), 1))
