"""Refusing counts that cannot fit on the disk."""

import shutil
from pathlib import Path

from mlmcx._files import nearest_existing

_COMPRESSION = 0.75


def sample_bytes(numbers: int) -> int:
    """The size of a sample of that many numbers, with its cost and status."""
    return 8 * (numbers + 1) + 1


SMALLEST_SAMPLE = sample_bytes(1)


def lacking_space(path: Path, size: float) -> str | None:
    """Why that many bytes of samples will not fit under ``path``, or None if they may."""
    folder = nearest_existing(path)
    free = shutil.disk_usage(folder).free
    if size * _COMPRESSION <= free:
        return None
    return f"need {size / 1e9:.3g} GB or more, and {folder} has {free / 1e9:.3g} GB free"
