"""The two random closures, on one mesh."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mlmcx._closures.tensors import cholesky, deviator
from mlmcx._types import Floats


@dataclass(frozen=True)
class Realization:
    """One random input: what the solver gets, and the whole random stress."""

    nu_t: Floats
    tau: Floats | None = None
    stress: Floats | None = None


Closure = Callable[[Floats], Realization]
"""From unit Gaussian fields of shape (field, cell) to a realization."""


class RandomEddyViscosity:
    """``nu_t = nu_t_bl exp(Z)``, where Z has the given variance in each cell."""

    def __init__(self, nu_t: Floats, variance: Floats) -> None:
        self._nu_t, self._deviation = nu_t, np.sqrt(variance)

    def __call__(self, z: Floats) -> Realization:
        return Realization(self._nu_t * np.exp(self._deviation * z[0]))


class RandomStress:
    """``R = (U B)^T (U B)``, where ``B^T B`` is the realizable baseline stress.

    The random upper triangle U has ``E[U^T U] = I`` and ``E|U^T U - I|^2 = 3 delta^2``, so R has
    the baseline as its mean and is realizable by construction. With blending xi, the solver gets

        explicit:  nu_t = (1 - xi) nu_t_bl,   tau = xi dev R
        implicit:  nu_t = nu_t_bl,            tau = xi dev (R - R_bl)
    """

    def __init__(
        self,
        nu_t: Floats,
        stress: Floats,
        dispersion: Floats,
        *,
        gamma: Callable[[Floats], Floats],
        blending: float,
        implicit: bool,
    ) -> None:
        self._factor, self._spread, self._gamma = cholesky(stress), dispersion / 2, gamma
        self._nu_t = nu_t if implicit else (1 - blending) * nu_t
        self._to_tau = blending * deviator(np.eye(6))
        self._offset = stress @ self._to_tau if implicit else None

    def __call__(self, z: Floats) -> Realization:
        u11, u22, u33 = np.sqrt(self._gamma(z[:3]))
        u12, u13, u23 = self._spread * z[3:]
        base = self._factor
        first, second = u11 * base[:3], u22 * base[3:5]  # the rows of U B, from the diagonal on
        first[1:] += u12 * base[3:5]
        first[2] += u13 * base[5]
        second[1] += u23 * base[5]
        stress = np.empty_like(base)
        stress[:3] = first[0] * first
        stress[3:5] = first[1] * first[1:] + second[0] * second
        stress[5] = first[2] ** 2 + second[1] ** 2 + (u33 * base[5]) ** 2
        tau = stress.T @ self._to_tau
        if self._offset is not None:
            tau -= self._offset
        return Realization(self._nu_t, tau, stress.T)
