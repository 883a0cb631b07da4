"""One sample: from an eddy viscosity and a stress to the quantities of the flow."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from mlmcx._errors import NotConverged
from mlmcx._flow_solver import Solution
from mlmcx._flows.hill.builtin import spline
from mlmcx._flows.hill.builtin.arclength import follow
from mlmcx._flows.hill.builtin.derivative import HillDerivative, derivative_matrices
from mlmcx._flows.hill.builtin.geometry import FLOW_RATE, HillGeometry
from mlmcx._flows.hill.builtin.mean_flow import MeanFlow, Scheme
from mlmcx._flows.hill.builtin.recovery import Recovery
from mlmcx._numerics.newton import steady
from mlmcx._types import Floats

_TOLERANCE = 1e-6
_FIRST_STEP = 2.0
# Continuation takes the baseline's nu_t away in equal ratios, down to about nu.
_RANGE = 60.0


class HillFlow:
    """Solves about a baseline with this ``nu_t`` and stream function.

    The state of a solution is its departure from the baseline's stream function.
    """

    def __init__(self, geometry: HillGeometry, nu: float, nu_t: Floats, psi: Floats) -> None:
        self._nu, self._nu_t, self._psi = nu, nu_t, psi
        self._scheme, self._recover = Scheme(geometry), Recovery(geometry)
        self._refine = spline.refinement(geometry.stations, geometry.knots, margin=1)

    @classmethod
    def creeping(cls, geometry: HillGeometry, nu: float) -> "HillFlow":
        """With no baseline: solves start from a parabolic profile, which suits a viscous flow."""
        s, ni = geometry.s[1:-1], geometry.shape[0]
        psi = np.tile(FLOW_RATE * s**2 * (3 - 2 * s), ni)
        return cls(geometry, nu, np.zeros(geometry.volume.size), psi)

    def solve(self, nu_t: Floats, tau: Floats | None, coarser: Solution | None) -> Solution:
        problem = MeanFlow(self._scheme, self._nu + nu_t, tau)
        start = self._psi if coarser is None else self._psi + self._refine @ coarser.state
        try:
            psi = steady(problem, start, dt=_FIRST_STEP, tolerance=_TOLERANCE)
        except NotConverged:
            psi = self._from_baseline(nu_t, tau)
        problem.residual(psi)
        return Solution(self._recover(problem.fields, tau), psi - self._psi)

    def linearise(self, nu_t: Floats, tau: Floats | None, solution: Solution) -> HillDerivative:
        shared = self._scheme, self._recover, self._matrices, self._nu
        return HillDerivative(*shared, nu_t, tau, self._psi + solution.state)

    @cached_property
    def _matrices(self) -> list[csr_array]:
        return derivative_matrices(self._scheme.geometry)

    def _from_baseline(self, nu_t: Floats, tau: Floats | None) -> Floats:
        """Turn the baseline's closure into the sample's by degrees, and follow the steady state."""

        def partly(parameter: float) -> MeanFlow:
            share = (1 - np.power(_RANGE, -parameter)) / (1 - 1 / _RANGE)
            nu = self._nu + (1 - share) * self._nu_t + share * nu_t
            return MeanFlow(self._scheme, nu, None if tau is None else share * tau, single=False)

        with np.errstate(all="ignore"):  # A step that overflows is rejected.
            return follow(partly, self._psi, tolerance=_TOLERANCE)
