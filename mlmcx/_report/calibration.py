"""What a summary says of a study with data: the misfits before and after, and left out."""

from typing import Any

from mlmcx._estimators.queries import ArchiveQueries
from mlmcx._report.formatting import Data, Rows, counted, labelled, number

CAPTION = "RMS misfit to the data, and the share within two deviations of band and error together"


def calibration_data(archive: ArchiveQueries) -> dict[str, Any]:
    """The summary's ``calibration``, if it has one. Its warnings are among the diagnostics."""
    stored = archive.snapshot.stored[0].attrs.get("calibration")
    if stored is None:
        return {}
    own = {key: value for key, value in stored.items() if key != "diagnostics"}
    finest = archive.levels[-1].attrs
    other = finest["level"] != own["level"] and not finest.get("shared_baseline")
    return {"calibration": own | {"sampled_level": finest["level"] if other else own["level"]}}


def calibration_rows(data: Data) -> Rows:
    rows = [["data", "error", "prior", "posterior", "left out"]]
    for name, score in data["quantities"].items():
        cells = [
            f"{number(score[f'{kind}_misfit'], 2)} ({score[f'{kind}_coverage']:.0%})"
            for kind in ("prior", "posterior", "left_out")
        ]
        rows.append([labelled(name, score["units"]), number(score["error"], 2), *cells])
    return rows


def calibration_facts(data: Data) -> Rows:
    """A label and a sentence each."""
    scores = data["quantities"]
    points = counted(sum(series["points"] for series in data["series"]), "measurement")
    merged = sum(score["observations"] for score in scores.values())
    fitted = (
        f"Level {data['level']} was fitted to {points}, as {counted(merged, 'observation')} in "
        f"{counted(data['folds'], 'fold')}. They settle about {data['informed']:.0f} of the "
        "closure's degrees of freedom. The bands of other quantities, and far from the data, are "
        "not checked and may be too narrow."
    )
    if data["sampled_level"] != data["level"]:
        fitted += f" The results are on level {data['sampled_level']}, so they fit less closely."
    allowed = "; ".join(
        f"{name}: mesh {number(score['mesh_error'], 2)}, "
        f"beyond the closure {number(score['discrepancy'], 2)}"
        for name, score in scores.items()
    )
    check = (
        f"The solver departs from its linearisation by {number(data['nonlinearity'], 2)} of the "
        "errors allowed for. The posterior is corrected for that."
    )
    return [["Calibration", fitted], ["Errors allowed for", allowed], ["Gaussian check", check]]
