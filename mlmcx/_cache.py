"""Arrays that are slow to compute, kept on disk between studies.

The cache only saves time: an entry that cannot be read is computed again, and one that cannot be
written is not kept. Nor does a process wait long for another that computes the same entry: that
one may be suspended, or have died on a file system where a lock outlives its owner.
"""

import hashlib
import json
import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from numpy.typing import NDArray
from platformdirs import user_cache_path

from mlmcx._files import replacing

Arrays = dict[str, NDArray[Any]]
_WAIT_SECONDS = 60.0


def cache_folder() -> Path:
    """``$MLMCX_CACHE``, or else the user's cache folder."""
    return Path(os.environ.get("MLMCX_CACHE") or user_cache_path("mlmcx")).expanduser()


def cached(name: str, key: Mapping[str, object], compute: Callable[[], Arrays]) -> Arrays:
    """The result of ``compute``, which runs in one process while others wait a while for it.

    ``key`` holds, as JSON values, all that the result depends on, with a version of the scheme.
    """
    digest = hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()[:24]
    path = cache_folder() / f"{name}-{digest}.npz"
    if (arrays := _read(path)) is not None:
        return arrays
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):  # Read-only, without locks, or held too long.
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(path.with_suffix(".lock"), timeout=_WAIT_SECONDS))
        if (arrays := _read(path)) is None:
            arrays = {label: np.asarray(array) for label, array in compute().items()}
            _write(path, arrays)
        return arrays


def _read(path: Path) -> Arrays | None:
    # Damage shows as a wrong checksum or as nearly any error of the zip and header parsers.
    with suppress(Exception), path.open("rb") as file, np.load(file) as stored:
        return dict(stored) or None
    return None


def _write(path: Path, arrays: Mapping[str, Any]) -> None:
    with suppress(OSError), replacing(path) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)
