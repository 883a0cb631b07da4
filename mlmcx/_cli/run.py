"""``mlmcx run``."""

import re
import shlex
import warnings
from pathlib import Path
from typing import Any

import click

from mlmcx._cli.dry_run import dry_run
from mlmcx._errors import MlmcxError
from mlmcx._report.progress import terminal_progress
from mlmcx._report.summary import print_summary
from mlmcx.study import Study


def _counts(ctx: click.Context, param: click.Parameter, text: str | None) -> list[int] | None:
    if text is None:
        return None
    if not re.fullmatch(r"\s*[1-9]\d*\s*(,\s*[1-9]\d*\s*)*", text):
        raise click.BadParameter(f"{text!r} should be a count above 0 for each level, as 512,64,8.")
    return [int(count) for count in text.split(",")]


def _or_none(
    ctx: click.Context, param: click.Parameter, names: tuple[str, ...]
) -> list[str] | None:
    return list(names) or None


@click.command("run")
@click.argument("source", metavar="STUDY")
@click.option("--out", metavar="DIR", help="The archive. By default STUDY.zarr in this folder.")
@click.option("--levels", type=int, metavar="N", help="How many; with a goal, the most to use.")
@click.option("--samples", metavar="N0,N1,...", callback=_counts, help="The count on each level.")
@click.option("--tolerance", type=float, metavar="EPS", help="The root-mean-square error to reach.")
@click.option("--relative-tolerance", type=float, metavar="EPS", help="As a share of the estimate.")
@click.option("--budget", type=float, metavar="HOURS", help="CPU hours for the whole archive.")
@click.option(
    "--quantity",
    metavar="Q",
    multiple=True,
    callback=_or_none,
    help="What the goal and the summary are for. May be repeated.",
)
@click.option(
    "--statistic",
    type=click.Choice(["mean", "variance"]),
    multiple=True,
    callback=_or_none,
    help="What the goal is for; the mean by default. May be repeated.",
)
@click.option("--solver", type=click.Choice(["builtin", "openfoam"]), help="Replaces the study's.")
@click.option("--seed", type=int, metavar="S", help="Replaces the study's.")
@click.option(
    "--runner",
    metavar="NAME|FILE",
    help="local, slurm, pbs, a profile file, or a running scheduler's address or file.",
)
@click.option("--workers", type=int, metavar="N", help="One a core by default; 0 for this process.")
@click.option("--rerun-failed", is_flag=True, help="Compute the archive's failed samples again.")
@click.option("--dashboard", is_flag=True, help="Serve the Dask dashboard, with the live view.")
@click.option("--dry-run", "dry", is_flag=True, help="Print the counts, cost and job script only.")
def command(
    source: str, out: str | None, solver: str | None, seed: int | None, dry: bool, **options: Any
) -> None:
    """Run STUDY, a name from `mlmcx list` or a file. Running again resumes or extends."""
    study = Study.load(source, solver=solver, seed=seed)
    path = Path(f"{Path(source).stem}.zarr" if out is None else out).expanduser()
    if dry:
        dry_run(study, path, options)
        return
    try:
        with warnings.catch_warnings(), terminal_progress() as progress:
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
