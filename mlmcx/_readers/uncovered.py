"""Warnings for the errors of a solution that its band does not cover."""

import numpy as np

from mlmcx._diagnostics import Diagnostic
from mlmcx._fv.flow import Flow
from mlmcx._fv.geometry import dot, norm
from mlmcx._types import Floats

# The share of the eddy viscosity's dissipation above which that of upwinding narrows the band.
_MOST_NUMERICAL = 0.5


def transition_warning(model: str) -> Diagnostic:
    """``model`` names it at the start of a sentence."""
    message = (
        f"{model} predicts transition, and the band does not cover the error in its place. Trust "
        "the band only where the boundary layers are turbulent. To bound the rest, also solve the "
        "case with a fully turbulent model, and with other levels of turbulence at the inlet."
    )
    return Diagnostic("transition_model", "warning", None, message, {"model": model})


def upwinding_warnings(flow: Flow, flux: Floats | None, convection: str) -> list[Diagnostic]:
    """A warning if first-order upwinding does much of the eddy viscosity's work.

    Both dissipate a conductance times the squared jump of the velocity across each inner face.
    Without a ``flux``, that of the interpolated velocity is used.
    """
    if convection != "upwind":
        return []
    mesh, velocity, nu_t = flow.mesh, flow.velocity.cells, flow.nu_t.cells
    inner, centres = len(mesh.neighbour), mesh.geometry.centres
    here, there, areas = mesh.owner[:inner], mesh.neighbour, mesh.geometry.areas[:inner]
    through = dot(areas, velocity[here] + velocity[there]) / 2 if flux is None else flux[:inner]
    squared_jumps = np.square(velocity[here] - velocity[there]).sum(axis=1)
    across = norm(areas) / norm(centres[here] - centres[there])
    numerical = np.abs(through) @ squared_jumps
    turbulent = (across * (nu_t[here] + nu_t[there])) @ squared_jumps
    if not numerical > _MOST_NUMERICAL * turbulent > 0:
        return []
    ratio = float(numerical / turbulent)
    message = (
        f"Your solution uses first-order upwinding, which dissipates {ratio:.1f} times as much "
        "energy as its eddy viscosity. The interval is too narrow, because it covers only the "
        "eddy viscosity's error. Solve the case with a second-order scheme."
    )
    return [Diagnostic("numerical_diffusion", "warning", None, message, {"ratio": ratio})]
