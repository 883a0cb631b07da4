"""``mlmcx init``."""

import shlex
from pathlib import Path

import click

from mlmcx._api.study_file import catalog
from mlmcx._errors import StudyError, suggest


@click.command("init")
@click.argument("source", metavar="NAME|CASE_DIR")
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    default="study.toml",
    show_default=True,
    help="The study file to write.",
)
@click.option("--force", is_flag=True, help="Replace the file if it exists.")
def command(source: str, out: Path, force: bool) -> None:
    """Write a commented study file: a copy from the catalog, or one for your OpenFOAM case."""
    if out.exists() and not force:
        raise StudyError(f"{out} exists. Choose another --out, or pass --force to replace it.")
    known = catalog()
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
    click.echo(f"Wrote {out}. Run it with: mlmcx run {shlex.quote(str(out))}")
