"""``mlmcx init``."""

import shlex
from pathlib import Path

import click

from mlmcx._api.study_file import catalog
from mlmcx._errors import StudyError, suggest
from mlmcx._resources import shipped


@click.command("init")
@click.argument("source", metavar="NAME|CASE_DIR")
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The file to write. A study goes to study.toml by default.",
)
@click.option("--force", is_flag=True, help="Replace the file if it exists.")
def command(source: str, out: Path | None, force: bool) -> None:
    """Write a commented file to edit.

    NAME is a study from the catalog, a cluster profile (local, slurm, pbs) or a batch script for
    the driver (driver.slurm, driver.pbs). CASE_DIR is an OpenFOAM case to write a study for.
    """
    runners = {path.name.removesuffix(".toml"): path for path in shipped("runners").iterdir()}
    known = catalog() | dict(sorted(runners.items()))
    out = out or Path(runners[source].name if source in runners else "study.toml")
    if out.exists() and not force:
        raise StudyError(f"{out} exists. Choose another --out, or pass --force to replace it.")
    if source in known and not Path(source, "system").is_dir():
        text = known[source].read_text(encoding="utf-8")
    elif Path(source).is_dir():
        from mlmcx._openfoam.propose import propose_study

        text = propose_study(Path(source), out)
    else:
        raise StudyError(
            f"{source!r} is neither a case folder nor a study in the catalog. "
            f"{suggest(source, known)}"
        )
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(text, encoding="utf-8")
    hint = "" if source in runners else f" Run it with: mlmcx run {shlex.quote(str(out))}"
    click.echo(f"Wrote {out}.{hint}")
