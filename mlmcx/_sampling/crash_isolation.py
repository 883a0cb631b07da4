"""Telling a sample that kills its worker from a worker that was simply lost.

Dask gives up on a task after several workers have died holding it, whether it ran or only waited.
That marks no sample. The first time, all later calls move into sandboxes, where a crash is
pinned on its sample and costs no worker. A task that loses its workers even so is run with
nothing beside it, in ever smaller parts, until one call alone is to blame.
"""

from dataclasses import replace

import numpy as np

from mlmcx._sampling.evaluate import Outcome, assemble, first_ids
from mlmcx._sampling.worker import Task, TaskResult
from mlmcx._storage.batch import Status

_PARTS = 16
_REASON = "Every worker that ran the sample died. It may need more memory than a worker has."


def split(task: Task) -> list[Task]:
    """The task in parts, each of whole calls."""
    firsts = first_ids(task.ids, task.block)
    starts = [part[0] for part in np.array_split(firsts, min(_PARTS, len(firsts)))]
    parts = np.split(task.ids, np.searchsorted(task.ids, starts[1:]))
    return [replace(task, ids=ids, seconds=task.seconds / len(parts)) for ids in parts]


def convicted(task: Task) -> TaskResult:
    """The failed samples of a single call that kills its worker when it runs alone."""
    outcome = Outcome(0.0, Status.KILLED_WORKER, _REASON)
    return TaskResult(assemble(task.level, task.ids, task.block, [outcome]), 1, task.seconds)
