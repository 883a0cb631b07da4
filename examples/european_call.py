"""The price of a European call, from Euler paths of geometric Brownian motion with 4^l steps."""

import numpy as np

import mlmcx

SPOT, STRIKE, RATE, VOLATILITY, MATURITY = 100.0, 100.0, 0.05, 0.2, 1.0
BLACK_SCHOLES = 10.450584


def payoff(increments):
    """The discounted payoff of each path, from its Brownian increments in a row."""
    step = MATURITY / increments.shape[1]
    final = SPOT * np.prod(1 + RATE * step + VOLATILITY * increments, axis=1)
    return np.exp(-RATE * MATURITY) * np.maximum(final - STRIKE, 0)


def call(level, rng, n):
    """n pairs. Each coarse step takes the sum of four fine increments."""
    steps = 4**level
    increments = rng.normal(0, np.sqrt(MATURITY / steps), (n, steps))
    coarse = payoff(increments.reshape(n, -1, 4).sum(axis=2)) if level else None
    return payoff(increments), coarse


study = mlmcx.Study(call, vectorized=True, refinement=4, cost=lambda level: 4**level)

if __name__ == "__main__":
    archive = study.run("european-call.zarr", tolerance=0.01)
    print(archive.level_statistics("q").to_pandas()[["samples", "mean", "variance"]])
    price, error = float(archive.mean("q")), float(archive.error("q").total)
    print(f"price {price:.4f} +- {error:.4f}, Black-Scholes {BLACK_SCHOLES:.4f}")
