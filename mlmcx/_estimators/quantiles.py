"""Quantiles of the multilevel CDF, from counts on a grid: no sample is kept or sorted.

That CDF need not rise. Its monotone rearrangement does, and has the quantile

    Q(p) = a + length of {t in [a, b]: F(t) < p}

for any a below which F < p and b above which F >= p. A first pass narrows [a, b] round the
crossings, and a second measures that length.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed
from numpy.typing import ArrayLike

from mlmcx._errors import StudyError
from mlmcx._estimators.blocks import Block, difference, pointwise
from mlmcx._estimators.central import error_of
from mlmcx._estimators.distribution import Frame, axis, expectations, frame
from mlmcx._estimators.graph import Terms, task
from mlmcx._estimators.hierarchy import Hierarchy
from mlmcx._estimators.labels import Estimate
from mlmcx._estimators.sampling_error import squared_error
from mlmcx._estimators.variables import Variable
from mlmcx._types import Floats

_REACH = 4  # errors of F; over fewer, its own noise would decide the slope


@dataclass(frozen=True)
class _Bracket:
    """For each (cell, probability), ``bins`` steps up from ``low``."""

    p: Floats
    low: Floats
    step: Floats
    bins: int

    def nodes(self, cells: slice) -> Floats:
        return self.low[cells, :, None] + self.step[cells, :, None] * np.arange(self.bins + 1)


def quantile(hierarchy: Hierarchy, variable: Variable, probabilities: ArrayLike) -> Estimate:
    terms = Terms.having(2, hierarchy, variable)
    coordinate = axis(terms, "quantile", probabilities, "probability", "1")
    p = coordinate.values.ravel()
    if not ((p > 0) & (p < 1)).all():
        raise StudyError(f"A quantile's probability must be above 0 and below 1: {p.tolist()}.")
    known = frame(terms)
    value = _invert(terms, known, p)
    noise = task(error_of, terms.states(expectations, Frame.step, known, value), 0)
    sides = task(_either_side, known, p, noise)
    error = task(_woodruff, known, p, noise, _invert(terms, known, sides))
    value = task(_uncrossed, value, p)
    return Estimate(terms, "quantile", variable.quantity.units, value, error, axis=coordinate)


def _invert(terms: Terms, known: Delayed, p: Floats | Delayed) -> Delayed:
    wide = task(_bracket, known, p)
    narrow = task(_narrow, wide, terms.states(_shares, known, wide))
    return task(_measure, narrow, terms.states(_shares, known, narrow))


def _bracket(known: Frame, p: Floats) -> _Bracket:
    """Twice Chebyshev's bound, which holds the quantile of every member whatever its shape."""
    p = np.broadcast_to(p, (known.scale.size, p.shape[-1]))
    centres, widths = known.centres[..., None], known.widths[..., None]
    low = (centres - 2 * widths / np.sqrt(p)).min(axis=0)
    high = (centres + 2 * widths / np.sqrt(1 - p)).max(axis=0)
    bins = max(int(2048 / known.scale.size**0.5), 24)
    return _Bracket(p, low, (high - low) / bins, bins)


def _shares(known: Frame, bracket: _Bracket, block: Block) -> Floats:
    """Chunk: these samples' part of the term of F, at the nodes (cell, probability, node)."""
    index, count = block.index, bracket.p.shape[1]

    def below(cells: slice, x: Floats) -> Floats:
        if not known.ramp(index):
            return _count(x, bracket.low[cells], bracket.step[cells], bracket.bins)
        nodes = bracket.nodes(cells)
        steps = known.step(index, cells, x, nodes.reshape(len(nodes), -1))
        return steps.sum(axis=0).reshape(nodes.shape)

    def chunk(cells: slice, *members: Floats) -> Floats:
        return difference([below(cells, x) for x in known.shifted(index, cells, members)])

    width = count * (bracket.bins + 1 if known.ramp(index) else 1)
    return pointwise(chunk, block.on_finest_mesh, width=width) / known.samples[index]


def _count(x: Floats, low: Floats, step: Floats, bins: int) -> Floats:
    """How many of x are at or below each node, from a histogram."""
    place = np.ceil((x.T[:, None, :] - low[..., None]) / step[..., None])
    place = np.minimum(np.fmax(place, 0), bins + 1).astype(np.intp)  # 0 / 0 is at the only node
    place += (bins + 2) * np.arange(low.size).reshape(*low.shape, 1)
    counts = np.bincount(place.ravel(), minlength=low.size * (bins + 2))
    return counts.reshape(*low.shape, -1).cumsum(axis=-1, dtype=float)[..., :-1]


def _narrow(wide: _Bracket, shares: Sequence[Floats]) -> _Bracket:
    under = np.sum(shares, axis=0) < wide.p[..., None]
    under[..., 0], under[..., -1] = True, False
    first = under.argmin(axis=-1) - 1
    last = wide.bins + 1 - under[..., ::-1].argmax(axis=-1)
    step = (last - first) * wide.step / wide.bins
    return _Bracket(wide.p, wide.low + first * wide.step, step, wide.bins)


def _measure(bracket: _Bracket, shares: Sequence[Floats]) -> Floats:
    """Q(p), with F linear between nodes."""
    gap = bracket.p[..., None] - np.sum(shares, axis=0)
    left, right = gap[..., :-1], gap[..., 1:]
    part = np.where(left == right, left > 0, np.maximum(left, right) / np.abs(left - right))
    return bracket.low + bracket.step * np.clip(part, 0, 1).sum(axis=-1)


def _uncrossed(quantiles: Floats, p: Floats) -> Floats:
    """Close probabilities have grids of their own, so put their quantiles in order."""
    return np.sort(quantiles, axis=1)[:, np.argsort(np.argsort(p))]


def _floored(known: Frame, p: Floats, noise: Floats) -> Floats:
    """The error of F is at least the binomial one of the first term, also beyond its samples."""
    return np.maximum(noise, np.sqrt(squared_error(p * (1 - p), known.samples[0])))


def _either_side(known: Frame, p: Floats, noise: Floats) -> Floats:
    reach = _REACH * _floored(known, p, noise)
    return np.hstack([np.fmax(p - reach, p / 4), np.fmin(p + reach, 1 - (1 - p) / 4)])


def _woodruff(known: Frame, p: Floats, noise: Floats, quantiles: Floats) -> Floats:
    """The error of F times the slope of a secant of Q (Woodruff), which needs no density."""
    (low, high), (left, right) = (
        np.hsplit(_either_side(known, p, noise), 2),
        np.hsplit(quantiles, 2),
    )
    return _floored(known, p, noise) * np.abs(right - left) / (high - low)
