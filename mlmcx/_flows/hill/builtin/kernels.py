"""The momentum residual and its Jacobian, compiled.

Arrays are flat. A column of cells or of spline coefficients takes ``stride`` places, which leaves
room for whole vectors, and a column's fields follow one another. Cells beyond the top have no
volume, so they add nothing.
"""

from typing import Any

import mlmcx._flows.hill.builtin.vectors  # noqa: F401
from mlmcx._flows.hill.builtin.geometry import FLOW_RATE
from mlmcx._flows.hill.builtin.momentum import force_changes, forces, kinematics, weigh
from mlmcx._flows.hill.builtin.spline import derivatives, formula, spread
from mlmcx._jit import bare_kernel
from mlmcx._numerics.simd import LANES, item, load, store
from mlmcx._types import Floats

METRICS = 5
NU, NORMAL, SHEAR, PSI, BALANCE, U, V, STRETCH, STRAIN, OMEGA, WIGGLE, FIELDS = range(12)
"""The closure, the stream function and its residual on all splines, and the ``kinematics``."""


@formula
def _vectors(array: Floats, at: int, step: int) -> Any:
    return load(array, at), load(array, at + step), load(array, at + 2 * step)


@formula
def _numbers(array: Floats, at: int, step: int) -> Any:
    return item(array, at), item(array, at + step), item(array, at + 2 * step)


@formula
def _spacing(spacings: Floats, i: int) -> Any:
    return (*_numbers(spacings, 4 * i, 1), item(spacings, 4 * i + 3))


@formula
def _row(array: Floats, places: Any, at: int) -> Any:
    return load(array, places[0] + at), load(array, places[1] + at), load(array, places[2] + at)


@formula
def _add(array: Floats, places: Any, at: int, vectors: Any) -> None:
    store(array, places[0] + at, load(array, places[0] + at) + vectors[0])
    store(array, places[1] + at, load(array, places[1] + at) + vectors[1])
    store(array, places[2] + at, load(array, places[2] + at) + vectors[2])


@bare_kernel
def residual(
    basis: Floats, metrics: Floats, spacings: Floats, nj: int, x: Floats, f: Floats, out: Floats
) -> None:
    """Fill the fields f from the free coefficients x, and ``out`` with their residuals.

    A vector is a run of cells up a column.
    """
    n, ni, free = len(basis) // 9, len(spacings) // 4, nj - 2
    column = FIELDS * n
    for i in range(ni):
        psi, balance = f[i * column + PSI * n + 2 :], f[i * column + BALANCE * n :]
        for j in range(free):
            psi[j] = item(x, i * free + j)
        psi[free] = psi[free + 1] = FLOW_RATE
        for j in range(n):
            balance[j] = 0.0
    for i in range(ni):
        columns = (i + ni - 1) % ni * column, i * column, (i + 1) % ni * column
        spacing = _spacing(spacings, i)
        for j in range(0, nj, LANES):
            at, here, m = PSI * n + j, i * column + j, i * METRICS * n + j
            c = _row(f, columns, at), _row(f, columns, at + 1), _row(f, columns, at + 2)
            slopes, bends = _vectors(basis, 3 * n + j, n), _vectors(basis, 6 * n + j, n)
            metric = (*_vectors(metrics, m, n), load(metrics, m + 3 * n), load(metrics, m + 4 * n))
            across = _vectors(basis, j, n), slopes, bends
            flow = kinematics(derivatives(c, across, spacing), metric)
            for k in range(6):
                store(f, here + (U + k) * n, flow[k])
            nu, normal, shear = _vectors(f, here, n)
            weights = weigh(forces(flow, nu, normal, shear, spacing[0]), metric)
            for b in range(3):
                shares = spread(weights, _vectors(basis, b * n + j, 3 * n), spacing)
                _add(f, columns, BALANCE * n + j + b, shares)
    for i in range(ni):
        row = out[i * free :]
        for j in range(free):
            row[j] = item(f, i * column + BALANCE * n + 2 + j)


@bare_kernel
def jacobian(
    basis: Floats,
    metrics: Floats,
    spacings: Floats,
    nj: int,
    in_xi: Floats,
    in_s: Floats,
    shift: float,
    f: Floats,
    out: Floats,
) -> None:
    """Add to ``out`` the 5 x 5 stencils of the residual that last filled the fields f.

    A vector runs over a cell's nine splines, three to a row of five. That is how they lie in the
    stencil of each of the nine, from a start that depends on which.
    """
    n, ni, column = len(basis) // 9, len(spacings) // 4, 25 * (nj - 2)
    for i in range(ni):
        columns = (i + ni - 1) % ni * column + 10, i * column + 5, (i + 1) % ni * column
        spacing = _spacing(spacings, i)
        x0, x1, x2 = _vectors(in_xi, 3 * LANES * i, LANES)
        for j in range(nj):
            here, m = i * FIELDS * n + j, i * METRICS * n + j
            metric = (*_numbers(metrics, m, n), item(metrics, m + 3 * n), item(metrics, m + 4 * n))
            u, v = item(f, here + U * n), item(f, here + V * n)
            flow = u, v, item(f, here + OMEGA * n), item(f, here + WIGGLE * n)
            s0, s1, s2 = _vectors(in_s, 3 * LANES * j, LANES)
            change = kinematics((x1 * s0, x0 * s1, x2 * s0, x1 * s1, x0 * s2, x2 * s1), metric)
            weights = weigh(force_changes(flow, change, item(f, here), shift, spacing[0]), metric)
            for b in range(max(2 - j, 0), min(nj - j, 3)):
                shares = spread(weights, _numbers(basis, b * n + j, 3 * n), spacing)
                _add(out, columns, 25 * (j + b - 2) + 2 - b, shares)
