"""Telling a sample that kills its worker from a worker that was simply lost.

Dask gives up on a task after several workers have died holding it, whether it ran or only waited.
That marks no sample. The first time, all later calls move into sandboxes, where a crash is
pinned on its sample and costs no worker. An order that loses its workers even so is run with
nothing beside it, in ever smaller parts, until one call alone is to blame.
"""

from dataclasses import replace

import numpy as np

from mlmcx._archive.batch import Status
from mlmcx._sampling.evaluate import Outcome, assemble, first_ids
from mlmcx._sampling.workbench import Delivery, Order

_PARTS = 16
_REASON = "Every worker that ran the sample died. It may need more memory than a worker has."


def split(order: Order) -> list[Order]:
    """The order in parts, each of whole calls."""
    firsts = first_ids(order.ids, order.block)
    starts = [part[0] for part in np.array_split(firsts, min(_PARTS, len(firsts)))]
    parts = np.split(order.ids, np.searchsorted(order.ids, starts[1:]))
    return [replace(order, ids=ids, seconds=order.seconds / len(parts)) for ids in parts]


def convicted(order: Order) -> Delivery:
    """The failed samples of a single call that kills its worker when it runs alone."""
    outcome = Outcome(0.0, Status.KILLED_WORKER, _REASON)
    return Delivery(assemble(order.level, order.ids, order.block, [outcome]), 1, order.seconds)
