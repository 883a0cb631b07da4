"""States kept apart for each replicate of a Sobol sample, whose scatter gives its error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from mlmcx._estimators.blocks import Block, merge
from mlmcx._estimators.pairs import Pairs


@dataclass(frozen=True)
class Replicates:
    """A state for each replicate; None for one without a good sample."""

    states: tuple[Any, ...]

    def __add__(self, other: "Replicates") -> "Replicates":
        return Replicates(merge(self.states, other.states))


def by_replicate(chunk: Callable[..., Any], count: int | None, *blocks: Block) -> Any:
    """Chunk: ``chunk`` of each of ``count`` replicates, or of all samples if they have none."""
    if not count:
        return chunk(*blocks)
    parts = (np.flatnonzero(blocks[0].ids % count == replicate) for replicate in range(count))
    return Replicates(
        tuple(
            chunk(*(block.rows(rows) for block in blocks)) if rows.size else None for rows in parts
        )
    )


def pooled(state: Any) -> Any:
    """Finalize: the state of all samples. One that has a field ``replicates`` keeps its parts."""
    if not isinstance(state, Replicates):
        return state
    return _pooled([part for part in state.states if part is not None])


def _pooled(parts: list[Any]) -> Any:
    if isinstance(parts[0], tuple):
        return tuple(_pooled(list(items)) for items in zip(*parts, strict=True))
    total = reduce(merge, parts)
    if isinstance(total, Pairs):
        moments, control = _pooled([(part.moments, part.control) for part in parts])
        return replace(total, moments=moments, control=control)
    return replace(total, replicates=parts) if hasattr(total, "replicates") and parts[1:] else total
