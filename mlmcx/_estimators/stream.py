"""Estimates that follow a growing archive, by merging new rows into the states of the old."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from mlmcx._estimators import central, deviation
from mlmcx._estimators.blocks import Block
from mlmcx._estimators.graph import Terms, first_run
from mlmcx._estimators.hierarchy import Hierarchy
from mlmcx._estimators.labels import label, raised
from mlmcx._estimators.level_statistics import pair_moments
from mlmcx._estimators.running_moments import RunningMoments
from mlmcx._estimators.spread import Spread, residual_spread
from mlmcx._estimators.tables import LevelTables
from mlmcx._estimators.variables import Variable

_BY_LEVEL = ("mean", "variance", "kurtosis", "consistency", "cost")
_ERRORS = {
    "sampling": "sampling_error",
    "bias": "bias",
    "failures": "failure_bias",
    "total": "total_error",
}


def _chunk(block: Block) -> tuple[Any, ...]:
    spreads = deviation.spreads(block)
    residual = residual_spread(block) if block.control else None
    return pair_moments(block, mean_only=True), spreads, residual


class Stream:
    """The running mean, variance and errors of one quantity, over commits of one archive."""

    def __init__(self) -> None:
        self._moments = RunningMoments(_chunk)
        self._tables: LevelTables | None = None

    def advance(self, hierarchy: Hierarchy, variable: Variable) -> bool:
        """Take in a later commit, and say if it changes anything."""
        old, self._tables = self._tables, LevelTables(hierarchy, variable, "mean")
        if old and old.hierarchy.levels == hierarchy.levels:
            hierarchy.share_meshes(old.hierarchy)
        elif hierarchy.has_mesh(variable.quantity.dim):
            self._moments = RunningMoments(_chunk)  # A finer mesh couples cells further apart.
        return self._moments.advance(self._tables.terms)

    def estimates(self) -> xr.Dataset:
        assert self._tables is not None
        tables = self._tables
        with np.errstate(all="ignore"):
            statistics = self._moments.statistics(tables)
            levels = tables.level_statistics(statistics.level_statistics())
            errors = tables.error(statistics.error())
            fields = self._fields(*(self._moments.states(tables.used, item) for item in (1, 2)))
        if tables.terms.size == 1:
            error = fields["standard_error"]
            fields["standard_error"] = error.copy(
                data=central.with_unseen(error.values, statistics)
            )
        levels = levels[["samples", "failed", *_BY_LEVEL]]
        return fields.assign(
            {
                **levels.rename({name: f"level_{name}" for name in _BY_LEVEL}),
                **errors[list(_ERRORS)].rename(_ERRORS),
            }
        ).assign_attrs(errors.attrs)

    def _fields(self, states: central.Members, residuals: Sequence[Spread | None]) -> xr.Dataset:
        assert self._tables is not None
        terms, units = self._tables.terms, self._tables.units
        mean = variance = std = error = np.full(terms.size, np.nan)
        if states:
            spreads, corrections, controls = zip(*states, strict=True)
            linear = central.linear_members(terms, controls)
            members = central.lifted_members(terms, spreads)
            mean = central.total(members, lambda member: member[0])
            mean = mean - central.total(linear, lambda member: member.mean)
            left = [x or own for x, own in zip(residuals, corrections, strict=True)]
            error = central.error_of_mean(terms, left)
            run = first_run(range(len(spreads)), [spread.n for spread in corrections], 2)
            if 0 in run:
                variance = central.variance_of(members[: run.stop], linear[: run.stop])
                std = deviation.std_of(deviation.regressions(terms, states[: run.stop]))
        used = Terms(terms.hierarchy, terms.variables, self._tables.used)
        return xr.Dataset(
            {
                "mean": label(used, mean, "mean", units),
                "variance": label(used, variance, "variance", raised(units, 2)),
                "std": label(used, std, "standard deviation", units),
                "standard_error": label(used, error, "standard error of the mean", units),
            }
        )
