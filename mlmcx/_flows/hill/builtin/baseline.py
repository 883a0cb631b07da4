"""The baseline: mean flow and turbulence model solved together, by Newton's method."""

from collections.abc import Iterable

import numpy as np

from mlmcx._cache import Arrays
from mlmcx._flows.hill.builtin import kernels, spline
from mlmcx._flows.hill.builtin.dual import Dual, Field, jacobian, shift
from mlmcx._flows.hill.builtin.geometry import FLOW_RATE, HillGeometry
from mlmcx._flows.hill.builtin.mean_flow import MeanFlow, Scheme, stream_scale
from mlmcx._flows.hill.builtin.momentum import forces, kinematics, weigh
from mlmcx._flows.hill.builtin.recovery import Recovery
from mlmcx._flows.hill.builtin.transport import Transport
from mlmcx._flows.hill.builtin.turbulence import MODELS
from mlmcx._numerics.newton import Problem, pseudo_time
from mlmcx._numerics.stencil import Factors, Stencil, box
from mlmcx._types import Floats


def solve_baseline(
    level: int, width: float, turbulence: str, nu: float, coarser: Floats | None
) -> Arrays:
    """The fields of a Baseline, with ``psi`` for the samples and ``state`` for the next level."""
    geometry = HillGeometry(level, width)
    state, nu_t = _converge(Coupled(geometry, turbulence, nu), coarser)
    psi = state[:, 1:-1, 0].ravel()
    flow = MeanFlow(Scheme(geometry), nu + nu_t, None)
    flow.residual(psi)
    quantities = {name: np.asarray(q) for name, q in Recovery(geometry)(flow.fields, None).items()}
    stretch, strain = nu_t * flow.fields[[kernels.STRETCH, kernels.STRAIN], :, : nu_t.shape[1]]
    normal, zero = 2 / 3 * np.exp(state[..., 1]), np.zeros_like(nu_t)
    stress = [normal - 2 * stretch, -strain, zero, normal + 2 * stretch, zero, normal]
    return {
        **quantities,
        "nu_t": nu_t.ravel(),
        "stress": np.stack(stress, axis=-1).reshape(-1, 6),
        "y_plus": geometry.wall_distance[:, 0] * np.sqrt(np.abs(quantities["tau_w"])) / nu,
        "psi": psi,
        "state": state,
    }


def _converge(problem: "Coupled", coarser: Floats | None) -> tuple[Floats, Floats]:
    start, dt = (problem.guess(), 0.1) if coarser is None else (problem.refine(coarser), 0.3)
    with np.errstate(all="ignore"):  # A step that overflows is rejected.
        state = pseudo_time(problem, start.ravel(), dt=dt, tolerance=1e-9, steps=500)
    state = state.reshape(problem.shape)
    return state, problem.model.viscosity(state[..., 1], state[..., 2])


class Coupled(Problem):
    """The state is (ni, nj, 3), flattened: the stream function and the model's two logarithms.

    Each cell holds the spline coefficient centred on it, which in a wall cell is fixed.
    """

    def __init__(self, geometry: HillGeometry, turbulence: str, nu: float) -> None:
        self.geometry = g = geometry
        self.model = MODELS[turbulence](Transport(g), nu)
        self.shape = (*g.shape, 3)
        scale = np.ones(self.shape)
        scale[..., 0] = stream_scale(g)
        self.scale = scale.ravel()
        self._stencil = Stencil(g.shape, box(2), unknowns=3, periodic=True)

    def guess(self) -> Floats:
        """An attached flow, turbulent enough that the model does not let it fall laminar."""
        g = self.geometry
        damping = 1 - np.exp(-g.wall_distance / 0.08)
        layers = damping[0] * g.ds * g.inner
        psi = np.broadcast_to(FLOW_RATE * (layers.cumsum() - layers / 2) / layers.sum(), g.shape)
        k = 0.03 * damping**2
        return np.stack([psi, np.log(k), np.log(self.model.guess(k, 0.02 * damping**3))], axis=-1)

    def refine(self, coarse: Floats) -> Floats:
        """A start from the state on the mesh below, with the unknowns' power laws at the walls."""
        g = self.geometry

        def laws(s: Floats) -> Floats:
            return np.log(s * (1 - s))[:, None] * [0, *self.model.wall_powers]

        smooth = coarse - laws((g.knots[:-2:2] + g.knots[2::2]) / 2)
        fine = spline.refinement(g.stations, g.knots) @ smooth.reshape(-1, 3)
        return fine.reshape(self.shape) + laws(g.s)

    def residual(self, x: Floats) -> Floats:
        return np.stack(self._equations(self._fields(x), 0.0), axis=-1).ravel()

    def linearise(self, x: Floats, shift: float) -> Factors:
        unknowns = [Dual.unknown(field, index) for index, field in enumerate(self._fields(x))]
        coefficients = jacobian(self._equations(unknowns, shift), self._stencil.offsets)
        return self._stencil.factor(coefficients, single=True)

    def limit(self, x: Floats, dx: Floats) -> float:
        return 1 / max(1.0, float(np.abs(dx.reshape(-1, 3)[:, 1:]).max()))

    def _fields(self, x: Floats) -> Floats:
        return np.moveaxis(x.reshape(self.shape), -1, 0).copy()

    def _equations(self, unknowns: Iterable[Field], rate: float) -> list[Field]:
        """The residuals. Their derivatives take in ``rate`` times the mass matrix.

        Turbulence can collapse in one cell within a finite time. So that this does not hold up
        all other cells, each one's time step is shortened by its own rate of change.
        """
        g, model = self.geometry, self.model
        psi, log_k, log_scale = unknowns
        psi_held = psi * g.inner + FLOW_RATE * g.highest
        rows = shift(psi_held, 0, -1), psi_held, shift(psi_held, 0, 1) + FLOW_RATE * g.highest
        c = [[shift(row, di, 0) for di in (-1, 0, 1)] for row in rows]
        flow = kinematics(spline.derivatives(c, g.basis, g.spacing), g.metric)
        force = list(forces(flow, model.nu + model.viscosity(log_k, log_scale), 0.0, 0.0, g.dx))
        turbulent = list(model.residuals(log_k, log_scale, model.transport.fluxes(psi_held), flow))
        if rate:
            for k, unknown in enumerate((log_k, log_scale)):
                force[k] = force[k] + rate * flow[k]
                turbulent[k] = turbulent[k] + (rate + 2 * abs(turbulent[k].value)) * unknown
        weights, balance = weigh(force, g.metric), psi - psi_held
        for b in range(3):
            west, centre, east = spline.spread(weights, g.basis[:, b], g.spacing)
            row = shift(west, 1, 0) + centre + shift(east, -1, 0)
            balance = balance + shift(row, 0, 1 - b) * g.inner
        return [balance, *turbulent]
