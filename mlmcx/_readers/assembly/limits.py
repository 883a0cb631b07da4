"""Checks that the built-in solver can represent a solution."""

import numpy as np

from mlmcx._diagnostics import Diagnostic
from mlmcx._fv.case import Unrepresented
from mlmcx._fv.polymesh import PolyMesh
from mlmcx._types import Floats

# A flow at Mach 0.3, the usual limit of an incompressible model, varies this much in density.
_MOST_DENSITY_RANGE = 0.05
# The laminar viscosity acts mostly in the sublayer, and friction goes with its fourth root.
_MOST_VISCOSITY_RANGE = 0.25
# Below this Richardson number, convection counts as forced.
_MOST_RICHARDSON = 0.1
_NEGLIGIBLE = 1e-3


def constant_properties(
    volumes: Floats, density: Floats, viscosity: Floats
) -> tuple[float, float, list[Diagnostic]]:
    """The mean density and kinematic viscosity, and a note if either varies a little."""
    means, ranges = [], []
    for values, most, flow, name in (
        (density, _MOST_DENSITY_RANGE, "a compressible or variable-density flow", "density"),
        (viscosity, _MOST_VISCOSITY_RANGE, "a non-Newtonian or variable viscosity", "viscosity"),
    ):
        means.append(float(np.average(values, weights=volumes)))
        if (spread := float(np.ptp(values)) / means[-1]) > most:
            raise Unrepresented(f"{flow}: the {name} varies by {spread:.0%}")
        ranges += [f"the {name} varies by {spread:.1%}"] * (spread > _NEGLIGIBLE)
    message = f"In your solution {' and '.join(ranges)}. The samples take the mean as constant."
    notes = [Diagnostic("variable_properties", "note", None, message, {})] * bool(ranges)
    return means[0], means[1] / means[0], notes


def check_buoyancy(mesh: PolyMesh, velocity: Floats, acceleration: Floats) -> list[Diagnostic]:
    """Refuse buoyancy that matters. ``acceleration`` is the force per unit mass in each cell.

    The Richardson number is the deviation of that force, times the domain's height, over the mean
    square of the speed.
    """
    volumes = mesh.geometry.volumes / mesh.geometry.volumes.sum()
    deviation = np.sqrt(volumes @ np.square(acceleration - volumes @ acceleration))
    work = deviation @ np.ptp(mesh.geometry.centres, axis=0)
    richardson = float(work / (volumes @ np.square(velocity).sum(axis=1)))
    if richardson > _MOST_RICHARDSON:
        raise Unrepresented(f"buoyancy that matters: the Richardson number is {richardson:.2g}")
    message = (
        f"Buoyancy is weak, with a Richardson number of {richardson:.2g}. The samples keep the "
        "force that it has in your solution."
    )
    note = Diagnostic("weak_buoyancy", "note", None, message, {"richardson": richardson})
    return [note] * (richardson > _NEGLIGIBLE)
