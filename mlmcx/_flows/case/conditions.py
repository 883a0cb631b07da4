"""A case's boundary conditions, as conditions on the change from its solution.

Whatever prescribes a value leaves no change there, so all such conditions are one.
"""

import re
from typing import Any

import numpy as np

from mlmcx._errors import StudyError
from mlmcx._flows.case.builtin.inputs import Boundary
from mlmcx._openfoam.case import Case
from mlmcx._openfoam.fields import condition
from mlmcx._openfoam.polymesh import PolyMesh
from mlmcx._openfoam.syntax import Dictionary, dumps_item

_PRESCRIBED = (
    "fixedValue",
    "uniformFixedValue",
    "timeVaryingMappedFixedValue",
    "fixedProfile",
    "codedFixedValue",
    "exprFixedValue",
)
_PRESCRIBED_VELOCITY = (
    "noSlip",
    "movingWallVelocity",
    "rotatingWallVelocity",
    "translatingWallVelocity",
    "flowRateInletVelocity",
    "surfaceNormalFixedValue",
    "uniformNormalFixedValue",
    "cylindricalInletVelocity",
    "swirlInletVelocity",
    "swirlFlowRateInletVelocity",
    "atmBoundaryLayerInletVelocity",
    "atmosphericBoundaryLayerVelocity",
)
_VELOCITY = {
    **dict.fromkeys((*_PRESCRIBED, *_PRESCRIBED_VELOCITY), "fixed"),
    **dict.fromkeys(("zeroGradient", "fixedGradient"), "zero_gradient"),
    **dict.fromkeys(("inletOutlet", "uniformInletOutlet", "freestream"), "inlet_outlet"),
    **dict.fromkeys(("slip", "fixedNormalSlip"), "slip"),
    "pressureInletOutletVelocity": "pressure_inlet_outlet",
    "freestreamVelocity": "freestream",
}
_PRESSURE = {
    **dict.fromkeys(_PRESCRIBED, "fixed"),
    **dict.fromkeys(("zeroGradient", "fixedGradient", "slip"), "zero_gradient"),
    **dict.fromkeys(("totalPressure", "uniformTotalPressure"), "total"),
    "fixedFluxPressure": "zero_gradient",
    "freestreamPressure": "freestream",
}
_GEOMETRIC = {
    "symmetry": "symmetry",
    "symmetryPlane": "symmetry",
    "wedge": "wedge",
    "cyclic": "cyclic",
    "cyclicSlip": "cyclic",
}
_READS_THE_FLOW = re.compile(rb"lookup\w*\s*<|[iI]nternalField|snGrad")


class Unrepresented(StudyError):
    """The case has something that the built-in solver lacks."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"The built-in solver cannot represent {what}. Let OpenFOAM solve every level: set "
            'flow.solver = "openfoam" and case.levels = "blockMesh" or "refineMesh", or give '
            "case.paths."
        )
        self.what = what

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (self.what,)


def boundaries(case: Case, mesh: PolyMesh) -> dict[str, Boundary]:
    """The patches that have faces and are not ``empty``, in the mesh's order."""
    found = {}
    for name, patch in mesh.patches.items():
        if not len(patch) or patch.kind == "empty":
            continue
        velocity, pressure = (condition(case.fields[field], mesh, name) for field in "Up")
        if patch.kind in _GEOMETRIC:
            for field, entries in (("U", velocity), ("p", pressure)):
                if entries.get("type") not in _GEOMETRIC:  # a jump, such as a fan's
                    raise _unknown(entries, field, name)
            cyclic = _GEOMETRIC[patch.kind] == "cyclic"
            if cyclic and patch.partner not in mesh.patches:
                raise Unrepresented(f"the cyclic patch {name}, which names no neighbourPatch")
            partner = mesh.patches[str(patch.partner)].faces if cyclic else None
            kinds = [_GEOMETRIC[patch.kind]]
        else:
            kinds = [_kind(_VELOCITY, velocity, "U", name), _kind(_PRESSURE, pressure, "p", name)]
            partner = None
        more: dict[str, Any] = {"wall": patch.is_wall, "partner": partner}
        if kinds[0] == "inlet_outlet":
            more["inflow"] = _inflow(velocity, name)
        found[name] = Boundary(patch.faces, *kinds, **more)  # type: ignore[arg-type]
    return found


def _inflow(entries: Dictionary, patch: str) -> tuple[float, ...]:
    """The velocity of a face that turns from outflow to inflow."""
    keys = ("inletValue", "freestreamValue", "uniformInletValue")
    given = next((entries[key] for key in keys if key in entries), None)
    values = given[-1] if isinstance(given, tuple) else given
    try:
        (x, y, z) = np.array(values, dtype=float).reshape(-1, 3).mean(axis=0).tolist()
    except (TypeError, ValueError):
        raise Unrepresented(f"the inflow of U on {patch}, which is no plain vector") from None
    return x, y, z


def _kind(known: dict[str, str], entries: Dictionary, field: str, patch: str) -> str:
    name = entries.get("type")
    if name not in known or _extrapolates(entries):
        raise _unknown(entries, field, patch)
    if name in ("codedFixedValue", "exprFixedValue"):
        code = {key: text for key, text in entries.items() if key != "value"}
        if _READS_THE_FLOW.search(dumps_item(code)) or "variables" in code:
            raise Unrepresented(f"the {name} for {field} on {patch}, which may depend on the flow")
    if name == "freestreamPressure" and "freestreamValue" not in entries:
        return "zero_gradient"  # its meaning before it took a value
    return known[name]


def _extrapolates(entries: Dictionary) -> bool:
    return entries.get("extrapolateProfile") in ("yes", "true", "on")


def _unknown(entries: Dictionary, field: str, patch: str) -> Unrepresented:
    name, more = entries.get("type"), " with extrapolateProfile" if _extrapolates(entries) else ""
    return Unrepresented(f"the boundary condition {name}{more} for {field} on the patch {patch}")
