"""Zarr arrays as the archive keeps them: split along the first axis, zstd, then CRC-32C.

Chunks are coded here and not by the zarr library, which neither syncs what it writes nor tells
a missing chunk from an empty one.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import zstd
from numpy.typing import NDArray

from mlmcx._errors import ArchiveError

CHUNK_BYTES = 4 * 2**20
MAX_ROWS = 2**17
# A negative level skips entropy coding, which gains little on noise. Padding still vanishes.
_LEVEL = -1
_CODECS = (
    {"name": "bytes", "configuration": {"endian": "little"}},
    {"name": "zstd", "configuration": {"level": _LEVEL, "checksum": False}},
    {"name": "crc32c"},
)

Fetch = Callable[[str], bytes]
"""The bytes of a file, by its key below the archive's root."""


class DamagedChunk(ArchiveError):
    """A chunk is missing or fails its checksum."""


def chunk_rows(row_bytes: int) -> int:
    """Rows in a chunk: a power of two, so that the chunks of all variables nest."""
    return min(MAX_ROWS, 1 << max(0, (CHUNK_BYTES // max(row_bytes, 1)).bit_length() - 1))


@dataclass(frozen=True)
class Array:
    """The description of a stored array. ``path`` is its folder, ``rows`` a chunk's length."""

    path: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    rows: int
    fill: float
    attrs: Mapping[str, Any]

    @property
    def chunk_shape(self) -> tuple[int, ...]:
        return (self.rows, *(max(size, 1) for size in self.shape[1:])) if self.shape else ()

    @property
    def chunk_count(self) -> int:
        if not self.shape:
            return 1
        return math.ceil(self.shape[0] / self.rows) if all(self.shape) else 0

    def span(self, index: int) -> range:
        """The stored rows in a chunk."""
        return range(index * self.rows, min((index + 1) * self.rows, self.shape[0]))

    def key(self, index: int) -> str:
        position = [index, *[0] * (len(self.shape) - 1)] if self.shape else []
        return f"{self.path}/" + ".".join(["c", *map(str, position)])

    def blank(self) -> NDArray[Any]:
        return np.full(self.chunk_shape, self.fill, self.dtype)

    def encode(self, chunk: NDArray[Any]) -> bytes:
        flat = np.ascontiguousarray(chunk, self.dtype.newbyteorder("<")).ravel()
        packed: bytes = zstd.compress(flat, _LEVEL, False)
        return packed + _checksum(packed)

    def fetch_checked(self, fetch: Fetch, index: int) -> bytes:
        """The compressed bytes of a chunk, or DamagedChunk."""
        try:
            data = fetch(self.key(index))
        except FileNotFoundError:
            raise DamagedChunk(self._damage(index, "is missing")) from None
        packed = data[:-4]
        if not packed or data[-4:] != _checksum(packed):
            raise DamagedChunk(self._damage(index, "fails its checksum"))
        return packed

    def load(self, fetch: Fetch, index: int) -> NDArray[Any]:
        """A whole chunk, with its padding."""
        chunk = np.empty(self.chunk_shape, self.dtype.newbyteorder("<"))
        zstd.decompress(self.fetch_checked(fetch, index), chunk.reshape(-1))
        return chunk

    def load_rows(self, fetch: Fetch, index: int) -> NDArray[Any]:
        """The stored rows of a chunk."""
        span = self.span(index)
        return self.load_range(fetch, span.start, span.stop, ())

    def load_range(
        self, fetch: Fetch, start: int, stop: int, rest: tuple[Any, ...]
    ) -> NDArray[Any]:
        """``array[start:stop, *rest]``, holding one chunk at a time beside the result."""
        row_shape = np.empty((0, *self.shape[1:]))[:, *rest].shape[1:]
        result = np.empty((max(stop - start, 0), *row_shape), self.dtype)
        for index in range(start // self.rows, -(-stop // self.rows)) if result.size else ():
            chunk, first = self.load(fetch, index), index * self.rows
            if chunk.shape == result.shape and first == start:
                return chunk[:, *rest]
            low, high = max(start, first), min(stop, first + self.rows)
            result[low - start : high - start] = chunk[low - first : high - first, *rest]
        return result

    def _damage(self, index: int, fault: str) -> str:
        if self.dims[:1] != ("sample",):
            return f"Chunk {self.key(index)} {fault}."
        span = self.span(index)
        return f"Chunk {self.key(index)} (samples {span[0]} to {span[-1]}) {fault}."

    def to_json(self) -> dict[str, Any]:
        fill = "NaN" if math.isnan(self.fill) else self.dtype.type(self.fill).item()
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": self.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.chunk_shape}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": fill,
            "codecs": _CODECS,
            "attributes": self.attrs,
            "dimension_names": self.dims,
        }

    @classmethod
    def from_json(cls, path: str, node: Mapping[str, Any]) -> "Array | None":
        """The array that ``node`` describes, or None if another program wrote it."""
        if [codec["name"] for codec in node.get("codecs", ())] != [c["name"] for c in _CODECS]:
            return None
        if node["chunk_key_encoding"].get("configuration") != {"separator": "."}:
            return None
        chunk_shape = node["chunk_grid"]["configuration"]["chunk_shape"]
        return cls(
            path,
            tuple(node.get("dimension_names") or ()),
            tuple(node["shape"]),
            np.dtype(node["data_type"]),
            chunk_shape[0] if chunk_shape else 1,
            float(node["fill_value"]),
            node.get("attributes", {}),
        )


def _checksum(data: bytes) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(4, "little")
