"""``mlmcx run --dry-run``: what a run would do. It writes nothing and starts nothing."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click
import xarray as xr

from mlmcx._errors import StudyError
from mlmcx._report.formatting import duration
from mlmcx._sampling.settings import GOAL_OPTIONS
from mlmcx.study import Study


def dry_run(study: Study, out: Path, options: Mapping[str, Any]) -> None:
    """Check everything, then print the plan and, for a batch system, its job script."""
    from mlmcx._clusters.connect import submits_jobs
    from mlmcx._clusters.jobs import job_script

    runner = options["runner"]
    script = job_script(runner, options["workers"]) if submits_jobs(runner) else ""
    if script:  # The batch system and its network need not be on this machine.
        options = {**options, "runner": None, "workers": 1}
    settings = study._job(out, options).settings
    if not settings.adaptive:
        lines = [f"Samples by level: {', '.join(map(str, settings.counts()))}"]
    elif out.exists():
        lines = _forecast(study.plan(out, **{key: options[key] for key in GOAL_OPTIONS}))
    elif script:
        lines = [f"Predicting the counts needs a pilot run in {out}."]
    else:
        raise StudyError(
            f"Predicting the counts needs a pilot run, and there is none in {out}. "
            "Run the study there with a few samples first."
        )
    # With a script, standard output is the script alone, ready to be saved.
    click.echo("\n".join(lines), err=bool(script))
    if script:
        click.echo(script)


def _forecast(plan: xr.Dataset) -> list[str]:
    counts = zip(
        plan["level"].values, plan["samples"].values, plan["new_samples"].values, strict=True
    )
    lines = [
        f"Level {level}: {total:,} samples, {new:,} of them new" for level, total, new in counts
    ]
    total, new = (duration(3600 * float(plan[key])) for key in ("cpu_hours", "new_cpu_hours"))
    lines.append(f"CPU time: {total}, of which {new} is still to do")
    for error in plan["error"]:
        what = f"{error['statistic'].item()} of {error['quantity'].item()}"
        lines.append(f"Error in the {what}: {error.item():.2g}")
    if not plan["reachable"]:
        lines.append("The tolerance is out of reach with these levels or this budget.")
    return lines
