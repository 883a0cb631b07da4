"""Wilcox's k-omega model, with the constants and wall treatment of OpenFOAM's ``kOmega``.

    u . grad k     = div[(nu + ALPHA_K nu_t) grad k] + nu_t S^2 - BETA_STAR k omega
    u . grad omega = div[(nu + ALPHA_OMEGA nu_t) grad omega] + GAMMA S^2 - BETA omega^2

with ``nu_t = k / omega`` and ``S^2 = 2 S:S``. In a cell at a wall, omega and the production of k
are set as ``omegaWallFunction`` sets them; a corner cell takes the mean over its walls.
"""

import numpy as np

from mlmcx._types import Floats

BETA_STAR = 0.09
BETA = 0.072
GAMMA = 0.52
ALPHA_K = 0.5
ALPHA_OMEGA = 0.5
_BETA_WALL = 0.075
_KAPPA = 0.41


def sources(k: Floats, omega: Floats, strain2: Floats) -> tuple[Floats, Floats]:
    """Production less destruction, of k and of omega."""
    return k / omega * strain2 - BETA_STAR * k * omega, GAMMA * strain2 - BETA * omega**2


def wall_omega(k: Floats, y: Floats | float, nu: float) -> Floats:
    """Omega at a distance y from a wall: the viscous and the logarithmic law in quadrature."""
    return np.sqrt((6 * nu / (_BETA_WALL * y**2)) ** 2 + k / (BETA_STAR**0.5 * (_KAPPA * y) ** 2))


def wall_production(k: Floats, y: Floats | float, shear: Floats) -> Floats:
    """Production of k at a distance y from a wall that bears the stress ``shear``."""
    return np.abs(shear) * BETA_STAR**0.25 * np.sqrt(k) / (_KAPPA * y)
