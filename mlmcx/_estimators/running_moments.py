"""Level statistics that follow a growing archive, reading each row once."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mlmcx._estimators.blocks import Block, merge
from mlmcx._estimators.graph import Terms
from mlmcx._estimators.hierarchy import split
from mlmcx._estimators.level_statistics import MultilevelStatistics
from mlmcx._estimators.moments import Moments
from mlmcx._estimators.replicates import by_replicate, pooled
from mlmcx._estimators.tables import SCALAR_ROWS, LevelTables, costs_in, level_statistics
from mlmcx._types import Ints

Chunk = Callable[[Block], tuple[Any, ...]]


@dataclass
class _LevelState:
    """What is known of the first ``count`` rows of a level. The ``bad`` ones may be rerun.

    ``scale`` is that of the control variate in ``state``, if it has one.
    """

    chunk: Chunk
    scale: float | None
    count: int = 0
    bad: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    state: Any = None
    costs: Moments | None = None

    def catch_up(self, terms: Terms, level: int) -> bool:
        """Merge the rows that are new or have become good, and say if there were any."""
        rows, before = terms.hierarchy.rows[level], (self.count, self.bad.size)
        for part in split(rows[self.count :], SCALAR_ROWS):
            ids = np.arange(part.start, part.stop, part.step)
            self.bad = np.concatenate([self.bad, self._take(terms, level, part, ids)])
            self.costs = merge(self.costs, costs_in(terms, level, part))
        self.count = len(rows)
        if level in terms.levels and self.bad.size > terms.hierarchy.failed(level):
            self.bad = self._take(terms, level, rows, self.bad)
            self.costs = None
            for part in split(rows, SCALAR_ROWS):
                self.costs = merge(self.costs, costs_in(terms, level, part))
        return before != (self.count, self.bad.size)

    def _take(self, terms: Terms, level: int, rows: range, wanted: Ints) -> Ints:
        """Merge the good ones of the ``wanted`` rows, and return the others."""
        if level not in terms.levels:
            return wanted[:0]
        left = np.ones(wanted.size, bool)
        for (block,) in terms.blocks(level, rows, wanted):
            self.state = merge(self.state, by_replicate(self.chunk, terms.replicates(level), block))
            left[np.searchsorted(wanted, block.ids)] = False
        return wanted[left]


class RunningMoments:
    """The merged states of ``chunk`` on each level. The first item of a state is its Pairs."""

    def __init__(self, chunk: Chunk) -> None:
        self._chunk = chunk
        self._levels: dict[int, _LevelState] = {}
        self._first: int | None = None

    def advance(self, terms: Terms) -> bool:
        """Take in a later commit, and say if it changes anything."""
        if self._first != terms.levels.start:  # The first term has no coarse members.
            self._first, self._levels = terms.levels.start, {}
        known = len(self._levels)
        with np.errstate(all="ignore"):
            changes = [
                self._level(terms, level).catch_up(terms, level)
                for level in range(terms.hierarchy.levels.stop)
            ]
        return any(changes) or known != len(self._levels)

    def _level(self, terms: Terms, level: int) -> _LevelState:
        """A level's state. It starts again while its first samples change its control variate."""
        control = terms.control(level) if level in terms.levels else None
        scale = control.scale if control else None
        if level not in self._levels or self._levels[level].scale != scale:
            self._levels[level] = _LevelState(self._chunk, scale)
        return self._levels[level]

    def states(self, levels: range, item: int) -> list[Any]:
        """One item of those levels' states; None where a level has no good sample."""
        return [(state := pooled(self._levels[level].state)) and state[item] for level in levels]

    def statistics(self, tables: LevelTables) -> MultilevelStatistics:
        costs = [level.costs for level in self._levels.values()]
        pairs = self.states(tables.terms.levels, 0)
        return level_statistics(tables.terms, pairs, costs, tables.used, tables.statistic)
