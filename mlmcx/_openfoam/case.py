"""A case held in memory, with its macros resolved. The folder it came from is only ever read."""

import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from mlmcx._errors import StudyError, suggest
from mlmcx._openfoam import syntax
from mlmcx._openfoam.geometry import CONSTRAINTS
from mlmcx._openfoam.meshing import made_from
from mlmcx._openfoam.polymesh import FOLDER, PolyMesh
from mlmcx._openfoam.settings import OpenFoamSettings
from mlmcx._openfoam.support import refuse_code, refuse_dictionaries, refuse_fields, refuse_folder
from mlmcx._openfoam.syntax import Dictionary
from mlmcx._openfoam.workspace import ProgramFailed, Workspace, workspace

# Each dictionary by the place it is written to, with the other place it may be found.
_DICTIONARIES = {
    "system/controlDict": None,
    "system/fvSchemes": None,
    "system/fvSolution": None,
    "constant/transportProperties": None,
    "constant/turbulenceProperties": None,
    "constant/MRFProperties": None,
    "constant/fvOptions": "system/fvOptions",
}
_BLOCK_MESH = ("system/blockMeshDict", f"{FOLDER}/blockMeshDict")
_MESH_FILES = re.compile(r"(points|faces|owner|neighbour|boundary|\w+Zones|sets/[^/]+)(\.gz)?")
_SURFACES = ("triSurface", "geometry")
_FIELD = re.compile(rb"FoamFile\s*\{[^}]*\bclass\s+vol(Scalar|Vector)Field\s*;")


@dataclass(frozen=True)
class Case:
    """A case without its mesh. ``dictionaries`` and ``data`` (tables) go by their paths in it."""

    dictionaries: Mapping[str, Dictionary]
    fields: Mapping[str, Dictionary]
    data: Mapping[str, bytes]

    @property
    def nu(self) -> float:
        """The molecular viscosity."""
        return syntax.number(self.dictionaries["constant/transportProperties"]["nu"])

    def with_entries(self, path: str, /, **entries: object) -> "Case":
        """A copy in which a dictionary has these entries too."""
        return self.with_file(path, self.dictionaries.get(path, {}) | entries)

    def with_function(self, name: str, entries: Dictionary) -> "Case":
        """A copy with another function object."""
        functions = self.dictionaries["system/controlDict"].get("functions", {})
        return self.with_entries("system/controlDict", functions=functions | {name: entries})

    def with_file(self, path: str, entries: Dictionary) -> "Case":
        """A copy in which a dictionary has these entries alone."""
        return replace(self, dictionaries={**self.dictionaries, path: entries})

    def files(self) -> dict[str, bytes]:
        """Every file but the mesh, with the fields at time 0."""
        parsed = {**self.dictionaries, **{f"0/{k}": field for k, field in self.fields.items()}}
        return dict(self.data) | {k: syntax.dumps(Path(k).name, v) for k, v in parsed.items()}


class CaseFolder:
    """A case on disk. OpenFOAM reads it through links, and so has nowhere to write in it."""

    def __init__(self, path: Path, settings: OpenFoamSettings, time: str | None = None) -> None:
        refuse_folder(path)
        self.path, self.settings, self._wanted_time = path, settings, time

    @cached_property
    def time(self) -> str:
        """The folder that the fields come from."""
        return _choose_time(self.path, self._wanted_time)

    def case(self) -> Case:
        """The dictionaries and fields, or a StudyError if the case is not one that can be run."""
        found = {
            place: self.dictionary(source)
            for place, other in _DICTIONARIES.items()
            if (source := self._first(place, other))
        }
        refuse_dictionaries(self.path, found)
        found["system/controlDict"] = {"libs": found["system/controlDict"].get("libs", [])}
        found["system/fvSchemes"]["ddtSchemes"] = {"default": "steadyState"}
        fields = {name: self.dictionary(source) for name, source in self._field_files().items()}
        fields = {name: field for name, field in fields.items() if _is_solved(name, field)}
        refuse_fields(self.path / self.time, fields)
        if "constant/MRFProperties" in found:
            _store_wall_velocity(fields["U"])
        return Case(found, fields, self._data(lambda top: top not in _SURFACES))

    def block_mesh(self) -> tuple[Dictionary, dict[str, bytes]] | None:
        """The blockMeshDict, if there is one, and the surfaces that it may project on."""
        if not (source := self._first(*_BLOCK_MESH)):
            return None
        entries = self.dictionary(source)
        return entries, self._data(lambda top: top in _SURFACES) if "geometry" in entries else {}

    def mesh(self) -> PolyMesh | None:
        """The mesh, if the case has been meshed."""
        folder = self.path / FOLDER
        if not syntax.exists(folder / "faces"):
            return None
        names = (str(path.relative_to(folder)) for path in _files(folder))
        files = {f"{FOLDER}/{n}": _read(folder / n) for n in names if _MESH_FILES.fullmatch(n)}
        return made_from(files, self.settings)

    def field(self, name: str) -> Dictionary:
        """A field of the chosen time, or else of the start or of ``constant``."""
        folders = dict.fromkeys([self.time, "0", "0.orig", "constant"])
        if source := self._first(*(f"{folder}/{name}" for folder in folders)):
            return self.dictionary(source)
        hint = suggest(name, self._field_files())
        raise StudyError(f"{self.path / self.time} has no field {name!r}. {hint}")

    def dictionary(self, name: str) -> Dictionary:
        """A file of the case, with its macros and includes resolved."""
        try:
            try:
                return syntax.loads(syntax.read_bytes(self.path / name))
            except syntax.Unexpanded:
                return self._expanded(name)
        except (ValueError, OSError, EOFError, zlib.error, ProgramFailed) as error:
            if isinstance(error, StudyError):
                raise
            raise StudyError(f"Cannot read {self.path / name}: {error}.") from None

    def _expanded(self, name: str) -> Dictionary:
        refuse_code(self.path, self.path / name)
        with workspace(self.settings) as work:
            # foamDictionary reads only text, so a binary file is copied, among links to the rest.
            if text := syntax.as_text(syntax.read_bytes(self.path / name)):
                work.write({name: text})
                _link(self.path / Path(name).parent, (work.folder / name).parent)
            _link(self.path, work.folder)
            return _expand(work, name)

    def _first(self, *names: str | None) -> str | None:
        return next((name for name in names if name and syntax.exists(self.path / name)), None)

    def _field_files(self) -> dict[str, str]:
        """Fields by name. ``U.orig`` stands in for a missing ``U``, as it does for OpenFOAM."""
        found: dict[str, str] = {}
        for path in sorted((self.path / self.time).iterdir()):
            stem = path.name.removesuffix(".gz")
            name = stem.removesuffix(".orig")
            if path.is_file() and name.isidentifier() and _is_field(path.with_name(stem)):
                found.setdefault(name, f"{self.time}/{stem}")
        return found

    def _data(self, wanted: Callable[[str], bool]) -> dict[str, bytes]:
        constant = self.path / "constant"
        skipped = {"polyMesh", "extendedFeatureEdgeMesh", *(Path(p).name for p in _DICTIONARIES)}
        return {
            str(path.relative_to(self.path)): _read(path)
            for top in sorted(constant.iterdir())
            if wanted(top.name) and top.name.split(".")[0] not in skipped
            for path in _files(top)
        }


def _store_wall_velocity(velocity: Dictionary) -> None:
    """Make noSlip walls fixedValue: both turn with their frame, but only those store how fast."""
    for entries in velocity["boundaryField"].values():
        if isinstance(entries, dict) and entries.get("type") == "noSlip":
            entries.update(type="fixedValue", value=("uniform", ["0", "0", "0"]))


def _link(source: Path, target: Path) -> None:
    for entry in source.iterdir():
        if not (entry.name.startswith(("log.", "dynamicCode")) or (target / entry.name).exists()):
            (target / entry.name).symlink_to(entry.absolute())


def _expand(work: Workspace, name: str) -> Dictionary:
    log = work.run("foamDictionary", "-expand", "-precision", "17", str(work.folder / name))
    output = log.read_bytes()
    return syntax.loads(output[max(output.find(b"/*---"), 0) :], text=True)


def _files(path: Path) -> Iterator[Path]:
    """The files at or below a path, without those that editors and file managers leave."""
    if path.name.startswith(".") or path.name.endswith("~"):
        return
    if path.is_dir():
        for entry in sorted(path.iterdir()):
            yield from _files(entry)
    elif path.is_file():
        yield path


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise StudyError(f"Cannot read {path}: {error.strerror}.") from None


def _is_field(path: Path) -> bool:
    """Whether a file is a field. One that cannot be opened counts, so that it is reported."""
    try:
        return bool(_FIELD.search(syntax.read_bytes(path, 20_000)))
    except (OSError, EOFError, zlib.error):
        return True


def _is_solved(name: str, field: Dictionary) -> bool:
    """Whether a field has boundary conditions, which results such as yPlus lack."""
    patches = field.get("boundaryField", {}).values()
    kinds = {patch.get("type") for patch in patches if isinstance(patch, dict)}
    return name in ("U", "p", "nut") or bool(kinds - {"calculated", *CONSTRAINTS})


def _choose_time(path: Path, wanted: str | None) -> str:
    """The latest time that holds a velocity, with ``0.orig`` as the earliest."""
    numbered = (p.name for p in path.iterdir() if re.fullmatch(r"\d[\d.]*(e[-+]?\d+)?", p.name))
    times = [
        name
        for name in ["0.orig", "0.org", *sorted(numbered, key=float)]
        if any(syntax.exists(path / name / file) for file in ("U", "U.orig"))
    ]
    if not times:
        raise StudyError(f"{path} has no time folder with a velocity U, such as 0 or 0.orig.")
    if wanted is not None and wanted not in times:
        raise StudyError(f"case.time: {path} has no {wanted}/U. Choose from: {', '.join(times)}.")
    return wanted or times[-1]
