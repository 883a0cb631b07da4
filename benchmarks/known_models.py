"""Models whose mean or variance is known in closed form. Each is ``draw(level, rng, n)``.

The controller's margins were chosen on ``TUNING``. ``HELD_OUT`` was written afterwards.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.stats import norm


@dataclass(frozen=True)
class Problem:
    """A model with the exact value of its statistic, and the tolerance to run it to."""

    draw: Callable
    exact: float
    tolerance: float
    statistic: str = "mean"
    refinement: int = 2


def stepped(noise, solve):
    """A model whose solves on all step sizes h = 2^-level take the same noise."""

    def draw(level, rng, n):
        z = noise(rng, n)
        return 1.0 * solve(z, 2.0**-level), 1.0 * solve(z, 2.0 ** (1 - level)) if level else None

    return draw


def paths(payoff, refinement=2):
    """A model of Brownian increments on [0, 1], of shape (n, refinement^level)."""

    def draw(level, rng, n):
        dw = rng.normal(size=(n, refinement**level)) / refinement ** (level / 2)
        coarse = 1.0 * payoff(dw.reshape(n, -1, refinement).sum(axis=2)) if level else None
        return 1.0 * payoff(dw), coarse

    return draw


def normal(rng, n):
    return rng.normal(size=n)


def two_normals(rng, n):
    return rng.normal(size=(2, n))


def rate(rng, n):
    return rng.uniform(0, 2, n)


def euler(a, h):
    """u(1) for u' = -a u and u(0) = 1, in 4 / h steps."""
    return (1 - a * h / 4) ** (4 / h)


def heun(a, h):
    return (1 - a * h + (a * h) ** 2 / 2) ** (1 / h)


def stock(dw):
    """The end of a geometric Brownian motion from 100, with r = 0.05 and sigma = 0.2, by Euler."""
    return 100 * np.prod(1 + 0.05 / dw.shape[1] + 0.2 * dw, axis=1)


def call(strike):
    """The draw of a European call, and its price by Black and Scholes."""
    d = (np.log(100 / strike) + 0.03) / 0.2
    price = 100 * norm.cdf(d + 0.2) - strike * np.exp(-0.05) * norm.cdf(d)
    return paths(lambda dw: np.exp(-0.05) * np.maximum(stock(dw) - strike, 0), 4), price


def growth(z, h):
    return (1 + (0.5 + z / 4) * h / 4) ** (4 / h)


DECAY = (1 - np.exp(-2)) / 2
TUNING = {
    "decay, Euler": Problem(stepped(rate, euler), DECAY, 0.005),
    "decay, Heun": Problem(stepped(rate, heun), DECAY, 0.002),
    "European call": Problem(*call(100), 0.1, refinement=4),
    "growth": Problem(stepped(normal, growth), np.exp(17 / 32), 0.005),
    "order 1/2": Problem(
        stepped(two_normals, lambda z, h: z[0] + 0.2 * h**0.5 + h * z[1]), 0, 0.04
    ),
    "no bias": Problem(stepped(two_normals, lambda z, h: z[0] + h * z[1]), 0, 0.02),
    "variance of decay": Problem(
        stepped(rate, euler), (1 - np.exp(-4)) / 4 - DECAY**2, 0.001, "variance"
    ),
    "variance of growth": Problem(
        stepped(normal, growth), np.exp(17 / 16) * np.expm1(1 / 16), 0.005, "variance"
    ),
    "lognormal, sigma 1": Problem(
        stepped(normal, lambda z, h: np.exp(z * (1 - h / 4))), np.exp(0.5), 0.03
    ),
    "event of 5%": Problem(stepped(normal, lambda z, h: z - 0.3 * h > norm.isf(0.05)), 0.05, 0.005),
    "event of 0.1%": Problem(
        stepped(normal, lambda z, h: z - 0.3 * h > norm.isf(0.001)), 0.001, 1e-4
    ),
    "digital option": Problem(
        paths(lambda dw: stock(dw) > 100, 4), norm.cdf(0.15), 0.01, refinement=4
    ),
    "call far out of the money": Problem(*call(160), 0.02, refinement=4),
    "excess over a limit": Problem(
        stepped(rate, lambda a, h: np.maximum(euler(a, h) - 0.25, 0)), (3 - np.log(4)) / 8, 0.005
    ),
    "whole number": Problem(
        stepped(lambda rng, n: rng.exponential(size=n), lambda x, h: np.floor(x * (1 - h / 4))),
        1 / np.expm1(1),
        0.02,
    ),
    "two orders": Problem(
        stepped(two_normals, lambda z, h: z[0] + h - 1.5 * h * h + 0.1 * h * z[1]), 0, 0.02
    ),
    "orders 1/2 and 1": Problem(
        stepped(two_normals, lambda z, h: z[0] + 0.5 * (h**0.5 - h) + 0.1 * h * z[1]), 0, 0.04
    ),
    "fails when large": Problem(
        stepped(rate, lambda a, h: np.where(euler(a, h) > 0.85, np.nan, euler(a, h))), DECAY, 0.002
    ),
}


def mean_reverting(dw):
    """x(1) for dx = -x dt / 2 + dW from x = 1, by Euler."""
    steps = dw.shape[1]
    decay = (1 - 0.5 / steps) ** np.arange(steps + 1)[::-1]
    return decay[0] + dw @ decay[1:]


def trapezoid(z, h):
    """The integral of cos(z x) over [0, 1]."""
    x = np.linspace(0, 1, round(1 / h) + 1)
    return np.trapezoid(np.cos(np.outer(z, x)), x)


HELD_OUT = {
    "Ornstein-Uhlenbeck, square": Problem(paths(lambda dw: mean_reverting(dw) ** 2), 1.0, 0.03),
    "Ornstein-Uhlenbeck, variance": Problem(paths(mean_reverting), -np.expm1(-1), 0.02, "variance"),
    "trapezoidal rule": Problem(
        stepped(normal, trapezoid), np.sqrt(2 * np.pi) * (norm.cdf(1) - 0.5), 0.003
    ),
    "maximum of a Brownian path": Problem(
        paths(lambda dw: dw.cumsum(axis=1).max(axis=1, initial=0), 4),
        np.sqrt(2 / np.pi),
        0.04,
        refinement=4,
    ),
    "alternating corrections": Problem(
        stepped(two_normals, lambda z, h: z[0] + h * np.cos(np.pi * np.log2(h)) + 0.2 * h * z[1]),
        0,
        0.02,
    ),
    "orders 1 and 3": Problem(
        stepped(two_normals, lambda z, h: z[0] + 0.5 * h - 2 * h**3 + 0.1 * h * z[1]), 0, 0.02
    ),
    "barrier crossed": Problem(
        paths(lambda dw: dw.cumsum(axis=1).max(axis=1) > 2, 4), 2 * norm.sf(2), 0.01, refinement=4
    ),
    "event that coarse levels miss": Problem(
        stepped(rate, lambda a, h: a * (1 - h / 2) > 1.4), 0.3, 0.02
    ),
    "variance of a yes or no": Problem(
        stepped(normal, lambda z, h: z + h / 2 > 1), norm.sf(1) * norm.cdf(1), 0.01, "variance"
    ),
    "one in 500 fails": Problem(
        stepped(
            two_normals, lambda z, h: np.where(z[0] > norm.isf(0.002), np.nan, z[0] + h * z[1])
        ),
        0,
        0.03,
    ),
}
