"""The ``[flow]`` table of the duct."""

from typing import Any, Literal

from mlmcx._flow_solver import FlowSolver
from mlmcx._flows.duct.quantities import DUCT_QUANTITIES
from mlmcx._flows.settings import PAPER_LEVELS, FlowSettings, Reynolds
from mlmcx._openfoam.settings import OpenFoamSettings


class DuctSettings(FlowSettings):
    """Fully developed flow in a square duct."""

    quantity_names = DUCT_QUANTITIES
    usual_levels = PAPER_LEVELS

    kind: Literal["duct"]
    reynolds: Reynolds = 1100.0
    turbulence: Literal["k-omega"] = "k-omega"

    def build(self, openfoam: OpenFoamSettings, own: Any) -> FlowSolver:
        from mlmcx._flows.duct.builtin.solver import DuctSolver

        builtin = DuctSolver(reynolds=self.reynolds)
        if self.solver == "builtin":
            return builtin
        from mlmcx._flows.duct.openfoam import Duct

        solver = Duct(reynolds=self.reynolds, settings=openfoam)
        solver.stand_in = builtin
        return solver
