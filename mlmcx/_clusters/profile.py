"""Runner profiles: TOML files that say where samples run."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal, Self

from dask.utils import parse_bytes
from pydantic import AfterValidator, BeforeValidator, model_validator

from mlmcx._errors import StudyError, suggest
from mlmcx._resources import shipped
from mlmcx._settings import Count, Positive, Section, UserPath, read_toml, validate


def _matching(pattern: str, advice: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text := text.strip()):
            raise ValueError(advice)
        return text

    return AfterValidator(check)


def _size(value: object) -> object:
    with suppress(ValueError, OverflowError):
        if value is False or (isinstance(value, str) and parse_bytes(value) >= 10**8):
            return value
    raise ValueError('should be a size of 100 MB or more, such as "16 GB", or false')


Word = Annotated[str, _matching(r"[\w@][\w.,:@/+=-]*", "should be one word, without quotes")]
Line = Annotated[str, _matching(r"[^\x00-\x08\n-\x1f]+", "should be one line of text")]
Duration = Annotated[
    str, _matching(r"(\d+-)?\d+:[0-5]\d:[0-5]\d", 'should be "HH:MM:SS" or "D-HH:MM:SS"')
]


class Profile(Section):
    """A runner profile. A key left out comes from dask-jobqueue's configuration, or a default."""

    kind: Literal["local", "slurm", "pbs"]
    workers: Count | None = None
    cores_per_worker: Count | None = None
    queue: Word | None = None
    account: Word | None = None
    cores: Count | None = None
    memory: Annotated[str | Literal[False], BeforeValidator(_size)] | None = None
    walltime: Duration | None = None
    jobs: Count | None = None
    seconds_per_worker: Positive = 60.0
    interface: Word | None = None
    modules: list[Line] = []  # noqa: RUF012
    setup: list[str] = []  # noqa: RUF012
    directives: list[Line] = []  # noqa: RUF012
    python: Line | None = None
    scratch: Line | None = None
    logs: UserPath | None = None
    shared: UserPath | None = None
    tls: bool = True

    @model_validator(mode="after")
    def _keys_suit_kind(self) -> Self:
        unused = sorted(self.model_fields_set - {"kind", "workers", "cores_per_worker", "tls"})
        if self.kind == "local" and unused:
            raise ValueError(f'kind = "local" has no use for {", ".join(unused)}')
        if self.cores and (self.cores_per_worker or 1) > self.cores:
            raise ValueError(f"cores_per_worker should be at most cores, {self.cores}")
        return self


def load_profile(runner: str | os.PathLike[str], workers: int | None = None) -> Profile:
    """A shipped profile by name, or the user's file. ``workers`` overrides the file's."""
    names = {file.stem: file for file in sorted(shipped("runners").glob("*.toml"))}
    path = names.get(runner) if isinstance(runner, str) else None
    path = path or Path(runner).expanduser()
    if not path.is_file():
        hint = "" if path.suffix else f" {suggest(str(runner), names)}"
        raise StudyError(
            f"The runner {str(runner)!r} is not a shipped profile, a file or a scheduler's "
            f"address.{hint}"
        )
    profile = validate(Profile, read_toml(path), source=str(path), folder=path.parent)
    if workers is None:
        return profile
    table = profile.model_dump(exclude_unset=True) | {"workers": workers}
    return validate(Profile, table, source="The run's options")
