"""An OpenFOAM case as a SolvedCase."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from mlmcx._diagnostics import Diagnostic, Severity
from mlmcx._errors import StudyError
from mlmcx._fv.case import SolvedCase
from mlmcx._fv.flow import Flow
from mlmcx._fv.polymesh import PolyMesh
from mlmcx._readers.openfoam import syntax
from mlmcx._readers.openfoam.approximations import approximations, held_profiles
from mlmcx._readers.openfoam.case import Case
from mlmcx._readers.openfoam.conditions import sheared_walls
from mlmcx._readers.openfoam.couplings import coupled_boundaries
from mlmcx._readers.openfoam.dictionaries import TURBULENCE
from mlmcx._readers.openfoam.fields import checked_values, read_field, values_of
from mlmcx._readers.openfoam.rotating_zones import with_turning_walls
from mlmcx._readers.openfoam.schemes import schemes, substitutions
from mlmcx._readers.openfoam.sources import drive_file, sources
from mlmcx._readers.uncovered import transition_warning, upwinding_warnings
from mlmcx._types import Floats

_TRANSITION_MODELS = "kOmegaSSTLM", "kkLOmega"


def solved_case(case: Case, mesh: PolyMesh) -> SolvedCase:
    """The fields of a case, with the flux in ``case.data["0/phi"]``. They may be unsolved.

    Raises Unrepresented for the first thing that the built-in solver lacks.
    """
    forces, conditions = sources(case, mesh), coupled_boundaries(case, mesh)
    flow = stored_flow(case, mesh)
    flow = replace(flow, velocity=with_turning_walls(flow.velocity, mesh, forces))
    flux, flux_warnings = _flux(case, mesh, conditions)
    k = next((name for name in ("k", "kt") if name in case.fields), None)
    assumed = approximations(case, mesh) + held_profiles(case, mesh, conditions)
    uncovered = transition_warnings(case) + diffusion_warnings(case, flow)
    return SolvedCase(
        flow,
        conditions,
        sheared_walls(case, mesh),
        schemes(case),
        forces,
        flux,
        None if k is None else checked_values(case.fields[k]["internalField"], len(mesh), k),
        [*assumed, *substitutions(case), *flux_warnings, *uncovered],
    )


def transition_warnings(case: Case) -> list[Diagnostic]:
    """A warning if the turbulence model predicts transition."""
    table = case.dictionaries.get(TURBULENCE, {}).get("RAS", {})
    model = table.get("RASModel", table.get("model"))
    return [transition_warning(model)] if model in _TRANSITION_MODELS else []


def diffusion_warnings(case: Case, flow: Flow) -> list[Diagnostic]:
    """A warning if the case is solved, and its convection scheme narrows the band."""
    if not case.holds_solution or schemes(case).convection != "upwind":
        return []
    return upwinding_warnings(flow, with_flux(flow, case).flux, "upwind")


def stored_flow(case: Case, mesh: PolyMesh, gradient: Floats | None = None) -> Flow:
    """The flow in the fields of a case, whatever its conditions and sources are."""
    velocity, pressure, nu_t = (read_field(case.fields[k], mesh, k) for k in ("U", "p", "nut"))
    return Flow(mesh, case.nu, velocity, pressure, nu_t, gradient, _drive(case))


def _drive(case: Case) -> float | None:
    """The force that holds the flow rate, if the solution records it."""
    if (record := case.data.get(f"0/{drive_file(case)}")) is None:
        return None
    force = syntax.number(syntax.loads(record).get("gradient"))
    if case.holds_solution and not np.isfinite(force):
        raise StudyError(
            f"The solution's file {drive_file(case)} has no finite gradient. Restore or remove it."
        )
    return force


def with_flux(flow: Flow, case: Case) -> Flow:
    """The flow with the flux in ``case.data["0/phi"]``, if that is there."""
    return replace(flow, flux=_flux(case, flow.mesh, flow.velocity.patches)[0])


def _flux(
    case: Case, mesh: PolyMesh, patches: Iterable[str]
) -> tuple[Floats | None, list[Diagnostic]]:
    """The flux through every face, or else None with a diagnostic that says why."""
    if "0/phi" not in case.data:
        return None, _without_flux(case, "note", "The solution has no face flux phi")
    flux, inner = np.zeros(len(mesh.owner)), len(mesh.neighbour)
    try:
        phi = syntax.loads(case.data["0/phi"])
        entries = [(slice(inner), phi["internalField"])]
        entries += [(mesh.patches[k].faces, phi["boundaryField"][k].get("value")) for k in patches]
        for faces, entry in entries:
            size = len(flux[faces])
            flux[faces] = values_of(entry, size).reshape(size) if entry else 0
    except (ValueError, TypeError, LookupError, AttributeError):
        return None, _without_flux(case, "warning", "The face flux phi is not of this mesh")
    if np.isfinite(flux).all():
        return flux, []
    if case.holds_solution:
        raise StudyError("The field phi is not finite: the case has diverged. Solve it again.")
    return None, []


def _without_flux(case: Case, severity: Severity, cause: str) -> list[Diagnostic]:
    message = (
        f"{cause}, so the flux was computed from U and p. To use the solver's flux, keep the phi "
        "that it writes in the time folder, and with time averages also average phi."
    )
    return [Diagnostic("flux_recomputed", severity, None, message, {})] * case.holds_solution
