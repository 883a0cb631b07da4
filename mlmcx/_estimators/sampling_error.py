"""How the error of a level's mean falls with its samples, and the counts that follow from that."""

from typing import Any

import numpy as np

from mlmcx._types import Floats


def squared_error(variance: Any, samples: Any) -> Any:
    """The variance of the mean of that many independent samples, V / N."""
    return variance / samples


def optimal_counts(variances: Floats, costs: Floats, error: float, floor: Floats) -> Floats:
    """The N_l >= floor_l that minimise sum N_l C_l subject to sum V_l / N_l <= error^2.

    Free levels have N_l = m sqrt(V_l / C_l). One that is held at its floor contributes less than
    its share of the error, and leaves more for the others.
    """
    free = variances > 0
    while free.any():
        held = ~free & (variances > 0)
        left = error**2 - np.sum(squared_error(variances[held], floor[held]))
        multiplier = np.sqrt(variances * costs)[free].sum() / max(left, np.finfo(float).tiny ** 0.5)
        counts = multiplier * np.sqrt(variances / costs)
        if (counts > floor)[free].all():
            return np.where(free, counts, floor)
        free &= counts > floor
    return floor


def least_work(variances: Floats, costs: Floats, error: float = 1.0) -> float:
    """The cost of the optimal counts without a floor, (sum sqrt(V_l C_l))^2 / error^2."""
    return float(optimal_counts(variances, costs, error, np.zeros(len(costs))) @ costs)
