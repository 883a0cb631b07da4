"""The ``[flow]`` table of a user's case."""

from typing import Literal

from mlmcx._flow_solver import FlowSolver
from mlmcx._flows.case.tables import CaseSettings
from mlmcx._flows.settings import FlowSettings
from mlmcx._openfoam.settings import OpenFoamSettings


class UserCaseSettings(FlowSettings):
    """The user's own OpenFOAM case, which the ``[case]`` table describes."""

    kind: Literal["case"]
    solver: Literal["openfoam"] = "openfoam"

    def build(self, openfoam: OpenFoamSettings, own: CaseSettings) -> FlowSolver:
        from mlmcx._flows.case.openfoam import UserCase

        return UserCase(own, settings=openfoam)
