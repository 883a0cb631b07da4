"""Following an archive that a run is writing, in this process or in another."""

import time
from collections.abc import Callable, Iterator, Mapping

import xarray as xr

from mlmcx._estimators.hierarchy import Hierarchy
from mlmcx._estimators.stream import Stream
from mlmcx._estimators.variables import Variable, find
from mlmcx._storage.reader import Snapshot


class Watcher:
    """``reopen`` gives the latest commit, which is then restricted like ``view``."""

    def __init__(
        self,
        reopen: Callable[[], Snapshot],
        view: Hierarchy,
        derived: Mapping[str, Variable],
        quantity: str,
    ) -> None:
        self._reopen, self._selection = reopen, view.selection
        self._derived, self._quantity = derived, quantity
        self._stream = Stream()
        self._last: Snapshot | None = None

    def poll(self) -> xr.Dataset | None:
        """The estimates if there is news since the last poll, else None. It does not wait."""
        snapshot, last = self._reopen(), self._last
        if last and _replaced(last, snapshot):
            self._stream = Stream()
        self._last = snapshot
        if not snapshot.stored:
            return None
        hierarchy = Hierarchy(snapshot.stored, *self._selection)
        changed = self._stream.advance(hierarchy, find(hierarchy, self._derived, self._quantity))
        if changed or (last and last.run_info != snapshot.run_info):
            return self._stream.estimates().assign_attrs(run=snapshot.run_info)
        return None

    def follow(self, interval: float, timeout: float | None) -> Iterator[xr.Dataset]:
        """Every news until the run has ended, or there has been none for ``timeout`` seconds."""
        heard = time.monotonic()
        while True:
            # Asked before the poll, which then sees the last commit.
            alive = (self._last or self._reopen()).state == "running"
            if (estimates := self.poll()) is not None:
                yield estimates
                heard = time.monotonic()
            elif timeout is not None and time.monotonic() - heard >= timeout:
                return
            if not alive:
                return
            time.sleep(interval)


def _replaced(old: Snapshot, new: Snapshot) -> bool:
    """Whether another archive now has this name."""
    lengths = [[level.sizes["sample"] for level in s.stored] for s in (old, new)]
    return old.attrs["created"] != new.attrs["created"] or lengths[1] < lengths[0]
