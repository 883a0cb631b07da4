"""The ``[flow]`` table of the hill."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from mlmcx._flow_solver import FlowSolver
from mlmcx._flows.hill.quantities import HILL_QUANTITIES
from mlmcx._flows.settings import PAPER_LEVELS, FlowSettings, Reynolds
from mlmcx._openfoam.settings import OpenFoamSettings
from mlmcx._settings import Number


class HillSettings(FlowSettings):
    """Flow over periodic hills."""

    quantity_names = HILL_QUANTITIES
    usual_levels = PAPER_LEVELS

    kind: Literal["hill"]
    reynolds: Reynolds = 2800.0
    turbulence: Literal["launder-sharma", "k-omega", "k-omega-sst"] = "launder-sharma"
    width: Annotated[Number, Field(ge=0.5, le=2)] = 1.0

    @model_validator(mode="after")
    def _solver_has_model(self) -> Self:
        if self.solver == "builtin" and self.turbulence == "k-omega-sst":
            raise ValueError('turbulence = "k-omega-sst" needs solver = "openfoam"')
        return self

    def build(self, openfoam: OpenFoamSettings, own: Any) -> FlowSolver:
        from mlmcx._flows.hill.builtin.solver import HillSolver

        nearest = self.turbulence.removesuffix("-sst")
        builtin = HillSolver(reynolds=self.reynolds, turbulence=nearest, width=self.width)
        if self.solver == "builtin":
            return builtin
        from mlmcx._flows.hill.openfoam import Hill

        solver = Hill(self.reynolds, self.turbulence, self.width, openfoam)
        solver.stand_in = builtin
        return solver
