"""A run's options as flags of a command."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import click

from mlmcx._sampling.settings import OPTIONS, Flag

_Command = Callable[..., None]


def _counts(ctx: click.Context, param: click.Parameter, text: str | None) -> list[int] | None:
    if text is None:
        return None
    if not re.fullmatch(r"\s*[1-9]\d*\s*(,\s*[1-9]\d*\s*)*", text):
        raise click.BadParameter(f"{text!r} should be a count above 0 for each level, as 512,64,8.")
    return [int(count) for count in text.split(",")]


def _or_none(ctx: click.Context, param: click.Parameter, value: Any) -> Any:
    return value or None


def run_flags(*names: str) -> Callable[[_Command], _Command]:
    """A decorator that adds a flag for each of those options that is declared with one."""
    return partial(_with_flags, names)


def _with_flags(names: Sequence[str], function: _Command) -> _Command:
    for name in reversed(names):
        for flag in (mark for mark in OPTIONS[name].metadata if isinstance(mark, Flag)):
            kind = click.Choice(flag.kind) if isinstance(flag.kind, tuple) else flag.kind
            forms: dict[Any, dict[str, Any]] = {
                bool: {"is_flag": True},
                list: {"callback": _counts},
            }
            form: dict[str, Any] = forms.get(kind, {"type": kind}) | {"help": flag.help}
            if flag.repeated:
                form |= {"multiple": True, "callback": _or_none, "help": f"{flag.help} Repeatable."}
            function = click.option(f"--{name.replace('_', '-')}", metavar=flag.metavar, **form)(
                function
            )
    return function
