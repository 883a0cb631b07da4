"""A quick part of benchmarks/known_answers.py: a few seeds of its cheaper models, pooled."""

import numpy as np
from scipy.stats import binom, chi2

MODELS = [
    "two orders",
    "orders 1 and 3",
    "event of 5%",
    "event that coarse levels miss",
    "excess over a limit",
    "whole number",
    "variance of growth",
    "variance of a yes or no",
    "one in 500 fails",
    "trapezoidal rule",
]


def test_errors_are_within_the_tolerance_and_intervals_hold(benchmark_module):
    suite = benchmark_module("known_answers")
    problems = [(suite.TUNING | suite.HELD_OUT)[name] for name in MODELS]
    runs = [suite.run(problem, range(12 * k, 12 * k + 12)) for k, problem in enumerate(problems)]
    for name, problem, each in zip(MODELS, problems, runs, strict=True):
        assert np.sum((each.error / problem.tolerance) ** 2) < chi2.isf(1e-3, 12), name
    error, reported = (np.concatenate([getattr(r, x) for r in runs]) for x in ("error", "reported"))
    assert np.sum(abs(error) > 1.96 * reported) <= binom.isf(1e-2, error.size, 0.05)
    assert sum(each.beyond(3).sum() for each in runs) <= binom.isf(1e-2, error.size, 0.0027)
