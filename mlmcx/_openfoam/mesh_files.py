"""The files of ``constant/polyMesh``, read without OpenFOAM: text or binary, compressed or not."""

import gzip
import re
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from mlmcx._errors import StudyError, suggest
from mlmcx._openfoam import syntax
from mlmcx._openfoam.polymesh import FOLDER, LISTS, PolyMesh
from mlmcx._types import Ints

_GAP = rb"(?:\s|//[^\n]*\n|/\*(?s:.*?)\*/)*+"
_HEADER = re.compile(_GAP + syntax.HEADER.pattern, re.S)
_COUNT = re.compile(_GAP + rb"(\d*)" + _GAP + rb"([({]?)")


def parse_mesh(files: Mapping[str, bytes]) -> PolyMesh:
    """The mesh in some files, which go by their paths in the case."""
    plain: dict[str, bytes] = {}
    name = ""
    try:
        for path, data in sorted(files.items()):
            name = path.rpartition(f"{FOLDER}/")[2]
            if name.removesuffix(".gz") not in plain:
                plain[name.removesuffix(".gz")] = gzip.decompress(data) if ".gz" in name else data
        if missing := [name for name in (*LISTS, "boundary") if name not in plain]:
            raise StudyError(f"The mesh has no file {FOLDER}/{missing[0]}.")
        points = _Lists(plain[name := "points"]).next(float, 3)
        offsets, vertices = parse_faces(plain[name := "faces"])
        owner = _Lists(plain[name := "owner"]).next(int)
        neighbour = _Lists(plain[name := "neighbour"]).next(int)
        texts = {key: data for key, data in plain.items() if key not in LISTS}
        mesh = PolyMesh(points, offsets, vertices, owner, neighbour[neighbour >= 0], texts)
        name = "boundary"
        _check(mesh)
    except StudyError:
        raise
    except (ValueError, OSError, EOFError, LookupError, TypeError, zlib.error) as error:
        raise StudyError(f"Cannot read the mesh's file {FOLDER}/{name}: {error}.") from None
    return mesh


def parse_faces(data: bytes) -> tuple[Ints, Ints]:
    """Where each face of a ``faces`` file starts among the vertices, and the vertices."""
    return _Lists(data).faces()


def selected_cells(mesh: PolyMesh, kind: str, name: str) -> Ints:
    """The cells of a ``cellZone`` or a ``cellSet``."""
    if kind == "cellSet":
        if f"sets/{name}" not in mesh.texts:
            raise StudyError(f"The mesh has no cellSet {name!r} in {FOLDER}/sets.")
        return np.sort(_Lists(mesh.texts[f"sets/{name}"]).next(int))
    zones: dict[str, Any] = {}
    if "cellZones" in mesh.texts:
        file = _Lists(mesh.texts["cellZones"])
        parser = syntax.Parser(file.data[file.at :], False)
        parser.arch = file.arch
        listed = parser.items(end="")[-1]
        zones = dict(zip(listed[::2], listed[1::2], strict=True)) if type(listed) is list else {}
    if name not in zones:
        raise StudyError(f"The mesh has no cellZone {name!r}. {suggest(name, zones)}")
    labels = zones[name]["cellLabels"]
    return np.array(labels[-1] if isinstance(labels, tuple) else labels, dtype=int)


def _check(mesh: PolyMesh) -> None:
    faces = len(mesh.offsets) - 1
    patches = sorted(mesh.patches.values(), key=lambda patch: patch.faces.start)
    ends = [len(mesh.neighbour), *(patch.faces.stop for patch in patches if len(patch))]
    starts = [*(patch.faces.start for patch in patches if len(patch)), faces]
    if len(mesh.owner) != faces or starts != ends or mesh.vertices.max() >= len(mesh.points):
        raise StudyError(
            f"The files in {FOLDER} do not belong to one mesh: their numbers of points or faces "
            "differ. Check it with checkMesh."
        )


class _Lists:
    """A file of lists. ``arch`` is None if it is text."""

    def __init__(self, data: bytes) -> None:
        head = _HEADER.match(data := data.removeprefix(b"\xef\xbb\xbf"))
        entries = syntax.loads(head[0])["FoamFile"] if head else {}
        self.kind, self.at = entries.get("class"), head.end() if head else 0
        self.arch = entries.get("arch", "LSB") if entries.get("format") == "binary" else None
        self.data = data if self.arch else syntax.COMMENTS.sub(b" ", data[self.at :])
        self.at = self.at if self.arch else 0

    def next(self, dtype: type, width: int = 1) -> Any:
        """The next list of numbers, or of ``width`` numbers each."""
        count, bracket = self._opening()
        if bracket == b"(" and self.arch and count:
            values = self._binary(dtype, count * width)
        elif bracket:
            closing = rb"\}" if bracket == b"{" else rb"\)\s*\)" if width > 1 else rb"\)"
            if not (last := re.compile(closing).search(self.data, self.at)):
                raise ValueError("a list is not closed")
            values, self.at = syntax.numbers(self.data[self.at : last.start()], dtype), last.end()
            values = np.tile(values, count or 0) if bracket == b"{" else values
        else:
            values = np.empty(0, dtype)
        if count is not None and values.size != count * width:
            raise ValueError(f"a list of {count} has {values.size / width:g} entries")
        return values.reshape(-1, width) if width > 1 else values

    def faces(self) -> tuple[Ints, Ints]:
        if self.kind == "faceCompactList":
            return self.next(int), self.next(int)
        count, _ = self._opening()
        if self.arch:
            faces = [self.next(int) for _ in range(count or 0)]
            return np.cumsum([0, *map(len, faces)]), np.concatenate(faces)
        # A face is 4(0 1 2 3) or (0 1 2 3): its brackets become marks that no vertex can be.
        body = self.data[self.at : self.data.rindex(b")")]
        words = syntax.numbers(body.replace(b"(", b" -1 ").replace(b")", b" -2 "), int)
        opening, closing = words == -1, words == -2
        inside = np.cumsum(opening) - np.cumsum(closing) > 0
        sizes = np.flatnonzero(closing) - np.flatnonzero(opening) - 1
        return np.concatenate([[0], np.cumsum(sizes)]), words[inside & ~opening]

    def _opening(self) -> tuple[int | None, bytes]:
        found = _COUNT.match(self.data, self.at)
        if not found or not (found[2] or found[1] == b"0"):
            raise ValueError("expected a list")
        self.at = found.end()
        return int(found[1]) if found[1] else None, found[2]

    def _binary(self, dtype: type, count: int) -> Any:
        """A header without ``arch`` leaves the size of a number to show by where the list ends."""
        arch, whole = str(self.arch), dtype is int
        bits = re.search(rf"{'label' if whole else 'scalar'}=(\d+)", arch)
        for size in [int(bits[1]) // 8] if bits else [4, 8] if whole else [8, 4]:
            end = self.at + count * size
            if self.data[end : end + 1] == b")" and self.data[end + 1 : end + 2] != b"\0":
                code = f"{'>' if 'MSB' in arch else '<'}{'i' if whole else 'f'}{size}"
                values, self.at = np.frombuffer(self.data, code, count, self.at), end + 1
                return values.astype(dtype)
        raise ValueError(f"a binary list of {count} numbers is cut short")
