"""What Fluent's settings mean for the built-in solver: models, zones, boundaries and schemes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mlmcx._diagnostics import Diagnostic
from mlmcx._errors import StudyError
from mlmcx._fv.case import Schemes, Unrepresented
from mlmcx._readers.assembly.elements import gradient_for
from mlmcx._readers.assembly.faces import FaceList
from mlmcx._readers.assembly.kinds import PatchSetting
from mlmcx._readers.fluent.scheme import FluentZone
from mlmcx._readers.uncovered import transition_warning

Variables = Mapping[str, Any]

_REFUSED = {
    "rp-unsteady?": "a transient flow",
    "sg-mphase?": "a multiphase flow",
    "sg-wetsteam?": "a multiphase flow (wet steam)",
    "sg-melt?": "solidification and melting",
    "sg-dpm?": "a multiphase flow (a discrete phase that acts on the fluid)",
    "sg-dynmesh?": "a dynamic mesh",
    "sg-overset?": "an overset mesh",
    "rp-les?": "a scale-resolving model (LES)",
    "rp-des?": "a scale-resolving model (DES)",
    "rp-sas?": "a scale-resolving model (SAS)",
    "sg-rsm?": "a Reynolds stress model",
    "periodic/specify-mass-flow?": "Fluent's streamwise periodic flow",
}
_MODELS = {
    "rp-trans-sst?": "transition SST",
    "rp-kklw?": "transition k-kl-omega",
    "rp-v2f?": "v2-f",
    "rp-sa?": "Spalart-Allmaras",
    "rp-ke?": "k-epsilon",
    "rp-kw?": "k-omega",
}
_IN_ZONES = {
    "mrf-motion?": "a moving reference frame",
    "mgrid-motion?": "a moving mesh",
    "porous?": "a porous medium",
    "fanzone?": "a fan",
    "fixed?": "fixed values",
    "deactivated?": "deactivated cells",
}
_KINDS = {
    "wall": "wall",
    "symmetry": "symmetry",
    "axis": "axis",
    "periodic": "periodic",
    "shadow": "periodic",
    "velocity-inlet": "inlet",
    "mass-flow-inlet": "inlet",
    "pressure-inlet": "pressure inlet",
    "pressure-outlet": "outlet",
    "outflow": "outlet",
    "mass-flow-outlet": "flow rate outlet",
}


def turbulence_model(variables: Variables) -> tuple[str, list[Diagnostic]]:
    """The model's name, and a warning if it predicts transition. Other physics is refused."""
    for name, what in _REFUSED.items():
        if variables.get(name):
            raise Unrepresented(what)
    if float(variables.get("periodic/pressure-derivative", 0)):
        raise Unrepresented("Fluent's streamwise periodic flow")
    if variables.get("rp-seg?") is False:
        raise Unrepresented("a result of the density-based solver, which is for compressible flow")
    if (model := next((x for key, x in _MODELS.items() if variables.get(key)), None)) is None:
        raise StudyError(
            "The case is laminar or inviscid, so it has no eddy viscosity. Choose a RANS model "
            "under Models > Viscous, and solve it again."
        )
    if model == "k-omega" and variables.get("kw-sst-on?"):
        model = "k-omega SST"
    option = variables.get("rp-transition-model", "none") not in ("none", '"none"', False)
    transition = model.startswith("transition") or option or variables.get("rp-trans-one-eqn?")
    return model, [transition_warning(f"Your {model} model")] * bool(transition)


def check_cell_zone(zone: FluentZone) -> None:
    """Refuse a fluid zone that adds a term to the equations of the flow."""
    for name, what in _IN_ZONES.items():
        if zone.settings.get(name):
            raise Unrepresented(f"{what} in the zone {zone.name}")
    if zone.settings.get("sources?") and zone.flow_sources:
        raise Unrepresented(f"the source of {zone.flow_sources[0]} in the zone {zone.name}")


def patch_setting(zone: FluentZone, partner: str | None) -> PatchSetting:
    """The kind of a boundary zone."""
    if zone.kind not in _KINDS:
        raise Unrepresented(f"the boundary {zone.name} of the type {zone.kind}")
    kind, settings = _KINDS[zone.kind], zone.settings
    if kind == "periodic" and partner is None:
        raise Unrepresented(f"the periodic boundary {zone.name}, which has no shadow")
    if settings.get("targeted-mf-boundary?"):
        kind = "flow rate outlet"
    if kind == "wall" and settings.get("shear-bc", "0") != "0":
        given = [settings.get(f"shear-{axis}", "0") for axis in "xyz"]
        if settings["shear-bc"] != "1" or any(not isinstance(x, str) or float(x) for x in given):
            raise Unrepresented(f"the shear stress that is prescribed on the wall {zone.name}")
        kind = "slip wall"
    return PatchSetting(kind, zone.kind, partner if kind == "periodic" else None)


def schemes(variables: Variables, listed: FaceList) -> tuple[Schemes, list[Diagnostic]]:
    """The built-in schemes that are closest to Fluent's on this mesh.

    The least-squares gradient is kept only for triangles and tetrahedra. On polyhedra with prism
    layers, Gauss's gradient fits Fluent's solution better, and samples fail with least squares.
    """
    number = variables.get("mom/scheme", "1")
    fitted = variables.get("recon/cell-lsq?") or variables.get("recon/node-lsq?")
    sides = np.bincount(np.r_[listed.owner, listed.neighbour[listed.neighbour >= 0]])
    gradient = gradient_for(sides, listed.points.shape[1]) if fitted else "Gauss"
    message = (
        f"Fluent's momentum scheme number {number} is neither first- nor second-order upwind. The "
        "samples use second-order upwind for their change from your solution."
    )
    note = Diagnostic("scheme_substituted", "note", None, message, {"mom/scheme": number})
    chosen = Schemes(
        "upwind" if number == "0" else "linearUpwind",
        relaxation=float(variables.get("mom/relax", 0.7)),
        gradient=gradient,
        pressure_gradient=gradient,
    )
    return chosen, [note] * (number not in ("0", "1"))
