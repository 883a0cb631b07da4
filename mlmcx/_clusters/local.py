"""Workers on this machine: one process of one thread for each core."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress

from distributed import Client, Security

from mlmcx._clusters.pool import WORKER_ENVIRONMENT, Pool
from mlmcx._clusters.scheduler import LOOPBACK, OwnPool, start_scheduler
from mlmcx._errors import RunError


class _Supervisor:
    """The process that keeps the workers. Its own session shields them from Ctrl-C."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._start()

    def _start(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "mlmcx._clusters.supervisor", str(self._workers)],
            stdin=subprocess.PIPE,
            env={**os.environ, **WORKER_ENVIRONMENT, "PYTHONUNBUFFERED": "1"},
            start_new_session=True,
            bufsize=0,
        )

    def connect(self, address: str, security: Security | None) -> None:
        """The key goes through the pipe: other users can read a command line."""
        tls = security and security.get_tls_config_for_role("worker")
        self._settings = json.dumps([address, tls, sys.path], default=str).encode() + b"\n"
        self._send_settings()

    def _send_settings(self) -> None:
        assert self._process.stdin is not None
        with suppress(BrokenPipeError):
            self._process.stdin.write(self._settings)

    def restart_if_killed(self) -> None:
        code = self._process.poll()
        if code is None:
            return
        if code > 0:
            raise RunError(
                f"The local workers could not start (exit code {code}). "
                "Their error is on this process's standard error."
            )
        self.close()
        self._start()
        self._send_settings()

    def close(self) -> None:
        """It is sent a line, since forks of the driver may hold the pipe open."""
        with suppress(subprocess.TimeoutExpired, ValueError):  # ValueError: closed before
            self._process.communicate(b"\n", 10)
        self._process.kill()
        self._process.wait()


class _LocalPool(OwnPool):
    def __init__(self, client: Client, supervisor: _Supervisor) -> None:
        super().__init__(client)
        self._supervisor = supervisor

    def check(self) -> None:
        super().check()
        self._supervisor.restart_if_killed()


@contextmanager
def local_pool(workers: int, *, dashboard: bool, tls: bool) -> Iterator[Pool]:
    """The supervisor starts before the scheduler, to import meanwhile, and also stops first."""
    with ExitStack() as stack:
        supervisor = stack.enter_context(closing(_Supervisor(workers)))
        security = Security.temporary() if tls else None
        scheduler = start_scheduler({"host": LOOPBACK}, dashboard=dashboard, security=security)
        pool = _LocalPool(stack.enter_context(scheduler), supervisor)
        stack.callback(supervisor.close)
        supervisor.connect(pool.scheduler.address, security)
        while pool.slots() < workers:
            pool.check()
            time.sleep(0.01)
        yield pool
