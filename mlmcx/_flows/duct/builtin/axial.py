"""The flow along the duct, which is linear once the secondary flow is known:

    d/dy (v u - (nu + nu_t) du/dy + tau_xy) + d/dz (w u - (nu + nu_t) du/dz + tau_xz) = f.

Cell-centred finite volumes with central differences. No flux of any kind crosses a symmetry plane,
and only the viscous one reaches a wall. One factorisation gives the responses to tau and to f, and
f is chosen to make the bulk velocity 1.
"""

import numpy as np

from mlmcx._flows.duct.builtin.grid import PER_GAP, SHARE, WIDTH, DuctGrid
from mlmcx._jit import bare_kernel, summing_kernel
from mlmcx._types import Floats


def balance(grid: DuctGrid, nu_t: Floats, u: Floats) -> Floats:
    """What ``axial_flow`` needs to keep a baseline, which is symmetric in y and z, exactly.

    The baseline's stress is formed on the faces, and a given stress is interpolated to them. The
    two differ by O(h^2). That difference is added back for as much of the baseline's eddy viscosity
    as a solve leaves out, so that any blend of it with the baseline's stress gives the baseline.
    """
    return np.stack([nu_t, grid.slope(u), grid.face_slope(u)[1:]])


def axial_flow(
    grid: DuctGrid, nu: float, nu_t: Floats, tau: Floats, secondary: Floats, balance: Floats
) -> tuple[Floats, float]:
    """u of shape (n, n), and the force f. ``secondary`` holds v and w on the faces."""
    coefficients, source = axial_system(grid, nu, nu_t, tau, secondary, balance)
    factors = grid.cells.factor(coefficients)
    u = factors.solve(source)
    return u, _hold_bulk(grid.volume, factors.solve(grid.volume), u)


def axial_system(
    grid: DuctGrid, nu: float, nu_t: Floats, tau: Floats, secondary: Floats, balance: Floats
) -> tuple[Floats, Floats]:
    """The stencils of the equation for u, and its right-hand side without f."""
    coefficients, source = np.zeros((grid.n, grid.n, 5)), np.zeros((grid.n, grid.n))
    _assemble(grid.metrics, nu, nu_t, tau, secondary, balance, coefficients, source)
    return coefficients, source


@bare_kernel
def _assemble(
    metrics: Floats,
    nu: float,
    nu_t: Floats,
    tau: Floats,
    secondary: Floats,
    balance: Floats,
    out: Floats,
    source: Floats,
) -> None:
    n = len(nu_t)
    for axis in range(2):
        reach = 2 - axis  # From the middle of the stencil to the next cell along this axis.
        for p in range(n):
            for q in range(n):
                # Cell (p, q) is the k-th along the axis, and (a, b) is the next one.
                k, across, a, b = (q, p, p, q + 1) if axis else (p, q, p + 1, q)
                area, per_gap = metrics[WIDTH, across], metrics[PER_GAP, k + 1]
                if k == n - 1:
                    out[p, q, 2] += area * nu * per_gap
                    continue
                share = metrics[SHARE, k + 1]
                viscosity = nu + (1 - share) * nu_t[p, q] + share * nu_t[a, b]
                conductance = area * viscosity * per_gap
                flow = area * secondary[axis, a, b]
                own, other = flow * (1 - share) + conductance, flow * share - conductance
                out[p, q, 2] += own
                out[p, q, 2 + reach] = other
                out[a, b, 2 - reach] = -own
                out[a, b, 2] -= other

                slope = balance[2, k, across]
                near = (balance[0, k, across] - nu_t[p, q]) * (balance[1, k, across] - slope)
                far = (balance[0, k + 1, across] - nu_t[a, b]) * (balance[1, k + 1, across] - slope)
                near, far = near + tau[p, q, 1 + axis], far + tau[a, b, 1 + axis]
                stress = area * ((1 - share) * near + share * far)
                source[p, q] -= stress
                source[a, b] += stress


@summing_kernel
def _hold_bulk(volume: Floats, response: Floats, u: Floats) -> float:
    missing, gain = 1.0, 0.0
    for i in range(len(u)):
        for j in range(len(u)):
            missing -= volume[i, j] * u[i, j]
            gain += volume[i, j] * response[i, j]
    for i in range(len(u)):
        for j in range(len(u)):
            u[i, j] += missing / gain * response[i, j]
    return missing / gain
