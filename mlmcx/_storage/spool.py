"""Rows that are finished but not yet visible, such as those that overtook an earlier id.

They are held in memory, then appended to a log on disk. An entry is its length (8 bytes), its
CRC-32C (4 bytes) and the rows. A log is deleted when the archive holds all of its rows.
"""

import os
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from mlmcx._storage.folder import Folder, sync_folder
from mlmcx._storage.rows import Rows, merge, winners
from mlmcx._types import Ints

LOG_BYTES = 64 * 2**20
_HEADER = struct.Struct("<QI")


@dataclass
class _Entry:
    """Rows in memory, or at an offset of a log. ``ids`` and ``status`` are those still wanted."""

    level: int
    ids: Ints
    status: NDArray[np.int8]
    rows: Rows | None = None
    log: int = -1
    offset: int = 0


class Spool:
    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._entries: list[_Entry] = []
        self._logs = sorted(int(file.stem) for file in folder.work.glob("[0-9]*.spool"))
        self.held_bytes = 0
        for log in self._logs:
            for offset, rows in self._scan(log):
                self._entries.append(_Entry(rows.level, rows.ids, rows.status, None, log, offset))
        self._current = max(self._logs, default=0) + 1

    def __bool__(self) -> bool:
        return bool(self._entries)

    def add(self, rows: Rows) -> None:
        self._entries.append(_Entry(rows.level, rows.ids, rows.status, rows))
        self.held_bytes += rows.nbytes

    def contents(self, level: int) -> tuple[Ints, NDArray[np.int8]]:
        """The sorted ids of a level's rows, and their status."""
        entries = [entry for entry in self._entries if entry.level == level]
        ids = np.concatenate([np.empty(0, np.int64), *(entry.ids for entry in entries)])
        status = np.concatenate([np.empty(0, np.int8), *(entry.status for entry in entries)])
        keep = winners(ids, status)
        return ids[keep], status[keep]

    def gather(self, level: int, first: int, last: int) -> Rows:
        """A level's rows with ids from ``first`` to ``last``, of which there must be some."""
        return merge(
            [
                self._rows(entry, wanted)
                for entry in self._entries
                if entry.level == level
                and (wanted := (entry.ids >= first) & (entry.ids <= last)).any()
            ]
        )

    def flush(self) -> None:
        """Move the rows in memory to disk."""
        for level in {entry.level for entry in self._entries if entry.rows is not None}:
            held = [e for e in self._entries if e.level == level and e.rows is not None]
            entry = self._append(merge([self._rows(entry) for entry in held]))
            kept = [e for e in self._entries if e.level != level or e.rows is None]
            self._entries = [*kept, entry]
        self.held_bytes = 0

    def discard(self, length: Callable[[int], int]) -> None:
        """Forget the rows below each level's committed length."""
        entries = []
        for entry in self._entries:
            early = entry.ids >= length(entry.level)
            if early.any():
                entry.ids, entry.status = entry.ids[early], entry.status[early]
                entries.append(entry)
        self._entries = entries
        for log in set(self._logs) - {entry.log for entry in entries}:
            self._folder.lock.confirm()
            self._logs.remove(log)
            os.unlink(self._file(log))

    def _file(self, log: int) -> str:
        return os.path.join(self._folder.work, f"{log}.spool")

    def _rows(self, entry: _Entry, which: NDArray[np.bool_] | None = None) -> Rows:
        rows = entry.rows
        if rows is None:
            _, rows = next(self._scan(entry.log, entry.offset), (0, None))
        if rows is None:
            raise OSError(f"{self._file(entry.log)} changed while this run was using it")
        ids = entry.ids if which is None else entry.ids[which]
        return rows if len(ids) == len(rows.ids) else rows.take(np.isin(rows.ids, ids))

    def _append(self, rows: Rows) -> _Entry:
        data, log = rows.to_bytes(), self._current
        self._folder.lock.confirm()
        self._current += 1  # so that nothing ever follows a torn entry
        with open(self._file(log), "ab") as file:
            if log not in self._logs:
                self._logs.append(log)
                sync_folder(self._folder.work)
            offset = file.tell()
            file.write(_HEADER.pack(len(data), google_crc32c.value(data)))
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if offset + len(data) < LOG_BYTES:
            self._current = log
        return _Entry(rows.level, rows.ids, rows.status, None, log, offset)

    def _scan(self, log: int, offset: int = 0) -> Iterator[tuple[int, Rows]]:
        """The sound entries of a log. The samples of any other are computed again."""
        with open(self._file(log), "rb") as file:
            end = file.seek(0, os.SEEK_END)
            while (offset := file.seek(offset)) + _HEADER.size <= end:
                size, checksum = _HEADER.unpack(file.read(_HEADER.size))
                if not 0 < size <= end - file.tell():
                    return
                data = file.read(size)
                if google_crc32c.value(data) == checksum:
                    yield offset, Rows.from_bytes(data)
                offset += _HEADER.size + size
