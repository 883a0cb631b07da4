"""The derivative of a solve: the equations of ``secondary`` and ``axial``, on the tape.

Each difference and mean is a matrix along one axis, between the n cells and the n + 1 nodes.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from mlmcx._flows.duct.builtin.axial import axial_flow, axial_system
from mlmcx._flows.duct.builtin.grid import GAP, PER_GAP, SHARE, DuctGrid
from mlmcx._flows.duct.builtin.secondary import SecondaryFlow
from mlmcx._flows.taped import TapedDerivative, inverses
from mlmcx._numerics.tape import Traced, along, root
from mlmcx._types import Floats


class DuctDerivative(TapedDerivative):
    """At the stream function ``psi`` that solves for ``nu_t`` and ``tau``."""

    def __init__(
        self, grid: DuctGrid, nu: float, balance: Floats, nu_t: Floats, tau: Floats, psi: Floats
    ) -> None:
        n = grid.n
        super().__init__(nu_t, tau, (n, n))
        self._grid, self._balance = grid, balance
        before, after = np.eye(n + 1, n, k=-1), np.eye(n + 1, n)
        share, inner = grid.metrics[SHARE, :, None], np.eye(n + 1, n - 1, k=-1)
        self._pad, self._step = csr_array(inner), csr_array((before - after).T)
        self._to_cells = csr_array((before + after).T / 2)
        self._rate = csr_array((before - after).T / grid.width[:, None])
        self._slope = csr_array((after - before) * grid.metrics[PER_GAP, :, None])
        self._to_nodes = csr_array(inner @ inner.T @ ((1 - share) * before + share * after))

        nu_t = np.array(nu_t, float, order="C").reshape(n, n)
        tau = np.array(tau, float, order="C").reshape(n, n, 6)
        problem, held = SecondaryFlow(grid, nu, nu_t, tau), psi.reshape(n - 1, n - 1)
        solves = inverses(grid.nodes, problem.jacobian(psi, 0.0))
        v, w = self._velocities(root(held, self._secondary(held), *solves))

        given = grid, nu, nu_t, tau, problem.face_velocities(psi), balance
        solves = inverses(grid.cells, axial_system(*given)[0])
        held = axial_flow(*given)[0]
        unforced = root(held, self._axial(held, v, w, 0) + self._axial(held, v, w, 1), *solves)
        response = solves[0](grid.volume[None])[0]
        extra = (1 - (unforced * grid.volume).sum()) / float((grid.volume * response).sum())
        u = unforced + extra * response
        walls = np.eye(2 * n) * nu * grid.metrics[PER_GAP, -1]
        self.outputs = {
            "u": u.ravel(),
            "v": along(self._to_cells, v, 0).ravel(),
            "w": along(self._to_cells, w, 1).ravel(),
            "tau_w": along(walls[:, :n], u[-1]) + along(walls[:, n:], u[:, -1]),
            "pressure_gradient": extra,
        }

    def _velocities(self, psi: Any) -> tuple[Any, Any]:
        """v of shape (n + 1, n), and w of shape (n, n + 1)."""
        rate, pad = self._rate @ self._pad, self._pad
        return along(pad, along(rate, psi, 1), 0), along(pad, along(-rate, psi, 0), 1)

    def _secondary(self, psi: Floats) -> Traced:
        """The part of the residual that the closure sets."""
        v, w = self._velocities(psi)
        _, _, _, yy, yz, zz = self.tau

        def on_nodes(field: Traced) -> Traced:
            return along(self._to_nodes, along(self._to_nodes, field, 0), 1)

        normal = yy - zz - self.nu_t * (4 * along(self._rate, v, 0))
        strain = along(self._slope, v, 1) + along(self._slope, w, 0)
        shear = on_nodes(yz) - on_nodes(self.nu_t) * strain
        step = self._step[:-1, :-1]
        bend, gap = step @ self._rate, self._pad.T * self._grid.metrics[GAP]
        return (
            along(bend, along(gap, shear, 1), 0)
            - along(gap, along(bend, shear, 1), 0)
            - along(step, along(step, normal, 0), 1)
        )

    def _axial(self, u: Floats, v: Traced, w: Traced, axis: int) -> Traced:
        """What leaves each cell along one axis, as far as anything but u changes it."""
        n, nodes = self._grid.n, self._to_nodes
        _, slope, face_slope = (field.T if axis else field for field in self._balance)
        face_slope = along(np.eye(n + 1, n, k=-1), face_slope, axis)
        viscosity = along(nodes, self.nu_t, axis)
        flux = (
            (w if axis else v) * along(nodes, u, axis)
            + viscosity * (face_slope - along(self._slope, u, axis))
            + along(nodes, self.tau[1 + axis] - self.nu_t * slope, axis)
        )
        return along(self._rate, flux, axis) * self._grid.volume
