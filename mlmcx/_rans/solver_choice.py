"""A study's tables with another solver than its file names."""

from collections.abc import Mapping
from typing import Any

from mlmcx._flows.case.tables import SIMPLE_FOAM_SOLVES

Tables = dict[str, Any]


def with_solver(given: Mapping[str, Any], solver: str) -> Tables:
    """On agglomerated levels simpleFoam is a level of its own, which comes or goes with its count.

    The tables have not been checked yet, so what is malformed is left as it is.
    """
    tables = {**given, "flow": {**given["flow"], "solver": solver}}
    case, sampling = given.get("case"), given.get("sampling")
    before = given["flow"].get("solver", "openfoam")
    if not (isinstance(case, dict) and isinstance(sampling, dict)) or solver == before:
        return tables
    if case.get("levels", "agglomerate" if before == "builtin" else None) != "agglomerate":
        return tables
    added = solver == "openfoam"
    changed: Tables = {}
    if isinstance(counts := sampling.get("samples"), list):
        changed["samples"] = [*counts, SIMPLE_FOAM_SOLVES] if added else counts[:-1] or counts
    if type(levels := sampling.get("levels")) is int:
        changed["levels"] = levels + 1 if added else max(levels - 1, 1)
    return tables | {"case": case | {"levels": "agglomerate"}, "sampling": sampling | changed}
