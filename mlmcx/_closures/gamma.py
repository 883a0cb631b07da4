"""Maps from Gaussian fields to the squared diagonal of the random factor.

    U_ii^2 = delta^2 / 2 * y_i,    y_i ~ Gamma(2 / delta^2 + (1 - i) / 2),    i = 1, 2, 3

Both take and return arrays of shape (3, cell), for a dispersion ``delta`` in each cell.
"""

import numpy as np
from numpy.polynomial import hermite_e, polynomial
from scipy.interpolate import CubicSpline
from scipy.special import factorial, gammainccinv, gammaincinv, gammaln, ndtr

from mlmcx._types import Floats

_HALF_ROW = np.arange(3)[:, None] / 2
# Below this dispersion the inverse gamma function loses accuracy, and the Gaussian limit holds.
_GAUSSIAN = 1e-3
_TABLE = 65


class ExactGamma:
    """The inverse of the gamma distribution function, after the Gaussian one."""

    def __init__(self, dispersion: Floats) -> None:
        self._dispersion = dispersion

    def __call__(self, z: Floats) -> Floats:
        delta = self._dispersion
        scale = np.maximum(delta, _GAUSSIAN) ** 2 / 2
        shape, tail = np.broadcast_arrays(1 / scale - _HALF_ROW, ndtr(-np.abs(z)))
        y, upper = np.empty(shape.shape), np.broadcast_to(z > 0, shape.shape)
        y[upper] = gammainccinv(shape[upper], tail[upper])
        y[~upper] = gammaincinv(shape[~upper], tail[~upper])
        limit = 1 + delta * z / np.sqrt(2) - delta**2 / 2 * _HALF_ROW
        return np.where(delta < _GAUSSIAN, limit, scale * y)

    def slope(self, z: Floats) -> Floats:
        """The derivative: the ratio of the two densities."""
        delta = self._dispersion
        scale = np.maximum(delta, _GAUSSIAN) ** 2 / 2
        shape, y = 1 / scale - _HALF_ROW, self(z) / scale
        ratio = np.exp(y - (shape - 1) * np.log(y) + gammaln(shape) - z**2 / 2) / np.sqrt(2 * np.pi)
        return np.where(delta < _GAUSSIAN, delta / np.sqrt(2), scale * ratio)


class HermiteGamma:
    """The exact map's expansion in Hermite polynomials 0 to ``order``.

    A truncated expansion can go negative far in the tails. It is cut off at zero there, which
    keeps the stress realizable.
    """

    def __init__(self, dispersion: Floats, order: int) -> None:
        nodes = np.unique(dispersion)
        if nodes.size <= _TABLE:
            self._powers = _powers(nodes, order).take(np.searchsorted(nodes, dispersion), axis=-1)
        else:
            nodes = np.linspace(nodes[0], nodes[-1], _TABLE)
            self._powers = CubicSpline(nodes, _powers(nodes, order), axis=-1)(dispersion)

    def __call__(self, z: Floats) -> Floats:
        total = self._powers[-1] * z
        for coefficient in self._powers[-2:0:-1]:
            total += coefficient
            total *= z
        total += self._powers[0]
        return np.maximum(total, 0, out=total)

    def slope(self, z: Floats) -> Floats:
        """The derivative, which is zero where the expansion is cut off."""
        slope = polynomial.polyval(z, polynomial.polyder(self._powers), tensor=False)
        return np.where(self(z) > 0, slope, 0.0)


def _powers(dispersion: Floats, order: int) -> Floats:
    """The expansion as coefficients of rising powers of z: shape (order + 1, 3, dispersion)."""
    z, weights = hermite_e.hermegauss(48)
    values = ExactGamma(dispersion)(z[:, None, None])
    projection = hermite_e.hermevander(z, order).T * (weights / weights.sum())
    projection /= factorial(np.arange(order + 1))[:, None]
    to_powers = np.zeros((order + 1, order + 1))
    for n in range(order + 1):
        to_powers[: n + 1, n] = hermite_e.herme2poly([0] * n + [1])
    return np.tensordot(to_powers @ projection, values, axes=1)
