"""How many levels of a built-in flow this machine can hold."""

from collections.abc import Callable
from itertools import count

from mlmcx._memory import memory_limit, require_memory


def require_levels(levels: int, flow: str, memory: Callable[[int], float]) -> None:
    """Raise StudyError, with the allowed range, if ``memory(level)`` bytes do not fit."""
    most = next(level for level in count(1) if memory(level) > memory_limit())
    if levels > most:
        fix = f"Ask for 1 to {most} levels, not {levels}."
        require_memory(memory(most), f"Level {most} of the {flow}", fix)
