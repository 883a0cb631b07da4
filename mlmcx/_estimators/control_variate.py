"""The linear response as a control variate: whether a term takes it, and at which scale.

A level's first samples decide. Any response and scale leave the expectation as it is, since the
control's own mean and variance are known exactly. Fitting the scale adds a bias of order 1 / N.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from mlmcx._errors import StudyError
from mlmcx._estimators.blocks import Control, Member, merge
from mlmcx._estimators.hierarchy import Hierarchy
from mlmcx._estimators.moments import Moments
from mlmcx._estimators.pairs import average
from mlmcx._estimators.variables import Variable
from mlmcx._sobol import sobol_normals
from mlmcx._storage.batch import Status
from mlmcx._storage.names import DIRECTIONS, baseline_name, response_name
from mlmcx._types import Floats

FIRST_ROWS, _FEWEST = 64, 16
_LEAST_EXPLAINED = 1 / 3
_POWERS = (2, 0), (1, 1), (0, 2)


def control_of(hierarchy: Hierarchy, level: int, variable: Variable, base: int) -> Control | None:
    """The control variate of a level's term, where ``base`` is the level of the first term."""
    sides = [level, level - 1] if level > base else [level]
    names = [response_name(name) for name in variable.inputs]
    stored = all(name in hierarchy.stored[at] for at in sides for name in names)
    if not (hierarchy.control_variate and names and stored):
        return None
    rows = hierarchy.rows[level][:FIRST_ROWS]
    good = int(np.count_nonzero(hierarchy.column(level, "status", rows) == Status.OK))
    if good < _FEWEST:
        return None
    key = "control", variable.key, *sides, rows, good
    return hierarchy.cached(key, lambda: _fitted(hierarchy, sides, variable, rows))


def _fitted(
    hierarchy: Hierarchy, sides: list[int], variable: Variable, rows: range
) -> Control | None:
    level, stored = sides[0], hierarchy.stored[sides[0]]
    name = response_name(min(variable.inputs))
    count = min(len(hierarchy.stored[at][name]) for at in sides)
    try:
        responses = tuple(_response(hierarchy, at, variable, count) for at in sides)
    except StudyError:  # A user's function need not take states that no sample has.
        return None
    seed, directions = stored[name].attrs["seed"], len(stored[DIRECTIONS])
    control = Control(responses, partial(sobol_normals, seed, level, count=directions))
    parts = (
        (block.correction(), linear.correction())
        for (block,) in hierarchy.blocks(level, rows, [variable], sides[-1])
        if (linear := replace(block, control=control).linear)
    )
    scale = fitted_scale(parts, responses[0].grid.volume)
    return replace(control, scale=scale) if scale else None


def fitted_scale(parts: Iterable[tuple[Floats, Floats]], volume: Floats | None) -> float:
    """The slope of corrections on their controls, given in parts; 0 if it explains too little."""
    moments = reduce(merge, (Moments.joint(*part, _POWERS) for part in parts), None)
    if moments is None:
        return 0.0
    term, both, own = (average(moments.sums[power], volume) for power in _POWERS)
    return both / own if both > 0 and both**2 > _LEAST_EXPLAINED * term * own else 0.0


def _response(hierarchy: Hierarchy, level: int, variable: Variable, count: int) -> Member:
    """The variable's central difference over one standard deviation along each direction."""
    stored = hierarchy.stored[level]
    centre = {name: stored[baseline_name(name)].values for name in variable.inputs}
    steps = {name: stored[response_name(name)].values[:count] for name in variable.inputs}
    above, below = (
        hierarchy.member(variable, level, {n: centre[n] + sign * steps[n] for n in steps})
        for sign in (1, -1)
    )
    return Member((above.values - below.values) / 2, above.grid)
