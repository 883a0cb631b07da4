"""From the user's choice of client or runner to a pool of workers."""

import json
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from pathlib import Path

from dask.system import cpu_count
from distributed import Client

from mlmcx._clusters.local import local_pool
from mlmcx._clusters.pool import Pool
from mlmcx._clusters.profile import load_profile
from mlmcx._errors import RunError, StudyError
from mlmcx._memory import WORKER_BYTES, require_memory, workers_that_fit
from mlmcx._text import read_text


def connect(
    *,
    client: Client | None = None,
    runner: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    dashboard: bool = False,
    memory: float = 0.0,
) -> AbstractContextManager[Pool]:
    """Check the choice now, and start the workers on entry. Leaving ends only what was started.

    ``runner`` is a shipped profile's name, a profile file, a scheduler's address or its
    scheduler file. ``dashboard`` asks for Dask's own pages, if bokeh is installed. Each worker
    will hold ``memory`` bytes: local ones must fit together, and by default fewer are started.
    """
    if client is not None:
        if runner is not None or workers is not None:
            raise StudyError("A client brings its own workers: leave out runner and workers.")
        if not isinstance(client, Client) or client.asynchronous:
            raise StudyError(f"client should be a synchronous distributed.Client, not {client!r}.")
        if client.status in ("closing", "closed"):
            raise StudyError("The Dask client is closed. Make a new one, or leave client out.")
        return nullcontext(Pool(client))
    if runner is not None and (address := _address(os.fspath(runner))):
        if workers is not None:
            raise StudyError("A running scheduler has its own workers: leave out workers.")
        return _attach(address)
    profile = load_profile("local" if runner is None else runner, workers)
    if profile.kind == "local":
        most = cpu_count() // (profile.cores_per_worker or 1)
        count = profile.workers or workers_that_fit(most, memory)
        fix = f"Ask for fewer, at most {workers_that_fit(count, memory)}."
        require_memory(count * (WORKER_BYTES + memory), f"Starting {count} workers", fix)
        return local_pool(count, dashboard=dashboard, tls=profile.tls)
    from mlmcx._clusters.batch import batch_pool
    from mlmcx._clusters.jobs import JobPlan

    return batch_pool(JobPlan(profile), dashboard=dashboard)


def submits_jobs(runner: str | os.PathLike[str] | None) -> bool:
    """Whether a runner is the profile of a batch system."""
    if runner is None or _address(os.fspath(runner)):
        return False
    return load_profile(runner).kind != "local"


def _address(runner: str) -> str | None:
    if "://" in runner:
        return runner
    if not runner.endswith(".json"):
        return None
    text = read_text(Path(runner).expanduser())
    try:
        return str(json.loads(text)["address"])
    except (ValueError, KeyError, TypeError):
        raise StudyError(f"{runner} is not a Dask scheduler file: it has no address.") from None


@contextmanager
def _attach(address: str) -> Iterator[Pool]:
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise RunError(
            f"Cannot reach a Dask scheduler at {address}: {error}\nCheck the address. For tls://, "
            "name the certificates under distributed.comm.tls in Dask's configuration."
        ) from None
    with closing(client):
        yield Pool(client)
