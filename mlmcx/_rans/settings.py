"""The ``[flow]`` table, one class for each kind, and the solver that it names."""

from collections.abc import Collection
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from mlmcx._flow import DUCT_QUANTITIES, HILL_QUANTITIES, FlowSolver
from mlmcx._openfoam.settings import CaseSettings, OpenFoamSettings
from mlmcx._settings import Number, Section, Whole

Reynolds = Annotated[Number, Field(ge=10, le=1e6)]
# The hill's sixth mesh takes 10 GB, which nobody should get unasked.
_PAPER_LEVELS = 5


class FlowSettings(Section):
    """What all flows share. Solvers are imported on demand: each is slow to load."""

    quantity_names: ClassVar[Collection[str] | None] = None
    usual_levels: ClassVar[int | None] = None

    kind: str
    solver: Literal["builtin", "openfoam"] = "builtin"
    baseline_level: Annotated[Whole, Field(ge=0, le=20)] = 0

    def build(self, openfoam: OpenFoamSettings, case: CaseSettings | None) -> FlowSolver:
        raise NotImplementedError


class DuctSettings(FlowSettings):
    """Fully developed flow in a square duct."""

    quantity_names = DUCT_QUANTITIES
    usual_levels = _PAPER_LEVELS

    kind: Literal["duct"]
    reynolds: Reynolds = 1100.0
    turbulence: Literal["k-omega"] = "k-omega"

    def build(self, openfoam: OpenFoamSettings, case: CaseSettings | None) -> FlowSolver:
        if self.solver == "openfoam":
            from mlmcx._openfoam.paper import Duct

            return Duct(reynolds=self.reynolds, settings=openfoam)
        from mlmcx._builtin.duct.solver import DuctSolver

        return DuctSolver(reynolds=self.reynolds)


class HillSettings(FlowSettings):
    """Flow over periodic hills."""

    quantity_names = HILL_QUANTITIES
    usual_levels = _PAPER_LEVELS

    kind: Literal["hill"]
    reynolds: Reynolds = 2800.0
    turbulence: Literal["launder-sharma", "k-omega", "k-omega-sst"] = "launder-sharma"
    width: Annotated[Number, Field(ge=0.5, le=2)] = 1.0

    @model_validator(mode="after")
    def _solver_has_model(self) -> Self:
        if self.solver == "builtin" and self.turbulence == "k-omega-sst":
            raise ValueError('turbulence = "k-omega-sst" needs solver = "openfoam"')
        return self

    def build(self, openfoam: OpenFoamSettings, case: CaseSettings | None) -> FlowSolver:
        options = self.model_dump(include={"reynolds", "turbulence", "width"})
        if self.solver == "openfoam":
            from mlmcx._openfoam.paper import Hill

            return Hill(**options, settings=openfoam)
        from mlmcx._builtin.hill.solver import HillSolver

        return HillSolver(**options)


class UserCaseSettings(FlowSettings):
    """The user's own OpenFOAM case, which the ``[case]`` table describes."""

    kind: Literal["case"]
    solver: Literal["openfoam"] = "openfoam"

    def build(self, openfoam: OpenFoamSettings, case: CaseSettings | None) -> FlowSolver:
        from mlmcx._openfoam.user import UserCase

        assert case is not None
        return UserCase(case, settings=openfoam)


FLOWS: dict[str, type[FlowSettings]] = {
    "duct": DuctSettings,
    "hill": HillSettings,
    "case": UserCaseSettings,
}
