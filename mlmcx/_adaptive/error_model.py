"""The error model of one target: its bias and variances, also for levels without samples."""

import numpy as np

from mlmcx._adaptive.goal import Target
from mlmcx._estimators import convergence
from mlmcx._estimators.convergence import FASTEST_RATE, LATE
from mlmcx._estimators.level_statistics import MultilevelStatistics
from mlmcx._estimators.sampling_error import squared_error
from mlmcx._estimators.unseen import FEW_EVENTS
from mlmcx._types import Floats

_PRIOR_SAMPLES = 8
_NOISE, _EARLY_NOISE = 2, 9
_SLOWEST_RATE, _USUAL_RATE = 0.5, 1.0
_NO_DECAY = 0.1
_FEWEST_POINTS = 8  # A gain from fewer says little of its growth.
_KURTOSIS = {"mean": 3, "variance": 15}  # of a normal variable, and of its square


def bounded(rate: float) -> float:
    """A fitted rate, kept to what is safe to extrapolate with."""
    return _USUAL_RATE if np.isnan(rate) else float(np.clip(rate, _SLOWEST_RATE, FASTEST_RATE))


def _for_few_events(measured: MultilevelStatistics) -> float:
    """A factor on the variances while all that varies is a few events, of no known size."""
    whole = all(level.pairs.masses.whole for level in measured.levels if level.pairs)
    events = sum(t.samples / t.kurtosis for t in measured.terms if t.variance > 0 and t.unseen)
    rare = all(t.unseen for t in measured.terms) and 0 < events < FEW_EVENTS
    return (FEW_EVENTS / events) ** 2 if rare and not whole else 1.0


class ErrorModel:
    """``error`` is what the archive reports for sampling and bias, and ``tolerance`` what the
    bias from ``failures`` leaves for these. ``sampling`` is from regularized variances.

    The size of a correction includes its own noise, most of all for a field, and levels added on
    that evidence would never end. So levels are chosen by the bias of the
    corrections less their noise. A ``patient`` model takes three standard errors off them while
    more samples are due anyway, since a level or a sample cannot be taken back.
    """

    def __init__(
        self, target: Target, measured: MultilevelStatistics, *, patient: bool = False
    ) -> None:
        self.target = target
        self._h = [level.h for level in measured.levels]
        self._terms = terms = measured.terms
        self.levels = len(terms)
        self.never_varied = not any(t.variance for t in terms) and any(t.unseen for t in terms)
        self.good = np.array([term.samples for term in terms])
        errors = measured.error()
        self.error = float(np.hypot(errors["sampling"], np.nan_to_num(errors["bias"])))
        self.size, self.failures = float(errors["norm"]), errors["failures"]
        asked = target.tolerance(self.size)
        left = max(asked**2 - self.failures**2, (self.failures / 2) ** 2) ** 0.5
        self.tolerance = left if target.has_tolerance else 0.0
        early = patient and 0 < self.tolerance < errors["sampling"]
        noise = _EARLY_NOISE if early else _NOISE
        self._bias = measured.bias_model(noise, floor=0)
        self._beta = bounded(convergence.fit_beta(self._h, terms).value)
        self._variances = self._regularized() * _for_few_events(measured)
        self._gains = np.array([1.0 if t.unseen else t.gain for t in terms])
        points = np.maximum(self.good / (measured.replicates or np.inf), _FEWEST_POINTS)
        growing = self._gains / [1.0 if t.unseen else t.control_gain for t in terms]
        self._rates = 1 + np.clip(np.log(growing) / np.log(points), 0, 1)
        self.sampling = self.sampling_error(self.good)
        self.spread = float(self._variances[0] ** 0.5)

    def variances(self, levels: int) -> Floats:
        """The V_l for which a level's squared error is V_l / N_l^p_l, with p_l from ``rates``."""
        beyond = np.arange(1, levels - self.levels + 1)
        measured = self._variances / self._gains * self.good ** (self._rates - 1)
        later = self._variances[-1] * self._bias.shrink ** (self._beta * beyond)
        return np.concatenate([measured, later])

    def rates(self, levels: int) -> Floats:
        """1 for independent samples, and up to 2 as far as Sobol points have gained.

        One point a replicate gains nothing, so a gain G at n points has grown as n^(log G / log n).
        """
        return np.concatenate([self._rates, np.ones(levels - self.levels)])

    def sampling_error(self, good: Floats) -> float:
        squares = squared_error(self.variances(len(good)), good, self.rates(len(good)))
        return float(np.sqrt(np.sum(squares)))

    def bias(self, levels: int) -> float:
        """What would remain with that many levels; 0 if one level cannot show it."""
        return float(np.nan_to_num(self._bias.beyond(levels)))

    def to_resolve_bias(self, levels: int, within: float) -> Floats:
        """The good samples with which noise adds no more than ``within`` to the bias estimate."""
        late = np.arange(levels) >= levels - LATE
        needed = self.variances(levels) * (late * self._bias.weights(levels) / within) ** 2
        return needed ** (1 / self.rates(levels))

    def unresolved(self) -> list[int]:
        """The levels in the bias estimate whose mean is not well above its noise."""
        last = list(enumerate(self._terms))[1:][-LATE:]
        return [level for level, t in last if t.mean**2 < 16 * t.squared_error]

    @property
    def stalled(self) -> bool:
        """Whether the last four corrections are plainly there, and do not shrink."""
        sizes = self._bias.sizes[1:][-LATE - 1 :]
        plain = len(sizes) > LATE and not self.unresolved()
        return plain and sizes[-1] > self._bias.shrink**_NO_DECAY * max(sizes)

    def _regularized(self) -> Floats:
        """Each variance, raised towards what the level below predicts, and by a standard error.

        Few samples mostly understate a variance. One that they overstate draws more samples by
        itself. A first correction without any variance may just not have met a rare event yet.
        """
        variances = np.array([term.variance + term.unseen for term in self._terms])
        for level in range(1, self.levels):
            n, measured = self.good[level], variances[level]
            if level > 1:
                prior = variances[level - 1] * (self._h[level] / self._h[level - 1]) ** self._beta
            else:
                prior = 0 if measured else variances[0] / n
            blend = (n * measured + _PRIOR_SAMPLES * prior) / (n + _PRIOR_SAMPLES)
            variances[level] = max(measured, blend)
        kurtosis = np.fmax([t.kurtosis for t in self._terms], _KURTOSIS[self.target.statistic])
        raised = variances * (1 + np.minimum(np.sqrt((kurtosis - 1) / self.good), 1))
        return np.maximum(raised, [t.variance + t.unseen + t.tail for t in self._terms])
