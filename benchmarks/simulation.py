"""An adaptive run without workers or an archive: the real controller and estimators, in memory."""

from dataclasses import dataclass

import numpy as np

from mlmcx._adaptive.controller import Controller, Round, Stop
from mlmcx._adaptive.outcome import outcome
from mlmcx._estimators.blocks import Block, Grid, Member
from mlmcx._estimators.level_statistics import LevelStatistics, MultilevelStatistics, pair_moments
from mlmcx._estimators.pairs import telescope


class _WithoutForecast(Controller):
    def forecast(self, *_):
        """None: a forecast gives the time left, and decides nothing."""


@dataclass
class Result:
    verdict: Stop
    counts: list
    statistics: dict
    rounds: list

    @property
    def measured(self):
        return next(iter(self.statistics.values()))

    @property
    def warned(self):
        failed = any(term.failed for term in self.measured.terms)
        return failed or outcome(self.verdict, self.statistics)["warn"]

    @property
    def estimate(self):
        levels = self.measured.levels
        terms = [level.pairs.correction(self.measured.statistic) for level in levels]
        return telescope(terms, [level.grid.step for level in levels])


def simulate(draw, targets, scope, *, seed=0, refinement=2, cost=None, grid=lambda level: Grid()):
    """``draw(level, rng, n)`` is a vectorised model. It returns a dict for several quantities."""
    cost = cost or (lambda level: refinement**level)
    controller, rng = _WithoutForecast(scope), np.random.default_rng(seed)
    pairs, seen, asked, statistics, rounds = {}, {}, [], {}, []

    def add(level, n):
        fine, coarse = draw(level, rng, n)
        for name in {target.quantity for target in targets}:
            f, c = (x[name] if isinstance(x, dict) else x for x in (fine, coarse))
            good = np.isfinite(f.reshape(n, -1).sum(axis=1))
            if good.any():
                sides = [(f, level), (c, level - 1)] if level else [(f, level)]
                members = tuple(Member(x.reshape(n, -1)[good], grid(at)) for x, at in sides)
                new = pair_moments(Block(level, np.flatnonzero(good), members))
                old = pairs.get((name, level))
                pairs[name, level] = new if old is None else old + new

    def measured(target):
        levels = [
            LevelStatistics(
                k, refinement**-k, n, grid(k), pairs.get((target.quantity, k)), cost(k), cost(k), 0
            )
            for k, n in seen.items()
        ]
        return MultilevelStatistics(levels, range(len(levels)), target.statistic)

    while isinstance(decision := controller.decide(statistics, asked), Round):
        rounds.append(decision)
        assert len(rounds) < 200, "The controller does not end."
        asked = decision.targets
        for level, count in enumerate(decision.checkpoint):
            assert seen.setdefault(level, 0) <= count <= asked[level] < 10**8
            for start in range(seen[level], count, 2**16):
                add(level, min(2**16, count - start))
            seen[level] = count
        statistics = {target: measured(target) for target in targets}
    return Result(decision, asked, statistics, rounds)
