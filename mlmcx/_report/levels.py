"""How the levels behave: convergence, the spread of samples and cost, and error against work."""

from functools import partial

import dask
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mlmcx._errors import StudyError
from mlmcx._estimators.convergence import single_costs
from mlmcx._estimators.queries import ArchiveLike, ArchiveQueries, queries
from mlmcx._estimators.sampling_error import least_work, optimal_counts, squared_error
from mlmcx._report import canvas
from mlmcx._report.canvas import BLUE, GREY, ORANGE, Figure, Panels, compose, label_axes
from mlmcx._report.formatting import labelled
from mlmcx._types import Floats

_RATES = {
    "alpha": "\N{GREEK SMALL LETTER ALPHA}",
    "beta": "β",
    "gamma": "\N{GREEK SMALL LETTER GAMMA}",
}


def convergence(archive: ArchiveLike, quantity: str | None = None) -> Figure:
    """The mean, variance and cost of each level's correction, with the fitted rates.

    Parameters
    ----------
    archive, quantity
        The archive, and a name from its ``quantities``.

    Returns
    -------
    Figure
        Three panels over the levels.

    Examples
    --------
    >>> figure = mlmcx.plot.convergence(duct, "v")
    """
    archive = queries(archive)
    name = archive.main_quantity(quantity)
    levels, rates = dask.compute(
        archive.tables(name).level_statistics(), archive.tables(name).rates()
    )
    work, work_label = _work(archive, levels)

    def fit(ax: Axes, rate: str, values: Floats, sign: int = 1) -> None:
        slope, spread = float(rates[rate]), float(rates[f"{rate}_error"])
        used = (np.arange(len(values)) > 0) & (values > 0)
        if np.isfinite(slope) and used.any():
            line = levels["h"].values ** (sign * slope)
            line *= np.exp(np.mean(np.log(values[used] / line[used])))
            label = f"{_RATES[rate]} = {slope:.2f}" + (f" ± {spread:.2f}" if spread > 0 else "")
            ax.plot(levels["level"], line, color=GREY, linestyle=":", label=label, zorder=1)
        canvas.log_scale(ax)
        ax.legend(frameon=False, fontsize=8)

    def moment(ax: Axes, key: str, rate: str) -> None:
        values = np.abs(levels[key].values)
        level_curve(
            ax, levels["level"], np.abs(levels[f"fine_{key}"]), name, color=ORANGE, marker="s"
        )
        level_curve(ax, levels["level"][1:], values[1:], "correction")
        fit(ax, rate, values)
        label = "magnitude of the mean" if key == "mean" else key
        label_axes(ax, "level", labelled(label, levels[key].attrs["units"]))

    def cost(ax: Axes) -> None:
        level_curve(ax, levels["level"], work, "one sample")
        fit(ax, "gamma", work, -1)
        label_axes(ax, "level", work_label)

    panels = [
        partial(moment, key="mean", rate="alpha"),
        partial(moment, key="variance", rate="beta"),
    ]
    title = f"{archive.name}: convergence of {name}"
    return compose(title, Panels((3.0, 2.6), [*panels, cost]), legend=False)


def level_curve(
    ax: Axes,
    levels: xr.DataArray,
    values: Floats | xr.DataArray,
    label: str,
    *,
    color: str = BLUE,
    marker: str = "o",
) -> None:
    """Positive values over the levels, for a logarithmic axis."""
    positive = np.where(values > 0, values, np.nan)
    ax.plot(levels, positive, marker=marker, ms=5, color=color, label=canvas.literal(label))
    ax.set_xticks(np.union1d(levels, ax.lines[0].get_xdata()))


def _work(archive: ArchiveQueries, levels: xr.Dataset) -> tuple[Floats, str]:
    """The cost of a sample on each level, as the rates count it."""
    declared = [level.attrs.get("declared_cost") for level in archive.levels]
    if None in declared:
        return levels["cost"].values, "CPU time [s]"
    return np.array(declared, float), "declared cost"


def samples(archive: ArchiveLike, quantity: str | None = None) -> Figure:
    """The samples on each level, and each level's share of the cost and the squared error.

    Parameters
    ----------
    archive, quantity
        The archive, and a name from its ``quantities``.

    Returns
    -------
    Figure
        Two bar charts. At the best counts a level's two shares are equal.

    Examples
    --------
    >>> figure = mlmcx.plot.samples(duct, "v")
    """
    archive = queries(archive)
    name = archive.main_quantity(quantity)
    tables = archive.tables(name)
    levels, statistics = dask.compute(tables.level_statistics(), tables.statistics())
    index, good, failed = (levels[key].values for key in ("level", "samples", "failed"))

    def counts(ax: Axes) -> None:
        bars = ax.bar(index, good, 0.6, color=BLUE)
        notes = [f"{n:,}" + f"\n+{f:,} failed" * bool(f) for n, f in zip(good, failed, strict=True)]
        ax.bar_label(bars, notes, fontsize=8, padding=2)
        ax.update_datalim([(0, 1)])  # The axis reaches down to one sample.
        canvas.log_scale(ax)
        ax.set(xticks=index, ylim=(0.7, max(good.max(), 2) ** 1.2 * 2))
        label_axes(ax, "level", "good samples")

    def shares(ax: Axes) -> None:
        cost = _work(archive, levels)[0] * (good + failed)
        error = np.array([term.squared_error for term in statistics.terms])
        for shift, part, colour, label in (
            (-0.16, cost, ORANGE, "cost"),
            (0.16, error, canvas.GREEN, f"squared sampling error of {name}"),
        ):
            share = 100 * np.nan_to_num(part) / (np.nansum(part) or 1)
            ax.bar(index + shift, share, 0.3, color=colour, label=canvas.literal(label))
        ax.set_xticks(index)
        label_axes(ax, "level", "share [%]")

    return compose(f"{archive.name}: samples", Panels((3.8, 2.6), [counts, shares]))


def _least_variance(budget: Floats, variance: Floats, costs: Floats) -> Floats:
    """sum V_l / N_l at each budget, with a sample or more on each level; else infinite."""
    if not variance.any():
        return np.where(budget < costs.sum(), np.inf, 0.0)
    errors = np.sqrt(
        np.geomspace(2 * variance.sum(), least_work(variance, costs) / budget[-1], 200)
    )
    counts = np.array([optimal_counts(variance, costs, e, np.ones(len(costs))) for e in errors])
    spent, reached = counts @ costs, squared_error(variance, counts).sum(axis=1)
    return np.interp(budget, spent, reached * spent, left=np.inf) / budget


def work(archive: ArchiveLike, quantity: str | None = None) -> Figure:
    """Error against work for plain and multilevel Monte Carlo, predicted from the levels.

    With finest level L the squared error is bias_L^2 + sum V_l / N_l, for the best counts
    N_l ~ sqrt(V_l / C_l); plain Monte Carlo has one term. Each method takes its best L.
    Both curves are for random noise, so an archive of Sobol noise can lie below them.

    Parameters
    ----------
    archive, quantity
        The archive, and a name from its ``quantities``.

    Returns
    -------
    Figure
        Two curves, which level off at the bias of the archive's finest level.

    Examples
    --------
    >>> figure = mlmcx.plot.work(duct, "v")
    """
    archive = queries(archive)
    name = archive.main_quantity(quantity)
    levels, error = dask.compute(
        archive.tables(name).level_statistics(), archive.tables(name).error()
    )
    costs, label = _work(archive, levels)
    variance, good = levels["variance"].values, levels["samples"].values
    if len(good) < 2 or not np.isfinite([*variance, *costs]).all() or not variance.any():
        raise StudyError(
            f"Error against work needs two levels or more, each with two samples or more, and "
            f"{name} must vary."
        )
    dropped = np.append(np.cumsum(np.abs(levels["mean"].values[:0:-1]))[::-1], 0)
    bias = float(error["bias"].fillna(0)) + dropped
    plain = np.cumsum(good * levels["fine_variance"].values) / np.cumsum(good)
    alone = np.array(single_costs(costs.tolist()))
    finest = range(len(good))
    sobol = archive.levels[0].attrs.get("noise") == "sobol"
    methods = {
        "plain Monte Carlo": (ORANGE, [(plain[[k]], alone[[k]]) for k in finest]),
        "multilevel" + ", with random noise" * sobol: (
            BLUE,
            [(variance[: k + 1], costs[: k + 1]) for k in finest],
        ),
    }
    spent = float(costs @ (good + levels["failed"].values))
    budget = np.geomspace(min(4 * costs[0], spent), 100 * spent, 200)

    def draw(ax: Axes) -> None:
        for method, (colour, choices) in methods.items():
            squares = bias[:, None] ** 2 + [_least_variance(budget, *terms) for terms in choices]
            ax.plot(budget, np.sqrt(squares.min(axis=0)), color=colour, lw=1.8, label=method)
        ax.plot(spent, float(error["total"]), "o", color=canvas.INK, label="this archive")
        if bias[-1] > 0:
            ax.axhline(bias[-1], color=GREY, linestyle=":", label="bias of the finest level")
        canvas.log_scale(ax, "xy")
        label_axes(ax, label, labelled("RMS error of the mean", error["total"].attrs["units"]))

    title = f"{archive.name}: predicted error of {name} against work"
    return compose(title, Panels((6.2, 3.3), [draw]))
