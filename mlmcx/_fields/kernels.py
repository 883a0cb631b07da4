"""Stationary correlation kernels of the scaled distance r = |d / l|.

squared-exponential   exp(-r^2)
exponential           exp(-r)
matern                2^(1 - s) / Gamma(s) * a^s K_s(a),  a = sqrt(2 s) r,  smoothness s
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from math import ceil, lgamma, log, pi
from typing import Literal

import numpy as np
from scipy.optimize import brentq
from scipy.special import kv

from mlmcx._types import Floats

KernelName = Literal["squared-exponential", "exponential", "matern"]

# A non-periodic axis is padded until the correlation round the back is below this.
WRAP_AROUND = 1e-5


@dataclass(frozen=True)
class Axis:
    """The extent of a field along one coordinate, and its correlation length."""

    start: float
    extent: float
    length: float
    periodic: bool


@dataclass(frozen=True)
class Kernel:
    """A Matern kernel; ``smoothness`` None stands for the squared exponential."""

    smoothness: float | None

    @classmethod
    def named(cls, name: KernelName, smoothness: float) -> "Kernel":
        return cls({"squared-exponential": None, "exponential": 0.5, "matern": smoothness}[name])

    def __call__(self, r: Floats) -> Floats:
        s = self.smoothness
        if s is None:
            return np.exp(-(r**2))
        if s == 0.5:
            return np.exp(-r)
        a = np.maximum(np.sqrt(2 * s) * r, 1e-20)
        return np.exp((1 - s) * log(2) - lgamma(s)) * a**s * kv(s, a)

    def spectrum(self, k2: Floats, d: int) -> Floats:
        """The Fourier transform in d dimensions, at squared scaled wave number ``k2``."""
        s = self.smoothness
        if s is None:
            return pi ** (d / 2) * np.exp(-k2 / 4)
        scale = (2 * pi / s) ** (d / 2) * np.exp(lgamma(s + d / 2) - lgamma(s))
        return scale * (1 + k2 / (2 * s)) ** -(s + d / 2)

    def reach(self, correlation: float) -> float:
        """The scaled distance at which the kernel has fallen to ``correlation``."""
        return float(brentq(lambda r: self(np.asarray(r)) - correlation, 0, 200))

    def period(self, axis: Axis) -> float:
        """The shortest period in which the axis can be embedded."""
        return axis.extent + (0 if axis.periodic else axis.length * self.reach(WRAP_AROUND))

    def periodized(self, lags: Sequence[Floats], periods: Sequence[float]) -> Floats:
        """The sum over periodic images, on the grid of scaled ``lags`` in [0, period).

        Unlike a kernel cut off at half the period, this sum is positive definite.
        """
        reach = self.reach(1e-9)
        images = [range(-ceil(reach / period), ceil(reach / period)) for period in periods]
        total = np.zeros([lag.size for lag in lags])
        for image in product(*images):
            squares = [(x + i * p) ** 2 for x, i, p in zip(lags, image, periods, strict=True)]
            if sum(square.min() for square in squares) < reach**2:
                total += self(np.sqrt(sum(np.ix_(*squares))))
        return total
