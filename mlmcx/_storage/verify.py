"""Finding damaged chunks."""

from collections.abc import Iterator
from dataclasses import dataclass

from mlmcx._storage.chunks import Array, DamagedChunk, Fetch
from mlmcx._storage.manifest import Group


@dataclass(frozen=True)
class Damage:
    array: Array
    index: int
    message: str


def find_damage(fetch: Fetch, group: Group) -> Iterator[Damage]:
    """The chunks of a level that are missing or fail their checksum. It reads all of them."""
    for array in group.arrays.values():
        for index in range(array.chunk_count):
            try:
                array.fetch_checked(fetch, index)
            except DamagedChunk as error:
                yield Damage(array, index, str(error))
