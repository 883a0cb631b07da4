"""Running moments of an archive's samples. Each row is read once."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import xarray as xr

from mlmcx._adaptive.goal import Target, targets_of
from mlmcx._estimators.blocks import merge
from mlmcx._estimators.hierarchy import Hierarchy, split
from mlmcx._estimators.level_statistics import LevelStatistics, MultilevelStatistics, pair_moments
from mlmcx._estimators.moments import Moments
from mlmcx._estimators.pairs import Pairs
from mlmcx._estimators.variables import Variable, stored_variables
from mlmcx._sampling.layouts import require_quantities
from mlmcx._sampling.settings import SamplingSettings

_ROWS = 2**20


class Tally:
    def __init__(self, settings: SamplingSettings) -> None:
        self._settings = settings
        self._rows: Counter[int] = Counter()
        self._seconds: dict[int, float] = {}
        self._moments: dict[tuple[str, int], Moments] = {}

    @property
    def spent(self) -> float:
        """The CPU seconds of the rows read so far."""
        return sum(self._seconds.values())

    def surveys(
        self, stored: Sequence[xr.Dataset], counts: Sequence[int] | None = None
    ) -> dict[Target, MultilevelStatistics]:
        """Each target's statistics over the first ``counts`` rows, or over all."""
        hierarchy = Hierarchy(stored)
        known = stored_variables(hierarchy)
        targets = targets_of(self._settings, list(known)) if known else []
        require_quantities([target.quantity for target in targets], known)
        variables = {target.quantity: known[target.quantity] for target in targets}
        for level in hierarchy.levels:
            rows = hierarchy.rows[level][self._rows[level] : counts[level] if counts else None]
            for part in split(rows, _ROWS):
                self._read(hierarchy, level, part, list(variables.values()))
        levels = {
            name: [self._level(hierarchy, level, variable) for level in hierarchy.levels]
            for name, variable in variables.items()
        }
        return {target: _survey(levels[target.quantity], target) for target in targets}

    def _read(
        self, hierarchy: Hierarchy, level: int, rows: range, variables: Sequence[Variable]
    ) -> None:
        for blocks in hierarchy.blocks(level, rows, variables, 0):
            for variable, block in zip(variables, blocks, strict=True):
                key = variable.name, level
                self._moments[key] = merge(self._moments.get(key), pair_moments(block))
        seconds = float(np.nansum(hierarchy.column(level, "cost", rows)))
        self._seconds[level] = self._seconds.get(level, 0.0) + seconds
        self._rows[level] += len(rows)

    def _level(self, hierarchy: Hierarchy, level: int, variable: Variable) -> LevelStatistics:
        moments, rows = self._moments.get((variable.name, level)), self._rows[level]
        seconds = self._seconds.get(level, 0.0) / max(rows, 1)
        return LevelStatistics(
            level=level,
            h=hierarchy.stored[level].attrs["h"],
            rows=rows,
            grid=hierarchy.grid(level, variable.quantity.dim),
            pairs=None if moments is None else Pairs(moments),
            seconds=seconds,
            work=seconds,
            work_error=0.0,
        )


def _survey(levels: Sequence[LevelStatistics], target: Target) -> MultilevelStatistics:
    """The sum ends before the first level that has no good sample."""
    used = next((level.level for level in levels if not level.samples), len(levels))
    return MultilevelStatistics(levels, range(used), target.statistic)
