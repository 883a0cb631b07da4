"""The controller on models whose optimum and bias are known in closed form."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from mlmcx._adaptive.goal import Scope, Target
from mlmcx._estimators.sampling_error import optimal_counts


def geometric(*, mean=1.0, bias=1.0, alpha=1.0, beta=2.0, spread=1.0, cells=1):
    """Level l has the bias ``bias`` 2^(-alpha l), and its correction the variance 2^(-beta l)."""

    def draw(level, rng, n):
        steps = 2 ** (-beta * np.arange(level + 1) / 2)[:, None, None]
        values = np.cumsum(spread * steps * rng.normal(size=(level + 1, n, cells)), axis=0)
        values += mean + bias * 2 ** (-alpha * np.arange(level + 1))[:, None, None]
        return values[-1], values[-2] if level else None

    return draw


def work(counts, gamma=1):
    return sum(n * 2 ** (gamma * level) for level, n in enumerate(counts))


@given(st.lists(st.tuples(*[st.floats(0.1, 10)] * 2, st.floats(1, 300)), min_size=1, max_size=4))
def test_the_allocation_is_the_constrained_optimum(levels):
    variances, costs, floor = np.array(levels).T
    counts = optimal_counts(variances, costs, 0.3, floor)
    assert (counts >= floor).all()
    assert np.sum(variances / counts) <= 0.09 * (1 + 1e-9)
    best = minimize(
        lambda x: np.log(np.exp(x) @ costs),
        np.log(floor + 500),
        bounds=[(np.log(n), None) for n in floor],
        constraints={"type": "ineq", "fun": lambda x: 1 - np.sum(variances / np.exp(x)) / 0.09},
    )
    assert counts @ costs <= np.exp(best.fun) * 1.001


def test_levels_are_added_while_the_bias_requires_it(simulate):
    for tolerance in (0.1, 0.01):
        targets = [Target("q", absolute=tolerance)]
        results = [simulate(geometric(), targets, Scope(12), seed=seed) for seed in range(5)]
        biases = [2.0 ** -(len(result.counts) - 1) for result in results]
        assert all(result.verdict.reached for result in results)
        assert tolerance / 8 < np.median(biases) <= max(biases) < tolerance


def test_the_cost_is_near_the_optimum_and_is_approached_in_steps(simulate):
    result = simulate(geometric(), [Target("q", absolute=0.01)], Scope(12))
    best = sum(2 ** (-level / 2) for level in range(9)) ** 2 / (0.75 * 0.01**2)
    assert work(result.counts) < 1.4 * best
    costs = np.array([work(each.targets) for each in result.rounds])
    assert (costs[1:] / costs[:-1]).max() < 12


def test_workers_have_samples_to_run_while_a_round_is_decided(simulate):
    rounds = simulate(geometric(), [Target("q", absolute=0.01)], Scope(12)).rounds
    drained = [each for each in rounds[1:] if each.checkpoint == each.targets]
    assert len(drained) <= len(rounds) / 2
    assert rounds[-1].checkpoint == rounds[-1].targets


def test_noise_in_a_field_does_not_pass_for_bias(simulate):
    """The finest level holds most of the sampling error here, and there is no bias at all."""
    draw = geometric(bias=0, beta=1, cells=50)
    result = simulate(draw, [Target("q", absolute=0.1)], Scope(12), cost=lambda level: 8**level)
    assert result.verdict.reached
    assert len(result.counts) <= 4


def test_a_relative_tolerance_follows_the_size_of_the_estimate(simulate):
    result = simulate(geometric(mean=-50), [Target("q", relative=1e-3)], Scope(12))
    assert 0.025 < result.measured.error()["total"] <= 0.0501


def test_a_relative_tolerance_on_zero_ends(simulate):
    result = simulate(geometric(mean=0, bias=0), [Target("q", relative=0.01)], Scope(12))
    assert result.verdict.reached is False
    assert "absolute tolerance" in result.verdict.why


def test_every_target_is_met(simulate):
    small, large = geometric(), geometric(spread=10, bias=0)

    def draw(level, rng, n):
        (a, a_coarse), (b, b_coarse) = small(level, rng, n), large(level, rng, n)
        return {"a": a, "b": b}, {"a": a_coarse, "b": b_coarse}

    targets = [Target("a", "mean", 0.05), Target("a", "variance", 0.1), Target("b", "mean", 0.1)]
    result = simulate(draw, targets, Scope(12))
    shares = [result.statistics[t].error()["total"] / t.absolute for t in targets]
    assert 0.7 < max(shares) <= 1


def test_a_tolerance_below_the_finest_bias_is_given_up_cheaply(simulate):
    result = simulate(geometric(), [Target("q", absolute=1e-9)], Scope(3))
    assert result.verdict.reached is False
    assert "Level 2 is the finest" in result.verdict.why
    assert sum(result.counts) < 10_000


def test_the_finest_level_suffices_if_its_bias_leaves_room(simulate):
    result = simulate(geometric(spread=0.1), [Target("q", absolute=0.3)], Scope(3))
    assert result.verdict.reached


def test_corrections_that_do_not_shrink_end_the_run(simulate):
    result = simulate(geometric(alpha=-0.2), [Target("q", absolute=0.01)], Scope(30))
    assert "do not shrink" in result.verdict.why
    assert len(result.counts) < 8


@pytest.mark.parametrize("tolerance", [None, 1e-4])
def test_a_budget_is_spent_well_and_not_exceeded(simulate, tolerance):
    result = simulate(geometric(), [Target("q", absolute=tolerance)], Scope(12, budget=1e5))
    assert 0.9e5 < work(result.counts) <= 1e5
    best = np.hypot(sum(2 ** (-level / 2) for level in range(9)) / 1e5**0.5, 2**-8)
    assert result.measured.error()["total"] < 1.3 * best
    assert result.verdict.reached is (tolerance and False)


def test_a_tolerance_ends_a_run_before_its_budget(simulate):
    result = simulate(geometric(), [Target("q", absolute=0.1)], Scope(12, budget=1e9))
    assert result.verdict.reached
    assert work(result.counts) < 1e4


def test_one_level_is_plain_monte_carlo(simulate):
    result = simulate(geometric(), [Target("q", absolute=0.02)], Scope(1))
    assert result.verdict.reached
    assert result.counts == [pytest.approx(1 / (0.7 * 0.02**2), rel=0.25)]


@pytest.mark.parametrize("bias", [0, 1])
@pytest.mark.parametrize("goal", [{"absolute": 0.01}, {"relative": 0.01}, {}])
def test_a_model_without_variance_takes_few_samples(simulate, bias, goal):
    scope = Scope(12, budget=None if goal else 1e6)
    result = simulate(geometric(mean=1.5, spread=0, bias=bias), [Target("q", **goal)], scope)
    assert result.verdict.reached is not False
    assert result.estimate == pytest.approx(1.5, abs=0.015)
    assert sum(result.counts) < 2000


def test_a_rare_event_is_not_taken_for_a_constant(simulate):
    def draw(level, rng, n):
        x = rng.random(n)
        return 1.0 * (x < 0.005), 1.0 * (x < 0.005) if level else None

    for seed in range(5):
        result = simulate(draw, [Target("q", absolute=5e-4)], Scope(5), seed=seed)
        assert result.estimate == pytest.approx(0.005, abs=2e-3)


def test_no_samples_are_spent_below_the_bias_that_failures_may_cause(simulate):
    def draw(level, rng, n):
        fine, coarse = geometric()(level, rng, n)
        return np.where(rng.random((n, 1)) < 0.5, np.nan, fine), coarse

    result = simulate(draw, [Target("q", absolute=0.05)], Scope(12))
    error = result.measured.error()
    assert result.warned
    assert error["failures"] > 1  # Half of a standard normal may be missing.
    assert error["sampling"] < error["failures"] / 2


def test_a_level_that_always_fails_ends_the_run(simulate):
    def draw(level, rng, n):
        fine, coarse = geometric()(level, rng, n)
        return fine * (np.nan if level == 2 else 1), coarse

    verdict = simulate(draw, [Target("q", absolute=0.05)], Scope(12)).verdict
    assert "level 2 failed" in verdict.why
