"""What a level will cost, known before any factorisation."""

from typing import NamedTuple

import numpy as np

from mlmcx._flows.case.builtin.level import MeshLevel


class Cost(NamedTuple):
    """Bytes in each process, and seconds of one core for its first solve and for each later one."""

    memory: float
    setup: float
    sample: float


def estimate(level: MeshLevel) -> Cost:
    """A level's cost. It depends on the level alone, and the times are good to a factor of 2."""
    cells, m = len(level), len(level.components) + 1
    wedge = any(patch.velocity == "wedge" for patch in level.boundaries)
    if len(level.components) - wedge < 3:
        factors = 11 * m**2 * cells * np.log2(cells)
    else:
        factors = 50 * m**2 * cells ** (4 / 3)
    return Cost(8 * factors + 6000 * cells, 3e-8 * factors, 3e-9 * factors + 1e-6 * cells)
