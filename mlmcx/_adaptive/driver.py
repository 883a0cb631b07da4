"""An adaptive run: the controller's rounds, carried out by a driver."""

from collections.abc import Callable
from itertools import zip_longest
from typing import Any

from mlmcx._adaptive.allocation import Allocation
from mlmcx._adaptive.controller import Controller, Round, Stop, out_of_budget
from mlmcx._adaptive.goal import Scope
from mlmcx._adaptive.outcome import outcome
from mlmcx._adaptive.statistics import TargetStatistics
from mlmcx._sampling.driver import Driver
from mlmcx._sampling.settings import SamplingSettings
from mlmcx._sampling.space import SMALLEST_SAMPLE, lacking_space
from mlmcx._storage.reader import read


def run_to_goal(
    driver: Driver, settings: SamplingSettings, scope: Scope, aimed: Callable[[], None]
) -> dict[str, Any]:
    """Sample until the goal is met or out of reach, and say which. ``aimed`` hears each round."""
    controller, running, path = Controller(scope), TargetStatistics(settings), driver.writer.path
    driver.aim([])
    driver.run_until(driver.targets)  # What was lost or is to be rerun, before it is read.
    statistics = running.of(read(path).stored)
    if scope.budget is not None:
        driver.allowance = scope.budget - running.spent
    rounds = 0
    while isinstance(decision := controller.decide(statistics, driver.targets), Round):
        if lack := _lacking_space(driver, decision.forecast):
            decision = Stop(False, lack)
            driver.run_until(driver.targets)
            break
        rounds += 1
        driver.aim(decision.targets)
        driver.activity = f"sampling, round {rounds}"
        driver.later_seconds = _later_seconds(decision)
        aimed()
        if not driver.run_until(decision.checkpoint):
            decision = out_of_budget(running.of(read(path).stored))
            break
        statistics = running.of(read(path).stored, decision.checkpoint)
    driver.later_seconds = 0.0
    return outcome(decision, running.of(read(path).stored))


def _lacking_space(driver: Driver, forecast: Allocation | None) -> str | None:
    if forecast is None:
        return None
    each = [backlog.sample_bytes or SMALLEST_SAMPLE for backlog in driver.backlogs]
    # The samples of a level to be added are at least as large as the last one's.
    levels = zip_longest(forecast.counts, driver.targets, each, fillvalue=0)
    size = sum(max(count - asked, 0) * (one or each[-1]) for count, asked, one in levels)
    lack = lacking_space(driver.writer.path, size)
    return lack and f"That would take about {sum(forecast.counts):.2g} samples, which {lack}."


def _later_seconds(decision: Round) -> float:
    """The CPU time that the rounds after this one are expected to take."""
    if decision.forecast is None:
        return 0.0
    asked = zip(decision.targets, decision.forecast.each, strict=False)
    return max(decision.forecast.seconds - sum(count * each for count, each in asked), 0.0)
