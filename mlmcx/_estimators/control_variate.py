"""The linear response as a control variate: whether a term takes it, and at which scale.

A level's first samples decide. Any response and scale leave the expectation as it is, since the
control's own mean and variance are known exactly. Fitting the scale adds a bias of order 1 / N.
"""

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

_FIRST_ROWS, _FEWEST = 64, 16
_LEAST_EXPLAINED = 1 / 3
_POWERS = (2, 0), (1, 1), (0, 2)


def control_of(hierarchy: Hierarchy, level: int, variable: Variable, base: int) -> Control | None:
    """The control variate of a level's term, where ``base`` is the level of the first term."""
    sides = [level, level - 1] if level > base else [level]
    names = [response_name(name) for name in variable.inputs]
    stored = all(name in hierarchy.stored[at] for at in sides for name in names)
    if not (hierarchy.control_variate and names and stored):
        return None
    rows = hierarchy.rows[level][:_FIRST_ROWS]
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
        Moments.joint(block.correction(), linear.correction(), _POWERS)
        for (block,) in hierarchy.blocks(level, rows, [variable], sides[-1])
        if (linear := replace(block, control=control).linear)
    )
    if (moments := reduce(merge, parts, None)) is None:
        return None
    term, both, own = (average(moments.sums[p], responses[0].grid.volume) for p in _POWERS)
    pays = both > 0 and both**2 > _LEAST_EXPLAINED * term * own
    return replace(control, scale=both / own) if pays else None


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
