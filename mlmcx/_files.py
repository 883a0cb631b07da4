"""Writing files: where, and wholly or not at all."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def nearest_existing(path: Path) -> Path:
    """The path itself, or else the first of its parents that exists."""
    return next(found for found in (path, *path.parents) if found.exists())


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name to write to, whose file replaces ``path`` if the block raises nothing."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
