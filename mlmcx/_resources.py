"""Where shipped files and cached baselines live."""

import os
from pathlib import Path
from typing import Literal

import platformdirs


def shipped(folder: Literal["catalogs", "runners", "solvers"]) -> Path:
    """A folder of shipped files: inside an installed package, or beside it in a checkout."""
    package = Path(__file__).parent
    installed = package / "_data" / folder
    return installed if installed.is_dir() else package.parent / folder


def cache_folder() -> Path:
    """The folder for results shared between studies. It may not exist yet."""
    return Path(os.environ.get("MLMCX_CACHE") or platformdirs.user_cache_dir("mlmcx"))
