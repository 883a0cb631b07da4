"""The statistics of the levels, and from them the rates, the error and the saving."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlmcx._estimators import convergence
from mlmcx._estimators.blocks import Block, Grid, difference, pointwise
from mlmcx._estimators.moments import Moments
from mlmcx._estimators.pairs import (
    ROUND_OFF,
    Pairs,
    Statistic,
    Term,
    average,
    joint_moments,
    norm,
    prolong,
    telescope,
)
from mlmcx._estimators.sampling_error import squared_error
from mlmcx._estimators.unseen import PointMasses, tail_variances, unseen_variances
from mlmcx._types import Floats

_CONSISTENT_WITHIN = 4  # standard errors


def pair_moments(block: Block, *, mean_only: bool = False) -> Pairs:
    """Chunk: the moments of the pairs, on the level's own mesh."""
    moments = pointwise(lambda _, *x: joint_moments(*x, mean_only=mean_only), block.on_own_mesh)
    coarse = block.members[1].values if block.index else None
    return Pairs(moments, PointMasses.of(block.fine.values, coarse), _control_moments(block))


def _control_moments(block: Block) -> Moments | None:
    if block.control is None or block.linear is None:
        return None
    expected, count = block.control.variance_term, len(block.members)

    def chunk(cells: slice, *tiles: Floats) -> Moments:
        own, linear = tiles[:count], tiles[count:]
        excess = difference([x * x for x in linear]) - expected[cells]
        return Moments.joint(difference(own) - difference(linear), excess, [(2, 0)])

    moments: Moments = pointwise(chunk, [*block.on_own_mesh, *block.linear.on_own_mesh])
    return moments


@dataclass(frozen=True)
class LevelStatistics:
    """One level. ``seconds`` is the CPU time of a sample, ``work`` its declared cost or that.

    ``offset`` is the part of its mean correction that is the baseline's detail, not the noise's.
    """

    level: int
    h: float
    rows: int
    grid: Grid
    pairs: Pairs | None
    seconds: float
    work: float
    work_error: float
    offset: Floats | float = 0.0

    @property
    def samples(self) -> int:
        return self.pairs.moments.n if self.pairs else 0


@dataclass(frozen=True)
class MultilevelStatistics:
    """All levels. The first of ``levels`` that has samples has no coarse members.

    ``alpha`` is the order that the user declared, and ``exact`` the level that has no bias.
    """

    levels: Sequence[LevelStatistics]
    used: range
    statistic: Statistic
    alpha: float | None = None
    exact: int | None = None
    dimensionless: bool = True
    replicates: int | None = None

    @cached_property
    def terms(self) -> list[Term]:
        sampled = [(level, level.pairs) for level in self.levels if level.pairs]
        terms = {
            level.level: pairs.term(level.grid.volume, offset=level.offset)
            for level, pairs in sampled
        }
        masses = [pairs.masses for _, pairs in sampled]
        columns = [
            [getattr(t, x) for t in terms.values()] for x in ("samples", "variance", "kurtosis")
        ]
        unseen = (
            unseen_variances(masses, *columns, dimensionless=self.dimensionless) if terms else []
        )
        tails = tail_variances(*columns) if terms else []
        for (level, pairs), extra, tail in zip(sampled, unseen, tails, strict=True):
            term = replace(terms[level.level], tail=0.0 if extra else tail)
            if self.statistic == "variance":  # An event moves a square by about its own square.
                term, extra = pairs.term(level.grid.volume, "variance"), extra**2 * term.samples / 2
            terms[level.level] = replace(term, unseen=extra, failed=level.rows - level.samples)
        return [terms.get(level.level, Term()) for level in self.levels]

    def bias_model(self, noise: float | None = None, floor: float = 0.25) -> convergence.BiasModel:
        """That of the levels that are summed.

        Noise reliably inflates the norm of a field's mean, and so is taken off. A single number,
        or a skewed one, is as likely to be too small, and its noise is added instead.
        """
        levels, terms = self.summed.levels, self.summed.terms
        if noise is None:
            field = levels[0].pairs is not None and levels[0].pairs.moments.mean.size > 1
            noise = 1 if field and self.statistic == "mean" else -1
        h, exact = [level.h for level in levels], levels[-1].level == self.exact
        return convergence.BiasModel(
            h, terms, alpha=self.alpha, exact=exact, noise=noise, floor=floor
        )

    @cached_property
    def summed(self) -> "MultilevelStatistics":
        """The levels that the estimate sums."""
        levels = [level for level in self.levels if level.level in self.used]
        return self if len(levels) == len(self.levels) else replace(self, levels=levels)

    @property
    def cost(self) -> float:
        """The CPU seconds of all rows."""
        return float(np.nansum([level.rows * level.seconds for level in self.levels]))

    def fine(self, index: int) -> tuple[Floats, Floats]:
        """The mean and the variance of the quantity itself on a level."""
        pairs = self.levels[index].pairs
        if pairs is None:
            return np.array(np.nan), np.array(np.nan)
        if self.levels[index].level <= self.used.start:
            return pairs.correction("mean"), pairs.correction("variance")
        return pairs.member("fine")

    def consistency(self, index: int) -> float:
        """How far a level's coarse values are from the fine values of the level below.

        They are independent and should have the same mean. The gap is in units of four standard
        errors, for which few samples count with no less than the variance of all.
        """
        level, below = self.levels[index], self.levels[index - 1]
        if (
            not level.pairs
            or level.level <= self.used.start
            or min(level.samples, below.samples) < 2
        ):
            return np.nan
        (mean, variance), (other, spread) = level.pairs.member("coarse"), self.fine(index - 1)
        counts = np.array([level.samples, below.samples])
        variances = [average(variance, level.grid.volume), average(spread, below.grid.volume)]
        pooled = np.maximum(variances, np.average(variances, weights=counts - 1))
        squared = squared_error(pooled, counts).sum()
        error = max(squared**0.5, ROUND_OFF * norm(mean, level.grid.volume))
        gap = norm(mean - prolong(level.grid.step, other), level.grid.volume)
        return float(np.divide(gap, _CONSISTENT_WITHIN * error)) if gap else 0.0

    def level_statistics(self) -> dict[str, Sequence[float]]:
        fine = [(self.fine(k), level) for k, level in enumerate(self.levels)]
        return {
            "samples": [level.samples for level in self.levels],
            "failed": [level.rows - level.samples for level in self.levels],
            "mean": [term.mean for term in self.terms],
            "variance": [term.variance for term in self.terms],
            "kurtosis": [term.kurtosis for term in self.terms],
            "consistency": [self.consistency(k) for k in range(len(self.levels))],
            "cost": [level.seconds for level in self.levels],
            "fine_mean": [
                mean.item() if mean.size == 1 else norm(mean, level.grid.volume)
                for (mean, _), level in fine
            ],
            "fine_variance": [
                average(variance, level.grid.volume) if level.pairs else np.nan
                for (_, variance), level in fine
            ],
        }

    def rates(self) -> dict[str, float]:
        levels, terms = self.summed.levels, self.summed.terms
        if len(levels) > 1 and levels[-1].h == levels[-2].h:  # another solver on the same mesh
            levels, terms = levels[:-1], terms[:-1]
        h, work = [level.h for level in levels], [level.work for level in levels]
        fits = {
            "alpha": convergence.fit_alpha(h, terms),
            "beta": convergence.fit_beta(h, terms),
            "gamma": convergence.fit_gamma(h, work, [level.work_error for level in levels]),
        }
        return {
            **{name: fit.value for name, fit in fits.items()},
            **{f"{name}_error": fit.error for name, fit in fits.items()},
            "cost_exponent": convergence.cost_exponent(*(fit.value for fit in fits.values())),
        }

    def _estimate(self) -> Floats:
        """The telescoping sum on the last mesh summed, each term taken on its own mesh."""
        levels = self.summed.levels
        terms = [level.pairs.correction(self.statistic) for level in levels if level.pairs]
        return telescope(terms, [level.grid.step for level in levels])

    def error(self) -> dict[str, float]:
        levels, terms = self.summed.levels, self.summed.terms
        if not levels:
            unknown = "sampling", "bias", "failures", "total", "norm", "monte_carlo_cost", "saving"
            return {**dict.fromkeys(unknown, np.nan), "cost": self.cost}
        sampling = convergence.sampling_error(terms)
        bias, failures = self.bias_model().beyond(len(levels)), convergence.failure_bias(terms)
        alone = convergence.single_costs([level.work for level in levels])[-1]
        work = sum(level.rows * level.work for level in levels)
        ours = sampling**2 * work
        saving = self.summed.plain_variance(len(levels)) * alone / ours if ours else np.nan
        return {
            "sampling": sampling,
            "bias": bias,
            "failures": failures,
            "total": np.hypot(sampling, np.hypot(0 if np.isnan(bias) else bias, failures)),
            "norm": norm(self._estimate(), levels[-1].grid.volume),
            "cost": self.cost,
            "monte_carlo_cost": saving * self.cost,
            "saving": saving,
        }

    def plain_variance(self, count: int) -> float:
        """Squared error times samples for plain Monte Carlo on the last of ``count`` levels.

        For the mean that is the quantity's variance, from the telescoping sum since the last
        level alone has few samples. For the variance, the first level's is scaled to match.
        """
        terms = [
            average(level.pairs.correction("variance"), level.grid.volume)
            for level in self.levels[:count]
            if level.pairs
        ]
        variance = np.nansum(terms) if np.nansum(terms) > 0 else terms[0]
        if self.statistic == "mean":
            return float(variance)
        return float(self.terms[0].variance * (variance / terms[0]) ** 2) if terms[0] else np.nan
