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
_WHOLE_LIFE = 0.9
_COLLECTION_SECONDS = 3.0
_SIGNAL_SECONDS = 0.25


@dataclass
class _Life:
    """A worker's time in its job, in seconds since the epoch."""

    worker: "Worker"
    start: float
    end: float

    def holds(self, seconds: float) -> bool:
        """A new worker takes anything, since no later one would have more time."""
        needed = min(_SAFETY * seconds, _WHOLE_LIFE * (self.end - self.start))
        return time.time() + needed < self.end

    async def retire(self) -> None:
        """Take no more tasks, and leave once the driver has had time to fetch the results."""
        from distributed.core import Status

        self.worker.status = Status.closing_gracefully
        await asyncio.sleep(min(_COLLECTION_SECONDS, self.end - time.time()))
        await self.leave()

    async def expire(self) -> None:
        """Leave before the batch system strikes, naming a task that took the whole job."""
        for task in self.worker.state.executing:
            seconds = time.time() - (task.start_time or time.time())
            if seconds > _WHOLE_LIFE * (self.end - self.start):
                self.worker.log_event(OVERRUN, {"task": str(task.key), "seconds": seconds})
        await self.leave()

    async def leave(self) -> None:
        """The scheduler hears no results from here on, and gives the running task to another."""
        await self.worker.close(executor_wait=False, reason="job-ended")


_life: _Life | None = None


def admit(seconds: float) -> None:
    """Begin a task that should take ``seconds``, or pass it on if this worker's job ends sooner."""
    if _life is None or _life.holds(seconds):
        return
    from distributed import Reschedule

    _life.worker.loop.add_callback(_life.retire)
    raise Reschedule


def settle() -> None:
    """Pause before reporting a failure, in case it came from the end of this worker's job.

    A batch system signals a job's processes one by one, and a solver may be ahead of its worker.
    """
    if _life is not None:
        time.sleep(_SIGNAL_SECONDS)


def dask_setup(worker: "Worker") -> None:
    """Called by Dask as a worker starts."""
    global _life
    life = _life = _Life(worker, time.time(), float(os.environ[JOB_END]))
    worker.loop.call_later(life.end - life.start, life.expire)
    # The job's solvers get this signal too. Leaving at once keeps that from failing a sample.
    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGTERM, worker.loop.add_callback, life.leave)
