"""Multilevel Monte Carlo for the model-form uncertainty of RANS simulations."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mlmcx import plot
    from mlmcx._api.archive import Archive, open
    from mlmcx._api.run import Run
    from mlmcx._api.study import Study
    from mlmcx._errors import ArchiveError, MlmcxError, RunError, StudyError
    from mlmcx._fields.gaussian import GaussianField
    from mlmcx._meshes.mesh import Mesh

__version__ = version("mlmcx")
__all__ = [
    "Archive",
    "ArchiveError",
    "GaussianField",
    "Mesh",
    "MlmcxError",
    "Run",
    "RunError",
    "Study",
    "StudyError",
    "open",
    "plot",
]

# Names load on first use, so reading an archive imports no solver and a worker no matplotlib.
_HOMES = {
    "Archive": "_api.archive",
    "ArchiveError": "_errors",
    "GaussianField": "_fields.gaussian",
    "Mesh": "_meshes.mesh",
    "MlmcxError": "_errors",
    "Run": "_api.run",
    "RunError": "_errors",
    "Study": "_api.study",
    "StudyError": "_errors",
    "open": "_api.archive",
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module("mlmcx.plot")
    if name in _HOMES:
        return getattr(import_module(f"mlmcx.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'mlmcx' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
