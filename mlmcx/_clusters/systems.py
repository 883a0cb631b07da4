"""What differs between batch systems, and running their commands."""

import getpass
import os
import re
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dask_jobqueue import PBSCluster, SLURMCluster

from mlmcx._errors import RunError

_COMMAND_SECONDS = 120


@dataclass(frozen=True)
class BatchSystem:
    """The commands of a batch system, and how to read their output.

    ``job`` is dask-jobqueue's class, which knows the script's header and the commands.
    ``listing`` and a user's name print a line for each job, with its id first and its state in it.
    """

    job: Any
    no_logs: tuple[str, ...]
    listing: tuple[str, ...]
    state_column: int
    waiting_states: tuple[str, ...]
    ended_states: tuple[str, ...]

    def submit(self, script: Path) -> str:
        """Submit a script, and return the job's id."""
        output = _call([self.job.submit_command, script.name], script.parent)
        # Sites print banners and balances too, so look for a line of the usual form first.
        usual = re.search(r"^(?:Submitted batch job (\d+)|(\d+)(?:[.;]\S*)?\s*$)", output, re.M)
        if usual:
            return usual[1] or usual[2]
        if found := re.search(self.job.job_id_regexp, output):
            return found["job_id"]
        raise RunError(f"{self.job.submit_command} printed no job id:\n{output}")

    def cancel(self, job_id: str) -> None:
        _call([self.job.cancel_command, job_id])

    def jobs(self) -> dict[str, bool]:
        """The user's jobs that have not ended, and whether each still waits in the queue."""
        found = {}
        for line in _call([*self.listing, getpass.getuser()]).splitlines():
            number, words = re.match(r"\d+", line), line.split()
            if number and len(words) > 1 and words[self.state_column] not in self.ended_states:
                found[number[0]] = words[self.state_column] in self.waiting_states
        return found


SYSTEMS = {
    "slurm": BatchSystem(
        SLURMCluster.job_cls,
        no_logs=("-o /dev/null",),
        listing=("squeue", "--all", "--noheader", "--format=%A %t", "--user"),
        state_column=1,
        waiting_states=("PD", "CF"),
        ended_states=("CG", "CD", "CA", "F", "TO", "NF", "OOM", "BF", "DL"),
    ),
    "pbs": BatchSystem(
        PBSCluster.job_cls,
        no_logs=("-o /dev/null", "-j oe"),
        listing=("qstat", "-u"),
        state_column=-2,
        waiting_states=("Q", "H", "W", "T"),
        ended_states=("C", "E", "F", "X"),
    ),
}


def _call(command: Sequence[str], folder: Path | None = None) -> str:
    """A command's output. Ctrl-C does not reach it, so no job is submitted unrecorded."""
    try:
        done = subprocess.run(
            command,
            cwd=folder,
            env=_environment(),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_COMMAND_SECONDS,
            start_new_session=True,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise RunError(f"{command[0]} did not run: {error}") from None
    if done.returncode:
        words = f"{done.stderr.strip()}\n{done.stdout.strip()}".strip()
        raise RunError(f"{command[0]} failed with exit code {done.returncode}:\n{words}")
    return done.stdout


def _environment() -> dict[str, str]:
    """Ours, without the driver's own allocation and without filters on squeue's listing."""
    inside_job = "SLURM_JOB_ID" in os.environ
    dropped = ("SQUEUE_", "SLURM_") if inside_job else ("SQUEUE_",)
    kept = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT")
    return {k: v for k, v in os.environ.items() if k in kept or not k.startswith(dropped)}
