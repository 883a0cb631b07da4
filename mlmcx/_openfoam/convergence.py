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


class Monitor:
    """Follows one run. Changes are root mean squares over the cells, relative to the field's."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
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
        change = _distance(fields, last)
        self.changes.append(change)
        if change < 0.8 * self._best[1]:
            self._best = (len(self.changes), change, fields)
        if change < self.tolerance and (self._error() < self.tolerance or self._at_rest()):
            return True
        if len(self.changes) - self._best[0] > max(_PATIENCE, 2 * self._best[0]):
            raise NotConverged(f"stalled by iteration {self.iteration}, {self}")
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

    def _at_rest(self) -> bool:
        """Limiters can keep a run trembling for ever. It is done if it goes nowhere for long."""
        look, _, fields = self._best
        waited = len(self.changes) - look
        return waited >= max(_AT_REST, look // 2) and _distance(self._last, fields) < self.tolerance


def _distance(these: Sequence[Floats], those: Sequence[Floats]) -> float:
    return max(
        float(np.sqrt(np.square(a - b).sum() / max(np.square(a).sum(), 1e-100)))
        for a, b in zip(these, those, strict=True)
    )
