"""One sample: from an eddy viscosity and a stress to the quantities of the flow."""

from contextlib import suppress

from mlmcx._builtin.hill import spline
from mlmcx._builtin.hill.geometry import Geometry
from mlmcx._builtin.hill.mean_flow import MeanFlow, Scheme
from mlmcx._builtin.hill.recovery import Recovery
from mlmcx._builtin.newton import continuation, steady
from mlmcx._errors import NotConverged
from mlmcx._flow import Solution
from mlmcx._types import Floats

_TOLERANCE = 1e-6
_FIRST_STEP = 2.0


class HillFlow:
    """Solves about a baseline with this ``nu_t`` and stream function.

    The state of a solution is its departure from the baseline's stream function.
    """

    def __init__(self, geometry: Geometry, nu: float, nu_t: Floats, psi: Floats) -> None:
        self._nu, self._nu_t, self._psi = nu, nu_t, psi
        self._scheme, self._recover = Scheme(geometry), Recovery(geometry)
        self._refine = spline.refinement(geometry.stations, geometry.knots, margin=1)

    def solve(self, nu_t: Floats, tau: Floats | None, coarser: Solution | None) -> Solution:
        problem = MeanFlow(self._scheme, self._nu + nu_t, tau)
        psi = self._converge(problem, nu_t, tau, coarser)
        problem.residual(psi)
        return Solution(self._recover(problem.fields, tau), psi - self._psi)

    def _converge(
        self, problem: MeanFlow, nu_t: Floats, tau: Floats | None, coarser: Solution | None
    ) -> Floats:
        start = self._psi if coarser is None else self._psi + self._refine @ coarser.state
        with suppress(NotConverged):
            return steady(problem, start, dt=_FIRST_STEP, tolerance=_TOLERANCE)

        def partly(share: float) -> MeanFlow:
            nu = self._nu + (1 - share) * self._nu_t + share * nu_t
            return MeanFlow(self._scheme, nu, None if tau is None else share * tau)

        return continuation(partly, self._psi, dt=_FIRST_STEP, tolerance=_TOLERANCE)
