"""A study file's [model] table, and the function that it names."""

import hashlib
import sys
import traceback
from functools import partial
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from pydantic import Field, JsonValue, ValidationInfo, field_validator

from mlmcx._errors import StudyError, suggest
from mlmcx._sampling.function import FunctionModel, FunctionOptions
from mlmcx._text import read_text


class ModelSettings(FunctionOptions):
    """The [model] table. ``meshes`` and ``cost`` name objects in the function's own module."""

    function: str
    meshes: str | None = None
    cost: str | None = None
    parameters: dict[str, JsonValue] = Field(default_factory=dict)

    @field_validator("function")
    @classmethod
    def _located(cls, value: str, info: ValidationInfo) -> str:
        where, _, name = (part.strip() for part in value.rpartition(":"))
        if not where or not name.isidentifier():
            raise ValueError("should be 'file.py:name' or 'package.module:name'")
        if where.endswith(".py"):
            folder = (info.context or {}).get("folder", Path())
            where = str((folder / Path(where).expanduser()).resolve())
        return f"{where}:{name}"


def model_from_settings(settings: ModelSettings) -> FunctionModel:
    """The model of a [model] table. This runs the module that it names."""
    where, _, name = settings.function.rpartition(":")
    module = _load(where)

    def find(name: str | None) -> Any:
        if name is not None and not hasattr(module, name):
            public = [known for known in vars(module) if not known.startswith("_")]
            raise StudyError(f"{where} defines no {name!r}. {suggest(name, public)}")
        return name and getattr(module, name)

    function = find(name)
    if settings.parameters and callable(function):
        function = partial(function, **settings.parameters)
    model = FunctionModel(
        function, settings, meshes=find(settings.meshes), cost=find(settings.cost)
    )
    if settings.parameters:
        model.identity = {**model.identity, "parameters": settings.parameters}
    return model


def _load(where: str) -> ModuleType:
    try:
        return _run_file(Path(where)) if where.endswith(".py") else import_module(where)
    except StudyError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        line = "".join([f", line {f.lineno}" for f in frames if f.filename == where][-1:])
        raise StudyError(f"Cannot load {where}{line}: {type(error).__name__}: {error}") from error


def _run_file(path: Path) -> ModuleType:
    """A file as a module, under a name that cannot hide an installed one."""
    code = compile(read_text(path, fallback="latin-1"), path, "exec")
    module = ModuleType(f"_mlmcx_model_{hashlib.sha256(bytes(path)).hexdigest()[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    exec(code, vars(module))
    return module
