"""Steady states of ``M dx/dt + r(x) = 0``. Each driver returns one, or raises NotConverged."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from math import inf
from typing import Any, Protocol

import numpy as np

from mlmcx._errors import NotConverged
from mlmcx._numerics.anderson import accelerate, largest
from mlmcx._types import Floats

_DEPTH = 12  # Steps that Anderson acceleration remembers.


class Linearisation(Protocol):
    def solve(self, b: Floats) -> Floats: ...


class Problem(ABC):
    """A discrete steady problem. States and residuals are flat arrays."""

    scale: float | Floats = 1.0
    """The size of each unknown. Tolerances are on the largest correction over this."""

    patience: float = 0.5
    """Factors are kept while each step shrinks the correction by this factor."""

    @abstractmethod
    def residual(self, x: Floats) -> Floats:
        """``r(x)``."""

    @abstractmethod
    def linearise(self, x: Floats, shift: float) -> Linearisation:
        """Factors of ``dr/dx + shift M``, or of something near it."""

    def limit(self, x: Floats, dx: Floats) -> float:
        """The fraction of the step to ``x - dx`` that may be taken."""
        return 1.0

    def stable(self, factors: Any) -> bool:
        """False if the factors show a disturbance that grows faster than their shift."""
        return True


def newton(problem: Problem, x: Floats, *, tolerance: float, factorisations: int = 10) -> Floats:
    """Newton's method, with factors reused for as long as Anderson acceleration makes up for it."""
    weights = _weights(problem, x)
    history = np.empty((_DEPTH + 1, 2, x.size))
    r, size, smallest = problem.residual(x), inf, inf
    for _ in range(factorisations):
        factors = problem.linearise(x, 0.0)
        dx = factors.solve(r)
        size = largest(dx, weights)
        if not size < 4 * smallest:
            break
        smallest, before, age = min(size, smallest), inf, 0
        while size >= tolerance:
            fraction = problem.limit(x, dx)
            new = accelerate(history, age % (_DEPTH + 1), x, dx, weights)
            if fraction < 1 or (age and problem.limit(x, x - new) < 1):
                new, age = x - fraction * dx, -1
            new_r = problem.residual(new)
            dx = factors.solve(new_r)
            new_size = largest(dx, weights)
            if new_size < size or before == inf:
                x, r = new, new_r
            # One slow step is forgiven after a quick one: acceleration gains in bursts.
            bound = problem.patience * max(size, problem.patience * before if age > 1 else 0)
            if not new_size < bound:
                break
            x, r, before, size, age = new, new_r, size, new_size, age + 1
        else:
            if not problem.stable(factors):
                raise NotConverged("Newton's method reached a steady state that is unstable.")
            return x - dx
        del factors
    raise NotConverged(f"Newton's method stopped with a correction of {size:.2g}.")


def pseudo_time(
    problem: Problem, x: Floats, *, dt: float, tolerance: float, steps: int = 200
) -> Floats:
    """Linearised implicit Euler steps that grow from ``dt`` until Newton's method can finish.

    A step is judged by the next correction from the same factors, over its own. That ratio is
    below 1 for a stable linear problem, and it falls to 0 as the steps become Newton's.
    """
    weights = _weights(problem, x)
    r, size, calm, shortest = problem.residual(x), inf, 0, 1e-9 * dt
    for _ in range(steps):
        if dt < shortest:
            raise NotConverged("Pseudo-time found no step short enough to take.")
        factors = problem.linearise(x, 1 / dt)
        dx = factors.solve(r)
        size, ratio, fraction = largest(dx, weights), inf, 0.0
        if size < inf and problem.stable(factors):
            fraction = problem.limit(x, dx)
            new = x - fraction * dx
            new_r = problem.residual(new)
            ratio = largest(factors.solve(new_r), weights) / max(size, tolerance)
        del factors
        if not ratio < 2:
            dt, calm = dt / 4, 0
            continue
        x, r = new, new_r
        dt *= max(fraction, 0.5) if fraction < 1 else 3 if ratio < 0.7 else 2 if ratio < 1 else 1.2
        calm = calm + 1 if ratio < 0.4 else 0
        if calm == 2:
            with suppress(NotConverged):
                return newton(problem, x, tolerance=tolerance)
            calm = -2
    raise NotConverged(f"No steady state in {steps} steps of pseudo-time: the last was {size:.2g}.")


def steady(problem: Problem, x: Floats, *, dt: float, tolerance: float) -> Floats:
    """Newton's method from x, and if that fails, pseudo-time from x."""
    with suppress(NotConverged):
        return newton(problem, x, tolerance=tolerance)
    return pseudo_time(problem, x, dt=dt, tolerance=tolerance)


def continuation(
    family: Callable[[float], Problem], x: Floats, *, dt: float, tolerance: float
) -> Floats:
    """Follow the steady state of ``family(s)`` from x at s = 0 up to s = 1."""
    s, step = 0.0, 0.25
    while step > 0.01:
        ahead = min(s + step, 1.0)
        try:
            x = steady(family(ahead), x, dt=dt, tolerance=tolerance)
        except NotConverged:
            step = (ahead - s) / 4
            continue
        if ahead == 1:
            return x
        s, step = ahead, 1.5 * step
    raise NotConverged(f"No steady state beyond {s:.0%} of the perturbation.")


def _weights(problem: Problem, x: Floats) -> Floats:
    weights = np.empty_like(x)
    weights[:] = 1 / problem.scale
    return weights
