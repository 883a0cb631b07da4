"""The flow in the cross-section, which does not depend on u.

The unknown is the stream function at the inner nodes: ``v = dpsi/dz`` and ``w = -dpsi/dy`` lie on
the faces and are free of divergence exactly. The equation is the curl of the staggered momentum
balance. With the momentum flux ``F = u u - 2 (nu + nu_t) S + tau`` it reads

    d2(F_yz)/dy2 - d2(F_yz)/dz2 - d2(F_yy - F_zz)/dydz = 0,

so neither pressure nor an isotropic stress enters. ``F_yz`` (the shear) lies on the nodes and
``F_yy - F_zz`` (the normal difference) in the cells. All differences are central.
"""

import numpy as np

from mlmcx._flows.duct.builtin.grid import GAP, PER_GAP, PER_WIDTH, SHARE, DuctGrid
from mlmcx._jit import bare_kernel
from mlmcx._numerics.newton import Problem
from mlmcx._numerics.stencil import Factors
from mlmcx._types import Floats

# Planes of the work array, each with a place for every node. Cell (i, j) is at node (i, j).
PSI, V, W, NODE_NU, CELL_NU, NODE_TAU, CELL_TAU, SHEAR, NORMAL = range(9)
# Derivatives by psi: of a node's shear at five nodes, of a cell's normal difference at its corners.
# North is along y and east along z.
_S, _W, _C, _E, _N, _SW, _SE, _NW, _NE = range(9)
_YY, _YZ, _ZZ = 3, 4, 5

# Beyond this many cells a side, the condition number is too much for single precision.
_SINGLE = 256


class SecondaryFlow(Problem):
    """The problem for one ``nu_t`` of shape (n, n) and ``tau`` of shape (n, n, 6)."""

    patience = 0.6

    def __init__(self, grid: DuctGrid, nu: float, nu_t: Floats, tau: Floats) -> None:
        self.grid = grid
        self.work = np.zeros((9, grid.n + 1, grid.n + 1))
        _stagger(grid.metrics, nu, nu_t, tau, self.work)

    def residual(self, x: Floats) -> Floats:
        r = np.empty_like(x)
        _velocities(self.grid.metrics, x, self.work)
        _residual(self.grid.metrics, self.work, r)
        return r

    def jacobian(self, x: Floats, shift: float) -> Floats:
        n = self.grid.n
        derivatives, coefficients = np.zeros((n + 1, n + 1, 9)), np.empty((n - 1, n - 1, 13))
        _velocities(self.grid.metrics, x, self.work)
        _flux_derivatives(self.grid.metrics, self.work, derivatives)
        _jacobian(self.grid.metrics, derivatives, shift, coefficients)
        return coefficients

    def linearise(self, x: Floats, shift: float) -> Factors:
        return self.grid.nodes.factor(self.jacobian(x, shift), single=self.grid.n <= _SINGLE)

    def stable(self, factors: Factors) -> bool:
        return factors.sign > 0

    def face_velocities(self, x: Floats) -> Floats:
        """v[i, j] on the face from node (i, j) along z, and w[i, j] on that along y."""
        _velocities(self.grid.metrics, x, self.work)
        return self.work[V : W + 1]


@bare_kernel
def _stagger(metrics: Floats, nu: float, nu_t: Floats, tau: Floats, work: Floats) -> None:
    """Put viscosity and stress where the fluxes are. Symmetry planes bear no shear."""
    n = len(nu_t)
    for i in range(n):
        work[NODE_NU, n, i + 1] = work[NODE_NU, i + 1, n] = nu
        for j in range(n):
            work[CELL_NU, i, j] = nu + nu_t[i, j]
            work[CELL_TAU, i, j] = tau[i, j, _YY] - tau[i, j, _ZZ]
    for i in range(n - 1):
        for j in range(n - 1):
            y, z = metrics[SHARE, i + 1], metrics[SHARE, j + 1]
            viscosity, stress = nu, 0.0
            for a in range(2):
                for b in range(2):
                    weight = (y if a else 1 - y) * (z if b else 1 - z)
                    viscosity += weight * nu_t[i + a, j + b]
                    stress += weight * tau[i + a, j + b, _YZ]
            work[NODE_NU, i + 1, j + 1], work[NODE_TAU, i + 1, j + 1] = viscosity, stress


@bare_kernel
def _velocities(metrics: Floats, x: Floats, work: Floats) -> None:
    n = metrics.shape[1] - 1
    for i in range(n - 1):
        for j in range(n - 1):
            work[PSI, i + 1, j + 1] = x[i * (n - 1) + j]
    for i in range(n):
        for j in range(n):
            work[V, i, j] = (work[PSI, i, j + 1] - work[PSI, i, j]) * metrics[PER_WIDTH, j]
        for j in range(n):
            work[W, i, j] = (work[PSI, i, j] - work[PSI, i + 1, j]) * metrics[PER_WIDTH, i]


@bare_kernel
def _residual(metrics: Floats, work: Floats, r: Floats) -> None:
    """Each equation is integrated over the cell around its node."""
    n = metrics.shape[1] - 1
    v, w, shear, normal = work[V], work[W], work[SHEAR], work[NORMAL]
    per_width, gap, per_gap = metrics[PER_WIDTH], metrics[GAP], metrics[PER_GAP]
    for i in range(n):
        for j in range(n):
            convected = ((v[i, j] + v[i + 1, j]) ** 2 - (w[i, j] + w[i, j + 1]) ** 2) / 4
            strain = 4 * (v[i + 1, j] - v[i, j]) * per_width[i]
            normal[i, j] = convected - work[CELL_NU, i, j] * strain + work[CELL_TAU, i, j]
        for j in range(n):  # Node (i + 1, j + 1).
            v0, v1, w0, w1 = v[i + 1, j], v[i + 1, j + 1], w[i, j + 1], w[i + 1, j + 1]
            strain = (v1 - v0) * per_gap[j + 1] + (w1 - w0) * per_gap[i + 1]
            stress = work[NODE_TAU, i + 1, j + 1] - work[NODE_NU, i + 1, j + 1] * strain
            shear[i + 1, j + 1] = (v0 + v1) * (w0 + w1) / 4 + stress
    for i in range(n - 1):
        for j in range(n - 1):
            here = shear[i + 1, j + 1]
            yy = (shear[i + 2, j + 1] - here) * per_width[i + 1]
            yy += (shear[i, j + 1] - here) * per_width[i]
            zz = (shear[i + 1, j + 2] - here) * per_width[j + 1]
            zz += (shear[i + 1, j] - here) * per_width[j]
            yz = normal[i + 1, j + 1] - normal[i, j + 1] - normal[i + 1, j] + normal[i, j]
            r[i * (n - 1) + j] = gap[j + 1] * yy - gap[i + 1] * zz - yz


@bare_kernel
def _flux_derivatives(metrics: Floats, work: Floats, d: Floats) -> None:
    n = metrics.shape[1] - 1
    v, w = work[V], work[W]
    per_width, per_gap = metrics[PER_WIDTH], metrics[PER_GAP]
    for i in range(n):
        for j in range(n):
            by_v = (v[i, j] + v[i + 1, j]) / 2 * per_width[j]
            by_w = (w[i, j] + w[i, j + 1]) / 2 * per_width[i]
            viscous = 4 * work[CELL_NU, i, j] * per_width[i] * per_width[j]
            d[i, j, _SW], d[i, j, _SE] = -by_v - by_w - viscous, by_v - by_w + viscous
            d[i, j, _NW], d[i, j, _NE] = by_w - by_v + viscous, by_v + by_w - viscous

            a, b = i + 1, j + 1
            mean_v, mean_w = (v[a, j] + v[a, b]) / 4, (w[i, b] + w[a, b]) / 4
            along_y, along_z = work[NODE_NU, a, b] * per_gap[a], work[NODE_NU, a, b] * per_gap[b]
            south, north = (along_y + mean_v) * per_width[i], (along_y - mean_v) * per_width[a]
            west, east = -(mean_w + along_z) * per_width[j], (mean_w - along_z) * per_width[b]
            d[a, b, _S], d[a, b, _N], d[a, b, _W], d[a, b, _E] = south, north, west, east
            d[a, b, _C] = -(south + north + west + east)


@bare_kernel
def _jacobian(metrics: Floats, d: Floats, shift: float, out: Floats) -> None:
    """The differences of ``_residual``, of the derivatives. The mass is minus the Laplacian."""
    size = metrics.shape[1] - 2
    per_width, gap = metrics[PER_WIDTH], metrics[GAP]
    for i in range(size):
        for j in range(size):
            s, n = gap[j + 1] * per_width[i], gap[j + 1] * per_width[i + 1]
            w, e = gap[i + 1] * per_width[j], gap[i + 1] * per_width[j + 1]
            c = w + e - s - n
            corner, south, west, here = d[i, j], d[i, j + 1], d[i + 1, j], d[i + 1, j + 1]
            north, east, row = d[i + 2, j + 1], d[i + 1, j + 2], out[i, j]
            row[0] = s * south[_S]
            row[1] = s * south[_W] - w * west[_S] - corner[_SW]
            row[2] = s * (south[_C] - shift) + c * here[_S] + south[_SW] - corner[_SE]
            row[3] = s * south[_E] - e * east[_S] + south[_SE]
            row[4] = -w * west[_W]
            row[5] = c * here[_W] - w * (west[_C] + shift) + west[_SW] - corner[_NW]
            shear = s * south[_N] + n * north[_S] - w * west[_E] - e * east[_W] + c * here[_C]
            normal = south[_NW] + west[_SE] - corner[_NE] - here[_SW]
            row[6] = shear + normal + shift * (s + n + w + e)
            row[7] = c * here[_E] - e * (east[_C] + shift) + south[_NE] - here[_SE]
            row[8] = -e * east[_E]
            row[9] = n * north[_W] - w * west[_N] + west[_NW]
            row[10] = n * (north[_C] - shift) + c * here[_N] + west[_NE] - here[_NW]
            row[11] = n * north[_E] - e * east[_N] - here[_NE]
            row[12] = n * north[_N]
