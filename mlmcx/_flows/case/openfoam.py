"""A user's own case on a hierarchy of meshes."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mlmcx._errors import StudyError
from mlmcx._flow_solver import FlowLevel
from mlmcx._flows.case.corrections import corrections
from mlmcx._flows.case.quantities import CaseQuantities
from mlmcx._flows.case.tables import CaseSettings
from mlmcx._meshes.mesh import AXES, Mesh
from mlmcx._meshes.transfer import prolongation
from mlmcx._openfoam.baseline import NEAR, Solved, as_baseline, departure, solve_baseline
from mlmcx._openfoam.case import Case
from mlmcx._openfoam.controls import OPTIONS
from mlmcx._openfoam.fields import carry, carry_boundary, is_list, values_of
from mlmcx._openfoam.folder import CaseFolder
from mlmcx._openfoam.installation import find
from mlmcx._openfoam.layout import meshing_steps, refuse_decomposed, time_value
from mlmcx._openfoam.level import OpenFoamLevel, QuantitiesOfInterest
from mlmcx._openfoam.meshing import block_mesh, refined, scaled, unsplit
from mlmcx._openfoam.polymesh import PolyMesh
from mlmcx._openfoam.settings import OpenFoamSettings
from mlmcx._openfoam.solver import OpenFoamSolver
from mlmcx._openfoam.support import refuse_mesh
from mlmcx._openfoam.syntax import Dictionary, dumps_item, exists
from mlmcx._openfoam.trial import try_inputs
from mlmcx._openfoam.views import cell_mesh, periods
from mlmcx._types import Floats

# A finer mesh may bulge beyond a coarser one where a boundary is curved.
_MARGIN = 0.01
_REFINE = 'levels = "refineMesh" without coarsen'


@dataclass(frozen=True)
class UserFolder:
    """One folder of the user's, read. It has ``blocks`` if blockMesh makes its mesh."""

    folder: CaseFolder
    case: Case
    mesh: PolyMesh
    blocks: tuple[Dictionary, dict[str, bytes]] | None

    @classmethod
    def read(cls, folder: CaseFolder, chosen: CaseSettings) -> "UserFolder":
        """Read a case and, if its levels may be scaled, see whether blockMesh gives its mesh."""
        scalable = not chosen.paths and chosen.levels != "refineMesh"
        case, mesh, path = folder.case(), folder.mesh(), folder.path
        later = meshing_steps(path) if mesh is None else []
        snapped = exists(path / "system/snappyHexMeshDict")
        wanted = not later if mesh is None else scalable and not snapped
        asked = mesh is None or chosen.levels == "blockMesh" or chosen.coarsen > 0
        try:
            blocks = folder.block_mesh(plain=not asked) if wanted else None
            made = block_mesh(*blocks, folder.settings) if blocks else None
        except StudyError as error:
            if asked:
                fix = "Or mesh the case yourself" if mesh is None else f"Or use {_REFINE}"
                raise StudyError(f"{error} {fix}.") from None
            blocks = made = None  # The mesh is there, so it can be refined all the same.
        if (mesh := mesh or made) is None:
            why = f"it needs more than blockMesh ({', '.join(later)})"
            fix = f"Mesh it first: {why if later else 'it has no system/blockMeshDict'}"
            if any(path.glob("processor*")):
                fix = "Run reconstructParMesh and reconstructPar"
            raise StudyError(f"{path} has no mesh in constant/polyMesh. {fix}.")
        refuse_decomposed(path, mesh)
        refuse_mesh(path, mesh)
        for name, field in case.fields.items():
            cells = field.get("internalField")
            if is_list(cells) and len(values_of(cells, 0)) != len(mesh):
                raise StudyError(
                    f"{path / folder.time / name} has {len(values_of(cells, 0))} values, but the "
                    f"mesh has {len(mesh)} cells. Remove that time, or name another as case.time."
                )
        return cls(folder, case, mesh, blocks if made and _alike(made, mesh) else None)

    @property
    def solved(self) -> bool:
        """Whether its fields come from a run."""
        return time_value(self.folder.time) > 0

    def on(self, mesh: PolyMesh) -> Case:
        """The case on another mesh of the same geometry."""
        transfer = cache(lambda: prolongation(cell_mesh(self.mesh), cell_mesh(mesh)))
        fields = {}
        for name, field in self.case.fields.items():
            try:
                fields[name] = field | {
                    "internalField": carry(field["internalField"], transfer),
                    "boundaryField": carry_boundary(field, self.mesh, mesh),
                }
            except StudyError as error:
                file = self.folder.path / self.folder.time / name
                raise StudyError(f"A list in {file} does not fit its patch: {error}.") from None
        return replace(self.case, fields=fields)


def _alike(made: PolyMesh, mesh: PolyMesh) -> bool:
    """Whether nothing but renumbering happened to a mesh after blockMesh."""

    def outline(m: PolyMesh) -> object:
        patches = {name: (patch.kind, len(patch)) for name, patch in m.patches.items()}
        zones = {name for name, text in m.texts.items() if "Zones" in name and b"Labels" in text}
        return len(m), m.points.shape, patches, zones

    def coordinates(m: PolyMesh) -> Floats:
        return np.sort(m.points, axis=0) / np.abs(mesh.points).max()

    same = outline(made) == outline(mesh)
    return same and np.allclose(coordinates(made), coordinates(mesh), rtol=0, atol=1e-4)


class UserCase(OpenFoamSolver):
    """A user's case under simpleFoam. It is read once, so later changes disturb no study."""

    def __init__(
        self,
        chosen: CaseSettings,
        settings: OpenFoamSettings,
        reader: type[CaseFolder] = CaseFolder,
    ) -> None:
        self.chosen, self.settings = chosen, settings
        paths: list[Path] = chosen.paths or [path for path in [chosen.path] if path]
        folders = [reader(path, settings, chosen.time) for path in paths]
        if reader.runs:
            find(settings)
        self.sources = [UserFolder.read(folder, chosen) for folder in folders]
        self.max_levels = len(paths) if chosen.paths else None
        first = self.sources[0]
        if (chosen.levels == "blockMesh" or chosen.coarsen) and first.blocks is None:
            raise StudyError(
                f"The mesh of {paths[0]} is not what a blockMeshDict of the case makes, so it "
                f"cannot be scaled. Use {_REFINE}, or give paths."
            )
        sizes = [len(source.mesh) for source in self.sources]
        if sizes != sorted(set(sizes)):
            raise StudyError(f"case.paths must run from coarse to fine; their cells are {sizes}.")
        qoi = [CaseQuantities(chosen, source.case, source.mesh) for source in self.sources]
        for source, own in zip(self.sources, qoi, strict=True):
            if own.quantities != qoi[0].quantities or set(own.walls) != set(qoi[0].walls):
                raise StudyError(
                    f"{source.folder.path} differs from {paths[0]} in its walls, its dimensions or "
                    "what drives it. All of case.paths must be the same flow."
                )

    def domain(self) -> Mapping[str, tuple[float, float]]:
        mesh = self.sources[0].mesh
        points = np.concatenate([source.mesh.points for source in self.sources])
        low, high, periodic = points.min(axis=0), points.max(axis=0), periods(mesh)
        margin = _MARGIN * (high - low) * [axis not in periodic for axis in AXES]
        bounds = np.column_stack([low - margin, high + margin]).tolist()
        return {AXES[axis]: (bounds[axis][0], bounds[axis][1]) for axis in mesh.geometry.axes}

    def fingerprint(self) -> dict[str, Any]:
        table = self.chosen.model_dump(mode="json", exclude={"path", "paths", "time", "levels"})
        first = self.sources[0]
        made = "paths" if self.chosen.paths else "blockMesh" if first.blocks else "refineMesh"
        files = [source.folder.digests[0] + source.mesh.digest for source in self.sources]
        return table | {"levels": made, "files": files} | self._reached()

    def fingerprint_defaults(self) -> dict[str, Any]:
        return self.chosen.defaults() | self._reached()

    def _reached(self) -> dict[str, Any]:
        """Archives that do not record these files are taken to have seen the same."""
        digests = [source.folder.digests[1] for source in self.sources]
        return {"reached": digests} if any(digests) else {}

    def corrections(self, *, stress: bool) -> dict[str, str]:
        found: dict[str, str] = {}
        for source in self.sources:
            split = not (self.chosen.paths or source.blocks)
            found |= corrections(
                source.folder, source.mesh, self.chosen, split=split, stress=stress
            )
        return found

    def scalar_field(self, name: str) -> tuple[Mesh, Floats]:
        source = self.sources[-1]
        field, size = source.folder.field(name), len(source.mesh)
        scalar = field.get("FoamFile", {}).get("class") == "volScalarField"
        if not scalar or (values := values_of(field["internalField"], size)).shape != (size,):
            raise StudyError(
                f"The field {name} of {source.folder.path} is no volScalarField of {size} cells."
            )
        return cell_mesh(source.mesh), np.array(values)

    def cells(self, level: int) -> float:
        if self.chosen.paths:
            return len(self._mesh(level))
        mesh = self.sources[0].mesh
        directions = 3 - max(len(mesh.geometry.flat), len(unsplit(mesh)))
        return len(mesh) * 2.0 ** (directions * (level - self.chosen.coarsen))

    def check(self, levels: int) -> None:
        super().check(levels)
        source = self.sources[0]
        options = dumps_item(source.case.dictionaries.get(OPTIONS, {}))
        remeshed = not self.chosen.paths and (levels > 1 or self.chosen.coarsen)
        if remeshed and b"selectionMode cellSet;" in options:
            raise StudyError(
                f"The fvOptions of {source.folder.path} select a cellSet, which other meshes lack. "
                "Select a cellZone instead, or mesh each level and list them as case.paths."
            )
        for level in range(min(levels, 2)):  # A mesh that cannot be made shows before any solve.
            self._mesh(level)

    def meshed(self, level: int) -> tuple[Case, PolyMesh, bool]:
        source = self.sources[level if self.chosen.paths else 0]
        if (mesh := self._mesh(level)) is source.mesh:
            return source.case, mesh, source.solved
        return source.on(mesh), mesh, source.solved and level < self.chosen.coarsen

    def prepare(self, level: int, coarser: FlowLevel | None) -> OpenFoamLevel:
        flow = super().prepare(level, coarser)
        flow.bold_first = self.chosen.baseline == "solution"
        if isinstance(coarser, OpenFoamLevel) and not self.chosen.paths:
            flow.stress_fault = coarser.stress_fault
        else:
            flow.stress_fault = try_inputs(flow.solved.case, flow.solved.mesh, self.settings)
        return flow

    def baseline(self, level: int, case: Case, mesh: PolyMesh) -> Solved:
        source = self.sources[level if self.chosen.paths else 0]
        own, kept = mesh is source.mesh, self.chosen.baseline == "solution"
        # A solution may also have been copied to time 0, where it could be a mere first guess.
        filled = all(is_list(source.case.fields[k]["internalField"]) for k in ("U", "nut"))
        if own and kept and filled:
            case = replace(case, data={**case.data, **source.folder.restart()})
            if found := as_baseline(case, mesh, level, self.settings, source.folder.iterations):
                return found
        solved = solve_baseline(case, mesh, level, self.settings, bold_first=kept)
        if own and source.folder.holds_solution:
            self._compare(source, solved)
        return solved

    def _compare(self, source: UserFolder, solved: Solved) -> None:
        """A baseline far from the user's solution solves another problem, unless that is young.

        An error that falls geometrically takes three times as long from 5% to the tolerance as
        from 100% to 5%. So a run that was merely cut short has had under half of the iterations
        that were still to come.
        """
        fields, folder = solved.case.fields, source.folder
        flow = (values_of(fields[name]["internalField"], len(source.mesh)) for name in "Up")
        if (gap := departure(source.case, *flow)) < NEAR / 2:
            return
        text = f"Solved on, the flow moves {gap:.0%} away from that in {folder.path / folder.time}"
        asked = self.chosen.baseline == "solve" and "baseline" in self.chosen.model_fields_set
        if gap < NEAR or asked or folder.iterations < solved.iterations / 2:
            warnings.warn(f"{text}, which is not the baseline.", RuntimeWarning, stacklevel=2)
            return
        raise StudyError(
            f"{text}, though that had the time to converge. So it solves another problem: the "
            "case has changed since, or its solution came from another solver, a library or a "
            "function object that acts on the flow, or the flow is not steady. Restore the case, "
            'or set case.baseline = "solve" to study what simpleFoam makes of it as it is.'
        )

    def _mesh(self, level: int) -> PolyMesh:
        if self.chosen.paths:
            return self.sources[min(level, len(self.sources) - 1)].mesh
        source, doublings = self.sources[0], level - self.chosen.coarsen
        mesh = source.mesh
        if source.blocks and doublings:
            entries, surfaces = source.blocks
            try:
                mesh = block_mesh(scaled(entries, doublings), surfaces, self.settings)
            except StudyError as error:
                fix = "Lower case.coarsen" if doublings < 0 else f"Use {_REFINE}"
                raise StudyError(
                    f"Level {level} has the counts of the blockMeshDict times {2.0**doublings:g}. "
                    f"{error} {fix}, or give paths."
                ) from None
        else:
            for _ in range(doublings):
                mesh = refined(mesh, self.settings)
        return mesh

    def without(self, level: int) -> str:
        if level < self.chosen.coarsen:
            return "lower case.coarsen to leave out this mesh, which is coarser than your own"
        return super().without(level)

    def qoi(self, level: int, case: Case, mesh: PolyMesh) -> QuantitiesOfInterest:
        return CaseQuantities(self.chosen, case, mesh)
