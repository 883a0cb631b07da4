"""Samples as a table, with the archive's own names for its columns."""

import io
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmcx._storage.batch import Batch, Status
from mlmcx._storage.names import coarse_name
from mlmcx._types import Ints


@dataclass(frozen=True)
class Rows:
    """Samples of one level. ``reasons`` may also hold ids that are not in the table."""

    level: int
    ids: Ints
    columns: dict[str, NDArray[Any]]
    reasons: dict[int, str]

    @classmethod
    def from_batch(cls, batch: Batch) -> "Rows":
        values = batch.fine | {coarse_name(q): v for q, v in (batch.coarse or {}).items()}
        values["cost"] = batch.cost
        columns: dict[str, NDArray[Any]] = {q: np.asarray(v, float) for q, v in values.items()}
        columns["status"] = np.asarray(batch.status, np.int8)
        return cls(batch.level, np.asarray(batch.ids, np.int64), columns, batch.reasons)

    @property
    def status(self) -> NDArray[np.int8]:
        return self.columns["status"]

    @property
    def nbytes(self) -> int:
        return self.ids.nbytes + sum(column.nbytes for column in self.columns.values())

    def take(self, which: NDArray[Any]) -> "Rows":
        """The rows picked by a mask or by their positions."""
        if which.dtype == bool and which.all():
            return self
        columns = {name: column[which] for name, column in self.columns.items()}
        return Rows(self.level, self.ids[which], columns, self.reasons)

    def failures(self) -> dict[int, str]:
        """The reason for each failed row that has one."""
        failed = self.ids[self.status != Status.OK].tolist() if self.reasons else []
        return {id_: self.reasons[id_] for id_ in failed if id_ in self.reasons}

    def to_bytes(self) -> bytes:
        header = json.dumps([self.level, list(self.columns), self.failures()]).encode()
        buffer = io.BytesIO()
        np.save(buffer, np.frombuffer(header, np.uint8))
        for array in [self.ids, *self.columns.values()]:
            np.save(buffer, array, allow_pickle=False)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> "Rows":
        buffer = io.BytesIO(data)
        level, names, reasons = json.loads(np.load(buffer).tobytes())
        ids = np.load(buffer)
        columns = {name: np.load(buffer) for name in names}
        return cls(level, ids, columns, {int(id_): text for id_, text in reasons.items()})


def winners(ids: Ints, status: NDArray[np.int8]) -> Ints:
    """The position of one row for each id, in order of id: a good one, or else the latest."""
    order = np.lexsort((status == Status.OK, ids))
    return order[np.diff(ids[order], append=-1) != 0]


def merge(tables: Sequence[Rows]) -> Rows:
    """One table, sorted by id and without repeats. Batches that only need lining up copy once."""
    lined_up = sorted(tables, key=lambda table: table.ids[0])
    if (np.diff(np.concatenate([table.ids for table in lined_up])) > 0).all():
        return _join(lined_up)
    rows = _join(tables)
    return rows.take(winners(rows.ids, rows.status))


def _join(tables: Sequence[Rows]) -> Rows:
    first = tables[0]
    if len(tables) == 1:
        return first
    return Rows(
        first.level,
        np.concatenate([table.ids for table in tables]),
        {name: np.concatenate([table.columns[name] for table in tables]) for name in first.columns},
        {id_: text for table in tables for id_, text in table.failures().items()},
    )
