"""The samples that a level still needs, and how many of them to send at once."""

import heapq
import math
from collections.abc import Sequence

import numpy as np

from mlmcx._sampling.worker import TaskResult
from mlmcx._types import Ints

_BATCH_BYTES = 16 * 2**20
_SMALLEST_ROW = 128
_GROWTH = 8
_MEMORY = 0.9
_HEAD_START = 4


class Backlog:
    """Waiting ids are kept as ranges, so that memory does not grow with the sample count."""

    def __init__(self, level: int, block: int | None) -> None:
        self.level = level
        self.block = block
        self.target = 0
        self.waiting = 0
        self.running = 0
        self.failed = 0
        self.sample_bytes = 0
        self._ranges: list[tuple[int, int]] = []
        self._calls = 0
        self._recent = np.zeros(3)  # calls, wall seconds, CPU seconds

    @property
    def left(self) -> int:
        return self.waiting + self.running

    @property
    def lowest(self) -> float:
        """The lowest waiting id."""
        return self._ranges[0][0] if self._ranges else math.inf

    @property
    def call_seconds(self) -> float | None:
        """The wall time of one call, weighted towards the latest: the first ones may compile."""
        return max(self._recent[1] / self._recent[0], 1e-7) if self._calls else None

    def calls(self, samples: int) -> int:
        return math.ceil(samples / (self.block or 1))

    def seconds(self, samples: int) -> float | None:
        """The wall time of that many samples on one worker, or None while that is unknown."""
        each = self.call_seconds if samples else 0.0
        return None if each is None else float(each * self.calls(samples))

    def cpu_seconds(self, samples: int) -> float:
        return self.calls(samples) * self._recent[2] / self._recent[0] if self._calls else 0.0

    def put(self, ids: Ints) -> None:
        """Add increasing ids to those that wait."""
        if ids.size:
            gaps = np.flatnonzero(np.diff(ids) != 1)
            starts, lasts = ids[np.r_[0, gaps + 1]], ids[np.r_[gaps, -1]]
            for span in zip(starts.tolist(), (lasts + 1).tolist(), strict=True):
                heapq.heappush(self._ranges, span)
            self.waiting += ids.size

    def take(self, calls: int) -> Ints:
        """The lowest waiting ids that this many calls give. A block is not cut in two."""
        size = self.block or 1
        parts = []
        while self._ranges and calls > 0:
            start, stop = heapq.heappop(self._ranges)
            end = min(stop, (start // size + calls) * size)
            if end < stop:
                heapq.heappush(self._ranges, (end, stop))
            parts.append(np.arange(start, end))
            calls -= (end - 1) // size - start // size + 1
        ids = np.concatenate(parts)
        self.waiting -= ids.size
        return ids

    def batch_calls(self, seconds: float) -> int:
        """The calls that fill ``seconds``, as far as memory and the timings so far allow."""
        if self.call_seconds is None:
            return 1
        fitting = _BATCH_BYTES / (max(self.sample_bytes, _SMALLEST_ROW) * (self.block or 1))
        return max(1, int(min(seconds / self.call_seconds, fitting, _GROWTH * self._calls)))

    def record(self, result: TaskResult) -> None:
        self._calls += result.calls
        cpu = result.batch.cost.mean() * (self.block or 1) * result.calls
        self._recent = _MEMORY * self._recent + (result.calls, result.seconds, cpu)


def most_urgent(backlogs: Sequence[Backlog]) -> Backlog:
    """Of levels with waiting samples, the one to send next.

    The finest goes first, so that cheap samples fill the gaps at the end. The others keep up a
    quarter of its pace, so that every level has a timing early and a stopped run has an estimate.
    """
    finest = max(backlog.level for backlog in backlogs)

    def lead(backlog: Backlog) -> tuple[float, int]:
        sent = 1 - backlog.waiting / backlog.target
        return sent * (1 if backlog.level == finest else _HEAD_START), -backlog.level

    return min(backlogs, key=lead)
