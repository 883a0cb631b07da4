"""The ``[flow]`` table, as far as all kinds of flow share it."""

from collections.abc import Collection
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from mlmcx._flow_solver import FlowSolver
from mlmcx._openfoam.settings import OpenFoamSettings
from mlmcx._settings import Number, Section, Whole

Reynolds = Annotated[Number, Field(ge=10, le=1e6)]
# The hill's sixth mesh takes 10 GB, which nobody should get unasked.
PAPER_LEVELS = 5


class FlowSettings(Section):
    """What all flows share. Solvers are imported on demand: each is slow to load."""

    quantity_names: ClassVar[Collection[str] | None] = None
    usual_levels: ClassVar[int | None] = None

    kind: str
    solver: Literal["builtin", "openfoam"] = "builtin"
    baseline_level: Annotated[Whole, Field(ge=0, le=20)] = 0

    def build(self, openfoam: OpenFoamSettings, own: Any) -> FlowSolver:
        """The solver. ``own`` is the flow's own table, such as ``[case]``, if it has one."""
        raise NotImplementedError
