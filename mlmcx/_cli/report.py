"""``mlmcx report``."""

from pathlib import Path, PurePosixPath

import click

from mlmcx._errors import StudyError


@click.command("report")
@click.argument("archive", metavar="DIR")
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The file to write.  [default: the archive's name with .html, beside it]",
)
@click.option("--quantity", help="The quantity whose error and levels are described.")
@click.option(
    "--reference",
    "references",
    metavar="FILE[@x=VALUE]",
    multiple=True,
    help="A table of DNS or experimental data, with any coordinate that it lacks. Repeatable.",
)
def command(
    archive: str, out: Path | None, quantity: str | None, references: tuple[str, ...]
) -> None:
    """Write one self-contained HTML file: the answer, its error, warnings, figures and inputs."""
    from mlmcx._estimators.queries import ArchiveQueries
    from mlmcx._report.reference import read_reference
    from mlmcx._report.report import report_html

    opened = ArchiveQueries.open(archive)
    tables = [read_reference(path, at=at) for path, at in map(_located, references)]
    if out is None:
        beside = Path(PurePosixPath(opened.path).name if "://" in opened.path else opened.path)
        out = beside.with_name(f"{beside.name.removesuffix('.zarr')}.html")
    if out.suffix.lower() not in (".html", ".htm") and out.is_file():
        raise StudyError(f"{out} exists and is not a report. Give --out a name that ends in .html.")
    text = report_html(opened, quantity, tables)
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(text, encoding="utf-8", errors="replace")
    click.echo(f"Wrote {out}")


def _located(argument: str) -> tuple[str, dict[str, float]]:
    """``profile.dat@x=2,z=0.5`` as a path and its fixed coordinates."""
    path, mark, coordinates = argument.rpartition("@")
    if not mark or Path(argument).exists():
        return argument, {}
    try:
        pairs = (pair.split("=") for pair in coordinates.split(","))
        return path, {axis.strip(): float(value) for axis, value in pairs}
    except ValueError:
        raise StudyError(
            f"--reference {argument}: write coordinates after the file as in data.csv@x=2.5,z=0."
        ) from None
