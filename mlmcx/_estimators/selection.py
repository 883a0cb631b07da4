"""Restricting an archive to some levels and some samples."""

from collections.abc import Sequence
from operator import index
from typing import Any

from mlmcx._errors import StudyError
from mlmcx._estimators.hierarchy import Hierarchy

Levels = int | Sequence[int]
Samples = int | slice | Sequence[int | slice]


def select(
    hierarchy: Hierarchy,
    levels: Levels | None,
    samples: Samples | None,
    control_variate: bool | None,
) -> Hierarchy:
    chosen = hierarchy.levels if levels is None else _levels(hierarchy.levels, levels)
    fixed, rows, controlled = hierarchy.selection
    if control_variate not in (None, True, False):
        raise StudyError(f"control_variate must be True or False, not {control_variate!r}.")
    controlled = controlled if control_variate is None else bool(control_variate)
    if samples is not None:
        parts = list(samples) if hasattr(samples, "__len__") else [samples] * len(chosen)  # type: ignore[arg-type]
        if len(parts) != len(chosen):
            raise StudyError(
                f"Give samples for each of the {len(chosen)} levels selected, not {len(parts)}."
            )
        rows = rows | {
            level: _rows(level, hierarchy.rows[level], part)
            for level, part in zip(chosen, parts, strict=True)
        }
    return Hierarchy(hierarchy.stored, fixed if levels is None else chosen, rows, controlled)


def _levels(available: range, levels: Levels) -> range:
    try:
        if hasattr(levels, "__len__"):
            wanted = [index(level) for level in levels]  # type: ignore[union-attr]
        else:
            wanted = list(available[:levels]) if 0 < index(levels) <= len(available) else []
    except TypeError:
        wanted = []
    chosen = range(wanted[0], wanted[0] + len(wanted)) if wanted else range(0)
    if not wanted or list(chosen) != wanted or not set(wanted) <= set(available):
        raise StudyError(
            f"levels must be a count from 1 to {len(available)}, or a list of consecutive levels "
            f"from {list(available)}, not {levels!r}."
        )
    return chosen


def _rows(level: int, available: range, part: Any) -> range:
    """Unlike Python's, a slice may not pass the end: subsets would differ in size unnoticed."""
    bounds = part if isinstance(part, slice) else slice(part)
    try:
        rows = available[bounds]
    except (TypeError, ValueError):
        rows = range(0, 0, -1)
    if rows.step < 0 or (bounds is not part and (bounds.stop or 0) < 0):
        raise StudyError(f"samples must be counts or rising slices, not {part!r}.")
    if any(abs(end or 0) > len(available) for end in (bounds.start, bounds.stop)):
        raise StudyError(f"Level {level} has {len(available)} samples, too few for {part!r}.")
    return rows
