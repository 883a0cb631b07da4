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
from mlmcx._clusters.fleet import Fleet, Job
from mlmcx._clusters.jobs import JobPlan
from mlmcx._clusters.pool import Pool
from mlmcx._clusters.scheduler import OwnPool, start_scheduler
from mlmcx._errors import RunError, StudyError, suggest

SURPLUS_SECONDS = 30.0
_QUICKEST_POLL, _SLOWEST_POLL = 2.0, 60.0
_RETRY_SECONDS, _PATIENCE_SECONDS = 30.0, 900.0


def jobs_wanted(plan: JobPlan, tasks: int, seconds_left: float | None) -> int:
    """Enough jobs for the tasks that can run at once, if each worker then has work enough."""
    workers: float = tasks
    if seconds_left is not None:
        workers = min(workers, max(1, seconds_left / plan.profile.seconds_per_worker))
    return min(math.ceil(workers / plan.processes), plan.max_jobs)


@dataclass
class _Strikes:
    """Rounds of jobs that came to nothing. Jobs that were in the queue together count once."""

    limit: int
    count: int = 0
    last: float = -math.inf

    def exhausted_by(self, job: Job) -> bool:
        if job.submitted > self.last:
            self.count, self.last = self.count + 1, time.monotonic()
        return self.count >= self.limit


class _Witness(SchedulerPlugin):
    """Notes on the scheduler what a look once a second could miss."""

    def __init__(self) -> None:
        self.joined: set[str] = set()
        self.finished_task = False

    def add_worker(self, scheduler: Any, worker: str) -> None:
        self.joined.add(_job_name(scheduler.workers[worker]))

    def transition(self, key: Any, start: str, finish: str, *_: Any, **__: Any) -> None:
        if start == "processing" and finish == "memory":
            self.finished_task = True


class _BatchPool(OwnPool):
    """A thread of its own talks to the batch system, whose commands can take minutes."""

    def __init__(self, client: Client, fleet: Fleet) -> None:
        super().__init__(client)
        self._fleet, self._plan = fleet, fleet.plan
        self._witness = _Witness()
        self.scheduler.add_plugin(self._witness)
        self._wanted = 0
        self._error: Exception | None = None
        self._refusal: str | None = None
        self._unconnected, self._fruitless = _Strikes(3), _Strikes(20)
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
    def note(self) -> str | None:
        if self._refusal:
            return f"a job was refused: {self._refusal.splitlines()[-1]}"
        waiting = sum(job.waiting for job in list(self._fleet.jobs))
        return f"{waiting} job{'s' * (waiting > 1)} waiting in the queue" if waiting else None

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        self._fleet.close()

    def _manage(self) -> None:
        try:
            while not self._closing.wait(0.2):
                self._observe()
                self._grow()
                self._shrink()
        except OSError as error:
            self._error = RunError(f"Cannot write a job script in {self._fleet.folder}: {error}")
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
        if self._witness.finished_task:
            self._witness.finished_task, self._fruitless.count = False, 0
        workers, now = self._workers(), time.monotonic()
        for job in self._fleet.jobs:
            self._had_jobs = now
            if not job.connected and job.name in self._witness.joined:
                job.connected, job.waiting, self._unconnected.count = True, False, 0
            if job.name in workers:
                job.heard = now
        silent = [job for job in self._fleet.jobs if job.name not in workers]
        # Ask often just after a change, and seldom while jobs sit in the queue.
        quiet = min((now - job.heard for job in silent), default=math.inf)
        if silent and now - self._polled > min(max(quiet / 10, _QUICKEST_POLL), _SLOWEST_POLL):
            self._poll(silent)

    def _poll(self, silent: list[Job]) -> None:
        try:
            live = self._plan.system.jobs()
        except RunError:
            return  # the batch system is down for now, which says nothing of the jobs
        finally:
            self._polled = time.monotonic()
        for job in silent:
            if job.id in live:
                job.waiting = live[job.id]
            else:
                self._bury(job)

    def _bury(self, job: Job) -> None:
        self._fleet.cancel(job)  # in case the listing was wrong
        if job.name not in self._witness.joined and self._unconnected.exhausted_by(job):
            raise RunError(
                f"{self._unconnected.limit} jobs in a row ended before a worker reached the "
                f"scheduler at {self.scheduler.address}. Check modules, python and interface in "
                f"the runner profile.\n{self._fleet.log_tail(job)}"
            )
        if self._fruitless.exhausted_by(job):
            raise RunError(
                f"{self._fruitless.limit} jobs in a row ended without finishing a sample. Raise "
                f"walltime or memory in the runner profile.\n{self._fleet.log_tail(job)}"
            )

    def _grow(self) -> None:
        """Submit what is lacking. Once a job has been accepted, a refusal may be a passing one."""
        while len(self._fleet.jobs) < self._wanted and not self._closing.is_set():
            if time.monotonic() < self._next_submission:
                return
            try:
                self._fleet.submit(self.scheduler.contact_address or self.scheduler.address)
            except RunError as error:
                if time.monotonic() - self._had_jobs > _PATIENCE_SECONDS:
                    raise RunError(f"The batch system refused the job. {error}") from None
                self._refusal, self._next_submission = str(error), time.monotonic() + _RETRY_SECONDS
                return
            self._had_jobs = time.monotonic()
        self._refusal = None

    def _shrink(self) -> None:
        """Release waiting jobs, then idle ones. The delay bridges the rounds of an adaptive run."""
        if len(self._fleet.jobs) <= self._wanted:
            self._needed = time.monotonic()
        if time.monotonic() - self._needed < SURPLUS_SECONDS:
            return
        workers = self._workers()
        for job in sorted(self._fleet.jobs, key=lambda job: (job.connected, -job.submitted)):
            own = workers.get(job.name, [])
            if len(self._fleet.jobs) > self._wanted and not any(w.processing for w in own):
                if own:
                    with suppress(OSError):
                        self.client.retire_workers([worker.address for worker in own])
                self._fleet.cancel(job)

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
        closing(Fleet(plan)) as fleet,
        start_scheduler(options, dashboard=dashboard, security=fleet.secure()) as client,
        closing(_BatchPool(client, fleet)) as pool,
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
