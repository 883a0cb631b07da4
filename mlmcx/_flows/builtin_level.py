"""What the levels of the built-in duct and hill share."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

from mlmcx._flow_solver import FlowDerivative, FlowLevel, Solution
from mlmcx._types import Floats


class BuiltinLevel(FlowLevel):
    """A level whose numerics are imported and built at a process's first solve, never pickled."""

    @abstractmethod
    def _build(self) -> Any:
        """The object that has this level's ``solve`` and ``linearise``."""

    @cached_property
    def _flow(self) -> Any:
        return self._build()

    def solve(self, nu_t: Floats, tau: Floats | None, coarser: Solution | None = None) -> Solution:
        return self._flow.solve(nu_t, tau, coarser)

    def linearise(self, nu_t: Floats, tau: Floats | None, solution: Solution) -> FlowDerivative:
        return self._flow.linearise(nu_t, tau, solution)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_flow"}
