"""The samples that ``init`` proposes on agglomerated levels, and the time that they should take."""

from itertools import pairwise

import numpy as np

from mlmcx._flows.case.agglomerated import AgglomeratedCase
from mlmcx._flows.case.builtin.cost import estimate
from mlmcx._flows.case.schemes import schemes, stand_in
from mlmcx._flows.case.solution import CaseSolution, holds_solution
from mlmcx._flows.case.tables import SIMPLE_FOAM_SOLVES, builtin_counts
from mlmcx._openfoam.fields import condition, values_of

# By dimensions, simpleFoam's seconds a cell for one sample with wall functions, and on how many
# cells that was measured. Resolved wall layers take far more iterations.
_SIMPLE_FOAM = {2: (3e-4, 12_000), 3: (1e-3, 60_000)}
_RESOLVED_WALLS = 20
# Starting the workers and drawing the picture; and the iterations at the strength that is proposed,
# over those of a weak closure.
_START, _STRONGER = 20.0, 2.0
_CYCLES = (
    "Your limiter for div(phi,U) can hold samples in a limit cycle, and they then fail. "
    "linearUpwind avoids that."
)


def proposed_counts(solver: AgglomeratedCase) -> list[int]:
    """The samples on each level."""
    levels = len(solver.levels(solver.given))
    return builtin_counts(levels) + [SIMPLE_FOAM_SOLVES] * solver.openfoam_on_top


def described(solver: AgglomeratedCase, counts: list[int]) -> str:
    """The levels and the time that they should take, in words."""
    cells = [f"{len(level):,}" for level in solver.levels(solver.given)]
    builtin, simple_foam = _expected_seconds(solver, counts)
    lines = [f"Cells on the built-in solver's levels: {'; '.join(cells)}."] if cells else []
    if not holds_solution(solver.given.case):
        lines += ["The case is not solved, so the run first solves it in OpenFOAM, in a copy."]
    if solver.openfoam_on_top:
        lines += [f"simpleFoam takes the last level: {counts[-1]} solves on your mesh."]
    if scheme := stand_in(solver.given.case):
        lines += [scheme]
    if schemes(solver.given.case).convection.startswith("limitedLinear"):
        lines += [_CYCLES]
    time = f"The run should take about {_roughly(builtin + simple_foam)} of CPU time"
    share = f": {_roughly(simple_foam)} of that is a guess for simpleFoam" if simple_foam else ""
    return "\n".join([*lines, f"{time}{share}."])


def _roughly(seconds: float) -> str:
    units = (("h", 3600), ("min", 60), ("s", 1))
    unit, size = next((pair for pair in units if seconds >= 1.5 * pair[1]), units[-1])
    return f"{float(f'{max(seconds / size, 1):.1g}'):.0f} {unit}"


def _expected_seconds(solver: AgglomeratedCase, counts: list[int]) -> tuple[float, float]:
    """The CPU time of the built-in solver and of simpleFoam, each good to a factor of a few."""
    costs = [estimate(level) for level in solver.levels(solver.given)]
    singles = [0.0, *(_STRONGER * cost.sample for cost in costs)]
    pairs = [coarse + fine for coarse, fine in pairwise(singles)]
    builtin = _START + sum(cost.setup for cost in costs) + np.dot(pairs, counts[: len(pairs)])
    solves = counts[-1] * solver.openfoam_on_top + 2 * (not holds_solution(solver.given.case))
    return float(builtin), solves * _simple_foam_seconds(solver.given)


def _simple_foam_seconds(given: CaseSolution) -> float:
    cells, dimensions = len(given.mesh), max(len(given.mesh.geometry.axes), 2)
    each, measured_on = _SIMPLE_FOAM[dimensions]
    slower = _RESOLVED_WALLS if _resolves_walls(given) else 1
    return 0.5 + each * slower * cells * (cells / measured_on) ** (1 / dimensions)


def _resolves_walls(given: CaseSolution) -> bool:
    case, solved = given.case, holds_solution(given.case)
    for name in (name for name, boundary in given.boundaries.items() if boundary.wall):
        entries = condition(case.fields["nut"], given.mesh, name)
        if solved and "value" in entries:
            modelled = float(np.median(values_of(entries["value"], 1))) > 0.1 * case.nu
        else:
            modelled = "WallFunction" in (kind := str(entries.get("type"))) and "LowRe" not in kind
        if not modelled:
            return True
    return False
