"""The mean and the central moments, in each cell of the finest mesh.

A statistic S is estimated by sum_l S_l(fine) - S_l(coarse), where S_l is unbiased, uses the
samples of level l and is taken after prolongation. So the terms cancel in expectation.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from mlmcx._errors import StudyError
from mlmcx._estimators.blocks import Block, difference, pointwise
from mlmcx._estimators.graph import Terms, task
from mlmcx._estimators.hierarchy import Hierarchy
from mlmcx._estimators.labels import Estimate, product, raised
from mlmcx._estimators.level_statistics import MultilevelStatistics
from mlmcx._estimators.moments import Moments
from mlmcx._estimators.pairs import Statistic, prolong, telescope
from mlmcx._estimators.sampling_error import squared_error
from mlmcx._estimators.spread import Spread, linear_spreads, member_spreads, residual_spread
from mlmcx._estimators.tables import LevelTables
from mlmcx._estimators.variables import Variable
from mlmcx._types import Floats

Members = Sequence[Sequence[Any]]
"""For each term, something of its fine member and, but for the first term, of its coarse one."""


def mean(hierarchy: Hierarchy, variable: Variable) -> Estimate:
    terms = Terms.having(1, hierarchy, variable)
    value = terms.finalize(_mean, terms.states(_own_means, replicated=False))
    error = terms.finalize(error_of_mean, terms.states(residual_spread))
    return Estimate(terms, "mean", variable.quantity.units, value, _bounded(terms, error, "mean"))


def _bounded(terms: Terms, error: Delayed, statistic: Statistic) -> Delayed:
    """A scalar's error with that of events that its samples have not met."""
    if terms.size > 1:
        return error
    return task(
        with_unseen, error, LevelTables(terms.hierarchy, terms.widest, statistic).statistics()
    )


def with_unseen(error: Floats, statistics: MultilevelStatistics) -> Floats:
    unseen = sum(squared_error(term.unseen, term.samples) for term in statistics.summed.terms)
    return np.hypot(error, unseen**0.5)


def _own_means(block: Block) -> tuple[Moments, ...]:
    return tuple(Moments.of(member.values, 1) for member in block.residual.members)


def _mean(terms: Terms, states: Members) -> Floats:
    steps = [terms.grid(k).step for k in range(len(states))]
    corrections = [
        difference([fine.mean, *(prolong(step, member.mean) for member in coarse)])
        for (fine, *coarse), step in zip(states, steps, strict=True)
    ]
    return prolong(terms.grid(len(states) - 1).lift, telescope(corrections, steps))


def error_of_mean(terms: Terms, corrections: Sequence[Spread]) -> Floats:
    """sqrt(sum Var[prolonged correction] / n). A correction of one sample counts with its size."""
    total: Any = 0.0
    for k, spread in enumerate(corrections):
        size, variance = spread.lifted(terms.grid(k))
        variance = spread.effective_variance(terms.grid(k), variance)
        if k and spread.n == 1:  # What the transfer between meshes loses is no sampling error.
            offset = terms.hierarchy.transfer_error(terms.levels[k], terms.widest)
            size = (
                np.subtract(size, prolong(terms.grid(k).lift, np.asarray(offset)))
                if np.any(offset)
                else size
            )
        total = total + (size**2 if k and spread.n == 1 else squared_error(variance, spread.n))
    return np.sqrt(total)


def lifted_members(terms: Terms, spreads: Members) -> Members:
    """The mean and the variance of every member, on the finest mesh."""
    return [
        [spread.lifted(grid) for spread, grid in zip(members, terms.grids(k), strict=True)]
        for k, members in enumerate(spreads)
    ]


def total(members: Members, statistic: Callable[[Any], Floats]) -> Floats:
    """The telescoping sum of a statistic."""
    return np.sum([difference([statistic(member) for member in term]) for term in members], axis=0)


class LinearMoments(NamedTuple):
    """A member's control variate on the finest mesh: its sample moments and its true variance."""

    mean: Floats
    variance: Floats
    expected: Floats

    @property
    def excess(self) -> Floats:
        return self.variance - self.expected


def linear_members(terms: Terms, spreads: Sequence[Sequence[Spread] | None]) -> Members:
    """The LinearMoments of every member, from ``linear_spreads``; zeros without a control."""
    found, zero = [], np.zeros(terms.size)
    for k, members in enumerate(spreads):
        grids, control = terms.grids(k), members and terms.control(terms.levels[k])
        if not members or not control:
            found.append([LinearMoments(zero, zero, zero)] * len(grids))
            continue
        parts = zip(members, grids, control.variances, strict=True)
        found.append([LinearMoments(*spread.lifted(grid), known) for spread, grid, known in parts])
    return found


def variance_of(members: Members, linear: Members) -> Floats:
    return total(members, lambda member: member[1]) - total(linear, lambda member: member.excess)


def variance(hierarchy: Hierarchy, variable: Variable) -> Estimate:
    terms = Terms.having(2, hierarchy, variable)
    states = terms.states(_spreads)
    members = terms.finalize(lifted_members, task(item_of, states, 0))
    linear = terms.finalize(linear_members, task(item_of, states, 1))
    value = task(variance_of, members, linear)
    error = task(error_of, terms.states(_variance_influences, members, linear), 2)
    units = raised(variable.quantity.units, 2)
    return Estimate(terms, "variance", units, value, _bounded(terms, error, "variance"), 2)


def item_of(states: Members, index: int) -> list[Any]:
    """One item of each term's state."""
    return [state[index] for state in states]


def _spreads(block: Block) -> tuple[Any, ...]:
    return member_spreads(block), linear_spreads(block)


def _variance_influences(members: Members, linear: Members, block: Block) -> Moments:
    both = zip(members[block.index], linear[block.index], strict=True)
    means = [(own[0], control.mean) for own, control in both]
    blocks = [block, block.linear] if block.linear else [block]
    return _term_influences(_of_variance, means, None, blocks)


def _of_variance(_: None, cells: slice, means: Sequence[Floats], *values: Floats) -> Floats:
    return difference([(x - mean[cells]) ** 2 for x, mean in zip(values, means, strict=False)])


def covariance(hierarchy: Hierarchy, a: Variable, b: Variable) -> Estimate:
    dims = a.quantity.dim, b.quantity.dim
    if None not in dims and dims[0] != dims[1]:
        raise StudyError(
            f"A covariance is taken point by point, but {a.name!r} is on {dims[0]!r} and "
            f"{b.name!r} on {dims[1]!r}. Make one of them a scalar, with probe() or integral()."
        )
    terms = Terms.having(2, hierarchy, a, b)
    members = terms.states(_joint_moments)
    error = task(error_of, terms.states(_influences, _of_covariance, members, None), 2)
    units = product(a.quantity.units, b.quantity.units)
    return Estimate(terms, "covariance", units, task(_covariance, members), error, 2)


def _joint_moments(a: Block, b: Block) -> tuple[Moments, ...]:
    def chunk(_: slice, *tiles: Floats) -> Moments:
        x, y = np.broadcast_arrays(*tiles)
        return Moments.joint(x, y, [(1, 1)])

    pairs = zip(a.on_finest_mesh, b.on_finest_mesh, strict=True)
    return tuple(pointwise(chunk, pair) for pair in pairs)


def _covariance(members: Members) -> Floats:
    return total(members, Moments.covariance)


def _of_covariance(_: None, cells: slice, member: Moments, x: Floats, y: Floats) -> Floats:
    return (x - member.means[0][cells]) * (y - member.means[1][cells])


def _standardized(order: int, title: str, hierarchy: Hierarchy, variable: Variable) -> Estimate:
    """The central moment of that order over the standard deviation to that power."""
    terms = Terms.having(order, hierarchy, variable)
    members = terms.states(_moments, order)
    moments = task(_central_moments, members, order)
    error = task(error_of, terms.states(_influences, _of_ratio, members, moments), order)
    return Estimate(terms, title, "1", task(_ratio, moments), error, order)


skewness = partial(_standardized, 3, "skewness")
kurtosis = partial(_standardized, 4, "kurtosis")


def _moments(order: int, block: Block) -> tuple[Moments, ...]:
    return pointwise(
        lambda _, *members: tuple(Moments.of(x, order) for x in members), block.on_finest_mesh
    )


def _central_moments(members: Members, order: int) -> dict[int, Floats]:
    moments = {k: total(members, partial(Moments.central, order=k)) for k in range(2, order + 1)}
    return moments | {2: np.where(moments[2] > 0, moments[2], np.nan)}


def _ratio(moments: dict[int, Floats]) -> Floats:
    return moments[max(moments)] / moments[2] ** (max(moments) / 2)


def _of_ratio(moments: dict[int, Floats], cells: slice, member: Moments, x: Floats) -> Floats:
    k, z = max(moments), x - member.mean[cells]
    second, lower, last = moments[2][cells], moments[k - 1][cells], moments[k][cells]
    square = z * z
    power = square * (z if k == 3 else square)
    return (power - k * lower * z - k / 2 * last / second * square) / second ** (k / 2)


def _influences(
    influence: Callable[..., Floats], members: Members, constants: Any, *blocks: Block
) -> Moments:
    """Chunk: moments of what each pair of samples adds to a statistic, to first order."""
    return _term_influences(influence, members[blocks[0].index], constants, blocks)


def _term_influences(
    influence: Callable[..., Floats], term: Sequence[Any], constants: Any, blocks: Sequence[Block]
) -> Moments:
    def chunk(cells: slice, *tiles: Floats) -> Moments:
        shares = [
            influence(constants, cells, m, *tiles[k :: len(term)]) for k, m in enumerate(term)
        ]
        return Moments.of(difference(shares))

    return pointwise(chunk, [source for block in blocks for source in block.on_finest_mesh])


def error_of(influences: Sequence[Moments], spent: int) -> Floats:
    """sqrt(sum Var[influence] n / (n - spent)^2), which for a covariance is the jackknife's."""
    squares = [
        squared_error(m.effective_variance(), m.n) * (m.n / (m.n - spent)) ** 2 for m in influences
    ]
    return np.sqrt(np.sum(squares, axis=0))
