"""The derivative of a solve: the formulas of the kernels and of the recovery, on the tape."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array, kron

from mlmcx._flows.hill.builtin import spline
from mlmcx._flows.hill.builtin.geometry import FLOW_RATE, HillGeometry
from mlmcx._flows.hill.builtin.mean_flow import MeanFlow, Scheme
from mlmcx._flows.hill.builtin.momentum import forces, kinematics, weigh
from mlmcx._flows.hill.builtin.recovery import Recovery
from mlmcx._flows.hill.mesh import main_bubble_gradients
from mlmcx._flows.taped import TapedDerivative, inverses
from mlmcx._numerics.tape import along, root
from mlmcx._types import Floats

# The orders, in xi and in s, of a spline's ``derivatives``.
_ORDERS = (1, 0), (0, 1), (2, 0), (1, 1), (0, 2), (2, 1)


class HillDerivative(TapedDerivative):
    """At the stream function ``psi`` that solves for ``nu_t`` and ``tau``."""

    def __init__(
        self,
        scheme: Scheme,
        recover: Recovery,
        matrices: list[csr_array],
        nu: float,
        nu_t: Floats,
        tau: Floats | None,
        psi: Floats,
    ) -> None:
        g = scheme.geometry
        super().__init__(nu_t, tau, g.shape)
        ni, nj = g.shape
        xx, xy, _, yy, _, zz = self.tau
        closure = nu + self.nu_t, xx - yy, xy
        pad, top = eye_array(nj + 2, nj - 2, k=-2, format="csr"), np.arange(nj + 2) >= nj

        def flow_and_balance(free: Any) -> tuple[Any, Any]:
            whole = (along(pad, free, 1) + FLOW_RATE * top).ravel()
            flow = kinematics([along(m, whole).reshape(g.shape) for m in matrices], g.metric)
            weights = weigh(forces(flow, *closure, g.dx), g.metric)
            parts = [along(m.T, w.ravel()) for m, w in zip(matrices, weights, strict=True)]
            return flow, sum(parts[1:], parts[0]).reshape((ni, nj + 2))

        held = psi.reshape(ni, nj - 2)
        solves = inverses(scheme.stencil, MeanFlow(scheme, nu + nu_t, tau).jacobian(psi, 0.0))
        flow, balance = flow_and_balance(root(held, flow_and_balance(held)[1][:, 2:nj], *solves))
        tau_w = recover.shear(balance[:, 1])
        ends = [(tau_w * by).sum() for by in main_bubble_gradients(tau_w.value, g.length)]
        self.outputs = {
            "u": flow[0].ravel(),
            "v": flow[1].ravel(),
            "p": recover.pressure(closure, flow, zz / 3 - (xx + yy) / 6).ravel(),
            "tau_w": tau_w,
            "pressure_gradient": balance[:, nj:].sum() / g.length,
            "separation": ends[0],
            "reattachment": ends[1],
        }


def derivative_matrices(g: HillGeometry) -> list[csr_array]:
    """From all of a spline's coefficients to each of its ``derivatives`` in the cells."""
    ni, nj = g.shape
    in_xi = [csr_array(m) for m in spline.along(spline.ring(np.eye(ni)), g.spacing)]
    rows, columns = np.tile(np.arange(nj), 3), (np.arange(3)[:, None] + np.arange(nj)).ravel()
    in_s = [csr_array((basis.ravel(), (rows, columns))) for basis in g.basis]
    return [csr_array(kron(in_xi[a], in_s[b], format="csr")) for a, b in _ORDERS]
