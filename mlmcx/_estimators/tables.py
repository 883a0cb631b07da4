"""The level statistics of an archive as lazy Datasets, with the rates and the error."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, get_args

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from mlmcx._errors import StudyError, suggest
from mlmcx._estimators.convergence import single_costs
from mlmcx._estimators.graph import Terms, first_run, task, tree
from mlmcx._estimators.hierarchy import Hierarchy, split
from mlmcx._estimators.labels import counts, raised, table
from mlmcx._estimators.level_statistics import (
    LevelStatistics,
    MultilevelStatistics,
    pair_moments,
)
from mlmcx._estimators.moments import Moments
from mlmcx._estimators.pairs import Pairs, Statistic
from mlmcx._estimators.variables import Variable

SCALAR_ROWS = 2**21
_RATES = {
    "alpha": "order of the corrections' mean in h",
    "beta": "order of the corrections' variance in h",
    "gamma": "order of the cost in 1/h",
    "alpha_error": "standard error of alpha",
    "beta_error": "standard error of beta",
    "gamma_error": "standard error of gamma",
    "cost_exponent": "order of the total cost in 1/error",
}


class LevelTables:
    """The three Datasets of one quantity and statistic, which share one pass."""

    def __init__(self, hierarchy: Hierarchy, variable: Variable, statistic: Statistic) -> None:
        if statistic not in get_args(Statistic):
            raise StudyError(
                f"Unknown statistic {statistic!r}. {suggest(str(statistic), get_args(Statistic))}"
            )
        self.hierarchy, self.variable, self.statistic = hierarchy, variable, statistic
        good = [hierarchy.good(level) for level in hierarchy.levels]
        self.used = first_run(hierarchy.levels, good, 1 if statistic == "mean" else 2)
        first = self.used.start if self.used else hierarchy.levels.start
        self.terms = Terms(hierarchy, [variable], range(first, hierarchy.levels.stop))
        self.units = raised(variable.quantity.units, 1 if statistic == "mean" else 2)

    def statistics(self) -> Delayed:
        node, rows = self.terms.node, self.hierarchy.rows
        costs = [
            tree([task(costs_in, node, level, part) for part in split(rows[level], SCALAR_ROWS)])
            for level in range(self.hierarchy.levels.stop)
        ]
        pairs = self.terms.states(partial(pair_moments, mean_only=self.statistic == "mean"))
        return self.terms.finalize(level_statistics, pairs, costs, self.used, self.statistic)

    def level_statistics(self, values: Any = None) -> xr.Dataset:
        units, levels = self.variable.quantity.units, self.hierarchy.levels
        columns = {
            "samples": ("good samples", "1"),
            "failed": ("failed samples, left out", "1"),
            "mean": ("mean of the correction", self.units),
            "variance": ("variance of the correction", raised(self.units, 2)),
            "kurtosis": ("kurtosis of the correction", "1"),
            "consistency": ("telescoping check, sound below 1", "1"),
            "cost": ("CPU time of a sample", "s"),
            "fine_mean": ("mean of the quantity", units),
            "fine_variance": ("variance of the quantity", raised(units, 2)),
        }
        values = values or task(MultilevelStatistics.level_statistics, self.statistics())
        h = [self.hierarchy.stored[level].attrs["h"] for level in levels]
        return self._dataset(values, columns, level=len(levels)).assign_coords(
            level=list(levels), h=("level", h, {"long_name": "mesh width"})
        )

    def rates(self) -> xr.Dataset:
        columns = {name: (long_name, "1") for name, long_name in _RATES.items()}
        return self._dataset(task(MultilevelStatistics.rates, self.statistics()), columns)

    def error(self, values: Any = None) -> xr.Dataset:
        columns = {
            "sampling": ("root-mean-square sampling error", self.units),
            "bias": ("estimated bias of the finest level", self.units),
            "failures": ("bias that leaving out the failed samples may cause", self.units),
            "total": ("root-mean-square error", self.units),
            "norm": (f"root mean square of the {self.statistic}", self.units),
            "cost": ("CPU time of the samples", "s"),
            "monte_carlo_cost": ("CPU time of plain Monte Carlo for that sampling error", "s"),
            "saving": ("cost of plain Monte Carlo over ours", "1"),
        }
        return self._dataset(values or task(MultilevelStatistics.error, self.statistics()), columns)

    def _dataset(
        self, values: Any, columns: dict[str, tuple[str, str]], **sizes: int
    ) -> xr.Dataset:
        about = {"quantity": self.variable.name, "statistic": self.statistic}
        return table(values, columns, **sizes).assign_attrs(
            about | counts(self.hierarchy, self.used)
        )


def costs_in(terms: Terms, level: int, rows: range) -> Moments | None:
    """Chunk: the moments of the costs that are known, those of failed samples included."""
    costs = terms.hierarchy.column(level, "cost", rows)
    known = costs[np.isfinite(costs)]
    return Moments.of(known) if known.size else None


def level_statistics(
    terms: Terms,
    pairs: Sequence[Pairs | None],
    costs: Sequence[Moments | None],
    used: range,
    statistic: Statistic,
) -> MultilevelStatistics:
    """Finalize: the statistics from the pairs of ``terms`` and every level's costs."""
    hierarchy, first = terms.hierarchy, terms.levels.start
    seconds = [float(cost.mean) if cost else np.nan for cost in costs]
    declared = [stored.attrs.get("declared_cost") for stored in hierarchy.stored[: len(costs)]]
    work = seconds.copy() if None in declared else [float(cost or 0) for cost in declared]
    for pair_costs in seconds, work:  # the first term needs no coarse solve
        pair_costs[first] = single_costs(pair_costs[: first + 1])[-1]
    errors = [
        float(np.sqrt(cost.central(2) / cost.n) / cost.mean) if cost and None in declared else 0.0
        for cost in costs
    ]
    states = dict(zip(terms.levels, pairs, strict=True))
    levels = [
        LevelStatistics(
            level,
            hierarchy.stored[level].attrs["h"],
            len(hierarchy.rows[level]),
            replace(terms.grid(level - first), finer=None),
            states.get(level),
            seconds[level],
            work[level],
            errors[level],
            hierarchy.transfer_error(level, terms.widest) if level > first else 0.0,
        )
        for level in hierarchy.levels
    ]
    return MultilevelStatistics(
        levels,
        used or range(first, first),
        statistic,
        alpha=hierarchy.stored[0].attrs.get("declared_alpha"),
        exact=next(
            (k for k, stored in enumerate(hierarchy.stored) if stored.attrs.get("exact")), None
        ),
        dimensionless=terms.widest.quantity.units == "1",
        replicates=terms.replicates(0),
    )
