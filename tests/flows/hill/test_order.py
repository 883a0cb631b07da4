"""Orders of convergence on manufactured solutions."""

import numpy as np
import pytest

from mlmcx._flows.hill import mesh as hill_mesh
from mlmcx._flows.hill.builtin import geometry
from mlmcx._flows.hill.builtin.flow import HillFlow
from mlmcx._flows.hill.builtin.geometry import HillGeometry
from mlmcx._flows.hill.builtin.transport import Transport
from mlmcx._flows.hill.mesh import TOP, hill_meshes

K = 2 * np.pi / 9
NU, FORCE = 0.01, 0.013


def d_dx(f, step=1e-4):
    return lambda x, y: (f(x + step, y) - f(x - step, y)) / (2 * step)


def d_dy(f, step=1e-4):
    return lambda x, y: (f(x, y + step) - f(x, y - step)) / (2 * step)


def height(x, y):
    wall = hill_mesh.hill_height(x)
    return (y - wall) / (TOP - wall)


def sheared(x, y):
    """A stream function with shear at the wall. It is only as smooth as the wall."""
    s = height(x, y)
    return (TOP - 1) * s**2 * (3 - 2 * s) + 3 * (s * (1 - s)) ** 2 * np.sin(K * x + 2 * s)


def separated(x, y):
    """A stream function that is smooth over any hill, being zero below a smooth curve."""
    edge = 0.51 * (1 + np.cos(K * x))
    s = np.maximum(y - edge, 0) / (TOP - edge)
    return (TOP - 1) * s**4 * (5 - 4 * s) + 5 * s**4 * (1 - s) ** 2 * np.sin(K * x + 2 * s)


def velocity(psi):
    return d_dy(psi), d_dx(lambda x, y: -psi(x, y))


def nu_t(x, y):
    return 0.1 * (1 + 0.5 * np.cos(K * x + y))


def airy(x, y):
    return 0.02 * np.sin(K * x + 1) * np.cos(y)


def total_stress(u, v, x, y):
    """xx, xy, yy of viscous less Reynolds stress, which balances convection, pressure and FORCE."""
    p, a, b = 0.2 * np.cos(K * x) * np.sin(y), u(x, y), v(x, y)
    xx = a * a + p + d_dy(d_dy(airy))(x, y)
    yy = b * b + p + d_dx(d_dx(airy))(x, y)
    return p, xx, a * b - FORCE * y - d_dx(d_dy(airy))(x, y), yy


def errors(psi, level):
    u, v = velocity(psi)
    meshes = hill_meshes(level)
    (x, y), volume = meshes["cell"].centres.T, meshes["cell"].volume
    p, xx, xy, yy = total_stress(u, v, x, y)
    nu, stretch = NU + nu_t(x, y), d_dx(u)(x, y)
    tau = np.zeros((len(x), 6))
    tau[:, 0], tau[:, 3] = 2 * nu * stretch - xx, -2 * nu * stretch - yy
    tau[:, 1] = nu * (d_dy(u)(x, y) + d_dx(v)(x, y)) - xy
    p += tau[:, [0, 3, 5]].mean(axis=1)
    found = HillFlow.creeping(HillGeometry(level, 1.0), NU).solve(nu_t(x, y), tau, None).quantities

    along = meshes["face"].centres[:, 0]
    angle = 2 * np.arctan(d_dx(lambda x, _: hill_mesh.hill_height(x))(along, 0))
    _, xx, xy, yy = total_stress(u, v, along, hill_mesh.hill_height(along))
    exact = {
        "u": (u(x, y), volume),
        "v": (v(x, y), volume),
        "p": (p - np.average(p, weights=volume), volume),
        "tau_w": (xy * np.cos(angle) + (yy - xx) / 2 * np.sin(angle), meshes["face"].volume),
        "pressure_gradient": (FORCE, None),
    }
    return {q: np.average((found[q] - e) ** 2, weights=w) ** 0.5 for q, (e, w) in exact.items()}


def orders(errors_by_level):
    steps = -np.arange(len(errors_by_level))
    return {
        name: np.polyfit(steps, np.log2([level[name] for level in errors_by_level]), 1)[0]
        for name in errors_by_level[0]
    }


@pytest.fixture
def smooth_wall(monkeypatch):
    for module in (hill_mesh, geometry):
        monkeypatch.setattr(
            module, "hill_height", lambda x, width=1.0: ((1 + np.cos(K * x)) / 2) ** 3
        )


def test_flow_is_second_order_over_a_smooth_hill(smooth_wall):
    measured = orders([errors(sheared, level) for level in (1, 2, 3)])
    assert min(measured.values()) > 1.9, measured


def test_flow_is_second_order_over_the_benchmark_hill():
    measured = orders([errors(separated, level) for level in (0, 1, 2, 3)])
    assert min(measured.values()) > 1.8, measured


def test_transport_is_second_order(smooth_wall):
    u, v = velocity(sheared)

    def field(x, y):
        return np.sin(np.pi * height(x, y)) * (2 + np.sin(K * x + y))

    def flux(derivative):
        return lambda x, y: nu_t(x, y) * derivative(field)(x, y)

    def transport_errors(level):
        g = HillGeometry(level, 1.0)
        x, y = np.broadcast_arrays(g.x, TOP - g.depth * (1 - g.s))
        transport = Transport(g)
        log = np.log(field(x, y))
        stream = sheared(x, y) * g.inner + (TOP - 1) * g.highest
        convection = transport.convection(log, transport.fluxes(stream)) * field(x, y)
        convection -= u(x, y) * d_dx(field)(x, y) + v(x, y) * d_dy(field)(x, y)
        diffusion = transport.diffusion(log, nu_t(x, y), 0.1) * field(x, y)
        diffusion -= d_dx(flux(d_dx))(x, y) + d_dy(flux(d_dy))(x, y)
        weights = g.volume * (np.abs(g.s - 0.5) < 0.4)
        gaps = {"convection": convection, "diffusion": diffusion}
        return {name: np.average(gap**2, weights=weights) ** 0.5 for name, gap in gaps.items()}

    measured = orders([transport_errors(level) for level in (2, 3)])
    assert min(measured.values()) > 1.8, measured
