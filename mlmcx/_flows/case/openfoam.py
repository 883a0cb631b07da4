"""A user's own case on a hierarchy of meshes."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mlmcx._errors import StudyError
from mlmcx._flow_solver import FlowLevel
from mlmcx._flows.case.corrections import corrections
from mlmcx._flows.case.quantities import CaseQuantities
from mlmcx._flows.case.solution import holds_solution
from mlmcx._flows.case.tables import CaseSettings
from mlmcx._flows.case.user_folder import REFINE, UserFolder
from mlmcx._meshes.mesh import AXES, Mesh
from mlmcx._openfoam.baseline import NEAR, Solved, as_baseline, departure, solve_baseline
from mlmcx._openfoam.case import Case
from mlmcx._openfoam.controls import OPTIONS
from mlmcx._openfoam.fields import values_of
from mlmcx._openfoam.folder import CaseFolder
from mlmcx._openfoam.installation import find
from mlmcx._openfoam.level import OpenFoamLevel, QuantitiesOfInterest
from mlmcx._openfoam.meshing import block_mesh, refined, scaled, unsplit
from mlmcx._openfoam.polymesh import PolyMesh
from mlmcx._openfoam.settings import OpenFoamSettings
from mlmcx._openfoam.solver import OpenFoamSolver
from mlmcx._openfoam.syntax import dumps_item
from mlmcx._openfoam.transposition import ADVICE, runs_wrongly
from mlmcx._openfoam.trial import try_inputs
from mlmcx._openfoam.views import cell_mesh, periods
from mlmcx._types import Floats

# A finer mesh may bulge beyond a coarser one where a boundary is curved.
_MARGIN = 0.01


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
                f"cannot be scaled. Use {REFINE}, or give paths."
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
        if own and kept and holds_solution(source.case):
            case = replace(case, data={**case.data, **source.folder.restart()})
            if found := as_baseline(case, mesh, level, self.settings, source.folder.iterations):
                return found
        elif case is source.case:  # and no guess from a coarser level
            case = source.with_first_flux()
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
        advice = f" {ADVICE}" if runs_wrongly(source.case, source.mesh, self.settings) else ""
        asked = self.chosen.baseline == "solve" and "baseline" in self.chosen.model_fields_set
        if gap < NEAR or asked or folder.iterations < solved.iterations / 2:
            text += f", which is not the baseline.{advice}"
            warnings.warn(text, RuntimeWarning, stacklevel=2)
            return
        raise StudyError(
            f"{text}, though that had the time to converge. So it solves another problem: the "
            "case has changed since, or its solution came from another solver, a library or a "
            "function object that acts on the flow, or the flow is not steady. Restore the case, "
            'or set case.baseline = "solve" to study what simpleFoam makes of it as it is.' + advice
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
                fix = "Lower case.coarsen" if doublings < 0 else f"Use {REFINE}"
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
