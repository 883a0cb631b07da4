"""How often intervals from Sobol replicates hold the truth, and what a tolerance costs with them.

    python benchmarks/sobol_coverage.py [--seeds 100] [--flows]

Each model has a level-independent distribution, so its mean, variance and quantiles are known.
--flows takes catalog studies with the control variate instead, against a long run without it.
"""

import argparse
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import dask
import numpy as np
from scipy.stats import chi2, lognorm, norm

import mlmcx
from mlmcx._resources import catalog

COUNTS, P = [1024, 128], 0.9
FLOWS = {"hill-rev-1": ("u", "reattachment"), "hill-rrst-1": ("u", "reattachment")}
FLOW_COUNTS, LONG_RUN = [128, 32], [16384, 4096]


@dataclass(frozen=True)
class Problem:
    """``value(z)`` of ``dimension`` standard normals, with its mean, variance and quantile P."""

    value: object
    dimension: int
    exact: tuple
    tolerance: float


def with_jump(z):
    """Half of a normal, moved up by 1. The jump's plane cuts across all four inputs."""
    x = z.sum(axis=1) / 2
    return x + (x > 0)


PROBLEMS = {
    "smooth": Problem(
        lambda z: np.exp(z @ [0.4, 0.2, 0.2, 0.1]),
        4,
        (*lognorm.stats(0.5), lognorm.ppf(P, 0.5)),
        0.005,
    ),
    "with a jump": Problem(with_jump, 4, (0.5, 1.25 + 2 * norm.pdf(0), 1 + norm.ppf(P)), 0.015),
    # Radial, in so many dimensions and so rough that no input or pair of them explains anything.
    "no dominant direction": Problem(
        lambda z: norm.ppf((40 * chi2.cdf((z**2).sum(axis=1), 100)) % 1),
        100,
        (0, 1, norm.ppf(P)),
        0.02,
    ),
}


def model(problem, level, z):
    """Coarse levels have a little more noise, which the finest of two has not."""
    value = problem.value(z)
    rough = value + 0.2 * np.sin(3 * value)
    return (value, rough) if level else (rough, None)


def study(problem, seed, noise):
    return mlmcx.Study(
        partial(model, problem),
        dimension=problem.dimension,
        noise=noise,
        seed=seed,
        vectorized=True,
        block=128,
        cost=[1, 4],
    )


def covered(problem, seed, folder):
    """Whether the intervals of the mean, the variance and the quantile hold the truth."""
    archive = study(problem, seed, "sobol").run(folder / "counts", samples=COUNTS, workers=0)
    calls = [("mean",), ("variance",), ("quantile", P)]
    lazy = [
        (getattr(archive, name)("q", *x), archive.standard_error("q", name, *x))
        for name, *x in calls
    ]
    found = dask.compute(*lazy, scheduler="synchronous")
    return [
        abs(x - exact) <= 1.96 * error
        for (x, error), exact in zip(found, problem.exact, strict=True)
    ]


def to_tolerance(problem, seed, noise, folder):
    """The work, the true error over the tolerance, and whether the interval holds the truth."""
    # So high an order leaves no bias, and the finer level has none.
    archive = study(problem, seed, noise).run(
        folder / noise, tolerance=problem.tolerance, alpha=10, workers=0
    )
    error, reported = float(archive.mean("q")) - problem.exact[0], float(archive.error("q").total)
    work = sum(level.sizes["sample"] * 4**k for k, level in enumerate(archive.levels))
    return work, error / problem.tolerance, abs(error) <= 1.96 * reported


def flow_rows(name, seeds, folder):
    """For each quantity, the share of intervals that hold, and the error over the plain one."""
    calls = [(s, quantity) for quantity in FLOWS[name] for s in ("mean", "variance", "std")]
    long = mlmcx.Study.load(name, noise="sobol", seed=len(seeds))
    long = long.run(folder / "long", samples=LONG_RUN, workers=0)
    truth = dask.compute(*(getattr(long, s)(quantity).data for s, quantity in calls))
    file, found = folder / "study.toml", []
    file.write_text(f'noise = "sobol"\ncontrol_variate = true\n{catalog()[name].read_text()}')
    for seed in seeds:
        archive = mlmcx.Study.load(file, seed=seed).run(
            folder / str(seed), samples=FLOW_COUNTS, workers=0
        )
        views = archive, archive.select(control_variate=False)
        lazy = [
            [*(getattr(view, s)(q).data for view in views), archive.standard_error(q, s).data]
            for s, q in calls
        ]
        found.append(
            [
                [
                    np.mean(abs(x - true) <= 1.96 * error),
                    *(np.mean((y - true) ** 2) for y in (x, plain)),
                ]
                for (x, plain, error), true in zip(
                    dask.compute(*lazy, scheduler="sync"), truth, strict=True
                )
            ]
        )
    cells = [
        f"{held:.0%} ({(ours / plain) ** 0.5:.2f})" for held, ours, plain in np.mean(found, axis=0)
    ]
    for k, quantity in enumerate(FLOWS[name]):
        yield f"| {name} | `{quantity}` | {' | '.join(cells[3 * k : 3 * k + 3])} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--flows", action="store_true")
    options = parser.parse_args()
    seeds = range(options.seeds)
    if options.flows:
        print("| study | quantity | mean | variance | std |\n|---|---|--:|--:|--:|")
        for name in FLOWS:
            with tempfile.TemporaryDirectory() as folder:
                print(*flow_rows(name, seeds, Path(folder)), sep="\n", flush=True)
        return
    print(
        "| model | mean | variance | quantile | to a goal | error / tolerance | work / random's |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, problem in PROBLEMS.items():
        fixed, ours, plain = [], [], []
        for seed in seeds:
            with tempfile.TemporaryDirectory() as folder:
                fixed.append(covered(problem, seed, Path(folder)))
                ours.append(to_tolerance(problem, seed, "sobol", Path(folder)))
                if seed < 10:  # Its work hardly varies.
                    plain.append(to_tolerance(problem, seed, "random", Path(folder))[0])
        work, errors, inside = np.transpose(ours)
        shares = " | ".join(f"{share:.0%}" for share in (*np.mean(fixed, axis=0), inside.mean()))
        rms, ratio = np.sqrt(np.mean(errors**2)), work.mean() / np.mean(plain)
        print(f"| {name} | {shares} | {rms:.2f} | {ratio:.2f} |", flush=True)


if __name__ == "__main__":
    main()
