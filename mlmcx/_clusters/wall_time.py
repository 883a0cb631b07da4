"""A worker's side of the wall-time limit. Batch jobs preload this module into their workers."""

import asyncio
import os
import signal
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Worker

JOB_END = "MLMCX_JOB_END"
OVERRUN = "mlmcx-overrun"
_SAFETY = 1.25
_WHOLE_JOB = 0.9
_COLLECTION_SECONDS = 3.0
_SIGNAL_SECONDS = 0.25


@dataclass
class _WallTime:
    """A worker's time in its job, in seconds since the epoch."""

    worker: "Worker"
    start: float
    end: float

    def fits(self, seconds: float) -> bool:
        """Whether a task can end in time. In a new job any does, as none would have more time."""
        needed = min(_SAFETY * seconds, _WHOLE_JOB * (self.end - self.start))
        return time.time() + needed < self.end

    async def retire(self) -> None:
        """Take no more tasks, and close once the driver has had time to fetch the results."""
        from distributed.core import Status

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
        """The scheduler hears no results from here on, and gives the running task to another."""
        await self.worker.close(executor_wait=False, reason="job-ended")


_wall_time: _WallTime | None = None


def reschedule_unless_fits(seconds: float) -> None:
    """Begin a task that should take ``seconds``, or pass it on if this worker's job ends sooner."""
    if _wall_time is None or _wall_time.fits(seconds):
        return
    from distributed import Reschedule

    _wall_time.worker.loop.add_callback(_wall_time.retire)
    raise Reschedule


def wait_for_job_signal() -> None:
    """Pause before reporting a failure, in case it came from the end of this worker's job.

    A batch system signals a job's processes one by one, and a solver may be ahead of its worker.
    """
    if _wall_time is not None:
        time.sleep(_SIGNAL_SECONDS)


def dask_setup(worker: "Worker") -> None:
    """Called by Dask as a worker starts."""
    global _wall_time
    limit = _wall_time = _WallTime(worker, time.time(), float(os.environ[JOB_END]))
    worker.loop.call_later(limit.end - limit.start, limit.expire)
    # The job's solvers get this signal too. Closing at once keeps that from failing a sample.
    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGTERM, worker.loop.add_callback, limit.close)
