"""A bound on events that the samples have not met.

A correction that is mostly exactly zero, as that of a yes-or-no output is, has a variance that
rests on its few other samples, and none at all until one occurs. So it is given the variance of
further events, as Agresti and Coull do for a proportion (Am. Stat. 52, 1998).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlmcx._types import Floats

_FURTHER_EVENTS = 2
_HEAVY_KURTOSIS = 10
FEW_EVENTS = 10
"""Fewer say little of an event's size. Their number is about the samples over the kurtosis."""


@dataclass(frozen=True)
class PointMasses:
    """Where a level's samples take one value again and again. A state that merges.

    ``low`` and ``high`` are the extreme fine values, each with its share of a count of samples.
    ``unchanged`` counts the samples whose fine and coarse values are equal.
    """

    whole: bool
    unchanged: int
    low: tuple[float, float] = (-np.inf, 0)
    high: tuple[float, float] = (np.inf, 0)

    @classmethod
    def of(cls, fine: Floats, coarse: Floats | None) -> "PointMasses":
        """From samples along axis 0. Of a field, only whole numbers are looked into."""
        whole = _whole(fine[0]) and _whole(fine)
        if fine[0].size > 1 and not whole:
            return cls(False, 0)
        rows = fine.reshape(len(fine), -1)
        alike = coarse is not None and coarse.shape == fine.shape
        unchanged = int((fine == coarse).reshape(rows.shape).all(axis=1).sum()) if alike else 0
        low, high = (
            (x, np.count_nonzero(rows == x) / rows.shape[1]) for x in (rows.min(), rows.max())
        )
        return cls(whole, unchanged, low, high)

    def __add__(self, other: "PointMasses") -> "PointMasses":
        def extreme(value: float, *ends: tuple[float, float]) -> tuple[float, float]:
            return value, sum(count for end, count in ends if end == value)

        return PointMasses(
            self.whole and other.whole,
            self.unchanged + other.unchanged,
            extreme(min(self.low[0], other.low[0]), self.low, other.low),
            extreme(max(self.high[0], other.high[0]), self.high, other.high),
        )

    @property
    def ties(self) -> float:
        """The most samples that share an extreme value."""
        return max(self.low[1], self.high[1])


def _whole(values: Floats) -> bool:
    return bool((values == np.rint(values)).all())


def unseen_variances(
    masses: Sequence[PointMasses],
    samples: Sequence[int],
    variances: Sequence[float],
    kurtoses: Sequence[float],
    *,
    dimensionless: bool,
) -> list[float]:
    """What to add to the variance of each term of a mean: the square of an event, times 2 / N.

    An event's square is the variance times the kurtosis. A term without events takes it from the
    nearest that has some, or else it is 1 for whole numbers. A quantity that never varied counts
    as yes-or-no only if it is a plain 0 or 1.
    """
    both = sum(masses[1:], masses[0])
    if not both.whole and max(level.ties for level in masses) < 2:
        return [0.0] * len(masses)
    squares = {k: v * kurtoses[k] for k, v in enumerate(variances) if v > 0}
    seen = [k for k in squares if k]
    if squares:
        usual = 1.0 if both.whole else squares[min(squares)]
    else:
        yes_or_no = dimensionless and both.low[0] == both.high[0] and both.low[0] in (0, 1)
        ranges = [level.high[0] - level.low[0] for level in masses]
        usual = max([yes_or_no, *(x**2 for x in ranges if np.isfinite(x))])
    added: list[float] = []
    for k, (level, n) in enumerate(zip(masses, samples, strict=True)):
        nearest = squares[min(seen, key=lambda j: abs(j - k))] if seen else usual
        rare = 2 * (level.unchanged if k else level.ties) >= n or k not in squares
        square = squares.get(k, nearest)
        if k in squares and n < FEW_EVENTS * kurtoses[k]:  # These few may all have been small.
            square = max(square, squares.get(k - 1, 0.0))
        extra = _FURTHER_EVENTS * square / n * rare
        below = k > 1 and variances[k - 1] > 0  # Corrections do not grow with the level.
        added.append(min(extra, variances[k - 1] + added[-1]) if below else extra)
    return added


def tail_variances(
    samples: Sequence[int], variances: Sequence[float], kurtoses: Sequence[float]
) -> list[float]:
    """The same for corrections with heavy tails: the variance of one further outlier.

    A level that has met no outlier shows no kurtosis either, so the largest of the levels up to it
    stands for its own. No variance is more than doubled.
    """
    heaviest = np.fmax.accumulate(np.r_[0, kurtoses[1:]])
    excess = np.clip((heaviest - _HEAVY_KURTOSIS) / np.array(samples), 0, 1)
    return np.nan_to_num(excess * variances).tolist()
