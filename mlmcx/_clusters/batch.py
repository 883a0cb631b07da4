"""Workers in batch jobs, as many as the work left is worth."""

import math
import shutil
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import psutil
from distributed import Client
from distributed.diagnostics.plugin import SchedulerPlugin
from distributed.scheduler import WorkerState

from mlmcx._clusters import wall_time
from mlmcx._clusters.jobs import JobPlan
from mlmcx._clusters.pool import Pool
from mlmcx._clusters.scheduler import OwnPool, start_scheduler
from mlmcx._clusters.submitted import Job, SubmittedJobs
from mlmcx._errors import RunError, StudyError, suggest

SURPLUS_SECONDS = 30.0
_QUICKEST_POLL, _SLOWEST_POLL = 2.0, 60.0
_RETRY_SECONDS, _REFUSAL_SECONDS = 30.0, 900.0


def jobs_wanted(plan: JobPlan, tasks: int, seconds_left: float | None) -> int:
    """Enough jobs for the tasks that can run at once, if each worker then has work enough."""
    workers: float = tasks
    if seconds_left is not None:
        workers = min(workers, max(1, seconds_left / plan.profile.seconds_per_worker))
    return min(math.ceil(workers / plan.processes), plan.max_jobs)


@dataclass
class _FailureCount:
    """A count of successive failed jobs, in which jobs that were queued together count once."""

    limit: int
    count: int = 0
    last: float = -math.inf

    def reaches_limit_with(self, job: Job) -> bool:
        if job.submitted > self.last:
            self.count, self.last = self.count + 1, time.monotonic()
        return self.count >= self.limit


class _SchedulerMonitor(SchedulerPlugin):
    """A record of the scheduler's events that polling could miss."""

    def __init__(self) -> None:
        self.joined: set[str] = set()
        self.finished_task = False

    def add_worker(self, scheduler: Any, worker: str) -> None:
        self.joined.add(_job_name(scheduler.workers[worker]))

    def transition(self, key: Any, start: str, finish: str, *_: Any, **__: Any) -> None:
        if start == "processing" and finish == "memory":
            self.finished_task = True


class _BatchPool(OwnPool):
    """Workers in batch jobs. A thread manages them, since a batch command can take minutes."""

    def __init__(self, client: Client, submitted: SubmittedJobs) -> None:
        super().__init__(client)
        self._submitted, self._plan = submitted, submitted.plan
        self._monitor = _SchedulerMonitor()
        self.scheduler.add_plugin(self._monitor)
        self._wanted = 0
        self._error: Exception | None = None
        self._refusal: str | None = None
        self._listing_error: str | None = None
        self._unconnected, self._unproductive = _FailureCount(3), _FailureCount(20)
        self._next_submission = self._polled = self._needed = time.monotonic()
        self._had_jobs = -math.inf
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._manage, name="mlmcx-jobs", daemon=True)
        self._thread.start()

    def demand(self, tasks: int, seconds_left: float | None, longest: float | None) -> None:
        if longest is not None and longest > self._plan.usable_seconds:
            raise self._too_long(f"A sample takes about {longest:.0f} s")
        self._wanted = jobs_wanted(self._plan, tasks, seconds_left)

    def check(self) -> None:
        super().check()
        if self._error is not None:
            raise self._error

    @property
    def note(self) -> str:
        if self._refusal:
            return f"a job was refused: {self._refusal.splitlines()[-1]}"
        if self._listing_error:
            return f"the jobs cannot be listed: {self._listing_error.splitlines()[-1]}"
        waiting = sum(job.waiting for job in list(self._submitted.jobs))
        return (
            f"{waiting} job{'s' * (waiting > 1)} waiting in the queue" if waiting else super().note
        )

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        self._submitted.close()

    def _manage(self) -> None:
        try:
            while not self._closing.wait(0.2):
                self._observe()
                self._scale_up()
                self._scale_down()
        except OSError as error:
            self._error = RunError(
                f"Cannot write a job script in {self._submitted.folder}: {error}"
            )
        except Exception as error:
            self._error = error

    def _workers(self) -> dict[str, list[WorkerState]]:
        """The connected workers, by the name of their job."""
        by_job: dict[str, list[WorkerState]] = {}
        for worker in list(dict.values(self.scheduler.workers)):
            by_job.setdefault(_job_name(worker), []).append(worker)
        return by_job

    def _observe(self) -> None:
        for _, event in self.scheduler.get_events(wall_time.OVERRUN):
            raise self._too_long(f"{event['task']} was unfinished after {event['seconds']:.0f} s")
        if self._monitor.finished_task:
            self._monitor.finished_task, self._unproductive.count = False, 0
        workers, now = self._workers(), time.monotonic()
        for job in self._submitted.jobs:
            self._had_jobs = now
            if not job.connected and job.name in self._monitor.joined:
                job.connected, job.waiting, self._unconnected.count = True, False, 0
            if job.name in workers:
                job.last_seen, job.misses = now, []
        workerless = [job for job in self._submitted.jobs if job.name not in workers]
        # Ask often just after a change, and seldom while jobs sit in the queue.
        quiet = min((now - job.last_seen for job in workerless), default=math.inf)
        if workerless and now - self._polled > min(max(quiet / 10, _QUICKEST_POLL), _SLOWEST_POLL):
            self._poll(workerless)

    def _poll(self, workerless: list[Job]) -> None:
        try:
            states = self._plan.system.states([job.id for job in workerless])
        except RunError as error:  # That the batch system is down says nothing of the jobs.
            self._listing_error = str(error)
            return
        finally:
            self._polled = time.monotonic()
        self._listing_error = None
        for job in workerless:
            if job.has_ended(states.get(job.id), self._polled):
                self._handle_ended_job(job)

    def _handle_ended_job(self, job: Job) -> None:
        self._submitted.cancel(job)  # in case the listing was wrong
        if job.name not in self._monitor.joined and self._unconnected.reaches_limit_with(job):
            raise RunError(
                f"{self._unconnected.limit} jobs in a row ended before a worker reached the "
                f"scheduler at {self.scheduler.address}. Check modules, python and interface in "
                f"the runner profile.\n{self._submitted.log_tail(job)}"
            )
        if self._unproductive.reaches_limit_with(job):
            raise RunError(
                f"{self._unproductive.limit} jobs in a row ended without finishing a sample. Raise "
                f"walltime or memory in the runner profile.\n{self._submitted.log_tail(job)}"
            )

    def _scale_up(self) -> None:
        """Submit what is lacking. Once a job has been accepted, a refusal may be a passing one."""
        while len(self._submitted.jobs) < self._wanted and not self._closing.is_set():
            if time.monotonic() < self._next_submission:
                return
            try:
                self._submitted.submit(self.scheduler.contact_address or self.scheduler.address)
            except RunError as error:
                if time.monotonic() - self._had_jobs > _REFUSAL_SECONDS:
                    raise RunError(f"The batch system refused the job. {error}") from None
                self._refusal, self._next_submission = str(error), time.monotonic() + _RETRY_SECONDS
                return
            self._had_jobs = time.monotonic()
        self._refusal = None

    def _scale_down(self) -> None:
        """Release waiting jobs, then idle ones. The delay bridges the rounds of an adaptive run."""
        if len(self._submitted.jobs) <= self._wanted:
            self._needed = time.monotonic()
        if time.monotonic() - self._needed < SURPLUS_SECONDS:
            return
        workers = self._workers()
        for job in sorted(self._submitted.jobs, key=lambda job: (job.connected, -job.submitted)):
            own = workers.get(job.name, [])
            if len(self._submitted.jobs) > self._wanted and not any(w.processing for w in own):
                if own:
                    with suppress(OSError):
                        self.client.retire_workers([worker.address for worker in own])
                self._submitted.cancel(job)

    def _too_long(self, what: str) -> RunError:
        return RunError(
            f"{what}, which is longer than any job: the wall time leaves "
            f"{self._plan.usable_seconds} s for work. Raise walltime in the runner profile."
        )


def _job_name(worker: WorkerState) -> str:
    """Dask names a job's workers ``name`` or ``name-0``, ``name-1`` and so on."""
    return "-".join(str(worker.name).split("-")[:3])


def batch_pool(plan: JobPlan, *, dashboard: bool) -> AbstractContextManager[Pool]:
    command = plan.system.job.submit_command
    if shutil.which(command) is None:
        raise StudyError(
            f"This runner submits jobs with {command}, which is not on PATH. Start the run on "
            "the cluster's login node, or use the local runner."
        )
    return _running(plan, _scheduler_options(plan), dashboard)


@contextmanager
def _running(plan: JobPlan, options: dict[str, Any], dashboard: bool) -> Iterator[Pool]:
    with (
        closing(SubmittedJobs(plan)) as submitted,
        start_scheduler(options, dashboard=dashboard, security=submitted.secure()) as client,
        closing(_BatchPool(client, submitted)) as pool,
    ):
        yield pool


def _scheduler_options(plan: JobPlan) -> dict[str, Any]:
    """Listen where the user says, or else on the one address that this machine's name has."""
    options = {k.replace("-", "_"): v for k, v in (plan.setting("scheduler-options") or {}).items()}
    if "host" in options or "interface" in options:
        return options
    if plan.interface is None:
        return {"host": socket.gethostname(), **options}
    if plan.interface not in (names := psutil.net_if_addrs()):
        raise StudyError(
            f"This machine has no network interface {plan.interface!r}. "
            f"{suggest(plan.interface, names)}"
        )
    return {"interface": plan.interface, **options}
