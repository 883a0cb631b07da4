"""The functions that Dask runs on a worker.

The packed model and levels wait in the scheduler's metadata, and a worker fetches each once.
As results of tasks they would be lost with their worker, and would tie samples to it.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import distributed
import psutil
from distributed.utils import sync

from mlmcx._clusters.wall_time import reschedule_if_job_ended, reschedule_unless_fits
from mlmcx._errors import MlmcxError, RunError
from mlmcx._model import Layout
from mlmcx._sampling.serialization import pack
from mlmcx._sampling.worker import SampleOptions, TaskResult, Worker

_workers: dict[str, Worker] = {}
_busy_since: dict[str, float] = {}


def metadata_key(run: str, key: int) -> list[str]:
    """Where a run's packed model or level is in the scheduler's metadata."""
    return ["mlmcx", run, str(key)]


def run_task(
    run: str, options: SampleOptions, seconds: float, work: Callable[..., Any], *args: Any
) -> Any:
    """``work(worker, *args)``. An error of ours is returned, as Dask would log a raised one."""
    reschedule_unless_fits(seconds)
    host = distributed.get_worker()
    shared = host.state.nthreads > 1 or host.address.startswith("inproc:")
    fresh = Worker(options, partial(_fetch, host, run), shared=shared)
    worker = _workers.setdefault(run, fresh)
    if not shared:
        _busy_since[run] = time.time()
    try:
        result = work(worker, *args)
    except MlmcxError as error:
        result = error
    except Exception:
        reschedule_if_job_ended(failed=True)
        raise
    finally:
        _busy_since.pop(run, None)
    marked = isinstance(result, TaskResult) and bool(result.batch.reasons)
    reschedule_if_job_ended(failed=marked or isinstance(result, MlmcxError))
    return result


def prepare(worker: Worker, level: int) -> tuple[Layout, bytes]:
    """The driver gets the layout, and passes the level on without unpacking it."""
    prepared = worker.prepare(level)
    return prepared.layout, pack(prepared)


def release(run: str) -> None:
    """Forget a run on a worker that outlives it, and end the programs its last task started."""
    since = _busy_since.get(run)
    if (worker := _workers.pop(run, None)) is not None:
        worker.close()
    if since is None:
        return
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if child.create_time() >= since - 1:  # The system gives it to the second.
                child.kill()


def _fetch(worker: distributed.Worker, run: str, key: int) -> bytes:
    data = sync(
        worker.loop, worker.scheduler.get_metadata, keys=metadata_key(run, key), default=b""
    )
    if not data:
        raise RunError("The run has ended.")
    return bytes(data)
