"""A solve's derivative, from its equations written on the tape."""

from collections.abc import Collection, Mapping
from functools import cache

import numpy as np

from mlmcx._flow_solver import FlowDerivative
from mlmcx._numerics import tape
from mlmcx._numerics.stencil import Factors, Stencil
from mlmcx._numerics.tape import Map, Traced
from mlmcx._types import Floats


class TapedDerivative(FlowDerivative):
    """``nu_t`` and the six of ``tau`` are the inputs, and its maker fills in ``outputs``."""

    outputs: Mapping[str, Traced]

    def __init__(self, nu_t: Floats, tau: Floats | None, shape: tuple[int, ...]) -> None:
        self.nu_t = Traced(nu_t.reshape(shape))
        stress = np.zeros((6, nu_t.size)) if tau is None else tau.T
        self.tau = [Traced(component.reshape(shape)) for component in stress]

    def tangent(
        self, nu_t: Floats | None, tau: Floats | None, names: Collection[str]
    ) -> dict[str, Floats]:
        changes = {} if nu_t is None else {self.nu_t: nu_t}
        if tau is not None:
            changes |= dict(zip(self.tau, np.moveaxis(tau, -1, 0), strict=True))
        shaped = {v: change.reshape(-1, *v.shape) for v, change in changes.items()}
        found = tape.tangent(shaped, [self.outputs[name] for name in names])
        return dict(zip(names, found, strict=True))

    def adjoint(self, weights: Mapping[str, Floats]) -> tuple[Floats, Floats]:
        given = {self.outputs[name]: weight for name, weight in weights.items()}
        nu_t, *tau = (g.reshape(len(g), -1) for g in tape.adjoint(given, [self.nu_t, *self.tau]))
        return nu_t, np.moveaxis(np.array(tau), 0, -1)


def inverses(stencil: Stencil, coefficients: Floats) -> tuple[Map, Map]:
    """Solves, for stacks of right-hand sides, with a matrix and with its transpose."""
    coefficients = coefficients.reshape(*stencil.shape, -1)

    @cache
    def factors(transposed: bool) -> Factors:
        if not transposed:
            return stencil.factor(coefficients)
        offsets = list(stencil.offsets)
        mirrored = [
            np.roll(coefficients[..., offsets.index((-i, -j))], (-i, -j), axis=(0, 1))
            for i, j in offsets
        ]
        return stencil.factor(np.stack(mirrored, axis=-1))

    return lambda b: factors(False).solve_many(b), lambda b: factors(True).solve_many(b)
