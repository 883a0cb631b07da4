"""OpenFOAM's polyhedral mesh: writing it, and sharing it between solves."""

import hashlib
import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mlmcx import _cache
from mlmcx._openfoam import syntax
from mlmcx._openfoam.geometry import Geometry, Patch, measure
from mlmcx._openfoam.workspace import write_files
from mlmcx._types import Floats, Ints

FOLDER = "constant/polyMesh"
_ARRAYS = ("points", "offsets", "vertices", "owner", "neighbour")
LISTS = ("points", "faces", "owner", "neighbour")


@dataclass(frozen=True)
class PolyMesh:
    """A polyhedral mesh. Face f has the points ``vertices[offsets[f]:offsets[f + 1]]``.

    ``texts`` holds the boundary, zone and set files as OpenFOAM wrote them.
    """

    points: Floats
    offsets: Ints
    vertices: Ints
    owner: Ints
    neighbour: Ints
    texts: Mapping[str, bytes]

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __len__(self) -> int:
        return int(max(self.owner.max(), self.neighbour.max(initial=0))) + 1

    @cached_property
    def patches(self) -> dict[str, Patch]:
        """The boundary patches, by name."""
        listed = syntax.loads_items(self.texts["boundary"])[-1]
        patches = {}
        for name, entries in zip(listed[::2], listed[1::2], strict=True):
            start = int(entries["startFace"])
            faces = slice(start, start + int(entries["nFaces"]))
            groups = entries.get("inGroups", [])  # with or without a type and a count before it
            groups = groups[-1] if isinstance(groups, tuple) else groups
            named = tuple(groups) if isinstance(groups, list) else ()
            patches[name] = Patch(entries["type"], faces, entries.get("neighbourPatch"), named)
        return patches

    @cached_property
    def geometry(self) -> Geometry:
        """Centres, areas and volumes."""
        return measure(
            self.points, self.offsets, self.vertices, self.owner, self.neighbour, self.patches
        )

    @property
    def empty_axes(self) -> tuple[int, ...]:
        """The axes along which no vector points. A wedge has none, since its flow may swirl."""
        wedge = any(patch.kind == "wedge" for patch in self.patches.values())
        return () if wedge else self.geometry.flat

    @cached_property
    def digest(self) -> str:
        """A name that only this mesh has."""
        return digest(self.files())

    def files(self) -> dict[str, bytes]:
        """The files of ``constant/polyMesh``."""
        lists: dict[str, tuple[str, list[Any]]] = {
            "points": ("vectorField", [self.points]),
            "faces": ("faceCompactList", [self.offsets, self.vertices]),
            "owner": ("labelList", [self.owner]),
            "neighbour": ("labelList", [self.neighbour]),
        }
        return dict(self.texts) | {
            name: syntax.header(name, kind, binary=True) + b"".join(map(syntax.raw_list, arrays))
            for name, (kind, arrays) in lists.items()
        }

    def link_into(self, case: Path) -> None:
        """Give a case this mesh: a link to the one copy in the cache, if that can be written."""
        (case / "constant").mkdir(exist_ok=True)
        try:
            (case / FOLDER).symlink_to(self._shared_copy())
        except OSError:
            write_files(case / FOLDER, self.files())

    def _shared_copy(self) -> Path:
        folder = _cache.cache_folder().absolute() / "openfoam-meshes" / self.digest
        if not all((folder / name).exists() for name in (*LISTS, *self.texts)):
            folder.parent.mkdir(parents=True, exist_ok=True)
            draft = Path(tempfile.mkdtemp(dir=folder.parent))
            try:
                write_files(draft, self.files())
                draft.rename(folder)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
        return folder

    def to_arrays(self) -> dict[str, Any]:
        """The mesh as the cache holds it."""
        return {name: getattr(self, name) for name in _ARRAYS} | pack("mesh", self.texts)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "PolyMesh":
        """The inverse of ``to_arrays``."""
        return cls(**{name: arrays[name] for name in _ARRAYS}, texts=unpack("mesh", arrays))


def digest(files: Mapping[str, bytes]) -> str:
    """A short name for the content of some files."""
    total = hashlib.sha256()
    for name in sorted(files):
        total.update(name.encode(errors="replace") + hashlib.sha256(files[name]).digest())
    return total.hexdigest()[:20]


def pack(group: str, files: Mapping[str, bytes]) -> dict[str, Any]:
    """Files as arrays, for the cache."""
    return {f"{group}:{name}": np.frombuffer(data, np.uint8) for name, data in files.items()}


def unpack(group: str, arrays: Mapping[str, Any]) -> dict[str, bytes]:
    """The inverse of ``pack``."""
    start = f"{group}:"
    return {k.removeprefix(start): v.tobytes() for k, v in arrays.items() if k.startswith(start)}
