"""The k-omega baseline. It has no secondary flow, so nothing is convected.

The unknowns of a cell are u, ln k and ln omega, which keeps k and omega positive. One more, the
driving force, holds the bulk velocity at 1.
"""

import numpy as np

from mlmcx._cache import Arrays
from mlmcx._flows import k_omega
from mlmcx._flows.duct.builtin.grid import DuctGrid, duct_grid
from mlmcx._flows.duct.mesh import duct_meshes
from mlmcx._meshes.transfer import prolongation
from mlmcx._numerics.newton import Problem, pseudo_time, steady
from mlmcx._numerics.stencil import Factors, Stencil, diamond
from mlmcx._types import Floats

_TOLERANCE = 1e-10
_AMBIENT = 1e-18  # A source of k, so that ln k has a steady state where the flow is laminar.


def solve_baseline(level: int, nu: float, coarser: Floats | None) -> Arrays:
    """The baseline's fields and its ``state``, starting from the state of the level below."""
    grid, state = duct_grid(level), _solve(level, nu, coarser)
    u, k, omega = _unpack(grid, state)
    nu_t, normal = k / omega, 2 / 3 * k
    xy, xz = -nu_t * grid.slope(u), -nu_t * grid.slope(u.T).T
    return {
        "state": state,
        "u": u.ravel(),
        "nu_t": nu_t.ravel(),
        "stress": np.dstack([normal, xy, xz, normal, 0 * k, normal]).reshape(-1, 6),
        "tau_w": nu * grid.wall_slope(u),
    }


def _solve(level: int, nu: float, coarser: Floats | None) -> Floats:
    grid = duct_grid(level)
    problem = _KOmega(grid, nu)
    if coarser is None:
        return pseudo_time(problem, _guess(grid, nu), dt=0.1, tolerance=_TOLERANCE)
    # Without their growth towards the walls, the unknowns interpolate well.
    smooth = coarser[:-1].reshape(-1, 3) - _wall_laws(duct_grid(level - 1))
    transfer = prolongation(duct_meshes(level - 1)["cell"], duct_meshes(level)["cell"])
    x = np.append(transfer @ smooth + _wall_laws(grid), coarser[-1])
    return steady(problem, x, dt=0.1, tolerance=_TOLERANCE)


def _unpack(grid: DuctGrid, x: Floats) -> tuple[Floats, Floats, Floats]:
    """u, k and omega."""
    u, log_k, log_omega = x[: 3 * grid.n**2].reshape(-1, 3).T.reshape(3, grid.n, grid.n)
    return u.copy(), np.exp(log_k), np.exp(log_omega)


class _KOmega(Problem):
    def __init__(self, grid: DuctGrid, nu: float) -> None:
        self.grid, self.nu = grid, nu
        self.stencil = Stencil((grid.n, grid.n), diamond(1), unknowns=3)
        last = np.arange(grid.n) == grid.n - 1
        self.at_wall = last[:, None] | last
        # The force follows from the fields, so only they are judged.
        self.scale = np.append(np.ones(self.stencil.size), np.inf)

    def residual(self, x: Floats) -> Floats:
        r = self._cells(x[:-1])
        r[::3] -= x[-1]
        return np.append(r, np.sum(self.grid.volume.ravel() * x[:-1:3]) - 1)

    def linearise(self, x: Floats, shift: float) -> "_Bordered":
        coefficients = self.stencil.jacobian(self._cells, x[:-1], 1e-7)
        coefficients[:, :, self.stencil.centre] += shift * np.eye(3)
        return _Bordered(self.stencil.factor(coefficients, single=True), self.grid.volume.ravel())

    def limit(self, x: Floats, dx: Floats) -> float:
        return 1 / max(1, np.abs(dx[:-1]).max())

    def _cells(self, x: Floats) -> Floats:
        """The rates of decrease of u, ln k and ln omega, without the force."""
        grid, nu, y = self.grid, self.nu, self.grid.width[-1] / 2
        u, k, omega = _unpack(grid, x)
        nu_t, at_wall = k / omega, self.at_wall
        k_source, omega_source = k_omega.sources(
            k, omega, grid.slope(u) ** 2 + grid.slope(u.T).T ** 2
        )
        k_source[at_wall] = (
            k_omega.wall_production(k[at_wall], y, nu * u[at_wall] / y)
            - k_omega.BETA_STAR * (k * omega)[at_wall]
        )
        r = -np.dstack(
            [
                self._diffusion(nu_t, u),
                (self._diffusion(k_omega.ALPHA_K * nu_t, k) + k_source + _AMBIENT) / k,
                (self._diffusion(k_omega.ALPHA_OMEGA * nu_t, omega) + omega_source) / omega,
            ]
        )
        wanted = k_omega.wall_omega(k[at_wall], y, nu)
        r[at_wall, 2] = wanted * np.log(omega[at_wall] / wanted)
        return r.ravel()

    def _diffusion(self, nu_t: Floats, field: Floats) -> Floats:
        def along(nu_t: Floats, field: Floats) -> Floats:
            grid = self.grid
            return grid.divergence((self.nu + grid.faces(nu_t)) * grid.face_slope(field))

        return along(nu_t, field) + along(nu_t.T, field.T).T


class _Bordered:
    """Solves with the force as the last unknown and the bulk velocity as the last equation."""

    def __init__(self, factors: Factors, volume: Floats) -> None:
        self.factors, self.volume = factors, volume
        self.response = factors.solve(np.tile([1.0, 0.0, 0.0], volume.size))

    def solve(self, b: Floats) -> Floats:
        x = self.factors.solve(b[:-1])
        force = (b[-1] - np.sum(self.volume * x[::3])) / np.sum(self.volume * self.response[::3])
        return np.append(x + force * self.response, force)


def _wall_distance(grid: DuctGrid) -> Floats:
    """A smooth measure of it, level on the symmetry planes."""
    near = (1 - grid.centres**2) / 2
    return (near[:, None] ** -2 + near**-2).ravel() ** -0.5


def _wall_laws(grid: DuctGrid) -> Floats:
    return np.outer(np.log(_wall_distance(grid)), [0, 2, -2])


def _guess(grid: DuctGrid, nu: float) -> Floats:
    """A power-law profile with turbulence in proportion to Blasius's friction."""
    y, friction = _wall_distance(grid), 0.03 * nu**0.25
    u = y**0.2 / np.sum(grid.volume.ravel() * y**0.2)
    k = 3 * friction / (1 + (10 * nu / (y * friction**0.5)) ** 2)
    return np.append(
        np.column_stack([u, np.log(k), np.log(k_omega.wall_omega(k, y, nu))]), 2 * friction
    )
