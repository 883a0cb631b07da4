"""The archives in a folder."""

from dataclasses import dataclass, replace

from mlmcx._errors import ArchiveError
from mlmcx._storage.manifest import NotAnArchive
from mlmcx._storage.reader import Location, Snapshot, Source


@dataclass(frozen=True)
class Entry:
    """An archive and its bytes on disk, or why it cannot be opened."""

    path: str
    snapshot: Snapshot | None = None
    size: int = 0
    problem: str | None = None


def list_archives(folder: Location) -> list[Entry]:
    """The archives directly inside a folder, by name, or the folder itself if it is one."""
    source = Source.at(folder)
    if entry := _entry(source):
        return [entry]
    with source.explaining():
        if not source.fs.isdir(source.root):
            raise ArchiveError(f"{source.name} is not a folder.")
        paths = sorted(path.rstrip("/") for path in source.fs.ls(source.root, detail=False))
    inside = (_inside(source, path) for path in paths if path != source.root)
    return [entry for entry in map(_entry, inside) if entry]


def _inside(source: Source, path: str) -> Source:
    """In a chained URL such as ``zip://a::file://b.zip``, the path is that of the first link."""
    first, chain, rest = source.name.partition("::")
    folder = first if first.endswith("/") else f"{first}/"
    return replace(source, name=f"{folder}{path.rpartition('/')[2]}{chain}{rest}", root=path)


def _entry(source: Source) -> Entry | None:
    try:
        snapshot = Snapshot(source)
    except NotAnArchive:
        return None
    except ArchiveError as error:
        return Entry(source.name, problem=str(error))
    files = source.fs.find(source.root, detail=True)
    return Entry(source.name, snapshot, sum(info["size"] or 0 for info in files.values()))
