"""Writing the chunks of one level. Readers see them when the manifest is next committed."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmcx._storage.batch import Status
from mlmcx._storage.chunks import Array
from mlmcx._storage.folder import Folder
from mlmcx._storage.manifest import METADATA, Group, dumps
from mlmcx._storage.names import SAMPLE, level_name
from mlmcx._storage.rows import Rows
from mlmcx._storage.verify import Damage
from mlmcx._types import Ints

MAX_MESSAGES = 1000
_FULL_MESSAGES, _FULL_LENGTH, _SHORT_LENGTH = 10, 4000, 300


class LevelWriter:
    def __init__(self, folder: Folder, group: Group) -> None:
        self._folder = folder
        self.group = group
        self.lost = self.ids_where(lambda status: status == Status.LOST)
        group.attrs["failed"] = len(self.ids_where(lambda status: status != Status.OK))

    @property
    def row_bytes(self) -> int:
        columns = self.group.columns.values()
        return 8 + sum(array.dtype.itemsize * int(np.prod(array.shape[1:])) for array in columns)

    def ids_where(self, test: Callable[[NDArray[np.int8]], NDArray[np.bool_]]) -> Ints:
        """The stored ids whose status passes a test."""
        array = self.group.arrays["status"]
        found = [
            index * array.rows + np.flatnonzero(test(array.load_rows(self._folder.read, index)))
            for index in range(array.chunk_count)
        ]
        return np.concatenate([np.empty(0, np.int64), *found])

    def writable(self, rows: Rows) -> Rows:
        """Sorted rows without those that are stored as good, which never change."""
        array, keep = self.group.arrays["status"], np.ones(len(rows.ids), bool)
        for index, part in _by_chunk(rows.ids[rows.ids < self.group.length], array.rows):
            stored = array.load(self._folder.read, index)
            keep[part] = stored[rows.ids[part] % array.rows] != Status.OK
        return rows.take(keep)

    def file_reasons(self, rows: Rows) -> NDArray[np.int16]:
        """Each row's index into the level's table of distinct messages, which may grow."""
        codes = np.full(len(rows.ids), -1, np.int16)
        if failures := rows.failures():
            array = self.group.arrays["reason"]
            messages = list(array.attrs["messages"])
            known = {text: _file(messages, text) for text in dict.fromkeys(failures.values())}
            codes[np.searchsorted(rows.ids, list(failures))] = [known[t] for t in failures.values()]
            self.group.arrays["reason"] = replace(
                array, attrs={**array.attrs, "messages": messages}
            )
        return codes

    def write(self, rows: Rows, reasons: NDArray[np.int16]) -> None:
        """Store sorted rows that replace bad ones or follow the last without a gap.

        The status of a replaced row is visible at once, so it changes only when its values are
        on disk. Until then the row is still a failed one, whenever a reader or a crash comes.
        """
        values = {**rows.columns, "reason": reasons}
        status = values.pop("status")
        with ThreadPoolExecutor(4) as threads:  # compression and fsync release the GIL
            list(threads.map(lambda name: self._put(name, rows.ids, values[name]), values))
        self._folder.sync()
        self._put("status", rows.ids, status)
        self.lost = np.setdiff1d(self.lost, rows.ids, assume_unique=True)
        replaced = np.count_nonzero(rows.ids < self.group.length)
        self.group.attrs["failed"] += int(np.count_nonzero(status) - replaced)
        length = max(self.group.length, int(rows.ids[-1]) + 1)
        self.group.arrays |= {
            name: replace(array, shape=(length, *array.shape[1:]))
            for name, array in self.group.columns.items()
        }

    def _put(self, name: str, ids: Ints, values: NDArray[Any]) -> None:
        array = self.group.arrays[name]
        for index, part in _by_chunk(ids, array.rows):
            if part.stop - part.start == array.rows:
                chunk = values[part]
            else:
                chunk = array.load(self._folder.read, index) if array.span(index) else array.blank()
                chunk[ids[part] % array.rows] = values[part]
            self._folder.write(array.key(index), array.encode(chunk))

    def write_constant(self, name: str, values: NDArray[Any]) -> None:
        array = self.group.arrays[name]
        for index in range(array.chunk_count):
            chunk = array.blank()
            if array.shape:
                span = array.span(index)
                chunk[: len(span)] = values[span.start : span.stop]
            else:
                chunk[...] = values
            self._folder.write(array.key(index), array.encode(chunk))

    def write_metadata(self, *, arrays: bool) -> None:
        """Describe the level, and its arrays if asked, in their own folders.

        These copies serve readers that skip the root. They follow the commit, so they may hold
        fewer samples than it but never more.
        """
        nodes = {a.path: a.to_json() for a in self.group.arrays.values()} if arrays else {}
        nodes[level_name(self.group.attrs["level"])] = self.group.to_json()
        for path, node in nodes.items():
            key, data = f"{path}/{METADATA}", dumps(node)
            if not (self._folder.path / key).exists() or self._folder.read(key) != data:
                self._folder.write(key, data)


def write_off(folder: Folder, group: Group, damage: list[Damage]) -> None:
    """Mark the samples of damaged chunks as lost, and only then put blank chunks in their place."""
    status = group.arrays["status"]
    chunks = [(d.array, d.index) for d in damage if d.array.dims[:1] == (SAMPLE,)]

    def blank(array: Array, index: int) -> None:
        folder.write(array.key(index), array.encode(array.blank()))

    for array, index in sorted(chunks, key=lambda chunk: chunk[0] is not status):
        if array is not status:
            span = array.span(index)
            where, first = divmod(span.start, status.rows)  # chunks nest inside those of status
            flags = status.load(folder.read, where)
            flags[first : first + len(span)] = Status.LOST
            folder.write(status.key(where), status.encode(flags))
            folder.sync()
        blank(array, index)


def _by_chunk(ids: Ints, rows: int) -> Iterator[tuple[int, slice]]:
    """Each chunk that sorted ids touch, with the slice of them that falls in it."""
    chunks = ids // rows
    starts = np.flatnonzero(np.diff(chunks, prepend=-1)).tolist()
    for start, stop in zip(starts, [*starts[1:], len(ids)], strict=False):
        yield int(chunks[start]), slice(start, stop)


def _file(messages: list[str], text: str) -> int:
    """The index of a message. The first few are kept at length, and a full table takes no more."""
    full, short = _shorten(text, _FULL_LENGTH), _shorten(text, _SHORT_LENGTH)
    for form in (full, short):
        if form in messages:
            return messages.index(form)
    if len(messages) == MAX_MESSAGES:
        return -1
    messages.append(full if len(messages) < _FULL_MESSAGES else short)
    return len(messages) - 1


def _shorten(text: str, length: int) -> str:
    half = length // 2
    return text if len(text) <= length else f"{text[:half]} [...] {text[-half:]}"
