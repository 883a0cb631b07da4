"""What mlmcx uses of Dask beyond its documented interface. A failure names the file to mend."""

import asyncio
import inspect
import threading

from distributed import Client, Scheduler, Worker
from distributed.core import Status
from distributed.utils import sync

from mlmcx._clusters.scheduler import _Scheduler

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def changed(what, file):
    return f"Dask has changed {what}, on which mlmcx/{file} relies."


def on_a_cluster(check):
    """Await check(scheduler, worker, client, future) while the worker runs a task."""

    async def main():
        async with (
            _Scheduler(allowed_failures=0, port=0, dashboard=False, **LOOPBACK) as scheduler,
            Worker(scheduler.address, nthreads=1, **LOOPBACK) as worker,
            Client(scheduler.address, asynchronous=True, set_as_default=False) as client,
        ):
            worker.started_event, worker.released = threading.Event(), threading.Event()

            def task():
                from distributed import get_worker

                get_worker().started_event.set()
                get_worker().released.wait(120)

            future = client.submit(task)
            await asyncio.to_thread(worker.started_event.wait, 120)
            try:
                await check(scheduler, worker, client, future)
            finally:
                worker.released.set()

    asyncio.run(asyncio.wait_for(main(), 300))


async def eventually(condition):
    for _ in range(1200):
        if condition():
            return True
        await asyncio.sleep(0.05)
    return False


def test_the_end_of_a_job_does_not_count_against_its_task():
    message = changed("Scheduler.remove_worker", "_clusters/scheduler.py")
    assert "expected" in inspect.signature(Scheduler.remove_worker).parameters, message

    async def check(scheduler, worker, client, future):
        await worker.close(executor_wait=False)
        assert await eventually(lambda: not scheduler.workers), message
        assert scheduler.tasks[future.key].state != "erred", message

    on_a_cluster(check)


def test_a_worker_shows_its_task_and_can_stop_taking_more():
    async def check(scheduler, worker, client, future):
        message = changed("Worker.state", "_clusters/wall_time.py")
        running = [(task.key, bool(task.start_time)) for task in worker.state.executing]
        assert (running, worker.state.nthreads) == ([(future.key, True)], 1), message

        message = changed("Scheduler.workers or .running", "_clusters/batch.py")
        (state,) = dict.values(scheduler.workers)
        assert state.processing and scheduler.running == {state}, message

        worker.status = Status.closing_gracefully
        message = changed("what setting Worker.status does", "_clusters/wall_time.py")
        assert await eventually(lambda: not scheduler.running), message

    on_a_cluster(check)


def test_a_task_can_read_the_schedulers_metadata():
    async def check(scheduler, worker, client, future):
        await client.set_metadata(["a", "b"], b"model")
        read = worker.scheduler.get_metadata
        found = await asyncio.to_thread(sync, worker.loop, read, keys=["a", "b"], default=b"")
        assert found == b"model", changed("the get_metadata call", "_sampling/tasks.py")

    on_a_cluster(check)
