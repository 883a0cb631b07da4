"""Solving for the change of a flow, with one factorisation for all samples."""

from collections.abc import Callable
from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np

from mlmcx._errors import NotConverged
from mlmcx._fv.change import Change, LiveState
from mlmcx._fv.discretisation import Coefficients
from mlmcx._fv.equations import Equations
from mlmcx._fv.level import MeshLevel
from mlmcx._fv.linearisation import Preconditioner, is_direct
from mlmcx._fv.live_equations import LiveEquations
from mlmcx._fv.live_linearisation import LivePreconditioner, preconditioner
from mlmcx._fv.pseudo_time import nearly_steady_states, throughput
from mlmcx._numerics.anderson import AndersonWindow
from mlmcx._types import Floats

REVISION = 3
"""Incremented whenever a change to this package changes a converged result."""

# The default tolerances. On a poor mesh the last digits converge slowly, and the stabilised
# equations differ from the user's by more than this.
_TOLERANCE, _STABILISED_TOLERANCE = 1e-3, 0.025
# The number of past iterates in Anderson acceleration. Most solves converge within that many.
# A stabilised level converges as fast with half as many, which saves an eighth of its memory.
_DEPTH, _STABILISED_DEPTH = 20, 10
# The rms update, relative to the flow's scale, that counts as rounding error. It ends the iteration
# when the change itself is zero.
_ROUNDING = 1e-11
# The tolerance is relative to the change, so a state that has diverged in a few cells can meet it.
# No state counts in which an unknown has changed anywhere by this multiple of its scale. For the
# pressure, the limit is the square of that, and its scale is at least the baseline's range.
_DIVERGED = 10
# Limiters are frozen if the iteration stalls below this relative update. A heuristic: a larger
# value rescues more samples, but freezes the limiters further from the solution.
_FREEZE_LIMITERS_BELOW = 0.05
# A stabilised level ends if it stalls below this one. On two motorBike meshes, going on in
# pseudo-time took 3 to 10 times as long, and moved the drag by a fifth of its deviation.
_ACCEPTED_STALL = 0.1
# The multigrid preconditioner is first rebuilt at iteration 5, and then every 10 iterations. A
# heuristic: rebuilding costs about one iteration, and restarts the Anderson acceleration.
_RENEWALS = 5, 10
# A stabilised level keeps its past iterates, on which the slow modes of a wake depend.
_STABILISED_RENEWALS = 6, 8

# The factors on ``Stabilisation.passing`` with which a stabilised merged level damps a change that
# does not converge otherwise, in the order tried.
_DAMPINGS = 0.5, 2.0, 8.0

Map = Callable[[Floats], Floats]


class ChangeSolver:
    """The solver of one level. A result depends on the input alone, not on earlier solves.

    The iteration has converged when the rms update is below ``tolerance`` times the rms change. A
    state is a flat array: each cell's unknowns, followed by the driving force. The eddy
    viscosity is ``live`` if it responds to the flow, and otherwise frozen at a sample's input.
    ``lock`` guards the ``equations``, which keep their last state. Factorisations are not
    pickled: rebuilding them is faster than sending them.
    """

    def __init__(
        self, level: MeshLevel, tolerance: float | None = None, live: bool = False
    ) -> None:
        self.level, self.live = level, live
        self.tolerance = tolerance or (_STABILISED_TOLERANCE if level.stabilised else _TOLERANCE)
        self.lock = Lock()
        self._kept: tuple[float, Map] | None = None
        self._iterations = 0
        self._direct = is_direct(level)
        # The iteration has stalled if this many steps have not halved its update. A heuristic of
        # the order of a whole solve, which takes about 10 steps in 2-D and 15 to 40 in 3-D.
        self._damps = level.stabilised and not level.resolved.all()
        self._patience = 8 if self._direct else 12 if self._damps else 25

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.level, self.tolerance, self.live)

    def warm_up(self) -> None:
        """Compile, and factorise the baseline's Jacobian."""
        self.solve(self.level.nu_t, None)

    def solve(self, nu_t: Floats, tau: Floats | None) -> Change:
        """The change for ``nu_t`` and ``tau`` in the level's cells. Raises NotConverged."""
        if not (np.isfinite(nu_t).all() and (tau is None or np.isfinite(tau).all())):
            raise NotConverged("The closure's eddy viscosity or stress is not finite.")
        with self.lock, np.errstate(all="ignore"):
            equations, self._iterations = self.equations, 0
            coeffs = equations.coefficients(nu_t, tau)
            start = np.zeros(len(self._weights))
            shared = self._shared(nu_t) if self._direct else None
            if (x := self._converge(coeffs, start, shared)) is None:
                with self.flow_equations.more_stable() as changed:
                    x = self._converge(coeffs, start, shared) if changed else None
                    if x is None:
                        x = self._damped(coeffs) if self._damps else self._pseudo_time(coeffs)
            if not self._direct:  # A worker holds other levels too.
                del self._window
            return self._change(x, coeffs)

    def imbalance(self) -> float:
        """The baseline's distance from a solution, meaningful only on the user's mesh.

        It is the rms velocity of one approximate Newton step, relative to the baseline's rms
        velocity.
        """
        with np.errstate(all="ignore"):
            both = self.newton_step.velocity, self.level.velocity
            update, baseline = (self.level.mesh.volumes @ np.square(u).sum(axis=1) for u in both)
            return float(np.sqrt(update / baseline))

    @cached_property
    def newton_step(self) -> Change:
        """One approximate Newton step from the baseline towards a steady solution."""
        with self.lock, np.errstate(all="ignore"):
            assert isinstance(self.equations, Equations)
            nu_t = self.level.nu_t
            step = self._shared(nu_t)(_state(self.equations.baseline_balance, 0.0))
            return self._change(-step, self.equations.coefficients(nu_t, None))

    @cached_property
    def equations(self) -> Equations | LiveEquations:
        return LiveEquations(self.level) if self.live else Equations(self.level)

    @property
    def flow_equations(self) -> Equations:
        """Those of momentum and continuity."""
        equations = self.equations
        return equations.flow if isinstance(equations, LiveEquations) else equations

    @cached_property
    def preconditioner(self) -> Preconditioner | LivePreconditioner:
        return preconditioner(self.equations)

    @cached_property
    def _weights(self) -> Floats:
        return _state(self.equations.weights, 0.0)

    @cached_property
    def _drive(self) -> tuple[Floats, Floats] | None:
        """The residual of a unit driving force, and the weights of the held mean velocity."""
        if (drive := self.level.drive) is None:
            return None
        direction = np.zeros(self.equations.shape[1])
        direction[self.equations.velocity] = drive.direction[list(self.level.components)]
        return -np.outer(drive.forced, direction), np.outer(drive.weights, direction)

    def _cells(self, x: Floats) -> Floats:
        return x[:-1].reshape(self.equations.shape)

    def _residual(self, coeffs: Coefficients) -> Map:
        def residual(x: Floats) -> Floats:
            r, excess = self.equations.residual(self._cells(x), coeffs), 0.0
            if self._drive is not None:
                r += x[-1] * self._drive[0]
                excess = _dot(self._drive[1], self._cells(x))
            return _state(r, excess)

        return residual

    def _inverse(self, x: Floats, coeffs: Coefficients, inertia: Floats | None = None) -> Map:
        """The approximate inverse Jacobian at x, with ``inertia`` added to the cells' diagonals."""
        inertia = np.zeros(len(self.level)) if inertia is None else inertia
        inverse = self.preconditioner(self._cells(x), coeffs, inertia)
        if self._drive is None:
            return lambda r: _state(inverse(self._cells(r)), 0.0)
        response, weights = inverse(self._drive[0]), self._drive[1]
        gain = np.float64(_dot(weights, response))

        def bordered(r: Floats) -> Floats:
            dx = inverse(self._cells(r))
            force = (_dot(weights, dx) - r[-1]) / gain
            return _state(dx - force * response, force)

        return bordered

    def _shared(self, nu_t: Floats) -> Map:
        """The approximate inverse Jacobian at the baseline, which samples share.

        A blended stress scales the eddy viscosity of every sample by the same factor. If ``nu_t``
        is such a multiple of the baseline's, the Jacobian is taken at that viscosity.
        """
        baseline = self.level.nu_t
        share = round(float(nu_t.sum() / baseline.sum()), 6) if baseline.any() else 1.0
        if np.abs(nu_t - share * baseline).max() > 1e-6 * baseline.max():
            share = 1.0
        if self._kept is None or self._kept[0] != share:
            self._kept = None  # Free the old factors before computing the new ones.
            coeffs = self.equations.coefficients(share * baseline, None)
            self._kept = share, self._inverse(np.zeros(len(self._weights)), coeffs)
        return self._kept[1]

    def _converge(self, coeffs: Coefficients, x: Floats, inverse: Map | None) -> Floats | None:
        """The steady state from the guess x, or None.

        If the iteration stalls close to a solution, it is continued with frozen limiters. A
        stabilised level ends there: its wake oscillates slightly, as in the user's solver.
        """
        scheme, window = self.equations.scheme, self._window
        solution = self._iterate(coeffs, x, inverse)
        if solution is not None:
            return solution
        if self.level.stabilised and self.tolerance >= _STABILISED_TOLERANCE:
            close = window.correction < _ACCEPTED_STALL * window.length
            return self._unless_diverged(window.state) if close else None
        if not (scheme.limited and window.correction < _FREEZE_LIMITERS_BELOW * window.length):
            return None
        try:
            scheme.frozen = True
            return self._iterate(coeffs, window.state, inverse)
        finally:
            scheme.frozen = False

    def _iterate(
        self, coeffs: Coefficients, x: Floats, fixed: Map | None, damping: Floats | None = None
    ) -> Floats | None:
        """Anderson's iteration from x. Returns the converged state, or None if it stalls.

        Without a ``fixed`` preconditioner, one is rebuilt every few steps at the current state.
        That suits multigrid, whose set-up costs about one step. Each cell's change meets a
        resistance of ``damping`` times itself.
        """
        window, floor, residual = self._window, _ROUNDING * np.sqrt(len(x)), self._residual(coeffs)
        window.restart()
        inverse, target, idle, step = fixed, np.inf, 0, 0
        mass = None if damping is None else self._mass(damping)
        first, period = _STABILISED_RENEWALS if self.level.stabilised else _RENEWALS
        while idle < self._patience:
            if inverse is None:
                inverse = self._inverse(x, coeffs, damping)
                if not self.level.stabilised:
                    window.restart()
            x = window.step(x, inverse(residual(x) if mass is None else residual(x) + mass * x))
            step += 1
            if step % period == first:
                inverse = fixed
            self._iterations += 1
            size = window.correction
            if not np.isfinite(size):
                break
            if size <= max(self.tolerance * window.length, floor):
                return self._unless_diverged(x)
            target, idle = (size / 2, 0) if size < target else (target, idle + 1)
        return None

    def _unless_diverged(self, x: Floats) -> Floats | None:
        peaks = np.abs(self._cells(x) * self.equations.weights).max(axis=0)
        peaks[-1] /= _DIVERGED * max(1, np.ptp(self.level.pressure) / self.equations.scale[-1])
        return x if peaks.max() < _DIVERGED else None

    @cached_property
    def _window(self) -> AndersonWindow:
        return AndersonWindow(self._weights, _STABILISED_DEPTH if self.level.stabilised else _DEPTH)

    def _mass(self, inertia: Floats) -> Floats:
        """A value for each cell, as a state's weights on every unknown but the pressure."""
        return _state(np.outer(inertia, [1] * (self.equations.shape[1] - 1) + [0]), 0.0)

    def _damped(self, coeffs: Coefficients) -> Floats:
        """The steady state with the least damping that gives one, for a merged level.

        Such a level need only follow the next one. Any function of the input leaves the multilevel
        estimate unbiased, whereas a failed sample is lost on the finer level too.
        """
        passing = self.flow_equations.passing
        for factor in _DAMPINGS:
            x = self._iterate(coeffs, np.zeros(len(self._weights)), None, factor * passing)
            if x is not None:
                return x
        raise self._failure()

    def _pseudo_time(self, coeffs: Coefficients) -> Floats:
        """The steady state by way of implicit time steps from the baseline."""
        residual, passing = self._residual(coeffs), throughput(self.level)

        def counted(x: Floats) -> Floats:
            self._iterations += 1
            return residual(x)

        def inverse_at(x: Floats, courant: float) -> Map:
            return self._inverse(x, coeffs, passing / courant)

        mass = self._mass(passing)
        for x in nearly_steady_states(counted, inverse_at, mass, self._weights, self._window):
            solution = self._converge(coeffs, x, self._inverse(x, coeffs) if self._direct else None)
            if solution is not None:
                return solution
        raise self._failure()

    def _failure(self) -> NotConverged:
        fix = "lower the closure's strength, or make a random stress implicit"
        if self.level.schemes.convection.startswith("limitedLinear"):
            fix = f"solve your case with linearUpwind, which has no limiter to oscillate, or {fix}"
        if not self.level.stabilised and self.level.dimensions == 3:
            fix = f"set case.stabilise = true, or {fix}"
        return NotConverged(
            f"The built-in solver found no steady flow on {len(self.level)} cells. If many "
            f"samples fail, {fix}."
        )

    def _change(self, x: Floats, coeffs: Coefficients) -> Change:
        equations, cells = self.equations, self._cells(x)
        scheme = equations.scheme
        equations.residual(cells, coeffs)
        pressure = cells[:, -1]
        datum = np.average(pressure, weights=self.level.mesh.volumes) if equations.floating else 0.0
        response = None
        if isinstance(equations, LiveEquations):
            fluxes = scheme.flux.copy(), scheme.boundary_flux.copy()
            response = LiveState(cells[:, 0], equations.nu_t, equations.boundary_nu_t, *fluxes)
        on_faces = scheme.state[scheme.extent :] - scheme.boundary_baseline
        return Change(
            scheme.in_space(cells[:, equations.velocity]),
            pressure - datum,
            on_faces[:, -1] - datum,
            scheme.traction() - equations.traction,
            scheme.in_space(on_faces[:, :-1]),
            scheme.boundary_flux - equations.boundary_flux,
            float(x[-1]),
            self._iterations,
            response,
        )


def _state(cells: Floats, force: float) -> Floats:
    state = np.empty(cells.size + 1)
    state[:-1], state[-1] = cells.ravel(), force
    return state


def _dot(a: Floats, b: Floats) -> float:
    """A dot product that avoids BLAS, whose rounding depends on the number of threads."""
    return float(np.einsum("i,i", a.ravel(), b.ravel()))
