"""Refusing counts that cannot fit on the disk."""

import shutil
from pathlib import Path

from mlmcx._files import nearest_existing

SMALLEST_SAMPLE = 17
"""The bytes of one number with its cost and status."""

_COMPRESSION = 0.75


def lacking_space(path: Path, size: float) -> str | None:
    """Why that many bytes of samples will not fit under ``path``, or None if they may."""
    folder = nearest_existing(path)
    free = shutil.disk_usage(folder).free
    if size * _COMPRESSION <= free:
        return None
    return f"need {size / 1e9:.3g} GB or more, and {folder} has {free / 1e9:.3g} GB free"
