"""A study's tables with another solver than its file names."""

import warnings
from collections.abc import Mapping
from typing import Any

from mlmcx._flows.case.tables import SIMPLE_FOAM_SOLVES, builtin_counts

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


def warn_of_builtin_counts(tables: Mapping[str, Any]) -> None:
    """Warn if a case's checked tables give simpleFoam the counts meant for the built-in solver.

    That is what an edit of ``flow.solver`` or ``case.levels`` alone leaves.
    """
    counts = tables.get("sampling", {}).get("samples")
    if tables["flow"].get("solver") == "builtin" or not counts:
        return
    proposed = builtin_counts(len(counts))
    if tables["case"].get("levels") == "agglomerate":
        solves, fix = counts[-1], f"samples = {[*counts, SIMPLE_FOAM_SOLVES]} and one more level"
        left = counts == proposed
    else:
        solves, fix = sum(counts), "far fewer, such as samples = [16, 4] and levels = 2"
        left = counts in (proposed, [*builtin_counts(len(counts) - 1), SIMPLE_FOAM_SOLVES])
    if left and solves > SIMPLE_FOAM_SOLVES:
        warnings.warn(
            f"sampling.samples = {counts} are the counts that init proposes for the built-in "
            f"solver, but here {solves} of them are solved by simpleFoam. You may want {fix}.",
            RuntimeWarning,
            stacklevel=4,
        )
