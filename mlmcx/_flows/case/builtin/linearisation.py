"""Approximate inverses of the Jacobian: its LU factors, or a multigrid cycle on a large mesh."""

from collections.abc import Callable

import numpy as np

from mlmcx._flows.case.builtin.discretisation import Coefficients
from mlmcx._flows.case.builtin.equations import Equations
from mlmcx._numerics.graph import Graph
from mlmcx._types import Floats

Inverse = Callable[[Floats], Floats]
"""From a residual to a correction, both of shape (cell, unknown)."""


class Direct:
    """The whole Jacobian, with the limiters held, factorised in single precision."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        adjacency = equations.level.mesh.adjacency()
        self._graph = Graph(adjacency @ adjacency, equations.shape[1])

    def __call__(self, change: Floats, given: Coefficients, inertia: Floats) -> Inverse:
        """The inverse at a state, with ``inertia`` added to each cell's momentum diagonal."""
        equations, graph = self._equations, self._graph
        equations.residual(change, given)
        blocks = graph.jacobian(
            lambda x: equations.residual(x, given, frozen=True), change, 1e-7 * equations.scale
        )
        for j in range(equations.shape[1] - 1):
            blocks[graph.diagonal[0], graph.diagonal[1], j, j] += inertia
        rows = 1 / (np.abs(blocks[graph.diagonal]) @ equations.scale)
        blocks *= rows[:, None, :, None]
        factors = graph.factor(blocks, single=True)
        return lambda residual: factors.solve(rows * residual)
