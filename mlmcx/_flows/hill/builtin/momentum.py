"""The momentum balance at a cell centre, for a stream function: ``u = psi_y``, ``v = -psi_x``.

For every B-spline whose flow ``(u', v')`` vanishes at the walls, the sum over the cells of

    volume * [ omega (u v' - v u')  +  (4 nu u_x - (tau_xx - tau_yy)) u'_x
               +  (nu (u_y + v_x) - tau_xy) (u'_y + v'_x)  +  c dx^3 u_xixi u'_xixi ]

is zero, where ``omega = v_x - u_y`` and nu includes nu_t. No gradient has a part in it: not the
pressure, the driving force or an isotropic stress. Convection does no work on the flow. The last
term is the dissipation of a third-order upwind scheme, with a smooth stand-in for the speed:
``c = _UPWIND (u^2 + _STILL)``.
"""

from typing import Any

from mlmcx._flows.hill.builtin.spline import formula

_UPWIND = 1 / 24
_STILL = 0.15


@formula
def kinematics(psi: Any, metric: Any) -> Any:
    """u, v, u_x, u_y + v_x, omega and u_xixi, from the ``derivatives`` of a stream function."""
    xi, s, xi_xi, xi_s, s_s, xi_xi_s = psi
    s_x, s_y, s_xx, s_xy, _ = metric
    mixed = xi_s + s_x * s_s
    u_y = s_y * s_y * s_s
    psi_xx = xi_xi + s_x * (xi_s + mixed) + s_xx * s
    u, v, u_x = s_y * s, -1.0 * (xi + s_x * s), s_y * mixed + s_xy * s
    return u, v, u_x, u_y - psi_xx, -1.0 * (u_y + psi_xx), s_y * xi_xi_s


@formula
def forces(flow: Any, nu: Any, normal: Any, shear: Any, dx: Any) -> Any:
    """The factors of u', v', u'_x, u'_y + v'_x and u'_xixi. ``normal`` is tau_xx - tau_yy."""
    u, v, stretch, strain, omega, wiggle = flow
    upwind = _UPWIND * dx * dx * dx * (u * u + _STILL) * wiggle
    return -1.0 * omega * v, omega * u, 4.0 * nu * stretch - normal, nu * strain - shear, upwind


@formula
def force_changes(flow: Any, change: Any, nu: Any, shift: float, dx: Any) -> Any:
    """The derivative of ``forces`` along a change of the flow, plus ``shift`` times its inertia."""
    u, v, omega, wiggle = flow
    du, dv, dstretch, dstrain, domega, dwiggle = change
    c = _UPWIND * dx * dx * dx
    return (
        shift * du - omega * dv - v * domega,
        shift * dv + omega * du + u * domega,
        4.0 * nu * dstretch,
        nu * dstrain,
        c * (u * u + _STILL) * dwiggle + 2 * c * u * wiggle * du,
    )


@formula
def weigh(force: Any, metric: Any) -> Any:
    """The transpose of ``kinematics``, times the volume: the factors of a test's derivatives."""
    along, up, normal, shear, upwind = force
    s_x, s_y, s_xx, s_xy, volume = metric
    mixed = s_y * normal - s_x * shear
    return (
        -1.0 * volume * up,
        volume * (s_y * along - s_x * up + s_xy * normal - s_xx * shear),
        -1.0 * volume * shear,
        volume * (mixed - s_x * shear),
        volume * (s_x * mixed + s_y * s_y * shear),
        volume * s_y * upwind,
    )
