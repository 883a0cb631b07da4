"""Stopping a run whose samples fail too often."""

from collections import Counter

import numpy as np
from scipy.special import bdtrc

from mlmcx._archive.batch import Batch
from mlmcx._errors import RunError

_BY_CHANCE = 1e-3
_FEWEST = 5


class FailureWatch:
    """Counts this run's new samples. One unlucky sample among a level's few stops nothing."""

    def __init__(self, max_rate: float) -> None:
        self._max_rate = max_rate
        self._tried: Counter[int] = Counter()
        self._failed: Counter[int] = Counter()
        self._first: dict[int, tuple[int, str]] = {}

    def count(self, batch: Batch, new: np.ndarray) -> None:
        """``new`` masks the rows that have not failed before: the others are no fair sample."""
        failed = batch.ids[new & (batch.status != 0)]
        self._tried[batch.level] += int(new.sum())
        self._failed[batch.level] += failed.size
        if failed.size:
            first = (int(failed[0]), batch.reasons[int(failed[0])])
            self._first[batch.level] = min(first, self._first.get(batch.level, first))

    def check(self, planned: float) -> None:
        """Raise RunError once a level is surely above the rate, or all ``planned`` samples are."""
        for level in sorted(self._first):
            chance = bdtrc(self._failed[level] - 1, self._tried[level], self._max_rate)
            if chance < _BY_CHANCE:
                raise self.error(level)
        if self._failed.total() > max(self._max_rate * planned, _FEWEST - 1):
            raise self.error(self._failed.most_common(1)[0][0])

    def error(self, level: int) -> RunError:
        sample, reason = self._first[level]
        failed, tried = self._failed[level], self._tried[level]
        advice = (
            f"which is more than max_failure_rate = {self._max_rate:g} allows"
            if failed > self._max_rate * tried
            else "so there is nothing to store"
        )
        return RunError(
            f"{failed} of {tried} samples failed on level {level}, {advice}. "
            f"The first was sample {sample}:\n  {reason}\n"
            "Remove the cause and run again with rerun_failed, or raise max_failure_rate."
        )
