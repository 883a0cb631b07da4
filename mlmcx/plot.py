"""Figures of an archive, reference data to set beside them, and a live view for notebooks.

Each plot takes an archive and returns a ``matplotlib.figure.Figure`` that pyplot does not manage:
show it as a notebook cell's value, or call its ``savefig``. ``quantity`` defaults to the one that
the study names, or else the first.
"""

from os import PathLike
from typing import TYPE_CHECKING, Any

from mlmcx._errors import StudyError
from mlmcx._report.fields import field, overview, streamlines
from mlmcx._report.inputs import barycentric, realization, stress_densities
from mlmcx._report.levels import convergence, samples, work
from mlmcx._report.lines import profiles, wall, y_plus
from mlmcx._report.reference import coverage, read_reference

if TYPE_CHECKING:
    from mlmcx.run import Run

__all__ = [
    "barycentric",
    "convergence",
    "coverage",
    "field",
    "live",
    "overview",
    "profiles",
    "read_reference",
    "realization",
    "samples",
    "streamlines",
    "stress_densities",
    "wall",
    "work",
    "y_plus",
]


def live(
    source: "Run | str | PathLike[str]", quantity: str | None = None, *, interval: float = 1.0
) -> Any:
    """A notebook widget that follows samples, error, level variances and the mean as they change.

    ``source`` is a ``Run``, which also gets a button to stop and resume it, or an archive or its
    path, whichever process or machine writes it. The archive need not exist yet. The widget looks
    every ``interval`` seconds until its ``close()`` is called.
    """
    from mlmcx._report.live import LiveView
    from mlmcx._report.widget import live_widget
    from mlmcx.run import Run

    if not isinstance(source, Run | str | PathLike):
        raise StudyError(f"live follows a run from study.start, an archive or a path: {source!r}.")
    if not interval > 0:
        raise StudyError(f"interval must be a positive number of seconds, not {interval!r}.")
    if isinstance(source, Run):
        return live_widget(LiveView(source.path, quantity), source, interval)
    return live_widget(LiveView(source, quantity), None, interval)
