"""What the stream function leaves out: pressure, wall shear and the driving force."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from mlmcx._flows.hill.builtin import kernels, spline
from mlmcx._flows.hill.builtin.geometry import HillGeometry
from mlmcx._flows.hill.builtin.momentum import weigh
from mlmcx._flows.hill.mesh import main_bubble
from mlmcx._model import Values
from mlmcx._numerics.tape import Traced, along
from mlmcx._types import Floats


class Recovery:
    """The quantities of a converged flow, from the ``fields`` that its residual left.

    ``shear`` and ``pressure`` also run on the tape's variables.
    """

    def __init__(self, geometry: HillGeometry) -> None:
        self._geometry = g = geometry
        ni = g.shape[0]
        self._metric = tuple(np.broadcast_to(term, g.shape).copy() for term in g.metric)
        self._next, self._previous = (np.roll(np.arange(ni), step) for step in (-1, 1))
        self._area = g.dx * g.ds
        profile = g.knots * (1 - g.knots)
        self._profile, self._profile_s = (profile[1:] + profile[:-1]) / 2, np.diff(profile) / g.ds
        self._weights = g.volume / g.volume.sum()
        self._per_reaction = (-g.ds[0] / 2 * g.depth / (1 + g.slope**2))[:, 0]
        # A spline along xi takes in three columns. This undoes most of that smoothing.
        share = (spline.along(spline.ring(np.eye(ni)), g.spacing)[0] * g.dx).T
        size = share.sum(axis=1)
        self._unsmooth = csr_array((2 * np.eye(ni) - share / size[:, None]) / size)
        self._dx = g.dx[:, 0]
        self._per_span = g.dx / (g.dx + (g.dx[self._next] + g.dx[self._previous]) / 2)

    def __call__(self, fields: Floats, tau: Floats | None) -> Values:
        g = self._geometry
        nj = g.shape[1]
        cells = np.ascontiguousarray(fields[:, :, :nj])
        balance = fields[kernels.BALANCE]
        tau_w = self.shear(balance[:, 1])
        trace = None
        if tau is not None:
            trace = (tau[:, 5] / 3 - (tau[:, 0] + tau[:, 3]) / 6).reshape(g.shape)
        separation, reattachment = main_bubble(tau_w, g.length)
        return {
            "u": cells[kernels.U].flatten(),
            "v": cells[kernels.V].flatten(),
            "p": self.pressure(cells[: kernels.PSI], cells[kernels.U :], trace).ravel(),
            "tau_w": tau_w,
            # The splines at the top wall add up to a flow of unit rate, on which only f does work.
            "pressure_gradient": float(balance[:, nj : nj + 2].sum()) / g.length,
            "separation": separation,
            "reattachment": reattachment,
        }

    def shear(self, reaction: Any) -> Any:
        """A spline that slips along a wall is out of balance by the work of the shear on it."""
        taped = isinstance(reaction, Traced)
        unsmoothed = along(self._unsmooth, reaction) if taped else self._unsmooth @ reaction
        return unsmoothed * self._per_reaction

    def pressure(self, closure: Any, flow: Any, trace: Any) -> Any:
        """Integrate the momentum balance up each column, and its mean over a column along xi.

        ``weigh`` gives the balance as factors of a test flow's derivatives. Letting the test's two
        fluxes vary apart, which no stream function does, brings the pressure back into it. That
        holds half of the stress's trace in the plane, and ``trace`` makes it a third of all.
        """
        g = self._geometry
        (nu, normal, shear), (u, v, stretch, strain, omega, _) = closure, flow
        ahead = u * stretch + 0.5 * v * (strain - omega)
        up = 0.5 * u * (strain + omega) - v * stretch
        force = ahead, up, 4 * nu * stretch - normal, nu * strain - shear, 0.0
        xi, s, xi_xi, xi_s, s_s, _ = weigh(force, self._metric)

        # Up each column, to a constant. ``load`` is the pressure times the area in (xi, s).
        bend = xi_xi / g.dx
        rise = xi - (bend[self._next] - bend[self._previous]) * self._per_span
        load = (rise.cumsum(axis=1) - 0.5 * rise) * self._area / g.dx - 0.5 * xi_s
        # The constants, from a test flow along the rows with a parabolic profile.
        push = (s * self._profile + s_s * self._profile_s).sum(axis=1)
        push = push.sum() / g.length * self._dx - push
        found = ((load - 0.5 * xi_s) * self._profile).sum(axis=1) / self._dx
        missing = (push.cumsum() - 0.5 * push - found) / (g.ds * self._profile).sum()
        p = load / self._area + missing[:, None]
        if trace is not None:
            p += trace
        return p - (p * self._weights).sum()
