"""The standard deviation, from a multilevel variance that cannot be negative.

With the sample variances of a level's fine and coarse members, S_0 = V_fine and

    S_l = V_fine + w (S_{l-1} - V_coarse).

The unbiased telescoping sum has w = 1. Here w is the squared slope of the regression of fine on
coarse, which for normal samples gives the least error. As w <= V_fine / V_coarse, S_l >= 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.delayed import Delayed

from mlmcx._estimators.blocks import Block, difference, pointwise
from mlmcx._estimators.central import Members, lifted_members
from mlmcx._estimators.graph import Terms, task
from mlmcx._estimators.hierarchy import Hierarchy
from mlmcx._estimators.labels import Estimate
from mlmcx._estimators.moments import Moments
from mlmcx._estimators.pairs import ROUND_OFF
from mlmcx._estimators.sampling_error import squared_error
from mlmcx._estimators.spread import all_spreads
from mlmcx._estimators.support import point_masses
from mlmcx._estimators.variables import Variable
from mlmcx._types import Floats

POORLY_KNOWN = 1 / 3
"""The relative error above which plots and diagnostics call a standard deviation poorly known."""

_QUICK_VALUES, _QUICK_ROWS = 2**22, 128


@dataclass(frozen=True)
class Regression:
    """A level's regression of fine on coarse, in each cell of the finest mesh.

    ``means`` and ``variances`` are those of its ``n`` samples: of the fine member and, above the
    first level, of the coarse one and the correction. ``mean`` and ``variance`` are the level's
    own, estimated with all levels below it.
    """

    n: int
    means: Sequence[Floats]
    variances: Sequence[Floats]
    slope: Floats
    mean: Floats
    variance: Floats


def regressions(terms: Terms, states: Members) -> list[Regression]:
    """One for each term, from its state of ``all_spreads``."""
    found: list[Regression] = []
    for k, term in enumerate(lifted_members(terms, [members for members, _ in states])):
        correction = states[k][1]
        if not k:
            ((mean, variance),) = term
            found.append(Regression(correction.n, [mean], [variance], mean * 0, mean, variance))
            continue
        means, variances = zip(*term, correction.lifted(terms.grid(k)), strict=True)
        slope, variance = _regress(correction.n, found[-1].variance, *variances)
        mean = means[0] + slope * (found[-1].mean - means[1])
        found.append(Regression(correction.n, means, variances, slope, mean, variance))
    return found


def _regress(
    n: int, below: Floats, fine: Floats, coarse: Floats, correction: Floats
) -> tuple[Floats, Floats]:
    """The slope and S_l, from S_{l-1} and the three sample variances.

    Two guards serve coarse samples that hardly vary, as when few pass a threshold. A ridge draws
    the slope towards 1. And w exceeds 1 only by so much that S_l gains at most twice
    V_fine - V_coarse over the telescoping sum.
    """
    ridged = coarse + correction / (n - 1)
    slope = 1 + np.where(ridged > 0, (fine - coarse - correction) / (2 * ridged), 0)
    most = np.fmin(fine / coarse, 1 + 2 * np.maximum(fine - coarse, 0) / below)
    weight = np.fmin(slope**2, most)
    return np.copysign(np.sqrt(weight), slope), np.maximum(fine + weight * (below - coarse), 0)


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
        part = Terms(Hierarchy(hierarchy.stored, hierarchy.levels, rows), [variable], terms.levels)
    return task(_relative, *_lazy(part, terms))


def _lazy(part: Terms, whole: Terms) -> tuple[Delayed, Delayed]:
    """The regressions of ``part``, and the error that they imply for the samples of ``whole``."""
    levels = part.finalize(regressions, part.states(all_spreads))
    counts = [whole.hierarchy.good(level) for level in whole.levels]
    return levels, task(_error, levels, part.states(_jackknife, levels), counts)


def _relative(levels: Sequence[Regression], error: Floats) -> Floats:
    round_off = ROUND_OFF * np.abs(levels[-1].mean).max()
    return np.where(error <= round_off, 0, error / std_of(levels))


def _jackknife(levels: Sequence[Regression], block: Block) -> tuple[Moments, Any]:
    """Chunk: moments of the jackknife's pseudo-values of S_l, and where there are point masses."""
    level, n = levels[block.index], levels[block.index].n

    def chunk(cells: slice, *members: Floats) -> Moments:
        if not block.index:
            return Moments.of((members[0] - level.mean[cells]) ** 2 * n / np.float64(n - 2))
        others = []
        parts = *members, difference(members)
        for x, mean, variance in zip(parts, level.means, level.variances, strict=True):
            rest = (n - 1) * variance[cells] - (x - mean[cells]) ** 2 * (n / (n - 1))
            others.append(np.where(rest > 1e-10 * n * variance[cells], rest, 0) / (n - 2))
        below = levels[block.index - 1].variance[cells]
        return Moments.of((n - 1) * _regress(n - 1, below, *others)[1])

    return pointwise(chunk, block.on_finest_mesh, width=4), point_masses(block.fine)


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
