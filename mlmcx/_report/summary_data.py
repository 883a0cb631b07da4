"""An archive's result as plain data, and that data as the rows of tables."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import dask
import numpy as np
import xarray as xr

from mlmcx._errors import ArchiveError
from mlmcx._estimators.queries import ArchiveLike, ArchiveQueries, queries
from mlmcx._report.calibration import calibration_data, calibration_facts
from mlmcx._report.formatting import counted, duration, labelled, number, with_error
from mlmcx._report.solvers import solver_data, solver_facts
from mlmcx._report.verdict import budget_data, remedy

Data = Mapping[str, Any]
Rows = list[list[str]]

_MOST_SCALARS = 10


def summary_data(archive: ArchiveLike, quantity: str | None = None) -> dict[str, Any]:
    """The summary in JSON values, with None for what cannot be estimated yet."""
    archive = queries(archive)
    run = archive.snapshot.run_info
    data = {
        "path": archive.path,
        "name": archive.name,
        "description": archive.study.get("description", ""),
        "seed": archive.study.get("seed"),
        "state": archive.snapshot.state,
        "reason": run.get("reason"),
        "quantity": None,
        "levels": [],
        "diagnostics": [],
    }
    if not archive.quantities:
        return data
    name = archive.main_quantity(quantity)
    scalars = [q for q in archive.quantities if q != name and archive.is_scalar(q)]
    shown = [name, *scalars[:_MOST_SCALARS]]
    levels, rates, error, answers, budgets = dask.compute(
        archive.tables(name).level_statistics(),
        archive.tables(name).rates(),
        archive.tables(name).error(),
        {q: _moments(archive, q) for q in shown},
        _budgets(archive, shown),
    )
    budgets = {q: budget_data(archive, q, budget) for q, budget in budgets.items()}
    return data | {
        "uncertainty": budgets,
        "remedy": remedy(archive, budgets[name]) if budgets else None,
        "flow": archive.levels[0].attrs.get("flow"),
        "quantity": name,
        "estimates": {q: _answer(archive, q, moments) for q, moments in answers.items()},
        "levels": (records := level_records(levels, run)),
        **solver_data([level.attrs for level in archive.levels], records),
        **calibration_data(archive),
        "rates": plain(rates),
        "error": plain(error),
        "diagnostics": [asdict(finding) for finding in archive.diagnostics(name)],
    }


def plain(scalars: xr.Dataset) -> dict[str, Any]:
    return {str(name): _finite(value.values.item()) for name, value in scalars.variables.items()}


def level_records(levels: xr.Dataset, run: Data) -> list[dict[str, Any]]:
    targets = dict(enumerate(run.get("targets", [])))
    records = (plain(levels.sel(level=level)) for level in levels["level"].values)
    return [record | {"target": targets.get(record["level"])} for record in records]


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _moments(archive: ArchiveQueries, name: str) -> dict[str, xr.DataArray]:
    """Those that there are samples enough for."""
    moments = {}
    with suppress(ArchiveError):
        mean = archive.estimate("mean", name)
        moments["mean"] = mean.labelled()
        moments["std"] = archive.estimate("std", name).labelled()
        moments["standard_error"] = mean.labelled_error()
        if archive.is_scalar(name):  # For a field, the diagnostics say where it is large.
            moments["std_error"] = archive.estimate("std", name).labelled_error()
    return moments


def _budgets(archive: ArchiveQueries, names: Sequence[str]) -> dict[str, xr.Dataset]:
    """None until there are samples enough."""
    with suppress(ArchiveError):
        return {name: archive.uncertainty(name) for name in names}
    return {}


def _answer(
    archive: ArchiveQueries, name: str, moments: Mapping[str, xr.DataArray]
) -> dict[str, Any]:
    """A scalar's moments, or the range of an array's."""
    quantity = archive.quantity(name)
    answer: dict[str, Any] = {"long_name": quantity.long_name, "units": quantity.units}
    for statistic in ("mean", "std", "standard_error", "std_error"):
        values = np.asarray(moments.get(statistic, np.nan))
        known = values[np.isfinite(values)].tolist()
        span = known and ([min(known), max(known)] if values.ndim else known[0])
        answer[statistic] = span if known else None
    return answer


def answer_rows(data: Data) -> Rows:
    rows = [["quantity", "mean ± sampling error", "standard deviation"]]
    for name, answer in data["estimates"].items():
        mean, std = answer["mean"], answer["std"]
        if isinstance(mean, list):
            cells = [" to ".join(map(number, span or [None])) for span in (mean, std)]
        else:
            cells = [with_error(mean, answer["standard_error"])]
            cells.append(with_error(std, error) if (error := answer["std_error"]) else number(std))
        rows.append([labelled(name, answer["units"]), *cells])
    return rows


def level_rows(levels: Sequence[Data]) -> Rows:
    """A level that is short of its target shows that too."""
    rows = [["level", "samples", "failed", "mean", "variance", "kurtosis", "CPU/sample"]]
    for level in levels:
        short = (level["target"] or 0) > level["samples"] + level["failed"]
        samples = f"{level['samples']:,}" + (f" of {level['target']:,}" if short else "")
        moments = [number(level[key]) for key in ("mean", "variance", "kurtosis")]
        failed, cost = f"{level['failed']:,}", duration(level["cost"])
        rows.append([str(level["level"]), samples, failed, *moments, cost])
    return rows


def error_sentence(
    total: float | None, sampling: float | None, bias: float | None, failures: float | None = None
) -> str:
    if total is None:
        return "unknown: too few samples"
    failed = f", failed samples {number(failures)}" if failures else ""
    if bias is None:
        return f"{number(sampling)} from sampling{failed}; one level says nothing of the bias"
    return f"{number(total)} (sampling {number(sampling)}, bias {number(bias)}{failed})"


def facts(data: Data) -> Rows:
    """Error, rates and cost, a label and a sentence each."""
    error, rates, name = data["error"], data["rates"], data["quantity"]
    accuracy = error_sentence(*(error[key] for key in ("total", "sampling", "bias", "failures")))
    fitted = [
        f"{rate} {rates[rate]:.2f}" + (f" ± {spread:.2f}" if spread else "")
        for rate in ("alpha", "beta", "gamma")
        for spread in [rates[f"{rate}_error"]]
        if rates[rate] is not None
    ]
    rows = [
        [labelled(f"RMS error of {name}", data["estimates"][name]["units"]), accuracy],
        ["Rates", ", ".join(fitted) or "need more levels"],
        ["CPU time", duration(error["cost"])],
    ]
    if error["total"] and error["norm"]:
        share = number(100 * error["total"] / error["norm"], 2)
        rows.insert(
            1, ["Relative error", f"{share}% of the mean, which is {number(error['norm'])} in size"]
        )
    if error["saving"] and len(data["levels"]) > 1:
        cost, ratio = duration(error["monte_carlo_cost"]), error["saving"]
        rows.append(
            ["Plain Monte Carlo", f"{cost} for that sampling error, {ratio:,.1f} times as much"]
        )
    if "solver" in data:
        rows = [row for row in rows if row[0] != "Rates"]  # They tell of meshes beyond the last.
        rows += solver_facts(data["solver"], name)
    if "calibration" in data:
        rows += calibration_facts(data["calibration"])
    if failed := sum(level["failed"] for level in data["levels"]):
        rows.append(["Left out", counted(failed, "failed sample")])
    return rows


def status_line(data: Data) -> str:
    return ", ".join(filter(None, [data["path"], f"seed {data['seed']}", data["state"]]))


def level_caption(name: str) -> str:
    return f"{name} on level 0, and its correction on each level above"
