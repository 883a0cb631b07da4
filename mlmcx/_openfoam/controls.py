"""The dictionaries that say how simpleFoam iterates and when it writes."""

import math
import re
from copy import deepcopy
from typing import Any

from mlmcx._openfoam.clock import Clock
from mlmcx._openfoam.syntax import Dictionary, dumps, number

CONTROL, SOLUTION = "system/controlDict", "system/fvSolution"
OPTIONS, FRAMES = "constant/fvOptions", "constant/MRFProperties"
OFF = ("off", "no", "false", "none", "0", "n", "f")
_USUAL = {
    "application": "simpleFoam",
    "startFrom": "startTime",
    "stopAt": "endTime",
    "writeControl": "timeStep",
    "writeFormat": "binary",
    "writePrecision": 17,
    "runTimeModifiable": "false",
}
_BOLD, _USUAL_FACTOR = 0.98, 0.7
_SCHEMES = ("ddt", "grad", "div", "laplacian", "interpolation", "snGrad")


def control_file(
    base: Dictionary, iterations: int, interval: int, clock: Clock | None = None
) -> dict[str, bytes]:
    """A controlDict with the libraries and function objects of ``base``."""
    times = (clock or Clock()).controls(iterations)
    return {CONTROL: dumps("controlDict", _USUAL | base | times | {"writeInterval": interval})}


UTILITY_FILES = control_file({"writeFormat": "ascii"}, 1, 1) | {
    "system/fvSchemes": dumps("fvSchemes", {f"{kind}Schemes": {} for kind in _SCHEMES}),
    "system/fvSolution": dumps("fvSolution", {}),
}
"""The least that the mesh utilities start with."""


def unstopped(solution: Dictionary, level: int) -> Dictionary:
    """A level's fvSolution, which never stops by itself: convergence is judged outside.

    A linear solver below its absolute tolerance does nothing, which would pass for convergence.
    """
    solution = deepcopy(solution)
    if factors := solution.pop("levelRelaxation", None):
        equations = solution.setdefault("relaxationFactors", {}).setdefault("equations", {})
        equations["U"] = factors[min(level, len(factors) - 1)]
    simple = solution.setdefault("SIMPLE", {})
    simple.pop("residualControl", None)
    if simple.pop("pRefPoint", None) or "pRefCell" in simple:  # neither suits every level's mesh
        simple["pRefCell"] = 0
    for solver in solution.get("solvers", {}).values():
        if isinstance(solver, dict):
            solver["tolerance"] = 1e-14
            solver["relTol"] = float(solver.get("relTol", 0)) or 0.01
            solver.setdefault("maxIter", 100)
    return solution


def cautious(solution: Dictionary) -> Dictionary:
    """An fvSolution with more under-relaxation and a second pressure solve, for another attempt."""
    fields, equations = relaxation(solution)
    lower = {key: max(old**3, 0.7 * old) for key, old in _plain(equations).items()}
    pressure = 0.7 * entry_for(_plain(fields), "p", 1)
    simple = solution["SIMPLE"]
    correctors = max(1, int(simple.get("nNonOrthogonalCorrectors", 0)))
    return solution | {
        "SIMPLE": simple | {"nNonOrthogonalCorrectors": correctors},
        "relaxationFactors": {"fields": {"p": pressure}, "equations": lower},
    }


def bold(solution: Dictionary) -> Dictionary:
    """An fvSolution for SIMPLEC with little under-relaxation of U, to leave a limit cycle.

    Under-relaxation is a step in pseudo-time. Short steps follow an unstable mode, such as
    shedding behind an edge, where long implicit ones damp it.
    """
    equations = relaxation(solution)[1]
    factor = max(_BOLD, entry_for(_plain(equations), "U", 0))
    return {key: value for key, value in solution.items() if key != "levelRelaxation"} | {
        "SIMPLE": solution.get("SIMPLE", {}) | {"consistent": "yes"},
        "relaxationFactors": {"equations": equations | {"U": factor}},
    }


def relaxation(solution: Dictionary) -> tuple[Dictionary, Dictionary]:
    """The factors of fields, and those of equations."""
    factors = solution.get("relaxationFactors", {})
    if not {"fields", "equations"} & set(factors):  # the old form, a single table
        return {"p": entry_for(factors, "p", 1)}, factors
    return factors.get("fields", {}), factors.get("equations", {})


def _plain(factors: Dictionary) -> dict[str, float]:
    """Factors as numbers. Later releases take functions of time too, which get the usual one."""
    numbers = {key: number(entry) for key, entry in factors.items()}
    return {key: value if math.isfinite(value) else _USUAL_FACTOR for key, value in numbers.items()}


def entry_for(entries: Dictionary, name: str, absent: Any = None) -> Any:
    """A name's own entry, or that of the last pattern that matches, or the ``default``."""
    keys = [name, *(key for key in reversed(entries) if matches(key, name)), "default"]
    return next((entries[key] for key in keys if key in entries), absent)


def matches(key: str, name: str) -> bool:
    """Whether a keyword stands for a name. A keyword in quotes is a regular expression."""
    return key == name or (key.startswith('"') and bool(re.fullmatch(key[1:-1], name)))
