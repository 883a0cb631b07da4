"""Refusing sizes that cannot fit in memory, before any work."""

import psutil

from mlmcx._errors import StudyError


def memory_limit() -> int:
    """This machine's memory, in bytes."""
    return int(psutil.virtual_memory().total)


def require_memory(needed: float, what: str, fix: str) -> None:
    """Raise StudyError if ``what`` needs more bytes than the machine has."""
    if needed > memory_limit():
        raise StudyError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, and this machine has "
            f"{memory_limit() / 1e9:.3g} GB. {fix}"
        )
