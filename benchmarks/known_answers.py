"""Adaptive runs of models with known answers, judged by their true error over many seeds.

    python benchmarks/known_answers.py [--seeds 200] [--first 0] [WORD ...]

A run that warns is left out of the RMS error and of the misses beyond three errors.
"""

import argparse
from dataclasses import dataclass

import numpy as np
from known_models import HELD_OUT, TUNING
from simulation import simulate

from mlmcx._adaptive.goal import Scope, Target


@dataclass(frozen=True)
class Runs:
    """For each seed the true error, the reported one, the work, and whether the run warned."""

    error: np.ndarray
    reported: np.ndarray
    work: np.ndarray
    warned: np.ndarray

    def beyond(self, errors):
        """Which runs without a warning missed by more than that many reported errors."""
        return (abs(self.error) > errors * self.reported)[~self.warned]


def run(problem, seeds):
    rows = []
    for seed in seeds:
        target = Target("q", problem.statistic, problem.tolerance)
        result = simulate(
            problem.draw, [target], Scope(14), seed=seed, refinement=problem.refinement
        )
        work = sum(n * problem.refinement**level for level, n in enumerate(result.counts))
        error = result.estimate.item() - problem.exact
        rows.append((error, result.measured.error()["total"], work, result.warned))
    return Runs(*map(np.array, zip(*rows, strict=True)))


def row(name, problem, runs):
    quiet = runs.error[~runs.warned]
    inside = f"{np.mean(abs(runs.error) <= 1.96 * runs.reported):.1%}"
    rms = f"{np.sqrt(np.mean(quiet**2)) / problem.tolerance:.2f}" if quiet.size else "-"
    cells = (
        rms,
        inside,
        runs.beyond(3).sum(),
        f"{runs.warned.mean():.0%}",
        f"{runs.work.mean():.3g}",
    )
    return f"| {name} | {problem.tolerance:g} | {' | '.join(map(str, cells))} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the models whose names hold one of them")
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    print(
        "| model | tolerance | RMS error / tolerance | covered | beyond 3 errors | warned | work |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, problem in (TUNING | HELD_OUT).items():
        if any(word in name for word in options.words or [""]):
            seeds = range(options.first, options.first + options.seeds)
            print(row(name, problem, run(problem, seeds)), flush=True)


if __name__ == "__main__":
    main()
