"""Estimates that follow a growing archive, by merging new rows into the states of the old."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from mlmcx._estimators import central
from mlmcx._estimators.blocks import Block, merge
from mlmcx._estimators.graph import Terms, first_run
from mlmcx._estimators.hierarchy import Hierarchy, split
from mlmcx._estimators.labels import label, raised
from mlmcx._estimators.level_statistics import pair_moments
from mlmcx._estimators.moments import Moments
from mlmcx._estimators.spread import all_spreads
from mlmcx._estimators.tables import SCALAR_ROWS, LevelTables, assemble, costs_in
from mlmcx._estimators.variables import Variable
from mlmcx._types import Ints

_BY_LEVEL = ("mean", "variance", "kurtosis", "consistency", "cost")
_ERRORS = {"sampling": "sampling_error", "bias": "bias", "total": "total_error"}


def _chunk(block: Block) -> tuple[Any, ...]:
    return pair_moments(block, mean_only=True), *all_spreads(block)


@dataclass
class _Seen:
    """What is known of the first ``count`` rows of a level. The ``bad`` ones may be rerun."""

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
        for (block,) in terms.hierarchy.blocks(
            level, rows, terms.variables, terms.levels[0], wanted
        ):
            self.state = merge(self.state, _chunk(block))
            left[np.searchsorted(wanted, block.ids)] = False
        return wanted[left]


class Stream:
    """The running mean, variance and errors of one quantity, over commits of one archive."""

    def __init__(self) -> None:
        self._seen: dict[int, _Seen] = {}
        self._tables: LevelTables | None = None

    def advance(self, hierarchy: Hierarchy, variable: Variable) -> bool:
        """Take in a later commit, and say if it changes anything."""
        tables, old = LevelTables(hierarchy, variable, "mean"), self._tables
        if old and old.hierarchy.levels == hierarchy.levels:
            hierarchy.share_meshes(old.hierarchy)
        elif hierarchy.has_mesh(variable.quantity.dim):
            self._seen = {}  # a finer mesh needs covariances of cells further apart
        if old and old.terms.levels.start != tables.terms.levels.start:
            self._seen = {}
        self._tables, known = tables, len(self._seen)
        with np.errstate(all="ignore"):
            changes = [
                self._seen.setdefault(level, _Seen()).catch_up(tables.terms, level)
                for level in range(hierarchy.levels.stop)
            ]
        return any(changes) or known != len(self._seen)

    def estimates(self) -> xr.Dataset:
        assert self._tables is not None
        tables, terms = self._tables, self._tables.terms
        states = [self._seen[level].state or (None,) * 3 for level in terms.levels]
        pairs, members, corrections = zip(*states, strict=True)
        costs = [seen.costs for seen in self._seen.values()]
        with np.errstate(all="ignore"):
            survey = assemble(terms, pairs, costs, tables.used, "mean")
            levels = tables.level_statistics(survey.level_statistics())
            errors = tables.error(survey.error())
            fields = self._fields(members[: len(tables.used)], corrections[: len(tables.used)])
        levels = levels[["samples", "failed", *_BY_LEVEL]]
        return fields.assign(
            {
                **levels.rename({name: f"level_{name}" for name in _BY_LEVEL}),
                **errors[list(_ERRORS)].rename(_ERRORS),
            }
        ).assign_attrs(errors.attrs)

    def _fields(self, spreads: central.Members, corrections: Any) -> xr.Dataset:
        assert self._tables is not None
        terms, units = self._tables.terms, self._tables.units
        mean = variance = error = np.full(terms.size, np.nan)
        if spreads:
            members = central.lifted_members(terms, spreads)
            mean = central.total(members, lambda member: member[0])
            error = central.error_of_mean(terms, corrections)
            run = first_run(range(len(spreads)), [spread.n for spread in corrections], 2)
            if 0 in run:
                variance = central.variance_of(members[: run.stop])
        used = Terms(terms.hierarchy, terms.variables, self._tables.used)
        return xr.Dataset(
            {
                "mean": label(used, mean, "mean", units),
                "variance": label(used, variance, "variance", raised(units, 2)),
                "standard_error": label(used, error, "standard error of the mean", units),
            }
        )
