"""The mean flow for a given eddy viscosity and stress, as a steady problem."""

import numpy as np

from mlmcx._flows.hill.builtin import kernels, spline
from mlmcx._flows.hill.builtin.geometry import HillGeometry
from mlmcx._numerics.newton import Problem
from mlmcx._numerics.simd import LANES
from mlmcx._numerics.stencil import Factors, Stencil, box
from mlmcx._types import Floats


class Scheme:
    """What all solves on one mesh share: the tables that the kernels read, and the stencil."""

    def __init__(self, geometry: HillGeometry) -> None:
        self.geometry = g = geometry
        ni, nj = g.shape
        self.stride = -(-nj // LANES) * LANES + 8
        padding = (0, 0), (0, 0), (0, self.stride - nj)
        metrics = np.pad(np.stack(np.broadcast_arrays(*g.metric), axis=1), padding)
        self.tables = (
            np.pad(g.basis, padding).ravel(),
            metrics.ravel(),
            np.hstack(g.spacing).ravel(),
            nj,
        )
        # For a cell's nine splines, three to a row of five: the factors in xi, and those in s.
        column, row = np.divmod(np.arange(LANES), 5)
        in_xi = spline.along([1.0 * (column == k) for k in range(3)], g.spacing)
        in_s = np.pad(g.basis, ((0, 0), (0, 2), (0, 0)))[:, row].transpose(2, 0, 1)
        self.trials = np.stack(in_xi, axis=1).ravel(), in_s.ravel()
        self.stencil = Stencil((ni, nj - 2), box(2), periodic=True)
        self.scale = np.tile(stream_scale(g)[1:-1], ni)


def stream_scale(geometry: HillGeometry) -> Floats:
    """A change of the stream function that matters, by row. Wall shear needs it small at walls."""
    return np.minimum(1, 100 * (geometry.s * (1 - geometry.s)) ** 2)


class MeanFlow(Problem):
    """The state is the free coefficients of the stream function, (ni, nj - 2) flattened.

    ``nu`` includes the eddy viscosity. Factors in single precision will do, except near a fold.
    """

    patience = 0.4

    def __init__(
        self, scheme: Scheme, nu: Floats, tau: Floats | None, *, single: bool = True
    ) -> None:
        self.scheme, self.scale, self._single = scheme, scheme.scale, single
        ni, nj = shape = scheme.geometry.shape
        self._flat = np.zeros(ni * kernels.FIELDS * scheme.stride)
        self.fields = self._flat.reshape(ni, kernels.FIELDS, -1).transpose(1, 0, 2)
        self.fields[kernels.NU, :, :nj] = nu.reshape(shape)
        if tau is not None:
            self.fields[kernels.NORMAL, :, :nj] = (tau[:, 0] - tau[:, 3]).reshape(shape)
            self.fields[kernels.SHEAR, :, :nj] = tau[:, 1].reshape(shape)

    def residual(self, x: Floats) -> Floats:
        """It also leaves the flow of x in ``fields``."""
        out = np.empty_like(x)
        kernels.residual(*self.scheme.tables, x, self._flat, out)
        return out

    def jacobian(self, x: Floats, shift: float) -> Floats:
        self.residual(x)
        out = np.zeros(25 * x.size + LANES)
        kernels.jacobian(*self.scheme.tables, *self.scheme.trials, shift, self._flat, out)
        return out[:-LANES]

    def linearise(self, x: Floats, shift: float) -> Factors:
        return self.scheme.stencil.factor(self.jacobian(x, shift), single=self._single)

    def stable(self, factors: Factors) -> bool:
        """A negative determinant shows a disturbance that grows without oscillating."""
        return factors.sign > 0
