"""Reading a case's folder, which is never written to."""

import re
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import deepcopy
from functools import cached_property
from pathlib import Path

from mlmcx._errors import StudyError, suggest
from mlmcx._openfoam import layout, macros, syntax, translation
from mlmcx._openfoam.case import Case
from mlmcx._openfoam.controls import CONTROL, FRAMES, OPTIONS, SOLUTION
from mlmcx._openfoam.geometry import CONSTRAINTS
from mlmcx._openfoam.meshing import made_from
from mlmcx._openfoam.polymesh import FOLDER, PolyMesh, digest
from mlmcx._openfoam.reached import named_fields, with_own_files, words
from mlmcx._openfoam.settings import OpenFoamSettings
from mlmcx._openfoam.support import (
    refuse_code,
    refuse_coded,
    refuse_dictionaries,
    refuse_fields,
    refuse_folder,
)
from mlmcx._openfoam.syntax import Dictionary
from mlmcx._openfoam.translation import TRANSPORT, TURBULENCE, Untranslatable
from mlmcx._openfoam.workspace import ProgramFailed, Workspace, workspace

# Each dictionary by the place it is written to, with the other place it may be found.
_DICTIONARIES = dict.fromkeys(("system/fvSchemes", SOLUTION, TRANSPORT, TURBULENCE, FRAMES))
_DICTIONARIES[OPTIONS] = "system/fvOptions"
_BLOCK_MESH = ("system/blockMeshDict", f"{FOLDER}/blockMeshDict")
_SURFACES = ("triSurface", "geometry")
_FIELD = re.compile(rb"FoamFile\s*\{[^}]*\bclass\s+vol(Scalar|Vector)Field\s*;")
_UNREADABLE = (ValueError, OSError, EOFError, zlib.error, ProgramFailed)


class CaseFolder:
    """A case on disk. OpenFOAM reads it through links, and so has nowhere to write in it.

    If it never ``runs`` in simpleFoam, what only a compiler could resolve may stay in it.
    """

    runs = True
    read_as_simple_foam = False
    """Whether a file that was read for OpenFOAM asked for the solver's or the case's name."""

    def __init__(self, path: Path, settings: OpenFoamSettings, time: str | None = None) -> None:
        refuse_folder(path)
        self.path, self.settings, self._wanted_time = path, settings, time

    @cached_property
    def time(self) -> str:
        """The folder that the fields come from."""
        return layout.choose_time(self.path, self._wanted_time)

    @cached_property
    def holds_solution(self) -> bool:
        """Whether its velocity is the result of iterations."""
        cells = self._fields["U"]["internalField"]
        return layout.time_value(self.time) > 0 and cells[0] == "nonuniform"

    @property
    def iterations(self) -> float:
        """The number of iterations that led to its time."""
        step = syntax.number(self._control.get("deltaT"))
        return layout.time_value(self.time) / (step if step > 0 else 1)

    def case(self) -> Case:
        """The problem that simpleFoam would solve here, or a StudyError that says why not.

        That is at the time of its solution, or else at the ``endTime``.
        """
        return self._case

    @cached_property
    def _case(self) -> Case:
        try:
            found = translation.translate(self._dictionaries | self._foreign)
            refuse_dictionaries(self.path, self._control, found)
            fields = self._wanted_fields(found)
            refuse_fields(self.path / self.time, fields)
            if self._of_org and FRAMES in found:
                later = "solver" in self._control or "MRFnoSlip" in words(fields["U"])
                found[FRAMES] = translation.translate_frames(
                    found[FRAMES], fields["U"], by_type=later
                )
        except Untranslatable as error:
            raise StudyError(f"Cannot translate {self.path}: {error}.") from None
        data = dict(translation.with_old_header(*item) for item in self._tables.items())
        for name in {OPTIONS, FRAMES} & set(found):
            found[name] = with_own_files(found[name], self.path, data)
        for name, field in fields.items():
            conditions = with_own_files(field.get("boundaryField", {}), self.path, data)
            fields[name] = field | {"boundaryField": conditions}
        if self.runs:
            refuse_coded(self.path / OPTIONS, found.get(OPTIONS))
            for name, field in fields.items():
                refuse_coded(self.path / self.time / name, field["boundaryField"])
        end = syntax.number(self._control.get("endTime"))
        time = layout.time_value(self.time) if self.holds_solution else end
        return self._steady(found, fields, data, time if 0 < time < float("inf") else None)

    @cached_property
    def digests(self) -> tuple[str, str | None]:
        """Names for the content of openfoam.com's usual files, and for whatever else it reaches.

        Archives are identified by them, so they do not depend on how a case is translated.
        """
        case = self.case()
        usual = {name: field for name, field in self._fields.items() if _is_solved(name, field)}
        given = self._steady(deepcopy(self._dictionaries), deepcopy(usual), self._tables, None)
        more = {name: field for name, field in case.fields.items() if name not in usual}
        data = {name: file for name, file in case.data.items() if "/reached/" in name}
        data |= {"time": str(case.time).encode()} if case.varies_in_time else {}
        rest = Case(self._foreign, more, data).files()
        return digest(given.files()), digest(rest) if rest else None

    def wraps_sources(self) -> bool:
        """Whether its fvOptions stand inside ``options { }``."""
        return isinstance(self._dictionaries.get(OPTIONS, {}).get("options"), dict)

    def adds_sources(self) -> bool:
        """Whether it has openfoam.com's files, but sources in those of openfoam.org."""
        own = translation.translate(self._dictionaries).get(OPTIONS, {})
        return not self._of_org and len(self.case().dictionaries.get(OPTIONS, {})) > len(own)

    def restart(self) -> dict[str, bytes]:
        """What else a run goes on from, as files of time 0: the flux, and the sources' state."""
        names = [f"uniform/{name}Properties" for name in self.case().dictionaries.get(OPTIONS, {})]
        files = {}
        for name in ("phi", *names):
            if source := self._first(f"{self.time}/{name}"):
                entries = self.dictionary(source)
                if name == "phi":
                    entries |= {"dimensions": "[0 3 -1 0 0 0 0]", "oriented": "oriented"}
                files[f"0/{name}"] = syntax.dumps(Path(name).name, entries)
        return files

    def block_mesh(self, *, plain: bool = False) -> tuple[Dictionary, dict[str, bytes]] | None:
        """The blockMeshDict, if there is one, and the surfaces that it may project on.

        A ``plain`` one has no ``#calc``.
        """
        if not (source := self._first(*_BLOCK_MESH)):
            return None
        if plain:
            refuse_code(self.path, self.path / source)
        entries = self.dictionary(source)
        if self._of_org:
            try:
                entries = translation.translate_blocks(entries)
            except Untranslatable as error:
                raise StudyError(f"Cannot translate {self.path / source}: {error}.") from None
        return entries, self._data(lambda top: top in _SURFACES) if "geometry" in entries else {}

    def mesh(self) -> PolyMesh | None:
        """The mesh that OpenFOAM would use at the chosen time, if the case has been meshed."""
        paths = layout.mesh_paths(self.path, self.time)
        files = ((f"{FOLDER}/{name}", layout.read_file(path)) for name, path in paths.items())
        converted = dict(translation.with_old_header(*file) for file in files)
        return self._read_mesh(converted) if paths else None

    def field(self, name: str) -> Dictionary:
        """A field of the chosen time, or else of the start or of ``constant``."""
        folders = dict.fromkeys([self.time, "0", "0.orig", "constant"])
        if source := self._first(*(f"{folder}/{name}" for folder in folders)):
            return self.dictionary(source)
        hint = suggest(name, self._field_files(self.time))
        raise StudyError(f"{self.path / self.time} has no field {name!r}. {hint}")

    def dictionary(self, name: str) -> Dictionary:
        """A file of the case, with its macros and includes resolved."""
        try:
            data = syntax.read_bytes(self.path / name)
            if b"\n" not in data and re.search(rb"//.*\r.", data):
                raise ValueError("its lines end in CR alone, so a comment hides the rest. Use LF")
            try:
                return syntax.loads(data)
            except syntax.Unexpanded:
                return self._expanded(name)
        except _UNREADABLE as error:
            if isinstance(error, StudyError):
                raise
            raise StudyError(f"Cannot read {self.path / name}: {error}.") from None

    def _read_mesh(self, files: Mapping[str, bytes]) -> PolyMesh:
        return made_from(files, self.settings)

    def _expanded(self, name: str) -> Dictionary:
        """By foamDictionary, which knows neither openfoam.org's macros nor, uncompiled, #calc.

        It would also take itself for the solver, and its scratch folder for the case.
        """
        if macros.asks_who_runs(self.path, name):
            self.read_as_simple_foam = True
            return macros.expanded(self.path, name)
        if self._of_org and (entries := self._expanded_here(name)) is not None:
            return entries
        try:
            refuse_code(self.path, self.path / name)
            with workspace(self.settings) as work:
                # It reads only text, so a binary file is copied, among links to the rest.
                if text := syntax.as_text(syntax.read_bytes(self.path / name)):
                    work.write({name: text})
                    _link(self.path / Path(name).parent, (work.folder / name).parent)
                _link(self.path, work.folder)
                return _expand(work, name)
        except _UNREADABLE:
            if (entries := self._expanded_here(name)) is None:
                raise
            return entries

    def _expanded_here(self, name: str) -> Dictionary | None:
        with suppress(*_UNREADABLE):
            entries = macros.expanded(self.path, name)
            if not any(re.fullmatch(r"#\w+", word) for word in words(entries)):
                return entries
        return None

    @cached_property
    def _control(self) -> Dictionary:
        """The controlDict. Its function objects are not used, so nothing in them can fail."""
        with suppress(*_UNREADABLE):
            if entries := macros.expanded(self.path, CONTROL):
                return entries
        return self.dictionary(CONTROL)

    @cached_property
    def _dictionaries(self) -> dict[str, Dictionary]:
        sources = {place: self._first(place, other) for place, other in _DICTIONARIES.items()}
        return {place: self.dictionary(source) for place, source in sources.items() if source}

    @cached_property
    def _foreign(self) -> dict[str, Dictionary]:
        names = filter(self._first, translation.FOREIGN_FILES)
        current = self._dictionaries.get(TURBULENCE, {}).get("simulationType") == "RAS"
        return {n: self.dictionary(n) for n in names if not (current and "RASProperties" in n)}

    @property
    def _of_org(self) -> bool:
        return self._first(*translation.ORG_FILES) is not None

    @cached_property
    def _fields(self) -> dict[str, Dictionary]:
        return {name: self.dictionary(file) for name, file in self._field_files(self.time).items()}

    @cached_property
    def _tables(self) -> dict[str, bytes]:
        return self._data(lambda top: top not in _SURFACES)

    def _wanted_fields(self, found: Mapping[str, Dictionary]) -> dict[str, Dictionary]:
        """Those that are solved for, and those that sources read. A run may not write these."""
        named = named_fields(found.get(OPTIONS))
        fields = {k: v for k, v in self._fields.items() if _is_solved(k, v) or k in named}
        for name, file in (self._field_files("0.orig") | self._field_files("0")).items():
            if name in named - set(fields):
                fields[name] = self.dictionary(file)
        if self._of_org:
            return {k: translation.translate_field(k, field) for k, field in fields.items()}
        return deepcopy(fields)

    def _steady(
        self,
        found: dict[str, Dictionary],
        fields: dict[str, Dictionary],
        data: Mapping[str, bytes],
        time: float | None,
    ) -> Case:
        """A case without the user's function objects, times and time scheme."""
        found[CONTROL] = {"libs": self._control.get("libs", [])}
        found["system/fvSchemes"]["ddtSchemes"] = {"default": "steadyState"}
        if FRAMES in found:
            _store_wall_velocity(fields["U"])
        return Case(found, fields, data, time)

    def _first(self, *names: str | None) -> str | None:
        return next((name for name in names if name and syntax.exists(self.path / name)), None)

    def _field_files(self, time: str) -> dict[str, str]:
        """Fields by name. ``U.orig`` stands in for a missing ``U``, as it does for OpenFOAM."""
        found: dict[str, str] = {}
        for path in sorted((self.path / time).glob("*")):
            stem = path.name.removesuffix(".gz")
            name = stem.removesuffix(".orig")
            if path.is_file() and name.isidentifier() and _is_field(path.with_name(stem)):
                found.setdefault(name, f"{time}/{stem}")
        return found

    def _data(self, wanted: Callable[[str], bool]) -> dict[str, bytes]:
        read = (CONTROL, *_DICTIONARIES)
        skipped = {"polyMesh", "extendedFeatureEdgeMesh", *(Path(name).name for name in read)}
        return {
            str(path.relative_to(self.path)): layout.read_file(path)
            for top in sorted((self.path / "constant").iterdir())
            if wanted(top.name) and top.name.split(".")[0] not in skipped
            for path in layout.files_below(top)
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
