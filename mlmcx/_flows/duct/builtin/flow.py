"""One solve of the duct: the secondary flow, then the flow along the duct."""

from contextlib import suppress
from math import isfinite

import numpy as np
from scipy.sparse import csr_array, kron

from mlmcx._errors import NotConverged
from mlmcx._flow_solver import Solution
from mlmcx._flows.duct.builtin.axial import axial_flow, balance
from mlmcx._flows.duct.builtin.derivative import DuctDerivative
from mlmcx._flows.duct.builtin.grid import duct_grid
from mlmcx._flows.duct.builtin.secondary import SecondaryFlow
from mlmcx._model import Values
from mlmcx._numerics.newton import continuation, newton, pseudo_time
from mlmcx._numerics.stencil import Factors
from mlmcx._types import Floats

_TOLERANCE = 1e-7  # On the stream function, in U_b H. It leaves about the same error in u.
_STEP = 10.0  # The first step of pseudo-time, in H / U_b.
_TURNOVER = 80.0  # About the time that the secondary flow takes to turn over.


class DuctFlow:
    """What the solves of one level share. ``nu_t`` and ``u`` are the baseline's."""

    def __init__(self, level: int, nu: float, nu_t: Floats, u: Floats) -> None:
        self.grid, self.nu = duct_grid(level), nu
        shape = self.grid.volume.shape
        self.balance = balance(self.grid, nu_t.reshape(shape), u.reshape(shape))
        self.refine = _refinement(self.grid.n // 2)
        self.rest = np.zeros(self.grid.nodes.size)
        self._at_rest: tuple[bytes, Factors] | None = None

    def warm_up(self) -> None:
        """Compile every kernel and touch the memory, with a gentle but nonlinear flow."""
        cells = self.grid.n**2
        self.solve(np.full(cells, 0.01), np.full((cells, 6), 0.002), None)
        self._at_rest = None

    def solve(self, nu_t: Floats, tau: Floats | None, coarser: Solution | None) -> Solution:
        grid, n = self.grid, self.grid.n
        # Copies, so that the kernels see one type of array however the caller keeps them.
        nu_t = np.array(nu_t, float, order="C").reshape(n, n)
        if tau is None:  # Nothing drives a secondary flow.
            tau, psi, faces = np.zeros((n, n, 6)), self.rest, np.zeros((2, n + 1, n + 1))
        else:
            tau = np.array(tau, float, order="C").reshape(n, n, 6)
            problem = SecondaryFlow(grid, self.nu, nu_t, tau)
            try:
                psi = newton(problem, self._guess(problem, nu_t, coarser), tolerance=_TOLERANCE)
            except NotConverged:
                psi = self._follow(problem, nu_t, tau, coarser)
            faces = problem.face_velocities(psi)
        u, force = axial_flow(grid, self.nu, nu_t, tau, faces, self.balance)
        if not isfinite(force):
            raise NotConverged("The velocity along the duct is not finite.")
        quantities: Values = {
            "u": u.ravel(),
            "v": (faces[0, :-1, :-1] + faces[0, 1:, :-1]).ravel() / 2,
            "w": (faces[1, :-1, :-1] + faces[1, :-1, 1:]).ravel() / 2,
            "tau_w": self.nu * grid.wall_slope(u),
            "pressure_gradient": force,
        }
        return Solution(quantities, psi)

    def linearise(self, nu_t: Floats, tau: Floats | None, solution: Solution) -> DuctDerivative:
        tau = np.zeros((nu_t.size, 6)) if tau is None else tau
        return DuctDerivative(self.grid, self.nu, self.balance, nu_t, tau, solution.state)

    def _guess(self, problem: SecondaryFlow, nu_t: Floats, coarser: Solution | None) -> Floats:
        """The coarser solution, or else one long implicit step in time from rest."""
        if coarser is not None:
            return self.refine @ coarser.state
        # At rest the matrix depends on nu_t alone, which is often the same in every sample.
        if self._at_rest is None or self._at_rest[0] != nu_t.tobytes():
            self._at_rest = nu_t.tobytes(), problem.linearise(self.rest, 1 / _TURNOVER)
        return -self._at_rest[1].solve(problem.residual(self.rest))

    def _follow(
        self, problem: SecondaryFlow, nu_t: Floats, tau: Floats, coarser: Solution | None
    ) -> Floats:
        """Follow the flow in time from the coarser solution, or else raise the stress in steps."""
        with suppress(NotConverged):
            start = self.rest if coarser is None else self._guess(problem, nu_t, coarser)
            return pseudo_time(problem, start, dt=_STEP, tolerance=_TOLERANCE)
        return continuation(
            lambda s: SecondaryFlow(self.grid, self.nu, nu_t, s * tau),
            self.rest,
            dt=_STEP,
            tolerance=_TOLERANCE,
        )


def _refinement(n: int) -> csr_array:
    """Cubic interpolation of the stream function from n cells to 2 n, between inner nodes.

    It is odd about the symmetry plane, and even about the wall.
    """
    nodes = np.pad(np.eye(n - 1), ((2, 2), (0, 0)))
    nodes[0], nodes[-1] = -nodes[2], nodes[-3]
    fine = np.empty((2 * n - 1, n - 1))
    fine[1::2] = nodes[2:-2]
    fine[::2] = (9 * (nodes[1:-2] + nodes[2:-1]) - nodes[:-3] - nodes[3:]) / 16
    return kron(csr_array(fine), csr_array(fine), format="csr")
