"""The gradient of a scalar by the stored quantities that it is derived from."""

from collections.abc import Iterator, Mapping

import numpy as np

from mlmcx._errors import StudyError
from mlmcx._estimators.derived import Function, Linear
from mlmcx._estimators.hierarchy import Hierarchy
from mlmcx._estimators.variables import Variable
from mlmcx._types import Floats

_STEP = 1e-6
_MOST_ARGUMENTS = 30_000  # Each takes two rows of differences, as long as they are many.
_BLOCK = 2**20


def gradient(
    hierarchy: Hierarchy, level: int, scalar: Variable, values: Mapping[str, float | Floats]
) -> dict[str, Floats]:
    """By each stored quantity that enters, in its shape, where they have these ``values``."""
    stored = {name: np.asarray(x, float)[None] for name, x in values.items()}
    found: dict[str, Floats] = {}
    pending = [(scalar, np.ones(1))]
    while pending:
        variable, weights = pending.pop()
        if isinstance(variable, Linear):
            (source,) = variable.sources
            matrix = variable.weights(hierarchy.mesh(level, str(source.quantity.dim)))
            pending.append((source, weights @ matrix))
        elif isinstance(variable, Function):
            pending += _differences(hierarchy, level, variable, stored, weights)
        elif variable.inputs:
            shaped = weights.reshape(stored[variable.name].shape[1:])
            found[variable.name] = found.get(variable.name, 0) + shaped
    return found


def _differences(
    hierarchy: Hierarchy,
    level: int,
    variable: Function,
    stored: Mapping[str, Floats],
    weights: Floats,
) -> Iterator[tuple[Variable, Floats]]:
    """Each sampled source of a user's function, with the weighted result's gradient by it."""
    arguments = [source.labelled(hierarchy, level, stored) for source in variable.sources]
    for k, (source, argument) in enumerate(zip(variable.sources, arguments, strict=True)):
        if not source.inputs:
            continue
        if argument.size > _MOST_ARGUMENTS:
            raise StudyError(
                f"The function for {variable.name!r} takes {argument.size:,} values, too many to "
                "differentiate. Derive it from a probe or an integral, or choose a coarser level."
            )
        step, parts = _STEP * (np.abs(argument.values).max() or 1), []
        for places in np.array_split(np.arange(argument.size), 1 + argument.size**2 // _BLOCK):
            count = len(places)
            rows = [a.isel(sample=[0] * 2 * count) if "sample" in a.dims else a for a in arguments]
            moves = np.zeros((2, count, argument.size))
            moves[:, np.arange(count), places] = [[step], [-step]]
            rows[k] = rows[k].copy(data=rows[k].values + moves.reshape(rows[k].shape))
            result = variable.function(*rows)
            result = result.transpose("sample", ...) if hasattr(result, "dims") else result
            ahead, behind = np.asarray(result, float).reshape(2, count, -1) @ weights
            parts.append((ahead - behind) / (2 * step))
        yield source, np.concatenate(parts)
