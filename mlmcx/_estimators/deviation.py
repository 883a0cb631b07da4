"""The standard deviation, from a multilevel variance that cannot be negative.

With the sample variances of a level's fine and coarse members, S_0 = V_fine and

    S_l = V_fine + w (S_{l-1} - V_coarse).

The unbiased telescoping sum has w = 1. Here w is the squared slope of the regression of fine on
coarse, which for normal samples gives the least error. As w <= V_fine / V_coarse, S_l >= 0.
A control variate takes its own sampling error off both variances, but leaves S_l a quarter or more.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.delayed import Delayed

from mlmcx._estimators.blocks import Block, difference, pointwise
from mlmcx._estimators.central import (
    LinearMoments,
    Members,
    item_of,
    lifted_members,
    linear_members,
)
from mlmcx._estimators.graph import Terms, task
from mlmcx._estimators.hierarchy import Hierarchy
from mlmcx._estimators.labels import Estimate
from mlmcx._estimators.moments import Moments
from mlmcx._estimators.pairs import ROUND_OFF
from mlmcx._estimators.sampling_error import squared_error
from mlmcx._estimators.spread import all_spreads, linear_spreads
from mlmcx._estimators.support import point_masses
from mlmcx._estimators.variables import Variable
from mlmcx._types import Floats

POORLY_KNOWN = 1 / 3
"""The relative error above which plots and diagnostics call a standard deviation poorly known."""

_QUICK_VALUES, _QUICK_ROWS = 2**22, 128
_LEAST_LEFT = 1 / 4


@dataclass(frozen=True)
class Regression:
    """A level's regression of fine on coarse, in each cell of the finest mesh.

    ``means`` and ``variances`` are those of its ``n`` samples: of the fine member and, above the
    first level, of the coarse one and the correction. ``mean`` and ``variance`` are the level's
    own, estimated with all levels below it. ``linear`` is of each member's control variate.
    """

    n: int
    means: Sequence[Floats]
    variances: Sequence[Floats]
    slope: Floats
    mean: Floats
    variance: Floats
    linear: Sequence[LinearMoments]


def spreads(block: Block) -> tuple[Any, ...]:
    """Chunk: the spreads of the members, of the correction and of the control variate."""
    return *all_spreads(block), linear_spreads(block)


def regressions(terms: Terms, states: Members) -> list[Regression]:
    """One for each term, from its state of ``spreads``."""
    found: list[Regression] = []
    linears = linear_members(terms, item_of(states, 2))
    for k, term in enumerate(lifted_members(terms, item_of(states, 0))):
        correction, linear = states[k][1], linears[k]
        excess = [member.excess for member in linear]
        if not k:
            ((mean, own),) = term
            variance = _controlled(own, excess[0])
            found.append(Regression(correction.n, [mean], [own], mean * 0, mean, variance, linear))
            continue
        means, variances = zip(*term, correction.lifted(terms.grid(k)), strict=True)
        slope, variance = _regress(correction.n, found[-1].variance, variances, excess)
        mean = means[0] + slope * (found[-1].mean - means[1])
        found.append(Regression(correction.n, means, variances, slope, mean, variance, linear))
    return found


def _controlled(variance: Floats, excess: Floats | float) -> Floats:
    return np.maximum(variance - excess, _LEAST_LEFT * variance)


def _regress(
    n: int, below: Floats, variances: Sequence[Floats], excess: Sequence[Floats]
) -> tuple[Floats, Floats]:
    """The slope and S_l, from S_{l-1}, the three sample variances and the controls' excess.

    Two guards serve coarse samples that hardly vary, as when few pass a threshold. A ridge draws
    the slope towards 1. And w exceeds 1 only by so much that S_l gains at most twice
    V_fine - V_coarse over the telescoping sum.
    """
    fine, coarse, correction = variances
    ridged = coarse + correction / (n - 1)
    slope = 1 + np.where(ridged > 0, (fine - coarse - correction) / (2 * ridged), 0)
    most = np.fmin(fine / coarse, 1 + 2 * np.maximum(fine - coarse, 0) / below)
    weight = np.fmin(slope**2, most)
    variance = np.maximum(fine + weight * (below - coarse), 0)
    if excess:
        variance = _controlled(variance, excess[0] - weight * excess[1])
    return np.copysign(np.sqrt(weight), slope), variance


def std_of(levels: Sequence[Regression]) -> Floats:
    return np.sqrt(levels[-1].variance)


def std(hierarchy: Hierarchy, variable: Variable) -> Estimate:
    terms = Terms.having(2, hierarchy, variable)
    levels, error = _lazy(terms, terms)
    units = variable.quantity.units
    return Estimate(terms, "standard deviation", units, task(std_of, levels), error, 2)


def relative_error(hierarchy: Hierarchy, variable: Variable) -> Delayed:
    """Lazily, the error of ``std`` over its value, in each cell.

    A large field is judged by each level's first samples, since they must go to the finest mesh.
    """
    terms = part = Terms.having(2, hierarchy, variable)
    most = max(_QUICK_VALUES // terms.size, _QUICK_ROWS)
    rows = {level: r[: most + hierarchy.failed(level)] for level, r in hierarchy.rows.items()}
    if rows != hierarchy.rows:
        first = Hierarchy(hierarchy.stored, hierarchy.levels, rows, hierarchy.control_variate)
        part = Terms(first, [variable], terms.levels)
    return task(_relative, *_lazy(part, terms))


def _lazy(part: Terms, whole: Terms) -> tuple[Delayed, Delayed]:
    """The regressions of ``part``, and the error that they imply for the samples of ``whole``."""
    levels = part.finalize(regressions, part.states(spreads))
    counts = [whole.hierarchy.good(level) for level in whole.levels]
    return levels, task(_error, levels, part.states(_jackknife, levels), counts)


def _relative(levels: Sequence[Regression], error: Floats) -> Floats:
    round_off = ROUND_OFF * np.abs(levels[-1].mean).max()
    return np.where(error <= round_off, 0, error / std_of(levels))


def _jackknife(levels: Sequence[Regression], block: Block) -> tuple[Moments, Any]:
    """Chunk: moments of the jackknife's pseudo-values of S_l, and where there are point masses."""
    level, n = levels[block.index], levels[block.index].n

    def without(x: Floats, mean: Floats, variance: Floats) -> Floats:
        """The variance of the other samples."""
        rest = (n - 1) * variance - (x - mean) ** 2 * (n / (n - 1))
        return np.where(rest > 1e-10 * n * variance, rest, 0) / (n - 2)

    def chunk(cells: slice, *tiles: Floats) -> Moments:
        members, linear = tiles[: len(block.members)], tiles[len(block.members) :]
        controls = list(zip(linear, level.linear, strict=False))
        if not block.index:
            squares = [(members[0] - level.mean[cells]) ** 2]
            squares += [(x - control.mean[cells]) ** 2 for x, control in controls]
            return Moments.of(difference(squares) * n / np.float64(n - 2))
        parts = zip((*members, difference(members)), level.means, level.variances, strict=True)
        others = [without(x, mean[cells], variance[cells]) for x, mean, variance in parts]
        excess = [
            without(x, control.mean[cells], control.variance[cells]) - control.expected[cells]
            for x, control in controls
        ]
        below = levels[block.index - 1].variance[cells]
        return Moments.of((n - 1) * _regress(n - 1, below, others, excess)[1])

    sources = [*block.on_finest_mesh, *(block.linear.on_finest_mesh if block.linear else [])]
    return pointwise(chunk, sources, width=4), point_masses(block.fine)


def _error(levels: Sequence[Regression], states: Members, counts: list[int]) -> Floats:
    """The error of sqrt(S_L), widened by its relative size: low values come with low errors.

    With a point mass, a correction that never varied may have missed its few events. It counts as
    much as the term below it. One of two samples, too few for a jackknife, counts with its size.
    """
    square = own = np.zeros(levels[0].mean.shape)
    for k, (level, (pseudo, _)) in enumerate(zip(levels, states, strict=True)):
        unseen = states[0][1] & (level.variances[-1] == 0)
        size = level.variance - (levels[k - 1].variance if k else 0)
        seen = squared_error(pseudo.effective_variance(), counts[k]) if level.n > 2 else size**2
        own = np.where(unseen, own, seen)
        square = level.slope**4 * square + own
    value = std_of(levels)
    error = np.fmin(np.sqrt(square) / (2 * value), square**0.25)
    return error * (1 + np.fmin(error / value, 1))
