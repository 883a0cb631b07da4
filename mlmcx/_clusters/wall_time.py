"""A worker's side of the wall-time limit. Batch jobs preload this module into their workers."""

import asyncio
import os
import signal
import time
from dataclasses import dataclass

from distributed import Reschedule, Worker
from distributed.core import Status

JOB_END = "MLMCX_JOB_END"
OVERRUN = "mlmcx-overrun"
_SAFETY = 1.25
_WHOLE_JOB = 0.9
_COLLECTION_SECONDS = 3.0
_SIGNAL_SECONDS = 0.25
_LOADING_SECONDS = 60.0


@dataclass
class _WallTime:
    """A worker's time in its job, in seconds since the epoch."""

    worker: Worker
    start: float
    end: float
    begun: bool = False

    def begin_task(self) -> None:
        """The time that a new worker takes to load its first task is none that it could use."""
        if not self.begun and time.time() - self.start < _LOADING_SECONDS:
            self.start = time.time()
        self.begun = True

    def fits(self, seconds: float) -> bool:
        """Whether a task can end in time. In a new job any does, as none would have more time."""
        needed = min(_SAFETY * seconds, _WHOLE_JOB * (self.end - self.start))
        return time.time() + needed < self.end

    async def retire(self) -> None:
        """Take no more tasks, and close once the driver has had time to fetch the results."""
        self.worker.status = Status.closing_gracefully
        await asyncio.sleep(min(_COLLECTION_SECONDS, self.end - time.time()))
        await self.close()

    async def expire(self) -> None:
        """Close just before the wall time ends, naming a task that took the whole job."""
        for task in self.worker.state.executing:
            seconds = time.time() - (task.start_time or time.time())
            if seconds > _WHOLE_JOB * (self.end - self.start):
                self.worker.log_event(OVERRUN, {"task": str(task.key), "seconds": seconds})
        await self.close()

    async def close(self) -> None:
        """The scheduler then gives the running task to another worker."""
        await self.worker.close(executor_wait=False, reason="job-ended")


_wall_time: _WallTime | None = None


def reschedule_unless_fits(seconds: float) -> None:
    """Begin a task that should take ``seconds``, or pass it on if this worker's job ends sooner."""
    if _wall_time is not None:
        _wall_time.begin_task()
        if not _wall_time.fits(seconds):
            _wall_time.worker.loop.add_callback(_wall_time.retire)
            raise Reschedule


def reschedule_if_job_ended(*, failed: bool) -> None:
    """Pass a finished task on if this worker's job is ending, which may have spoilt its result.

    A batch system signals a job's processes one by one, and a solver may be ahead of its worker.
    After a failure the worker therefore waits a moment for its own signal.
    """
    if _wall_time is not None:
        time.sleep(_SIGNAL_SECONDS if failed else 0)
        if _wall_time.worker.status in (Status.closing, Status.closed):
            raise Reschedule


def dask_setup(worker: Worker) -> None:
    """Called by Dask as a worker starts."""
    global _wall_time
    limit = _wall_time = _WallTime(worker, time.time(), float(os.environ[JOB_END]))
    worker.loop.call_later(limit.end - limit.start, limit.expire)
    # The job's solvers get this signal too. Closing at once keeps that from failing a sample.
    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGTERM, worker.loop.add_callback, limit.close)
