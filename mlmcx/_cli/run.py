"""``mlmcx run``."""

import re
import shlex
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from mlmcx._cli.dry_run import dry_run
from mlmcx._errors import FailedSamplesWarning, MlmcxError
from mlmcx._report.progress import terminal_progress
from mlmcx._report.summary import print_summary
from mlmcx._sampling.settings import OPTIONS, Flag
from mlmcx.study import Study


def _counts(ctx: click.Context, param: click.Parameter, text: str | None) -> list[int] | None:
    if text is None:
        return None
    if not re.fullmatch(r"\s*[1-9]\d*\s*(,\s*[1-9]\d*\s*)*", text):
        raise click.BadParameter(f"{text!r} should be a count above 0 for each level, as 512,64,8.")
    return [int(count) for count in text.split(",")]


def _or_none(ctx: click.Context, param: click.Parameter, value: Any) -> Any:
    return value or None


def _run_options(function: Callable[..., None]) -> Callable[..., None]:
    """Add a flag for each option that is declared with one."""
    for name, field in reversed(OPTIONS.items()):
        for flag in (mark for mark in field.metadata if isinstance(mark, Flag)):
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


@click.command("run")
@click.argument("source", metavar="STUDY")
@click.option("--out", metavar="DIR", help="The archive. By default STUDY.zarr in this folder.")
@_run_options
@click.option("--solver", type=click.Choice(["builtin", "openfoam"]), help="Replaces the study's.")
@click.option("--noise", type=click.Choice(["random", "sobol"]), help="Replaces the study's.")
@click.option("--seed", type=int, metavar="S", help="Replaces the study's.")
@click.option("--dry-run", "dry", is_flag=True, help="Print the counts, cost and job script only.")
def command(
    source: str,
    out: str | None,
    solver: str | None,
    seed: int | None,
    noise: str | None,
    dry: bool,
    **options: Any,
) -> None:
    """Run STUDY, a name from `mlmcx list` or a file. Running again resumes or extends."""
    study = Study.load(source, solver=solver, seed=seed, noise=noise)
    path = Path(f"{Path(source).stem}.zarr" if out is None else out).expanduser()
    if dry:
        dry_run(study, path, options)
        return
    try:
        with warnings.catch_warnings(), terminal_progress() as progress:
            warnings.simplefilter("ignore", FailedSamplesWarning)
            warnings.showwarning = lambda text, *_, **__: click.echo(f"Warning: {text}", err=True)
            archive = study.run(path if out is None else out, progress=progress, **options)
    except KeyboardInterrupt:
        click.echo("\nStopped. Finished samples are stored; the same command resumes.", err=True)
        raise SystemExit(130) from None
    print_summary(archive)

    from mlmcx.plot import overview

    picture = Path(f"{archive.path.removesuffix('.zarr')}.png")
    try:
        overview(archive).savefig(picture)
    except (MlmcxError, OSError) as error:
        click.echo(f"No picture: {error}", err=True)
    else:
        click.echo(f"Mean and standard deviation: {picture}")
    click.echo(f"For a full report: mlmcx report {shlex.quote(str(path))}")
