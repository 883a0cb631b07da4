"""The commands of SLURM and PBS: submitting, listing and cancelling jobs.

dask-jobqueue writes the scripts. Its clusters are not used, since they keep only the number of a
job's id, never ask whether a job has ended, and leave their jobs behind when they are killed.
"""

import getpass
import os
import re
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from enum import Enum
from pathlib import Path
from typing import Any

from dask_jobqueue import PBSCluster, SLURMCluster

from mlmcx._errors import RunError

_COMMAND_SECONDS = 120
_NEVER_PASSED = ("SBATCH_TIMELIMIT", "SBATCH_WAIT", "SBATCH_ARRAY_INX")

JobState = Enum("JobState", "WAITING RUNNING ENDED")


class BatchSystem(ABC):
    """A batch system. A job's id is whole: a number means something only with its server."""

    job: Any
    """dask-jobqueue's class, which knows the script's header and the commands' names."""
    directive: str
    no_logs: tuple[str, ...]
    _id_patterns: tuple[str, ...]
    _waiting: tuple[str, ...]
    _ended: tuple[str, ...]

    def submit(self, script: Path, without: Collection[str] = ()) -> str:
        """Submit a script ``without`` those environment variables, and return the job's id.

        Sites print banners and balances around the id.
        """
        output = _output([self.job.submit_command, script.name], script.parent, without)
        for pattern in self._id_patterns:
            if found := re.findall(pattern, output, re.M):
                return str(found[-1]).replace(" on cluster ", ";")
        if len(numbers := re.findall(r"\d+(?:[.;][\w.@-]*\w)?", output)) == 1:
            return str(numbers[0])
        raise RunError(f"{self.job.submit_command} printed no job id:\n{output}")

    def cancel(self, job_id: str) -> None:
        _output(self.cancel_command(job_id))

    def cancel_command(self, job_id: str) -> list[str]:
        return [self.job.cancel_command, job_id]

    @abstractmethod
    def states(self, job_ids: Collection[str]) -> dict[str, JobState]:
        """The states of those of the jobs that are listed. A site may list them late."""

    def _state(self, code: str) -> JobState:
        if code in self._ended:
            return JobState.ENDED
        return JobState.WAITING if code in self._waiting else JobState.RUNNING


class _Slurm(BatchSystem):
    """An id is ``123``, or ``123;cluster`` after ``--clusters``."""

    job = SLURMCluster.job_cls
    directive = "#SBATCH"
    no_logs = ("-o /dev/null",)
    _id_patterns = (r"Submitted batch job (\d+(?: on cluster \S+)?)", r"^(\d+(?:;\S+)?)\s*$")
    _waiting = ("PD", "CF", "RQ", "RH", "RF", "RD", "SE")
    _ended = ("CG", "CD", "CA", "F", "TO", "NF", "OOM", "BF", "DL", "PR")

    def cancel_command(self, job_id: str) -> list[str]:
        number, _, cluster = job_id.partition(";")
        return [self.job.cancel_command, *self._on(cluster), number]

    def states(self, job_ids: Collection[str]) -> dict[str, JobState]:
        listing = ["squeue", "--all", "--states=all", "--noheader", "--format=%A %t"]
        found = {}
        for cluster in {job_id.partition(";")[2] for job_id in job_ids}:
            output = _output([*listing, *self._on(cluster), "--user", getpass.getuser()])
            for number, code in re.findall(r"^\s*(\d+) +(\w+)", output, re.M):
                found[f"{number};{cluster}" if cluster else number] = self._state(code)
        return {job_id: found[job_id] for job_id in job_ids if job_id in found}

    @staticmethod
    def _on(cluster: str) -> list[str]:
        return [f"--clusters={cluster}"] if cluster else []


class _Pbs(BatchSystem):
    """An id is ``123.server``. A listing may cut the server's name short."""

    job = PBSCluster.job_cls
    directive = "#PBS"
    no_logs = ("-o /dev/null", "-j oe")
    _id_patterns = (r"^(\d+\.[\w.@-]*[A-Za-z][\w.@-]*)\s*$", r"^(\d+(?:\.\S+)?)\s*$")
    _waiting = ("Q", "H", "W", "T")
    _ended = ("C", "E", "F", "X")

    def states(self, job_ids: Collection[str]) -> dict[str, JobState]:
        """The user's listing shows the default server alone, so others' jobs are asked for by id.

        That fails for a job that has ended, and so cannot tell whether the server is up.
        """
        found = self._read(_output(["qstat", "-u", getpass.getuser()]), job_ids)
        if others := [job_id for job_id in job_ids if job_id not in found]:
            answer = _run(["qstat", *others])
            finished = re.findall(r"(\S+) Job has finished", answer.stderr)
            found |= self._read(answer.stdout, others)
            found |= {job_id: JobState.ENDED for job_id in others if job_id in finished}
        return found

    def _read(self, listing: str, job_ids: Collection[str]) -> dict[str, JobState]:
        found = {}
        rows = re.findall(r"^(\d+)(?:\.([^\s*]*))?\*? .* (\w) +\S+ *$", listing, re.M)
        for job_id in job_ids:
            own_number, _, own_server = job_id.partition(".")
            for number, server, code in rows:
                if number == own_number and (not own_server or own_server.startswith(server)):
                    found[job_id] = self._state(code)
        return found


SYSTEMS = {"slurm": _Slurm(), "pbs": _Pbs()}


def command_environment(without: Collection[str] = ()) -> dict[str, str]:
    """This process's variables for a batch command, which also passes them on to a job.

    Left out are filters on listing and cancelling, options that would make a job other than its
    script says, and all that tells of the driver's own job, such as a temporary folder that ends
    with it.
    """
    variables = {k: v for k, v in os.environ.items() if k not in (*_NEVER_PASSED, *without)}
    dropped = ["SQUEUE_", "SCANCEL_"]
    own_job = variables.get("SLURM_JOB_ID") or variables.get("PBS_JOBID")
    if own_job:
        dropped += ["SLURM_", "PBS_JOB", "PBS_NODE", "PBS_O_", "PBS_ARRAY", "PBS_TASKNUM"]
        if own_job in variables.get("TMPDIR", ""):
            del variables["TMPDIR"]
    kept = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT")
    return {k: v for k, v in variables.items() if k in kept or not k.startswith(tuple(dropped))}


def _output(
    command: Sequence[str], folder: Path | None = None, without: Collection[str] = ()
) -> str:
    done = _run(command, folder, without)
    if done.returncode:
        words = f"{done.stderr.strip()}\n{done.stdout.strip()}".strip()
        raise RunError(f"{command[0]} failed with exit code {done.returncode}:\n{words}")
    return done.stdout


def _run(
    command: Sequence[str], folder: Path | None = None, without: Collection[str] = ()
) -> subprocess.CompletedProcess[str]:
    """Ctrl-C does not reach the command, so no job is submitted unrecorded."""
    try:
        return subprocess.run(
            command,
            cwd=folder,
            env=command_environment(without),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_COMMAND_SECONDS,
            start_new_session=True,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise RunError(f"{command[0]} did not run: {error}") from None
