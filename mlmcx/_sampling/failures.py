"""Stopping a run whose samples fail too often."""

import math
from collections import Counter

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtrc

from mlmcx._errors import RunError
from mlmcx._storage.batch import Batch, Status

_BY_CHANCE = 1e-3
_FEWEST = 5


class FailureWatch:
    """Counts this run's new samples. One unlucky sample among a level's few stops nothing."""

    def __init__(self, max_rate: float) -> None:
        self._max_rate = max_rate
        self._tried: Counter[int] = Counter()
        self._failed: Counter[int] = Counter()
        self._together: dict[int, int] = {}
        self._first: dict[int, tuple[int, str]] = {}

    def count(self, batch: Batch, new: NDArray[np.bool_], block: int | None) -> None:
        """``new`` masks the rows that have not failed before: the others are no fair sample."""
        failed = batch.ids[new & (batch.status != 0)]
        self._tried[batch.level] += int(new.sum())
        self._failed[batch.level] += failed.size
        if block and (batch.status[batch.status != Status.OK] != Status.NOT_FINITE).any():
            self._together[batch.level] = block  # A block that raises is one event, not many.
        if failed.size:
            first = (int(failed[0]), batch.reasons[int(failed[0])])
            self._first[batch.level] = min(first, self._first.get(batch.level, first))

    def check(self, planned: float) -> None:
        """Raise RunError once a level is surely above the rate, or all ``planned`` samples are."""
        for level in sorted(self._first):
            size = self._together.get(level, 1)
            failed, tried = (math.ceil(n[level] / size) for n in (self._failed, self._tried))
            if bdtrc(failed - 1, tried, self._max_rate) < _BY_CHANCE:
                raise self.error(level)
        if self._failed.total() > max(self._max_rate * planned, _FEWEST - 1):
            raise self.error(max(self._first, key=lambda k: self._failed[k] / self._tried[k]))

    def error(self, level: int) -> RunError:
        sample, reason = self._first[level]
        failed, tried = self._failed[level], self._tried[level]
        if failed > self._max_rate * tried:
            effect = f"which is more than max_failure_rate = {self._max_rate:g} allows"
            fix = " with rerun_failed, or raise max_failure_rate"
        else:
            effect, fix = "so there is nothing to store", ""
        return RunError(
            f"{failed} of {tried} samples failed on level {level}, {effect}. "
            f"The first was sample {sample}:\n  {reason}\n"
            f"Remove the cause and run again{fix}."
        )
