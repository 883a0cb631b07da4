"""A Dask scheduler inside the driver's process."""

import logging
import socket
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from importlib.util import find_spec
from typing import Any

import dask
from distributed import Client, Scheduler, SpecCluster
from distributed.core import Status
from distributed.security import Security

from mlmcx._clusters.pool import Pool
from mlmcx._errors import RunError

LOOPBACK = "127.0.0.1"
_CLOSING = (Status.closing, Status.closing_gracefully)


class _Scheduler(Scheduler):
    """A scheduler on which the end of a batch job does not count against its running tasks.

    Dask has no public way to say so: it counts a worker that closes as one that died, unless the
    scheduler retired it, and that needs another worker to take its results.
    """

    async def remove_worker(self, address: str, *, expected: bool = False, **rest: Any) -> Any:
        worker = self.workers.get(address)
        expected |= worker is not None and worker.status in _CLOSING
        return await super().remove_worker(address, expected=expected, **rest)


class OwnPool(Pool):
    """Workers that report to a scheduler of the driver's."""

    def __init__(self, client: Client) -> None:
        self.scheduler: Scheduler = client.cluster.scheduler
        super().__init__(client)

    def slots(self) -> int:
        return len(self.scheduler.running)

    def growth_limit(self) -> int:
        return 0


@contextmanager
def start_scheduler(
    options: Mapping[str, Any], *, dashboard: bool, security: Security | None = None
) -> Iterator[Client]:
    """A client of a new scheduler. Whatever that listens on, its web pages are on loopback."""
    dashboard = dashboard and find_spec("bokeh") is not None
    options = {
        "port": 0,
        "protocol": "tls" if security else "tcp",
        "security": security,
        "dashboard": dashboard,
        "dashboard_address": f"{LOOPBACK}:{8787 if dashboard and _is_free(8787) else 0}",
        # A sample may hold the GIL for hours. A dead worker shows in its connection.
        "worker_ttl": "30 days",
        **options,
    }
    with _quiet():
        try:
            with dask.config.set({"distributed.worker.profile.enabled": False}):
                spec = {"cls": _Scheduler, "options": options}
                cluster = SpecCluster(scheduler=spec, security=security)
        except RuntimeError as error:
            raise RunError(f"Dask's scheduler did not start: {error}") from error
        # Entering a client would make it the default one, and send the user's own work to it.
        with cluster, closing(Client(cluster, set_as_default=False, timeout=120)) as client:
            yield client


def _is_free(port: int) -> bool:
    try:
        socket.create_server((LOOPBACK, port)).close()
    except OSError:
        return False
    return True


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs each lost worker as an error. The driver reports what matters itself."""
    handlers = logging.getLogger("distributed").handlers[:]

    def keep(record: logging.LogRecord) -> bool:
        return logging.getLogger("distributed").isEnabledFor(logging.DEBUG)

    for handler in handlers:
        handler.addFilter(keep)
    try:
        yield
    finally:
        for handler in handlers:
            handler.removeFilter(keep)
