"""Over many seeds, the error is what was asked for and what is reported."""

import runpy
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from mlmcx import Mesh
from mlmcx._adaptive.goal import Scope, Target
from mlmcx._estimators.blocks import Grid
from mlmcx._meshes.transfer import prolongation

SEEDS = range(200)
EXAMPLE = Path(__file__).parents[2] / "examples" / "european_call.py"


@cache
def mesh(level):
    return Mesh.grid(np.linspace(0, 1, 4 * 2**level + 1))


@cache
def grid(level):
    return Grid(mesh(level).volume, prolongation(mesh(level - 1), mesh(level)) if level else None)


def growth(level, rng, n):
    """u' = a u, u(0) = 1 by Euler's method, for a ~ N(1/2, 1/16). Exactly, u is lognormal."""
    a = rng.normal(0.5, 0.25, (n, 1))

    def solve(k):
        cells = len(mesh(k))
        return (1 + a / cells) ** (mesh(k).centres[:, 0] * cells)

    return solve(level), solve(level - 1) if level else None


def exact_growth(level, statistic):
    x = mesh(level).centres[:, 0]
    mean = np.exp(x / 2 + x**2 / 32)
    return mean if statistic == "mean" else mean**2 * np.expm1(x**2 / 16)


def estimate(drawn, finest, statistic):
    """The telescoping sum, with every sample prolonged to the finest mesh."""

    def of(parts, level):
        values = np.concatenate(parts).T
        for finer in range(level + 1, finest + 1):
            values = grid(finer).step @ values
        return values.mean(axis=1) if statistic == "mean" else values.var(axis=1, ddof=1)

    total = 0
    for level in range(finest + 1):
        _, fine, coarse = zip(*(each for each in drawn if each[0] == level), strict=True)
        total += of(fine, level) - (of(coarse, level - 1) if level else 0)
    return total


def check(errors, reported, tolerance, coverage=0.95):
    """``errors`` has the cells of each seed; the count inside is binomial at worst."""
    rms = np.sqrt(np.mean([np.mean(error**2) for error in errors]))
    inside = np.mean(
        [np.mean(np.abs(e) <= 1.96 * r) for e, r in zip(errors, reported, strict=True)]
    )
    print(f"error / tolerance {rms / tolerance:.2f}, coverage {inside:.1%}")
    assert 0.5 * tolerance < rms <= tolerance
    assert inside == pytest.approx(
        coverage, abs=3 * np.sqrt(coverage * (1 - coverage) / len(errors))
    )


def test_a_scalar_is_within_the_tolerance(simulate):
    example, tolerance = runpy.run_path(str(EXAMPLE)), 0.1
    errors, reported = [], []
    for seed in SEEDS:
        targets = [Target("q", absolute=tolerance)]
        result = simulate(example["call"], targets, Scope(10), seed=seed, refinement=4)
        assert result.verdict.reached
        errors.append(result.estimate - example["BLACK_SCHOLES"])
        reported.append(result.measured.error()["total"])
    assert max(reported) <= tolerance
    check(errors, reported, tolerance)


@pytest.mark.parametrize(("statistic", "tolerance"), [("mean", 0.005), ("variance", 0.003)])
def test_a_field_is_within_the_tolerance(simulate, statistic, tolerance):
    errors, reported = [], []
    for seed in SEEDS:
        targets = [Target("u", statistic, tolerance)]
        drawn = []

        def draw(level, rng, n, drawn=drawn):
            drawn.append((level, *growth(level, rng, n)))
            return drawn[-1][1:]

        result = simulate(draw, targets, Scope(10), seed=seed, grid=grid)
        assert result.verdict.reached
        finest = len(result.counts) - 1
        error = estimate(drawn, finest, statistic) - exact_growth(finest, statistic)
        errors.append(np.sqrt(np.mean(error**2)))
        reported.append(result.measured.error()["total"])
    check(errors, reported, tolerance)


def test_the_call_costs_at_most_a_third_more_than_the_published_driver(simulate):
    """The driver of the R package mlmc (Aslett, after Giles) spent 8.4e6 steps at 0.01."""
    example = runpy.run_path(str(EXAMPLE))
    for seed in range(3):
        targets = [Target("q", absolute=0.01)]
        result = simulate(example["call"], targets, Scope(10), seed=seed, refinement=4)
        steps = sum(n * 4**level for level, n in enumerate(result.counts))
        print(f"steps / published {steps / 8.4e6:.2f}")
        assert steps < 4 / 3 * 8.4e6
        assert result.estimate == pytest.approx(10.450584, abs=0.03)
