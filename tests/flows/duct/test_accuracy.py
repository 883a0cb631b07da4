"""The duct against exact solutions, and against OpenFOAM's baselines."""

import numpy as np
import pytest
import sympy

from mlmcx._flows.duct.builtin.grid import duct_grid
from mlmcx._flows.duct.builtin.secondary import SecondaryFlow
from mlmcx._flows.duct.builtin.solver import DuctSolver

WAVES = (np.arange(400)[:, None] + 0.5) * np.pi
LAMINAR_BULK = 1 / 3 - 2 * np.sum(np.tanh(WAVES) / WAVES**5)


def laminar(y, z):
    """The series for -laplacian(u) = 1, and its derivative by y."""
    weight = 2 * np.sin(WAVES) / WAVES**3 * np.cos(WAVES * z) / (1 + np.exp(-2 * WAVES))
    rising, falling = np.exp(WAVES * (y - 1)), np.exp(-WAVES * (y + 1))
    u = (1 - z**2) / 2 - np.sum(weight * (rising + falling), axis=0)
    return u, -np.sum(weight * WAVES * (rising - falling), axis=0)


def wall_shear(level):
    along = level.meshes["face"].centres.min(axis=1)
    return -laminar(1.0, along)[1]


def error(level, name, found, exact):
    dim = level.quantities[name].dim
    weights = 1 if dim is None else level.meshes[dim].volume
    return np.sqrt(np.sum(weights * (found - exact) ** 2) / np.sum(weights * exact**2))


def assert_second_order(errors, finest):
    for name, values in errors.items():
        assert np.log2(values[-2] / values[-1]) == pytest.approx(2, abs=0.15), (name, values)
        assert values[-1] < finest, name


def manufactured(nu):
    """A flow with no symmetry, under a stress that vanishes on neither symmetry plane.

    The total momentum flux is chosen to be in balance, and tau makes up the difference. The laminar
    part of u, whose viscous flux balances the force, is left to the caller.
    """
    y, z = sympy.symbols("y z")
    psi = y * (1 - y) ** 2 * z * (1 - z) ** 2 * (1 + y - z / 2)
    bump = (1 - y) ** 2 * (1 - z) ** 2 * (1 + 3 * y)
    nu_t = 2 * nu * (1 - y**2) * (1 - z**2) * (1 + y * z**2)
    v, w = psi.diff(z), -psi.diff(y)
    strain = v.diff(z) + w.diff(y)
    shear = sympy.expand(-nu * (y * strain.subs(y, 1) + z * strain.subs(z, 1)))
    normal = sympy.Poly(shear.diff(y, 2) - shear.diff(z, 2), y, z).integrate(y, z).as_expr()
    yy = normal - v**2 + w**2 + 4 * (nu + nu_t) * v.diff(y)
    yz = shear - v * w + (nu + nu_t) * strain
    fields = sympy.lambdify((y, z), [bump, bump.diff(y), bump.diff(z), v, w, nu_t, yy, yz])
    return fields, float(sympy.Poly(bump, y, z).integrate(y, z)(1, 1))


def test_manufactured_solution_converges_at_second_order():
    nu, errors = 1 / 300, {}
    fields, bump_bulk = manufactured(nu)
    gain = (1 - bump_bulk) / LAMINAR_BULK
    for index in range(4):
        level = DuctSolver(reynolds=1 / nu).prepare(index, None)
        y, z = level.meshes["cell"].centres.T
        bump, bump_y, bump_z, v, w, nu_t, yy, yz = fields(y, z)
        (base, base_y), base_z = laminar(y, z), laminar(z, y)[1]
        u = gain * base + bump
        xy = nu_t * gain * base_y + (nu + nu_t) * bump_y - u * v
        xz = nu_t * gain * base_z + (nu + nu_t) * bump_z - u * w
        found = level.solve(nu_t, np.column_stack([y, xy, xz, yy + z, yz, z])).quantities
        force = nu * gain
        exact = {"u": u, "v": v, "w": w, "pressure_gradient": force}
        for name, values in (exact | {"tau_w": force * wall_shear(level)}).items():
            errors.setdefault(name, []).append(error(level, name, found[name], values))
    assert_second_order(errors, 2e-3)


def test_laminar_flow_converges_to_the_series_at_second_order():
    errors = {}
    for index in range(3):
        level = DuctSolver(reynolds=50).prepare(index, None)
        found = level.solve(0 * level.baseline.nu_t, None).quantities
        force = 1 / (50 * LAMINAR_BULK)
        u = laminar(*level.meshes["cell"].centres.T)[0] / LAMINAR_BULK
        exact = {"u": u, "tau_w": force * wall_shear(level), "pressure_gradient": force}
        for name, values in exact.items():
            errors.setdefault(name, []).append(error(level, name, found[name], values))
            # At this Re the turbulence model must die out by itself.
            np.testing.assert_allclose(level.baseline.quantities[name], found[name], rtol=1e-6)
    assert_second_order(errors, 1e-3)


@pytest.mark.parametrize(
    ("index", "force", "centre"), [(0, 0.01279, 1.449), (1, 0.01328, 1.448), (2, 0.01358, 1.446)]
)
def test_baseline_is_that_of_simplefoam(index, force, centre):
    """The figures are from OpenFOAM v1912's kOmega, on meshes of nearly the same grading."""
    baseline = DuctSolver(reynolds=1100).prepare(index, None).baseline
    assert baseline.quantities["pressure_gradient"] == pytest.approx(force, rel=0.006)
    assert baseline.quantities["u"][0] == pytest.approx(centre, rel=0.002)
    assert baseline.y_plus.max() < 1


def test_jacobian_is_the_derivative_of_the_residual():
    grid, rng = duct_grid(0), np.random.default_rng(0)
    nu_t, tau = rng.uniform(0, 0.01, (16, 16)), rng.normal(size=(16, 16, 6))
    problem = SecondaryFlow(grid, 0.01, nu_t, tau)
    x, step = 1e-5 * rng.normal(size=(2, 225))
    change = (problem.residual(x + step) - problem.residual(x - step)) / 2  # Exact: r is quadratic.
    np.testing.assert_allclose(problem.linearise(x, 0.0).solve(change), step, atol=1e-8)
