"""Where the samples lie in each cell of the finest mesh: their range, and their point masses."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
from numpy.typing import NDArray

from mlmcx._estimators.blocks import Block, Member
from mlmcx._estimators.neighbours import strips, transposed
from mlmcx._estimators.pairs import prolong
from mlmcx._types import Floats

_TIE_ROWS = 2**14


@dataclass(frozen=True)
class Support:
    """The least and the greatest value, and whether some value keeps recurring."""

    low: Floats
    high: Floats
    discrete: NDArray[np.bool_]

    def __add__(self, other: "Support") -> "Support":
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Support(low, high, self.discrete | other.discrete)


def member_supports(block: Block) -> tuple[Support, ...]:
    """Chunk: the support of each member."""

    def support(member: Member) -> Support:
        discrete = point_masses(member)
        return reduce(add, (Support(x.min(0), x.max(0), discrete) for x in _lifted(member)))

    return tuple(map(support, block.members))


def point_masses(member: Member) -> NDArray[np.bool_]:
    """Where a value recurs over 2 + sqrt(n) / 8 times, in a cell or in those it is prolonged from.

    A lighter point mass is lost in the sampling error, and may be mere rounding in a file.
    """
    ordered = np.sort(transposed(member.values[:_TIE_ROWS]), axis=1)
    gap = 2 + int(ordered.shape[1] ** 0.5 / 8)
    tied = np.any(ordered[:, gap:] == ordered[:, :-gap], axis=1)
    return tied if member.grid.lift is None else abs(member.grid.lift) @ tied > 0


def _lifted(member: Member) -> Iterator[Floats]:
    """A member's values on the finest mesh, a few rows at a time."""
    values, lift = member.lifted
    width = values.shape[1] if lift is None else lift.shape[0]
    for rows in strips(np.broadcast_to(0.0, (len(values), width))):
        yield prolong(lift, values[rows])


@dataclass(frozen=True)
class Nearest:
    """The sampled ``values`` nearest to some ``targets``, both of shape (cell, target)."""

    targets: Floats
    values: Floats

    def __add__(self, other: "Nearest") -> "Nearest":
        ours = np.abs(self.values - self.targets) <= np.abs(other.values - self.targets)
        return Nearest(self.targets, np.where(ours, self.values, other.values))


def nearest(targets: Floats, block: Block) -> Nearest:
    """Chunk: the nearest among the values of both members."""

    def among(x: Floats) -> Nearest:
        rows = np.array([np.abs(x - target).argmin(axis=0) for target in targets.T])
        return Nearest(targets, np.take_along_axis(x, rows, axis=0).T)

    return reduce(add, (among(x) for member in block.members for x in _lifted(member)))
