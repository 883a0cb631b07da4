"""What the driver sees of a cluster."""

import math
import time
from contextlib import suppress
from typing import TYPE_CHECKING

from mlmcx._errors import RunError

if TYPE_CHECKING:
    from distributed import Client

_LEAST_GROWTH_LIMIT, _GROWTH = 64, 4
_ONE_THREAD = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")
WORKER_ENVIRONMENT = {
    **{f"{library}_NUM_THREADS": "1" for library in _ONE_THREAD},
    "VECLIB_MAXIMUM_THREADS": "1",
    # glibc then reuses a sample's arrays for the next, without faulting their pages in again.
    "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20),
    "MALLOC_TRIM_THRESHOLD_": str(256 * 2**20),
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
}


class Pool:
    """Workers behind a Dask client. This base class uses them as they are."""

    def __init__(self, client: "Client") -> None:
        self.client = client
        self._counted, self._slots = -math.inf, 0

    def slots(self) -> int:
        """The number of tasks that can run at once now."""
        if time.monotonic() - self._counted > 0.5:
            self._counted, self._slots = time.monotonic(), 0
            with suppress(OSError):  # while the client reconnects; ``check`` says if it gives up
                if self.client.status == "running":
                    self._slots = sum(self.client.nthreads().values())
        return self._slots

    def growth_limit(self) -> int:
        """How many threads the scheduler should see work for, in case its cluster adapts."""
        return max(_LEAST_GROWTH_LIMIT, _GROWTH * self.slots())

    def demand(self, tasks: int, seconds_left: float | None, longest: float | None) -> None:
        """Say how many tasks could run at once, the work left and the longest sample's time."""

    def check(self) -> None:
        """Raise RunError if waiting for the workers is hopeless."""
        if self.client.status in ("closing", "closed"):
            raise RunError("The Dask client is closed, or lost its scheduler. Run again to resume.")

    @property
    def note(self) -> str:
        """Why there are no workers, while there are none."""
        return "waiting for a worker to join the scheduler"
