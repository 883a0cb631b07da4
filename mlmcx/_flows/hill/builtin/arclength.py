"""Pseudo-arclength continuation, for a branch of steady states that folds back on itself.

Convection does no work in the hill's scheme, so steady states are bounded and the branch through
the baseline goes on to any perturbation. With little eddy viscosity it folds many times on the way.
A *point* is a state with the parameter appended.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from mlmcx._errors import NotConverged
from mlmcx._flows.hill.builtin.mean_flow import MeanFlow
from mlmcx._numerics.newton import newton
from mlmcx._numerics.stencil import Factors
from mlmcx._types import Floats

Family = Callable[[float], MeanFlow]

_FIRST, _SHORTEST, _LONGEST = 0.02, 1e-7, 0.3
_DIFFERENCE = 1e-6
_MOST_STEPS = 10_000


def follow(family: Family, x: Floats, *, tolerance: float) -> Floats:
    """The first steady state of ``family(1)`` on the branch that has x at ``family(0)``."""
    point, step, furthest = np.append(x, 0.0), _FIRST, 0.0
    for _ in range(_MOST_STEPS):
        factors = family(point[-1]).linearise(point[:-1], 0.0)
        tangent = _tangent(family, factors, point)
        while step > _SHORTEST:
            new, corrections = _advance(family, factors, point, tangent, step)
            if new is not None and new[-1] < 1:
                break
            if new is not None:
                end = point + (1 - point[-1]) / (new[-1] - point[-1]) * (new - point)
                with suppress(NotConverged):
                    return newton(family(1.0), end[:-1], tolerance=tolerance)
            step /= 2
        else:
            break
        point, furthest = new, max(furthest, new[-1])
        step = min(step * (2 if corrections < 4 else 1.2 if corrections < 7 else 1), _LONGEST)
    raise NotConverged(f"No steady state beyond {furthest:.1%} of the way to this sample.")


def _tangent(family: Family, factors: Factors, point: Floats) -> Floats:
    """The way on, of unit length. At a fold the parameter turns as the determinant changes sign."""
    ahead = np.append(point[:-1], point[-1] + _DIFFERENCE)
    pull = (_residual(family, ahead) - _residual(family, point)) / _DIFFERENCE
    tangent = np.append(-factors.solve(pull), 1.0)
    return factors.sign / _length(tangent) * tangent


def _advance(
    family: Family, factors: Factors, point: Floats, tangent: Floats, step: float
) -> tuple[Floats | None, int]:
    """Step along the tangent, and back to the branch across it. Also count the corrections."""
    new, size = point + step * tangent, step
    for count in range(1, 9):
        change = np.append(factors.solve(_residual(family, new)), 0.0)
        change -= _inner(tangent, change) * tangent
        new, before, size = new - change, size, _length(change)
        if size < 1e-3 * step:
            return new, count
        if not size < 0.6 * before:
            break
    return None, count


def _residual(family: Family, point: Floats) -> Floats:
    return family(point[-1]).residual(point[:-1])


def _inner(a: Floats, b: Floats) -> float:
    """The whole range of the parameter counts as much as a change of 0.1 in all of the state."""
    return float((a[:-1] * b[:-1]).mean() + 0.01 * a[-1] * b[-1])


def _length(a: Floats) -> float:
    return _inner(a, a) ** 0.5
