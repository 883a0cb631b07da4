"""The live view of an archive as HTML. The notebook and the Dask dashboard both show this."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mlmcx._errors import ArchiveError
from mlmcx._report import canvas, summary_data
from mlmcx._report.canvas import Panels, compose, dress
from mlmcx._report.fields import moment_blocks
from mlmcx._report.formatting import labelled, with_error
from mlmcx._report.levels import level_curve
from mlmcx._report.markup import Html, card, fact_table, join, table, tag
from mlmcx._report.queries import QuantityMoments, describe, main_quantity, run_state, study_name

if TYPE_CHECKING:
    from mlmcx._estimators.watch import Watcher
    from mlmcx.archive import Archive

_DRAWING_SHARE = 0.1  # of the time; the same process may be feeding a cluster
_MOST_HISTORY = 400
_HISTORY = ("mean", "sampling_error", "bias", "total_error")


class LiveView:
    """``refresh`` reads what is new, and updates ``numbers`` and, less often, ``picture``."""

    def __init__(self, reopen: Callable[[], Archive], quantity: str | None = None) -> None:
        self._reopen, self._quantity = reopen, quantity
        self._watcher: Watcher | None = None
        self._latest: xr.Dataset | None = None
        self._drawn: xr.Dataset | None = None
        self._next_drawing = 0.0
        self._history: list[list[float]] = []
        self.numbers, self.picture = card(tag("p", "Waiting for the first samples.")), Html()

    def refresh(self) -> None:
        try:
            archive = self._reopen()
            name = main_quantity(archive, self._quantity)
            if self._watcher is None:
                self._watcher, self._quantity = archive._watcher(name), name
            news = self._watcher.poll()
        except ArchiveError as error:  # not there yet, as when a batch job is still queued
            self.numbers = card(tag("p", "Waiting for samples. ", error))
            return
        if news is not None:
            self._latest = news
            self._remember(news)
            archive = self._reopen()  # it may have gained the level that the news is on
        if self._latest is None:
            return
        state = run_state(archive)
        self.numbers = _numbers(archive, name, self._latest, state)
        due = state != "running" or time.monotonic() >= self._next_drawing
        if due and self._drawn is not self._latest:
            start = time.thread_time()
            self.picture, self._drawn = self._draw(archive, name, self._latest), self._latest
            self._next_drawing = time.monotonic() + (time.thread_time() - start) / _DRAWING_SHARE

    def _remember(self, news: xr.Dataset) -> None:
        spent = ((news["samples"] + news["failed"]) * news["level_cost"]).sum()
        row = [float(spent), *(float(news[key].values.flat[0]) for key in _HISTORY)]
        history = self._history
        self._history = [*(history[::2] if len(history) > _MOST_HISTORY else history), row]

    def _draw(self, archive: Archive, name: str, news: xr.Dataset) -> Html:
        shown = describe(archive, name, news["mean"], news["variance"])
        spent, mean, sampling, bias, total = np.transpose(self._history)

        def variances(ax: Axes) -> None:
            level_curve(ax, news["level"], news["level_variance"], "")
            canvas.log_scale(ax)
            dress(
                ax, "level", labelled("variance", shown.units, 2), "variance of each level's term"
            )

        def errors(ax: Axes) -> None:
            for values, label, colour, marker in (
                (sampling, "sampling error", canvas.GREEN, "s"),
                (bias, "bias", canvas.ORANGE, "^"),
                (total, "total error", canvas.INK, "."),
            ):
                ax.plot(spent, values, color=colour, marker=marker, ms=3, lw=1.2, label=label)
            if isinstance(tolerance := news.attrs["run"].get("tolerance"), float):
                ax.axhline(tolerance, color=canvas.GREY, linestyle=":", label="tolerance")
            canvas.log_scale(ax)
            dress(ax, "CPU time [s]", labelled("RMS error", shown.units), "error of the mean")

        def scalar(one: QuantityMoments, ax: Axes) -> None:
            ax.errorbar(spent, mean, 2 * sampling, color=canvas.BLUE, marker=".", elinewidth=0.6)
            dress(ax, "CPU time [s]", one.label, "mean ± 2 standard errors")

        field = moment_blocks([shown], scalar) if np.isfinite(shown.mean).any() else []
        figure = compose("", Panels((4.2, 1.9), [variances, errors]), *field)
        return canvas.image(figure, f"Level variances, error and {name}")


def _numbers(archive: Archive, name: str, news: xr.Dataset, state: str) -> Html:
    per_level = news[[key for key in news if news[key].dims == ("level",)]]
    per_level = per_level.rename({key: str(key).removeprefix("level_") for key in per_level})
    levels = summary_data.level_records(per_level, news.attrs["run"])
    errors = summary_data.plain(news[["total_error", "sampling_error", "bias"]])
    units = news["mean"].attrs["units"]
    rows = [
        [labelled(f"RMS error of {name}", units), summary_data.error_sentence(*errors.values())]
    ]
    if not news["mean"].ndim:
        mean = with_error(float(news["mean"]), errors["sampling_error"])
        rows.insert(0, [labelled(f"Mean of {name}", units), mean])
    reason = news.attrs["run"].get("reason")
    return card(
        tag("h3", study_name(archive)),
        tag("p", join(archive.path, ", ", tag("b", state, class_="state")), class_="dim"),
        tag("p", reason, class_="note") if reason else None,
        table(summary_data.level_rows(levels), class_="levels"),
        fact_table(rows),
    )
