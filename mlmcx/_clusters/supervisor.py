"""The parent of the local workers, run as ``python -m mlmcx._clusters.supervisor COUNT``.

It imports Dask once and forks the workers, so they start quickly and never import the user's
script. It replaces a worker that dies. When its standard input closes, as it does however the
driver ends, it kills the workers and what they started.
"""

import asyncio
import ctypes
import json
import logging
import multiprocessing
import os
import signal
import sys
import tempfile
from contextlib import suppress
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from typing import Any

from distributed import Security, Worker
from distributed.versions import get_versions

_STDIN = 0
_CANNOT_START = 75
_PR_SET_PDEATHSIG = 1


def main(count: int) -> None:
    driver = os.getppid()
    get_versions()  # imports what every worker otherwise would
    if not (line := sys.stdin.readline().strip()):
        return
    address, tls, sys.path[:] = json.loads(line)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    workers: list[BaseProcess] = []
    with tempfile.TemporaryDirectory(prefix="mlmcx-workers-", ignore_cleanup_errors=True) as folder:
        try:
            while os.getppid() == driver:
                while len(workers) < count:
                    worker = context.Process(target=_work, args=(address, tls, folder, os.getpid()))
                    worker.start()
                    workers.append(worker)
                if _STDIN in wait([_STDIN, *(w.sentinel for w in workers)], timeout=1):
                    break
                for dead in [worker for worker in workers if not worker.is_alive()]:
                    workers.remove(dead)
                    _kill(dead)
                    if dead.exitcode == _CANNOT_START:
                        sys.exit(_CANNOT_START)
        finally:
            for remaining in workers:
                _kill(remaining)


def _kill(worker: BaseProcess) -> None:
    assert worker.pid is not None
    worker.kill()
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(worker.pid, signal.SIGKILL)
    worker.join()


def _work(address: str, tls: dict[str, str] | None, folder: str, supervisor: int) -> None:
    os.setpgid(0, 0)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() == supervisor:
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        asyncio.run(_serve(address, tls, folder))


async def _serve(address: str, tls: dict[str, str] | None, folder: str) -> None:
    try:
        security = tls and Security(
            require_encryption=True,
            tls_ca_file=tls["ca_file"],
            tls_worker_cert=tls["cert"],
            tls_worker_key=tls["key"],
        )
        worker = await Worker(
            address,
            nthreads=1,
            security=security or None,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            memory_limit=0,
            local_directory=folder,
            death_timeout=120,
        )
    except Exception as error:
        sys.stderr.write(f"A worker did not start: {error!r}, from {error.__cause__!r}\n")
        os._exit(_CANNOT_START)
    await worker.finished()
    os._exit(0)  # a running sample's thread would block a normal exit


if __name__ == "__main__":
    main(int(sys.argv[1]))
