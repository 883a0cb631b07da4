"""The distribution in each cell of the finest mesh: CDF, exceedance, density and quantiles.

F(t) is the multilevel mean of the step function 1{u <= t}. Two things steady the few samples of
fine levels. A level whose correction is mostly a constant is shifted to meet the next finer one,
which changes no expectation since the finest is not shifted. And a correction with under 1000
samples takes a ramp for the step, which narrows as they come.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import xarray as xr
from dask.delayed import Delayed
from numpy.typing import ArrayLike

from mlmcx._errors import StudyError
from mlmcx._estimators.blocks import Block, difference, pointwise
from mlmcx._estimators.central import Members, error_of, lifted_members, variance_of
from mlmcx._estimators.graph import Terms, task
from mlmcx._estimators.hierarchy import Hierarchy
from mlmcx._estimators.labels import Estimate, raised
from mlmcx._estimators.moments import Moments
from mlmcx._estimators.spread import all_spreads
from mlmcx._estimators.variables import Variable
from mlmcx._memory import require_memory
from mlmcx._types import Floats

_EXACT_FROM = 1000
_RAMP = 3.0


@dataclass(frozen=True)
class Frame:
    """What a first pass tells of the distribution, by term and then by cell.

    ``shifts`` are added to a level's values, as fine and as coarse. ``centres`` and ``widths``
    are the means and standard deviations of the shifted members, all in one list.
    """

    samples: list[int]
    scale: Floats
    shifts: list[Floats]
    centres: Floats
    widths: Floats

    def shifted(self, index: int, cells: slice, members: Sequence[Floats]) -> list[Floats]:
        return [x + self.shifts[index - k][cells] for k, x in enumerate(members)]

    def ramp(self, index: int) -> float:
        """The ramp's half-width in standard deviations; 0 for the exact step."""
        narrowing = self.samples[index] ** (-1 / 3) - _EXACT_FROM ** (-1 / 3)
        return _RAMP * max(narrowing, 0) if index else 0

    def step(self, index: int, cells: slice, x: Floats, t: Floats) -> Floats:
        """1{x <= t} of shape (sample, cell, threshold), for thresholds (cell, threshold)."""
        if not self.ramp(index):
            return (x[..., None] <= t).astype(float)
        width = np.maximum(2 * self.ramp(index) * self.scale[cells, None], np.finfo(float).tiny)
        height = t - x[..., None]
        height /= width
        height += np.where(self.scale[cells, None] > 0, 0.5, 1.0)
        return np.clip(height, 0, 1, out=height)


def frame(terms: Terms) -> Delayed:
    return terms.finalize(_frame, terms.states(all_spreads))


def _frame(terms: Terms, states: Members) -> Frame:
    spreads, corrections = zip(*states, strict=True)
    members = lifted_members(terms, spreads)
    shifts = [np.zeros(terms.size)]
    for k in range(len(corrections) - 1, 0, -1):
        mean, variance = corrections[k].lifted(terms.grid(k))
        shifts.insert(0, shifts[0] + np.where(mean**2 > variance, mean, 0))
    centres, variances = np.array(
        [
            (mean + shifts[k - side], variance)
            for k, term in enumerate(members)
            for side, (mean, variance) in enumerate(term)
        ]
    ).swapaxes(0, 1)
    total = variance_of(members)
    scale = np.sqrt(np.where(total > 0, total, variances.max(axis=0)))
    return Frame([spread.n for spread in corrections], scale, shifts, centres, np.sqrt(variances))


def expectations(kernel: Callable[..., Floats], frame: Frame, t: Floats, block: Block) -> Moments:
    """Chunk: moments of a kernel's correction at thresholds (threshold,) or (cell, threshold)."""
    t = np.broadcast_to(t, (frame.scale.size, t.shape[-1]))

    def chunk(cells: slice, *members: Floats) -> Moments:
        shifted = frame.shifted(block.index, cells, members)
        return Moments.of(
            difference([kernel(frame, block.index, cells, x, t[cells]) for x in shifted])
        )

    return pointwise(chunk, block.on_finest_mesh, width=t.shape[1])


def axis(terms: Terms, name: str, values: ArrayLike, long_name: str, units: str) -> xr.DataArray:
    """The user's number or list of numbers as a coordinate."""
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.ndim > 1 or not numbers.size or not np.isfinite(numbers).all():
        raise StudyError(f"The {long_name} must be a finite number or a list of them: {values!r}.")
    require_memory(
        2000 * terms.size * numbers.size,
        f"A result of {numbers.size} by {terms.size} values",
        "Ask for fewer, or at a probe() or along a profile().",
    )
    attrs = {"long_name": long_name, "units": units}
    return xr.DataArray(numbers, dims=(name,) * numbers.ndim, name=name, attrs=attrs)


def cdf(hierarchy: Hierarchy, variable: Variable, values: ArrayLike) -> Estimate:
    terms = Terms.having(2, hierarchy, variable)
    t = axis(terms, "value", values, "value", variable.quantity.units)
    states = terms.states(expectations, Frame.step, frame(terms), t.values.ravel())
    value = task(_rearranged, states, t.values.ravel())
    return Estimate(terms, "distribution function", "1", value, task(error_of, states, 0), axis=t)


def _rearranged(states: Sequence[Moments], t: Floats) -> Floats:
    """F in [0, 1] and sorted to rise with t, which never takes it further from the true one."""
    _, first, position = np.unique(t, return_index=True, return_inverse=True)
    return np.sort(np.minimum(_positive(states), 1)[:, first], axis=1)[:, position]


def _positive(states: Sequence[Moments]) -> Floats:
    return np.maximum(np.sum([state.mean for state in states], axis=0), 0)


def exceedance(hierarchy: Hierarchy, variable: Variable, values: ArrayLike) -> Estimate:
    below = cdf(hierarchy, variable, values)
    return replace(below, title="exceedance probability", value=task(_complement, below.value))


def _complement(probability: Floats) -> Floats:
    return 1 - probability


def density(
    hierarchy: Hierarchy, variable: Variable, values: ArrayLike, *, bandwidth: float | None = None
) -> Estimate:
    if bandwidth is not None and not (isinstance(bandwidth, Real) and 0 < bandwidth < np.inf):
        raise StudyError(f"The bandwidth must be a positive number, not {bandwidth!r}.")
    terms = Terms.having(2, hierarchy, variable)
    t = axis(terms, "value", values, "value", variable.quantity.units)
    states = terms.states(expectations, _Gaussian(bandwidth), frame(terms), t.values.ravel())
    value, error = task(_positive, states), task(error_of, states, 0)
    return Estimate(terms, "density", raised(variable.quantity.units, -1), value, error, axis=t)


@dataclass(frozen=True)
class _Gaussian:
    """By default 0.7 sigma n^(-1/4) wide: narrow enough that its bias falls below its error."""

    bandwidth: float | None

    def __call__(self, frame: Frame, index: int, cells: slice, x: Floats, t: Floats) -> Floats:
        width = self.bandwidth or 0.7 * frame.scale[cells, None] * frame.samples[index] ** -0.25
        return np.exp(-0.5 * ((t - x[..., None]) / width) ** 2) / (width * np.sqrt(2 * np.pi))
