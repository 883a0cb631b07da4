"""The two random closures, on one mesh."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from mlmcx._closures.gamma import ExactGamma, HermiteGamma
from mlmcx._closures.tensors import cholesky, deviator, trace
from mlmcx._types import Floats

# The row and the column of the random factor that each Gaussian field sets.
_ENTRIES = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]


@dataclass(frozen=True)
class Realization:
    """One random input: what the solver gets, and the whole random stress."""

    nu_t: Floats
    tau: Floats | None = None
    stress: Floats | None = None


@dataclass(frozen=True)
class ClosureDerivative:
    """By the Gaussian fields in each cell: ``nu_t[field, cell]`` and ``tau[field, ij, cell]``.

    None stands for zero. Changes and weights have a first axis of rows.
    """

    nu_t: Floats | None = None
    tau: Floats | None = None

    def tangent(self, z: Floats) -> tuple[Floats | None, Floats | None]:
        """The changes of ``nu_t`` and ``tau``, for changes of the fields."""
        return (
            None if self.nu_t is None else np.einsum("rfc,fc->rc", z, self.nu_t),
            None if self.tau is None else np.einsum("rfc,fic->irc", z, self.tau).transpose(1, 2, 0),
        )

    def adjoint(self, nu_t: Floats, tau: Floats) -> Floats:
        """The gradients by the fields, from those by ``nu_t`` and ``tau``."""
        parts = [] if self.nu_t is None else [nu_t[:, None] * self.nu_t]
        parts += [] if self.tau is None else [np.einsum("rci,fic->rfc", tau, self.tau)]
        return sum(parts[1:], parts[0])


class Closure(ABC):
    """A map from unit Gaussian fields of shape (field, cell), cell by cell."""

    @abstractmethod
    def __call__(self, z: Floats) -> Realization:
        """The realization for these fields."""

    @abstractmethod
    def derivative(self, z: Floats) -> ClosureDerivative:
        """Its derivative there."""

    @abstractmethod
    def centre(self) -> Realization:
        """The realization whose eddy viscosity or stress is the baseline's."""

    @abstractmethod
    def sensitivity(self, nu_t: Floats, tau: Floats) -> Floats:
        """At the centre, gradients by what is random, from rows of those by ``nu_t`` and ``tau``.

        That is ``ln nu_t``, or along a last axis the six of ``R / 2k``, with the baseline's k.
        """


class RandomEddyViscosity(Closure):
    """``nu_t = nu_t_bl exp(Z)``, where Z has the given variance in each cell."""

    def __init__(self, nu_t: Floats, variance: Floats) -> None:
        self._nu_t, self._deviation = nu_t, np.sqrt(variance)

    def __call__(self, z: Floats) -> Realization:
        return Realization(self._nu_t * np.exp(self._deviation * z[0]))

    def derivative(self, z: Floats) -> ClosureDerivative:
        return ClosureDerivative(nu_t=(self._deviation * self(z).nu_t)[None])

    def centre(self) -> Realization:
        return Realization(self._nu_t)

    def sensitivity(self, nu_t: Floats, tau: Floats) -> Floats:
        return nu_t * self._nu_t


class RandomStress(Closure):
    """``R = (U B)^T (U B)``, where ``B^T B`` is the realizable baseline stress.

    The random upper triangle U has ``E[U^T U] = I`` and ``E|U^T U - I|^2 = 3 delta^2``, so R has
    the baseline as its mean and is realizable by construction. With blending xi, the solver gets

        explicit:  nu_t = (1 - xi) nu_t_bl,   tau = xi dev R
        implicit:  nu_t = nu_t_bl,            tau = xi dev (R - R_bl)

    ``shear``, of shape (3, cell), scales U_xy, U_xz and U_yz, which vanish on planes of symmetry.
    The diagonal makes up for what that takes from the mean.
    """

    def __init__(
        self,
        nu_t: Floats,
        stress: Floats,
        dispersion: Floats,
        *,
        gamma: ExactGamma | HermiteGamma,
        blending: float,
        implicit: bool,
        shear: Floats | None = None,
    ) -> None:
        self._factor, self._spread, self._gamma = cholesky(stress), dispersion / 2, gamma
        self._lost: Floats | float = 0.0
        if shear is not None:
            xy, xz, yz = self._spread**2 * (1 - shear**2)
            self._spread, self._lost = self._spread * shear, np.array([0 * xy, xy, xz + yz])
        self._nu_t = nu_t if implicit else (1 - blending) * nu_t
        self._to_tau = blending * deviator(np.eye(6))
        self._stress = stress
        self._offset = stress @ self._to_tau if implicit else None

    def __call__(self, z: Floats) -> Realization:
        u11, u22, u33 = np.sqrt(self._gamma(z[:3]) + self._lost)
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

    def derivative(self, z: Floats) -> ClosureDerivative:
        diagonal = np.sqrt(self._gamma(z[:3]) + self._lost)
        slopes = np.zeros(z.shape)
        np.divide(self._gamma.slope(z[:3]), 2 * diagonal, out=slopes[:3], where=diagonal > 0)
        slopes[3:] = self._spread
        (i, j), (a, b) = _ENTRIES, np.triu_indices(3)
        random, base = np.zeros((2, 3, 3, z.shape[1]))
        random[i, j], base[a, b] = np.vstack([diagonal, self._spread * z[3:]]), self._factor
        # A change of U_ij adds row j of B to row i of U B.
        rows, added = np.einsum("ijc,jkc->ikc", random, base)[i], base[j] * slopes[:, None]
        stress = rows[:, a] * added[:, b] + added[:, a] * rows[:, b]
        return ClosureDerivative(tau=self._to_tau.T @ stress)

    def centre(self) -> Realization:
        tau = self._stress @ self._to_tau
        return Realization(self._nu_t, tau if self._offset is None else 0 * tau, self._stress)

    def sensitivity(self, nu_t: Floats, tau: Floats) -> Floats:
        return tau @ self._to_tau.T * trace(self._stress)[:, None]
