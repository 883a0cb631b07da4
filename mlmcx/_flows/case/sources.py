"""A case's sources and zones, as they act on the change from its solution.

A force that does not depend on the flow is in the solution already, and cancels in the change. So
does whatever acts on the turbulence model alone, since a sample prescribes the closure.
"""

import re
from typing import Any

import numpy as np

from mlmcx._flows.case.builtin.inputs import FlowRate
from mlmcx._flows.case.conditions import Unrepresented
from mlmcx._openfoam.case import Case
from mlmcx._openfoam.fields import values_of
from mlmcx._openfoam.mesh_files import selected_cells
from mlmcx._openfoam.polymesh import PolyMesh
from mlmcx._openfoam.syntax import Dictionary, number
from mlmcx._types import Ints

_OFF = ("off", "no", "false", "none", "n", "f", "0")
_CONSTANT = ("vectorSemiImplicitSource", "semiImplicitSource")
_OF_OTHER_FIELDS = re.compile(
    r"scalar\w+|atm\w+TurbSource|limitTurbulenceViscosity|limitTemperature"
)


def flow_rate(case: Case, mesh: PolyMesh) -> FlowRate | None:
    """What holds the flow rate, if anything does. Raises Unrepresented for other sources."""
    for name in _active(case.dictionaries.get("constant/MRFProperties", {})):
        raise Unrepresented(f"the rotating zone {name} of MRFProperties")
    held: list[FlowRate] = []
    for name, option in _active(case.dictionaries.get("constant/fvOptions", {})).items():
        kind = str(option.get("type"))
        entries = option | option.get(f"{kind}Coeffs", {})
        if kind in ("meanVelocityForce", "patchMeanVelocityForce") and not held:
            held.append(_held(name, entries, mesh))
        elif not _cancels(kind, entries, case):
            raise Unrepresented(f"the source {name}, of type {kind}")
    return held[0] if held else None


def has_constant_force(case: Case) -> bool:
    """Whether the solution balances a force that the built-in solver never sees."""
    options = _active(case.dictionaries.get("constant/fvOptions", {})).values()
    return any(option.get("type") in _CONSTANT for option in options)


def _active(entries: Dictionary) -> dict[str, Dictionary]:
    return {
        name: entry
        for name, entry in entries.items()
        if name != "FoamFile" and isinstance(entry, dict) and entry.get("active") not in _OFF
    }


def _held(name: str, entries: Dictionary, mesh: PolyMesh) -> FlowRate:
    try:
        velocity = np.array(entries["Ubar"], dtype=float).reshape(3)
        patch = mesh.patches[entries["patch"]].faces if "patch" in entries["type"] else None
    except (KeyError, TypeError, ValueError):
        raise Unrepresented(f"the source {name}, whose Ubar or patch it cannot read") from None
    if not velocity.any():
        raise Unrepresented(f"the source {name}, whose Ubar has no direction")
    return FlowRate(velocity / np.linalg.norm(velocity), _selection(name, entries, mesh), patch)


def _selection(name: str, entries: Dictionary, mesh: PolyMesh) -> Ints | None:
    named = next((kind for kind in ("cellZone", "cellSet") if kind in entries), "all")
    mode = entries.get("selectionMode", named)
    if mode == "all" or entries.get(mode) == "all":
        return None
    if mode not in ("cellZone", "cellSet") or not isinstance(entries.get(mode), str):
        raise Unrepresented(f"the source {name}, which selects its cells by {mode}")
    return selected_cells(mesh, mode, entries[mode].strip('"'))


def _cancels(kind: str, entries: Dictionary, case: Case) -> bool:
    if kind in _CONSTANT:
        rates = entries.get("injectionRateSuSp") or entries.get("sources")
        return isinstance(rates, dict) and ("U" not in rates or _implicit_part(rates["U"]) == 0)
    if kind == "limitVelocity":  # a guard for the first iterations, unless the solution nears it
        speed = np.linalg.norm(values_of(case.fields["U"]["internalField"], 1), axis=1).max()
        return bool(speed < 0.8 * number(entries.get("max")))
    return bool(_OF_OTHER_FIELDS.fullmatch(kind))


def _implicit_part(rate: Any) -> float:
    part = rate.get("implicit") if isinstance(rate, dict) else rate[-1]
    return 0.0 if part == "none" else number(part)
