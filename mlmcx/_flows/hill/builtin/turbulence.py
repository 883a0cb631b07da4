"""The two turbulence models of the baselines, in the logarithms of their unknowns.

Logarithms keep the unknowns positive. Each equation is divided by its unknown, and so reads
``d log(unknown) / dt + residual = 0``.
"""

from abc import ABC, abstractmethod

import numpy as np

from mlmcx._flows import k_omega
from mlmcx._flows.hill.builtin.dual import Field
from mlmcx._flows.hill.builtin.transport import Transport
from mlmcx._types import Floats

_C_MU = 0.09
# A source too weak to matter, so that the logarithms have a steady state where turbulence dies.
_AMBIENT = 1e-10


class Turbulence(ABC):
    """A model for k and a second unknown that sets its scale."""

    wall_powers: tuple[float, float]
    """The powers of the wall distance that the unknowns follow near a wall."""

    def __init__(self, transport: Transport, nu: float) -> None:
        self.transport, self.nu = transport, nu

    @abstractmethod
    def guess(self, k: Floats, nu_t: Floats) -> Floats:
        """The second unknown that goes with these, roughly."""

    @abstractmethod
    def viscosity(self, log_k: Field, log_scale: Field) -> Field:
        """nu_t."""

    @abstractmethod
    def residuals(
        self, log_k: Field, log_scale: Field, fluxes: tuple[Field, Field], flow: tuple[Field, ...]
    ) -> tuple[Field, Field]:
        """Given the flow through the faces and the ``kinematics`` at the centres."""


class LaunderSharma(Turbulence):
    """Launder and Sharma's k-epsilon model, with the constants of OpenFOAM's ``LaunderSharmaKE``.

        u . grad k = div[(nu + nu_t) grad k] + P - eps - D
        u . grad eps = div[(nu + nu_t / 1.3) grad eps] + (1.44 P - 1.92 f_2 eps) eps / k + E

    with ``D = 2 nu |grad sqrt(k)|^2``, ``E = 2 nu nu_t |grad grad u|^2``, and both unknowns zero
    at the walls. There D cancels the molecular diffusion of k, so the two are taken as one term,
    ``2 nu sqrt(k) laplacian sqrt(k)``.
    """

    wall_powers = 2.0, 1.0

    def guess(self, k: Floats, nu_t: Floats) -> Floats:
        return _C_MU * k**2 / nu_t

    def viscosity(self, log_k: Field, log_scale: Field) -> Field:
        """In a wall cell it stays below nu, as that cell stands for the viscous sublayer.

        The bound fades with the mesh. Without it a coarse mesh has a second steady state, with no
        sublayer and several times the wall shear.
        """
        reynolds = self._reynolds(log_k, log_scale)
        ratio = _C_MU * reynolds * np.exp(-3.4 / (1 + reynolds / 50) ** 2)
        return self.nu * ratio / (1 + (1 - self.transport.geometry.inner) * ratio)

    def residuals(
        self, log_k: Field, log_scale: Field, fluxes: tuple[Field, Field], flow: tuple[Field, ...]
    ) -> tuple[Field, Field]:
        t, nu, nu_t = self.transport, self.nu, self.viscosity(log_k, log_scale)
        k, eps = np.exp(log_k), np.exp(log_scale)
        production = nu_t * _strain_squared(flow)
        k_gain = (production - eps + _AMBIENT) / k + t.diffusion(log_k, nu_t, 0.0)
        k_gain = k_gain + 2 * t.diffusion(log_k / 2, np.full(t.geometry.shape, nu), nu)
        f_2 = 1 - 0.3 * np.exp(-(self._reynolds(log_k, log_scale) ** 2))
        eps_gain = (1.44 * production - 1.92 * f_2 * eps) / k
        eps_gain = eps_gain + (2 * nu * nu_t * self._curvature(flow) + _AMBIENT) / eps
        eps_gain = eps_gain + t.diffusion(log_scale, nu + nu_t / 1.3, nu)
        return t.convection(log_k, fluxes) - k_gain, t.convection(log_scale, fluxes) - eps_gain

    def _reynolds(self, log_k: Field, log_eps: Field) -> Field:
        return np.exp(2 * log_k - log_eps) / self.nu

    def _curvature(self, flow: tuple[Field, ...]) -> Field:
        """``|grad grad u|^2``, which has four distinct terms in a plane flow without divergence."""
        _, _, stretch, strain, omega, _ = flow
        gradient = self.transport.gradient
        u_xx, u_xy = gradient(stretch)
        u_yy, v_xx = gradient((strain - omega) / 2)[1], gradient((strain + omega) / 2)[0]
        return 3 * (u_xx**2 + u_xy**2) + u_yy**2 + v_xx**2


class KOmega(Turbulence):
    """The model of ``mlmcx._flows.k_omega``."""

    wall_powers = 3.0, -2.0

    def guess(self, k: Floats, nu_t: Floats) -> Floats:
        return k / nu_t + k_omega.wall_omega(k, self.transport.geometry.wall_distance, self.nu)

    def viscosity(self, log_k: Field, log_scale: Field) -> Field:
        return np.exp(log_k - log_scale)

    def residuals(
        self, log_k: Field, log_scale: Field, fluxes: tuple[Field, Field], flow: tuple[Field, ...]
    ) -> tuple[Field, Field]:
        t, nu, nu_t = self.transport, self.nu, self.viscosity(log_k, log_scale)
        k, omega, y = np.exp(log_k), np.exp(log_scale), t.geometry.wall_distance
        inner, at_wall = t.geometry.inner, 1 - t.geometry.inner
        k_gain, omega_gain = k_omega.sources(k, omega, inner * _strain_squared(flow))
        shear = nu * np.sqrt(flow[0] ** 2 + flow[1] ** 2 + 1e-12) / y
        k_gain = k_gain + at_wall * k_omega.wall_production(k, y, shear) + _AMBIENT
        k_gain = k_gain / k + t.diffusion(log_k, nu + k_omega.ALPHA_K * nu_t, nu)
        omega_gain = omega_gain / omega + t.diffusion(
            log_scale, nu + k_omega.ALPHA_OMEGA * nu_t, nu
        )
        # In a wall cell omega relaxes to its law, at the rate of diffusion across the cell.
        held = (log_scale - np.log(k_omega.wall_omega(k, y, nu))) * (at_wall * nu / y**2)
        omega_residual = inner * (t.convection(log_scale, fluxes) - omega_gain) + held
        return t.convection(log_k, fluxes) - k_gain, omega_residual


def _strain_squared(flow: tuple[Field, ...]) -> Field:
    """``2 S:S``."""
    return 4 * flow[2] ** 2 + flow[3] ** 2


MODELS: dict[str, type[Turbulence]] = {"launder-sharma": LaunderSharma, "k-omega": KOmega}
