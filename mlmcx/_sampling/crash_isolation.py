"""Telling a sample that kills its worker from a worker that was simply lost.

Dask gives up on a task once workers have died holding it, whether it ran or only waited. That
marks no sample. The first time, all later calls move into sandboxes, where a crash is pinned on
its sample and costs no worker. A task that loses its workers even so is run with nothing beside
it, in ever smaller parts. A single call is marked only after several workers have died under it:
Dask may be set to give up at the first, and a cluster ends workers for reasons of its own.
"""

from dataclasses import replace

import numpy as np

from mlmcx._sampling.evaluate import Outcome, assemble, first_ids
from mlmcx._sampling.worker import Task, TaskResult
from mlmcx._storage.batch import Status

_PARTS = 16
_DEATHS = 3
_REASON = "Every worker that ran the sample died. It may need more memory than a worker has."


def after_loss(task: Task, deaths: int) -> list[Task] | TaskResult:
    """The parts of a lost task to run alone, or the failed samples of a call that is the cause.

    ``deaths`` counts the workers that have just died while this task ran alone.
    """
    firsts, deaths = first_ids(task.ids, task.block), task.deaths + deaths
    if len(firsts) > 1:
        starts = [part[0] for part in np.array_split(firsts, min(_PARTS, len(firsts)))]
        parts = np.split(task.ids, np.searchsorted(task.ids, starts[1:]))
        return [replace(task, ids=ids, seconds=task.seconds / len(parts)) for ids in parts]
    if deaths < _DEATHS:
        return [replace(task, deaths=deaths)]
    outcome = Outcome(0.0, Status.KILLED_WORKER, _REASON)
    return TaskResult(assemble(task.level, task.ids, task.block, [outcome]), 1, task.seconds)
