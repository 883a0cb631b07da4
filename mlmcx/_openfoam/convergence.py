"""Judging convergence from the fields themselves.

Residuals cannot do it: that of a component which is zero never falls, and what a residual means
for the error changes with the mesh. The fields are compared at a fixed interval instead. If they
moved by D over the last few intervals and by D / r over as many before, what is left of a
geometric series, D r / (1 - r), estimates the iteration error.
"""

from collections.abc import Sequence

import numpy as np

from mlmcx._errors import NotConverged
from mlmcx._types import Floats

INTERVAL = 19
"""Iterations between looks. A prime, so that no short cycle passes for a steady state."""

_BLOW_UP = 1e4
_PATIENCE = 1500 // INTERVAL
_AT_REST = 10


class Stalled(NotConverged):
    """A run stays bounded, but has stopped converging."""


class Monitor:
    """The convergence test of one run, on root-mean-square changes relative to the field.

    Limiters can hold a run in a limit cycle. That is accepted up to the size ``oscillation``. A
    larger one counts as a stall once it has lasted ``cycle_limit`` iterations, if that is given.
    """

    def __init__(
        self, tolerance: float, oscillation: float, cycle_limit: int | None = None
    ) -> None:
        self.tolerance, self.oscillation, self.cycle_limit = tolerance, oscillation, cycle_limit
        self.iteration = 0
        self.changes: list[float] = []
        self._last: Sequence[Floats] = ()
        self._smallest = np.inf
        # The look at which the change last fell by a fifth, that change, and the fields then.
        self._best: tuple[int, float, Sequence[Floats]] = (0, np.inf, ())

    def converged(self, fields: Sequence[Floats]) -> bool:
        """Take the next look, velocity first. Raise NotConverged if the run blew up or stalled."""
        self.iteration += INTERVAL
        size = np.abs(fields[0]).max()
        self._smallest = min(self._smallest, size or np.inf)
        finite = all((np.abs(field) < 1e50).all() for field in fields)
        if not finite or size > _BLOW_UP * self._smallest:
            raise NotConverged(f"diverged by iteration {self.iteration}")
        last, self._last = self._last, fields
        if not last:
            return False
        change = distance(fields, last)
        self.changes.append(change)
        if change < 0.8 * self._best[1]:
            self._best = (len(self.changes), change, fields)
        # One small step alone may be the turning point of a cycle.
        calm = max(self.changes[-2:]) < 10 * self.tolerance
        if calm and max(change, self._error()) < self.tolerance:
            return True
        if (cycle := self._cycle()) is not None:
            if cycle <= self.oscillation:
                return True
            if self._too_long():
                raise Stalled(f"in a limit cycle of {cycle:.1e} by iteration {self.iteration}")
        if len(self.changes) - self._best[0] > max(_PATIENCE, 2 * self._best[0]):
            raise Stalled(f"stalled by iteration {self.iteration}, {self}")
        return False

    def __str__(self) -> str:
        if not self.changes:
            return "too early to tell how it changes"
        return f"still changing by {self.changes[-1]:.1e} in {INTERVAL} iterations"

    def _error(self) -> float:
        if self.changes[-1] < 1e-4 * self.tolerance:
            return 0.0
        window = max(1, len(self.changes) // 8)
        recent, earlier = sum(self.changes[-window:]), sum(self.changes[-2 * window : -window])
        return recent**2 / (earlier - recent) if earlier > recent else np.inf

    def _cycle(self) -> float | None:
        """The size of the run's limit cycle, if it is in one: many steps that lead nowhere."""
        look, _, fields = self._best
        steps = self.changes[look:]
        if len(steps) < max(_AT_REST, look // 2):
            return None
        gone = distance(self._last, fields)
        return max(gone, *steps[-_AT_REST:]) if gone < sum(steps) / 4 else None

    def _too_long(self) -> bool:
        """Whether a cycle has outlasted its limit, and most of its steps are still too large."""
        steps = self.changes[self._best[0] :]
        outlasted = self.cycle_limit is not None and len(steps) * INTERVAL >= self.cycle_limit
        return outlasted and float(np.median(steps[-_AT_REST:])) > self.oscillation


def distance(these: Sequence[Floats], those: Sequence[Floats]) -> float:
    """The largest root-mean-square difference of any field, relative to its size in ``these``."""
    return max(
        float(np.sqrt(np.square(a - b).sum() / max(np.square(a).sum(), 1e-100)))
        for a, b in zip(these, those, strict=True)
    )
