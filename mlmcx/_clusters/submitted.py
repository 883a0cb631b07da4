"""The batch jobs of one run: submitted, watched, and cancelled however the driver ends."""

import shlex
import subprocess
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

from distributed.security import Security

from mlmcx._clusters.jobs import TLS_FILES, JobPlan
from mlmcx._clusters.systems import JobState, command_environment
from mlmcx._errors import RunError

GRACE_SECONDS = 90.0
_MISSES = 3

# It reads the commands that cancel the live jobs, a line at each change.
# It outlives a driver that is killed.
_CLEANER = """
trap "" HUP INT TERM
while read -r line && [ "$line" != end ]; do cancel=$line; done
eval "$cancel"
rm -rf -- "$1"
"""


@dataclass
class Job:
    """A submitted job. Its workers' names start with ``name``."""

    name: str
    id: str
    submitted: float
    last_seen: float
    waiting: bool = True
    connected: bool = False
    misses: list[float] = field(default_factory=list)

    def has_ended(self, state: JobState | None, now: float) -> bool:
        """Record what a listing said of the job, None if nothing, and say whether it is over.

        Sites cache their listings for up to a minute, so absence from one proves nothing.
        """
        if state is not None:
            self.waiting, self.misses = state is JobState.WAITING, []
            return state is JobState.ENDED
        self.misses.append(now)
        return len(self.misses) >= _MISSES and now - self.misses[0] >= GRACE_SECONDS


class SubmittedJobs:
    """The live jobs of a run, and the folder that holds their certificates and logs."""

    def __init__(self, plan: JobPlan) -> None:
        self.plan = plan
        self.jobs: list[Job] = []
        self._numbers = count(1)
        try:
            for folder in filter(None, (plan.shared, plan.logs)):
                folder.mkdir(parents=True, exist_ok=True)
            self.folder = Path(tempfile.mkdtemp(prefix="mlmcx-", dir=plan.shared))
        except OSError as error:
            raise RunError(
                f"Cannot create {error.filename}: {error.strerror}. In the runner profile, set "
                "shared and logs to folders that this machine and the compute nodes can write."
            ) from None
        self._cleaner = subprocess.Popen(
            ["sh", "-c", _CLEANER, "sh", self.folder],
            env=command_environment(),
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
            bufsize=0,
        )

    def secure(self) -> Security | None:
        """New certificates for this run, in its folder, which only the user can read."""
        if not self.plan.profile.tls:
            return None
        security = Security.temporary()
        contents = (security.tls_ca_file, security.tls_worker_cert, security.tls_worker_key)
        for file, text in zip(TLS_FILES.values(), contents, strict=True):
            (self.folder / file).touch(mode=0o600)
            (self.folder / file).write_text(text)
        return security

    def submit(self, scheduler: str) -> None:
        name = f"{self.folder.name}-{next(self._numbers)}"
        script = self.folder / "job.sh"
        script.write_text(self.plan.script(name, scheduler, self.folder))
        job_id = self.plan.system.submit(script, without=self.plan.conflicting_variables())
        now = time.monotonic()
        self.jobs.append(Job(name, job_id, submitted=now, last_seen=now))
        self._update_cleaner()

    def cancel(self, job: Job) -> None:
        with suppress(RunError):  # it may just have ended
            self.plan.system.cancel(job.id)
        self.jobs.remove(job)
        self._update_cleaner()

    def log_tail(self, job: Job) -> str:
        log = self.plan.log(job.name, self.folder)
        try:
            lines = log.read_text(errors="replace").strip().splitlines()
        except OSError:
            return (
                f"Job {job.id} wrote no log to {log.parent}. It was cancelled in the queue, or "
                "the compute nodes cannot see that folder: set shared in the runner profile."
            )
        return "\n  ".join([f"The end of the log of job {job.id}:", *lines[-15:]])

    def close(self) -> None:
        with suppress(subprocess.TimeoutExpired, ValueError):  # ValueError: closed before
            self._cleaner.communicate(b"end\n", 120)

    def _update_cleaner(self) -> None:
        assert self._cleaner.stdin is not None
        commands = (shlex.join(self.plan.system.cancel_command(job.id)) for job in self.jobs)
        with suppress(BrokenPipeError):
            self._cleaner.stdin.write(f"{'; '.join(commands)}\n".encode())
