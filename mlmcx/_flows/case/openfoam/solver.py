"""A user's OpenFOAM case on a hierarchy of meshes, with every level solved by simpleFoam."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from mlmcx._diagnostics import Diagnostic
from mlmcx._errors import StudyError
from mlmcx._flow_solver import FlowLevel
from mlmcx._flows.case.named_quantities import Orientation
from mlmcx._flows.case.openfoam.corrections import corrections
from mlmcx._flows.case.openfoam.user_folder import REFINE, UserFolder
from mlmcx._flows.case.origin import bounding_box
from mlmcx._flows.case.quantities import CaseQuantities
from mlmcx._flows.case.tables import CaseSettings
from mlmcx._flows.case.wall_line import flow_axis
from mlmcx._fv.steadiness import Evidence
from mlmcx._fv.views import cell_mesh
from mlmcx._meshes.mesh import Mesh
from mlmcx._openfoam.baseline import Solved, solve_baseline
from mlmcx._openfoam.folder import RunnableFolder
from mlmcx._openfoam.installation import find
from mlmcx._openfoam.level import OpenFoamLevel
from mlmcx._openfoam.meshing import block_mesh, refined, scaled, unsplit
from mlmcx._openfoam.settings import OpenFoamSettings
from mlmcx._openfoam.solver import OpenFoamSolver
from mlmcx._openfoam.stored_baseline import NEAR, as_baseline, as_stored, change_of, departure
from mlmcx._openfoam.transposition import ADVICE, runs_wrongly
from mlmcx._openfoam.trial import try_inputs
from mlmcx._readers.openfoam.case import Case
from mlmcx._readers.openfoam.conditions import pressure_floats, sheared_walls
from mlmcx._readers.openfoam.dictionaries import OPTIONS
from mlmcx._readers.openfoam.fields import read_field, values_of
from mlmcx._readers.openfoam.history import stored_evidence
from mlmcx._readers.openfoam.mesh import FoamMesh
from mlmcx._readers.openfoam.solution import diffusion_warnings, stored_flow, transition_warnings
from mlmcx._readers.openfoam.sources import flow_driver, rotations
from mlmcx._readers.openfoam.syntax import dumps_item
from mlmcx._types import Floats

_REFINED = Diagnostic(
    "levels_by_refinemesh",
    "note",
    None,
    "The finer levels come from refineMesh, which does not move new points onto curved walls, "
    "because no blockMeshDict of the case reproduces your mesh. For meshes that follow the walls, "
    'give case.paths. Set case.levels = "refineMesh" to accept these levels.',
    {},
)
_NOTED_GAP = 1e-3
_AVERAGE_ADVICE = " To study the mean of a limit cycle, set case.average = true."
# A stored solution belongs to a limit cycle if it is within this many amplitudes of its mean.
_WITHIN_CYCLE = 2


class UserCase(OpenFoamSolver):
    """A user's case solved by simpleFoam. It is read once, so later edits do not affect it."""

    def __init__(self, chosen: CaseSettings, settings: OpenFoamSettings) -> None:
        self.chosen, self.settings = chosen, settings
        self.stall_advice = "" if chosen.average else _AVERAGE_ADVICE
        paths: list[Path] = chosen.paths or [path for path in [chosen.path] if path]
        folders = [RunnableFolder(path, settings, chosen.time, chosen.average) for path in paths]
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
        self.orientation = Orientation()
        if chosen.quantities:  # Every level takes its defaults from the first case.
            velocity = read_field(first.case.fields["U"], first.mesh, "U")
            self.orientation = Orientation(flow_axis(first.mesh, velocity), rotations(first.case))
        qoi = [self.qoi(0, source.case, source.mesh) for source in self.sources]
        self.quantity_names, self.omitted_fields = list(qoi[0].quantities), qoi[0].omitted
        for source, stored in zip(self.sources, qoi, strict=True):
            if stored.quantities != qoi[0].quantities or set(stored.walls) != set(qoi[0].walls):
                raise StudyError(
                    f"{source.folder.path} differs from {paths[0]} in its walls, its dimensions or "
                    "what drives it. All of case.paths must be the same flow."
                )

    def domain(self) -> Mapping[str, tuple[float, float]]:
        return bounding_box([source.mesh for source in self.sources])

    def scalar_field(self, name: str) -> tuple[Mesh, Floats]:
        source = self.sources[-1]
        return cell_mesh(source.mesh), source.folder.scalar_field(name, source.mesh)

    def fingerprint(self) -> dict[str, Any]:
        table = self.chosen.model_dump(mode="json", exclude={"path", "paths", "time", "levels"})
        first = self.sources[0]
        made = "paths" if self.chosen.paths else "blockMesh" if first.blocks else "refineMesh"
        files = [source.folder.digests[0] + source.mesh.digest for source in self.sources]
        return table | {"levels": made, "files": files} | self._reached()

    def fingerprint_defaults(self) -> dict[str, Any]:
        return self.chosen.defaults() | self._reached()

    def _reached(self) -> dict[str, Any]:
        """The digests of further files that the case refers to.

        An older archive that does not record them is assumed to have used the same files.
        """
        digests = [source.folder.digests[1] for source in self.sources]
        return {"reached": digests} if any(digests) else {}

    def corrections(self, *, stress: bool) -> dict[str, str]:
        applied: dict[str, str] = {}
        for source in self.sources:
            split = not (self.chosen.paths or source.blocks)
            applied |= corrections(
                source.folder, source.mesh, self.chosen, split=split, stress=stress
            )
        return applied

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
        for level in range(min(levels, 2)):  # Report a meshing error before any solve.
            self._mesh(level)

    def meshed(self, level: int) -> tuple[Case, FoamMesh, bool]:
        source = self.sources[level if self.chosen.paths else 0]
        if (mesh := self._mesh(level)) is source.mesh:
            return source.case, mesh, source.solved
        return source.on(mesh), mesh, source.solved and level < self.chosen.coarsen

    def prepare(self, level: int, coarser: FlowLevel | None) -> OpenFoamLevel:
        flow = super().prepare(level, coarser)
        case = flow.solved.case
        baseline = stored_flow(case, flow.solved.mesh)
        cast(CaseQuantities, flow.qoi).check(baseline)
        uncovered = [] if level else transition_warnings(case)
        if level == len(self.sources) - 1 + self.chosen.coarsen:  # The user's finest mesh.
            uncovered += diffusion_warnings(case, baseline)
        flow.diagnostics = [*flow.diagnostics, *uncovered]
        if level == 1 and not (self.chosen.levels or self.chosen.paths or self.sources[0].blocks):
            flow.diagnostics = [*flow.diagnostics, _REFINED]
        if self.chosen.paths or not level:
            folder = self.sources[level].folder
            # A baseline that was solved again is no longer the user's average.
            taken = [] if flow.solved.iterations else folder.average_notes()
            flow.diagnostics = [*flow.diagnostics, *folder.time_diagnostics(), *taken]
        flow.selection = cast(CaseQuantities, flow.qoi).selection()
        flow.interpolates_by_faces = self.chosen.interpolation == "faces"
        flow.writes_gradient = True
        flow.less_relaxation_first = self.chosen.baseline == "solution"
        if isinstance(coarser, OpenFoamLevel) and not self.chosen.paths:
            flow.stress_fault = coarser.stress_fault
        else:
            flow.stress_fault = try_inputs(flow.solved.case, flow.solved.mesh, self.settings)
        if self.chosen.average:
            flow.averages = True
            flow.assess_steadiness(
                self.sources[level if self.chosen.paths else 0].folder.means.taken
            )
        return flow

    def baseline(self, level: int, case: Case, mesh: FoamMesh) -> Solved:
        source = self.sources[level if self.chosen.paths else 0]
        users_mesh, kept = mesh is source.mesh, self.chosen.baseline == "solution"
        # A solution may also have been copied to time 0, where it could be a mere first guess.
        stored, average = (
            users_mesh and kept and source.case.holds_solution,
            bool(self.chosen.average),
        )
        if stored:
            case = replace(case, data={**case.data, **source.folder.restart()})
            iterations = source.folder.iterations
            if accepted := as_baseline(
                case, mesh, level, self.settings, iterations, average=average
            ):
                if not accepted.oscillates:
                    return accepted
                evidence = accepted.evidence + stored_evidence(source.folder, mesh)
                return replace(accepted, evidence=evidence)
        elif case is source.case:  # No initial guess was mapped from a coarser level.
            case = source.with_first_flux()
        options = {"less_relaxation_first": kept, "average": average, "keep_cycle": stored}
        solved = solve_baseline(case, mesh, level, self.settings, **options)
        if stored and solved.oscillates and self._near_cycle(case, level, solved):
            mean = values_of(solved.case.fields["U"]["internalField"], len(mesh))
            if source.needs_mean(solved.evidence.oscillation(mean)):
                return solved
            accepted = as_stored(case, mesh, level, self.settings)
            # A flux that the files lack is not taken from a later state of the cycle.
            kept_case = replace(accepted.case, data=case.data)
            return replace(accepted, case=kept_case, evidence=solved.evidence, oscillates=True)
        if users_mesh and source.folder.holds_solution:
            moved = self._compare(source, solved)
            return replace(solved, diagnostics=[*solved.diagnostics, *moved])
        return solved

    def _near_cycle(self, case: Case, level: int, cycle: Solved) -> bool:
        """Whether a stored solution lies in the limit cycle that it leads to, or close to it."""
        mean = [values_of(cycle.case.fields[k]["internalField"], len(cycle.mesh)) for k in "Up"]
        gap = Evidence([stored_flow(case, cycle.mesh)]).oscillation(mean[0])
        within = gap < _WITHIN_CYCLE * cycle.evidence.oscillation(mean[0])
        runs = np.isfinite(change_of(case, cycle.mesh, level, self.settings))
        return bool(runs and (within or departure(case, *mean) < NEAR / 2))

    def _compare(self, source: UserFolder, solved: Solved) -> list[Diagnostic]:
        """Warn or refuse if the converged baseline is far from the user's solution.

        The two then solve different problems, unless the user's run was stopped early. An error
        that decays geometrically takes three times as long from 5% to the tolerance as from 100% to
        5%. A run that was merely stopped early has therefore done fewer than half as many
        iterations as it still needed. Distances under half of NEAR get only a note, which is a
        heuristic.
        """
        fields, folder = solved.case.fields, source.folder
        flow = (values_of(fields[name]["internalField"], len(source.mesh)) for name in "Up")
        if (gap := departure(source.case, *flow)) < NEAR / 2:
            text = (
                f"The solution in {folder.time_folder} had not quite converged. The baseline is "
                f"the converged flow, {gap:.1%} away, so your solver's numbers may differ a little."
            )
            note = Diagnostic("baseline_continued", "note", None, text, {"distance": gap})
            return [note] * (gap >= _NOTED_GAP)
        text = (
            f"With more iterations, simpleFoam's flow moves {gap:.0%} away from the solution in "
            f"{folder.time_folder}"
        )
        advice = f" {ADVICE}" if runs_wrongly(source.case, source.mesh, self.settings) else ""
        asked = self.chosen.baseline == "solve" and "baseline" in self.chosen.model_fields_set
        if gap < NEAR or asked or folder.iterations < solved.iterations / 2:
            text += (
                ", so the baseline is the converged flow and not that solution. Run your case to "
                f"convergence before you compare its numbers with these.{advice}"
            )
            return [Diagnostic("baseline_moved", "warning", None, text, {"distance": gap})]
        raise StudyError(
            f"{text}, which had enough iterations to converge. So the two solve different "
            "problems: the case has changed since, or its solution came from another solver, a "
            "library or a function object that acts on the flow, or the flow is not steady. "
            'Restore the case, or set case.baseline = "solve" to study simpleFoam\'s solution of '
            "it." + advice
        )

    def _mesh(self, level: int) -> FoamMesh:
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

    def qoi(self, level: int, case: Case, mesh: FoamMesh) -> CaseQuantities:
        walls, floating = sheared_walls(case, mesh), pressure_floats(case, mesh)
        driven = flow_driver(case) is not None
        return CaseQuantities(
            self.chosen, mesh, walls, floating=floating, driven=driven, orientation=self.orientation
        )
