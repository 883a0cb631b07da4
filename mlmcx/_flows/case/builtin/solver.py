"""Solving for the change of a flow, with one factorisation for all samples."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np

from mlmcx._errors import NotConverged
from mlmcx._flows.case.builtin.discretisation import Coefficients
from mlmcx._flows.case.builtin.equations import Equations
from mlmcx._flows.case.builtin.level import MeshLevel
from mlmcx._flows.case.builtin.linearisation import Direct
from mlmcx._numerics.anderson import accelerate
from mlmcx._types import Floats

REVISION = 1
"""Raised whenever a change to this package changes a result."""

_DEPTH = 20  # Steps that Anderson acceleration remembers.
_PATIENCE = 8  # An iteration is given up once this many steps have not halved its correction.
_FACTORISATIONS = 40
_ROUNDING = 1e-11
_STEP_TOLERANCE = 0.05

Map = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Change:
    """A sample less the baseline. ``drive`` is the force per mass that holds the flow rate.

    Where no boundary fixes the pressure, its change has a mean of zero.
    """

    velocity: Floats
    pressure: Floats
    boundary_pressure: Floats
    traction: Floats
    drive: float
    iterations: int


class ChangeSolver:
    """The solver of one level. It pickles small, and a result depends on the input alone.

    An iteration ends once its correction is ``tolerance`` times the change, as root mean squares.
    A state is a flat array: each cell's velocity and pressure, and last the driving force.
    """

    def __init__(self, level: MeshLevel, tolerance: float = 1e-3) -> None:
        self.level, self.tolerance = level, tolerance
        self._lock = Lock()
        self._kept: tuple[float, Map] | None = None
        self._iterations = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.level, self.tolerance)

    def warm_up(self) -> None:
        """Compile, and factorise the baseline's Jacobian."""
        self.solve(self.level.nu_t, None)

    def solve(self, nu_t: Floats, tau: Floats | None) -> Change:
        """The change for an input on the level's cells, or raise NotConverged."""
        if not (np.isfinite(nu_t).all() and (tau is None or np.isfinite(tau).all())):
            raise NotConverged("The closure's eddy viscosity or stress is not finite.")
        with self._lock, np.errstate(all="ignore"):
            equations, self._iterations = self._equations, 0
            given = equations.coefficients(nu_t, tau)
            start = np.zeros(len(self._weights))
            x = self._iterate(self._residual(given), self._shared(nu_t), start, self.tolerance)
            if x is None:
                x = self._pseudo_time(given)
            return self._change(x, given)

    @cached_property
    def _equations(self) -> Equations:
        return Equations(self.level)

    @cached_property
    def _linearise(self) -> Direct:
        return Direct(self._equations)

    @cached_property
    def _weights(self) -> Floats:
        return np.append(np.tile(1 / self._equations.scale, len(self.level)), 0.0)

    @cached_property
    def _drive(self) -> tuple[Floats, Floats] | None:
        """The residual of a unit driving force, and the weights of the velocity that it holds."""
        if (drive := self.level.drive) is None:
            return None
        direction = np.append(drive.direction[list(self.level.components)], 0.0)
        return -np.outer(drive.forced, direction), np.outer(drive.weights, direction)

    def _cells(self, x: Floats) -> Floats:
        return x[:-1].reshape(self._equations.shape)

    def _residual(self, given: Coefficients) -> Map:
        def residual(x: Floats) -> Floats:
            r, excess = self._equations.residual(self._cells(x), given), 0.0
            if self._drive is not None:
                r += x[-1] * self._drive[0]
                excess = _dot(self._drive[1], self._cells(x))
            return np.append(r, excess)

        return residual

    def _inverse(self, x: Floats, given: Coefficients, rate: float = 0.0) -> Map:
        """The approximate inverse at a state, for a step in time of 1 / rate."""
        inverse = self._linearise(self._cells(x), given, rate * self.level.mesh.volumes)
        if self._drive is None:
            return lambda r: np.append(inverse(self._cells(r)), 0.0)
        response, weights = inverse(self._drive[0]), self._drive[1]
        gain = np.float64(_dot(weights, response))

        def bordered(r: Floats) -> Floats:
            dx = inverse(self._cells(r))
            force = (_dot(weights, dx) - r[-1]) / gain
            return np.append(dx - force * response, force)

        return bordered

    def _shared(self, nu_t: Floats) -> Map:
        """The inverse at the baseline. A blended stress scales every sample's nu_t by one share."""
        baseline = self.level.nu_t
        share = round(float(nu_t.sum() / baseline.sum()), 6) if baseline.any() else 1.0
        if not np.allclose(nu_t, share * baseline, rtol=0, atol=1e-6 * baseline.max()):
            share = 1.0
        if self._kept is None or self._kept[0] != share:
            self._kept = None  # Its memory serves the next.
            given = self._equations.coefficients(share * baseline, None)
            self._kept = share, self._inverse(np.zeros(len(self._weights)), given)
        return self._kept[1]

    def _iterate(
        self, residual: Map, inverse: Map, start: Floats, tolerance: float
    ) -> Floats | None:
        """Anderson's iteration, until it has converged, or None once it stalls."""
        weights, x = self._weights, start
        history = self._history
        floor = _ROUNDING * np.sqrt(len(x))
        target, idle, age = np.inf, 0, 0
        while idle < _PATIENCE:
            dx = inverse(residual(x))
            self._iterations += 1
            size = _length(dx * weights)
            if not np.isfinite(size):
                break
            x = accelerate(history, age % len(history), x, dx, weights)
            if size <= max(tolerance * _length((x - start) * weights), floor):
                return x
            target, idle = (size / 2, 0) if size < target else (target, idle + 1)
            age += 1
        return None

    @cached_property
    def _history(self) -> Floats:
        return np.empty((_DEPTH + 1, 2, len(self._weights)))

    def _pseudo_time(self, given: Coefficients) -> Floats:
        """Implicit Euler steps from the baseline, each with its own factors, ever longer."""
        level, steady = self.level, self._residual(given)
        mass = np.append(np.outer(level.mesh.volumes, [1] * len(level.components) + [0]), 0.0)
        x, rate = np.zeros(len(mass)), self._rate
        for _ in range(_FACTORISATIONS):

            def unsteady(y: Floats, x: Floats = x, rate: float = rate) -> Floats:
                return steady(y) + rate * mass * (y - x)

            inverse = self._inverse(x, given, rate)
            new = self._iterate(unsteady, inverse, x, _STEP_TOLERANCE)
            del inverse
            if new is None:
                rate *= 4
                continue
            moved, x, rate = _length((new - x) * self._weights), new, rate / 3
            if moved < 0.2 * _length(x * self._weights):
                tolerance = self.tolerance
                found = self._iterate(steady, self._inverse(x, given), x, tolerance)
                if found is not None:
                    return found
        raise NotConverged(
            f"The built-in solver found no steady flow on {len(level)} cells. If many samples "
            "fail, lower the closure's strength, or make a random stress implicit."
        )

    @cached_property
    def _rate(self) -> float:
        """The inverse of a first step in time, in which the flow passes a few dozen cells."""
        level = self.level
        inner, volumes = level.mesh.inner, level.mesh.volumes
        speeds = np.abs(level.flux)
        passing = sum(np.bincount(c, speeds, len(level)) for c in (inner.owner, inner.neighbour))
        return float(np.median(passing / volumes)) / 60

    def _change(self, x: Floats, given: Coefficients) -> Change:
        equations, cells = self._equations, self._cells(x)
        scheme = equations.scheme
        equations.residual(cells, given)
        pressure = cells[:, -1]
        datum = np.average(pressure, weights=self.level.mesh.volumes) if equations.floating else 0.0
        return Change(
            scheme.in_space(cells[:, :-1]),
            pressure - datum,
            scheme.state[scheme.extent :, -1] - scheme.boundary_baseline[:, -1] - datum,
            scheme.traction() - equations.traction,
            float(x[-1]),
            self._iterations,
        )


def _dot(a: Floats, b: Floats) -> float:
    """Without BLAS, whose rounding depends on its threads."""
    return float(np.einsum("i,i", a.ravel(), b.ravel()))


def _length(a: Floats) -> float:
    return float(np.sqrt(_dot(a, a)))
