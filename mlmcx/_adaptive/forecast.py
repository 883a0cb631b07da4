"""A dry run: what a goal would take, by the samples of a pilot archive."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from mlmcx._adaptive.controller import FEWEST_GOOD, Controller, overflow
from mlmcx._adaptive.error_model import ErrorModel
from mlmcx._adaptive.goal import Scope
from mlmcx._adaptive.statistics import TargetStatistics
from mlmcx._errors import ArchiveError
from mlmcx._sampling.settings import SamplingSettings


def forecast(stored: Sequence[xr.Dataset], settings: SamplingSettings, scope: Scope) -> xr.Dataset:
    running = TargetStatistics(settings)
    statistics = running.of(stored)
    levels = next(iter(statistics.values())).levels if statistics else []
    good, fewest = [level.samples for level in levels], min(2, scope.most_levels)
    if len(good) < fewest or min(good) < FEWEST_GOOD:
        raise ArchiveError(
            f"A plan needs a pilot of at least {fewest} levels with {FEWEST_GOOD} good samples "
            f"each, and this one has {good}. Run with samples={scope.pilot()} first."
        )
    if why := overflow(statistics):
        raise ArchiveError(why)
    models = [ErrorModel(target, measured) for target, measured in statistics.items()]
    rows = [level.rows for level in levels]
    plan = Controller(scope).forecast(models, levels, rows)
    count = len(plan.counts)
    errors = np.array([np.hypot(m.sampling_error(plan.good), m.bias(count)) for m in models])
    tolerances = np.array([model.tolerance or np.nan for model in models])
    return xr.Dataset(
        {
            "samples": ("level", plan.counts),
            "new_samples": ("level", plan.counts - np.pad(rows, (0, count - len(rows)))),
            "cost": ("level", plan.each[:count], {"long_name": "CPU time a sample", "units": "s"}),
            "cpu_hours": plan.seconds / 3600,
            "new_cpu_hours": max(plan.seconds - running.spent, 0.0) / 3600,
            "error": ("target", errors),
            "tolerance": ("target", tolerances),
            "reachable": not (errors > tolerances).any(),
        },
        coords={
            "level": np.arange(count),
            "quantity": ("target", [target.quantity for target in statistics]),
            "statistic": ("target", [target.statistic for target in statistics]),
        },
    )
