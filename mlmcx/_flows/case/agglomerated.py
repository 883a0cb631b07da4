"""A user's case on levels made by merging its cells, with its own mesh as the last.

The built-in solver takes every level, or all but a last one on which simpleFoam solves the user's
mesh. The estimate is then simpleFoam's, whatever the built-in solver's error.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import eye_array

from mlmcx._errors import StudyError
from mlmcx._flow_solver import FlowLevel, FlowSolver
from mlmcx._flows.case.builtin.agglomeration import hierarchy
from mlmcx._flows.case.builtin.cost import estimate
from mlmcx._flows.case.builtin.level import MeshLevel, finest_level
from mlmcx._flows.case.builtin.solver import REVISION, ChangeSolver
from mlmcx._flows.case.change_level import ChangeLevel, Measured
from mlmcx._flows.case.conditions import Unrepresented
from mlmcx._flows.case.merged_meshes import cell_step, face_step
from mlmcx._flows.case.openfoam import UserCase
from mlmcx._flows.case.quantities import CaseQuantities
from mlmcx._flows.case.solution import CaseSolution, holds_solution, require_represented
from mlmcx._flows.case.sources import has_constant_force
from mlmcx._flows.case.tables import CaseSettings
from mlmcx._memory import require_memory
from mlmcx._meshes.mesh import Mesh
from mlmcx._meshes.nested import NestedMesh
from mlmcx._openfoam.level import OpenFoamLevel
from mlmcx._openfoam.offline import OfflineFolder, installed
from mlmcx._openfoam.settings import OpenFoamSettings
from mlmcx._types import Floats

# A coarser level seldom resolves the random field well enough to pay for its correction.
_FEWEST_CELLS = 1000
_BYTES_A_CELL = 4000
# Beyond this, simpleFoam stands directly on a coarser level. It decides the samples, so it does
# not depend on the machine.
_MOST_BYTES_BELOW_OPENFOAM = 2e9


class _Found(dict[str, Any]):
    """What copies with other levels share. A worker finds it again sooner than it would get it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Found, ()


class AgglomeratedCase(FlowSolver):
    """``user`` is the case as it was read. It is ``offline`` if OpenFOAM has nothing to do."""

    revision = REVISION

    def __init__(
        self, chosen: CaseSettings, settings: OpenFoamSettings, *, openfoam_on_top: bool
    ) -> None:
        self.chosen, self.settings, self.openfoam_on_top = chosen, settings, openfoam_on_top
        offline = None if openfoam_on_top else self._solved_already()
        self.user, self.offline = offline or self.in_openfoam(), offline is not None
        source = self.user.sources[0]
        require_represented(source.case, source.mesh)
        self._found = _Found()
        cells = len(source.mesh)
        fix = "Use a machine with more, or a coarser mesh."
        require_memory(cells * _BYTES_A_CELL, f"A case of {cells:,} cells", fix)
        made = self._affordable(self._meshes(self.given))
        usual = [level for level in made if len(level) >= _FEWEST_CELLS] or made[-1:]
        self._set_levels(len(usual) + openfoam_on_top)

    def in_openfoam(self) -> UserCase:
        """The user's mesh as level 0 of a study that OpenFOAM solves."""
        return UserCase(self._one_level(), self.settings)

    def _one_level(self) -> CaseSettings:
        return self.chosen.model_copy(update={"levels": "refineMesh", "baseline": "solution"})

    def _solved_already(self) -> UserCase | None:
        assert self.chosen.path is not None
        folder = OfflineFolder(self.chosen.path, self.settings, self.chosen.time)
        if holds_solution(folder.case()):
            return UserCase(self._one_level(), self.settings, OfflineFolder)
        if not installed(self.settings):
            raise StudyError(
                f"{folder.path} is not solved: U or nut is uniform at the time {folder.time}. The "
                "built-in solver starts from a solution. Solve the case (and reconstruct it, if "
                "that ran in parallel), or install OpenFOAM, and mlmcx solves it first."
            )
        return None

    def with_levels(self, count: int) -> "AgglomeratedCase":
        other = copy(self)
        other._set_levels(count)
        return other

    def _set_levels(self, count: int) -> None:
        self.max_levels, self.exact_level = count, count - 1
        self._builtin_levels = count - self.openfoam_on_top

    def domain(self) -> Mapping[str, tuple[float, float]]:
        return self.user.domain()

    def scalar_field(self, name: str) -> tuple[Mesh, Floats]:
        return self.user.scalar_field(name)

    def fingerprint(self) -> dict[str, Any]:
        found = self.user.fingerprint() | {"levels": "agglomerate"}
        if self.offline:  # Only the numbers count, however the files are written.
            found.pop("reached", None)
            found["files"] = [self.given.digest()]
        return found

    def fingerprint_defaults(self) -> dict[str, Any]:
        return self.user.fingerprint_defaults()

    def attrs(self, level: int) -> dict[str, Any]:
        solver = "builtin" if level < self._builtin_levels else "openfoam"
        exact: dict[str, Any] = {"exact": True} if level == self.exact_level else {}
        if exact and self.offline and not has_constant_force(self.given.case):
            imbalance = ChangeSolver(self._meshes(self.given)[-1]).imbalance()
            exact["imbalance"] = imbalance if np.isfinite(imbalance) else None
        return {"solver": solver, "shared_baseline": True, **exact}

    def worker_memory(self) -> float:
        return sum(estimate(level).memory for level in self.levels(self.given))

    def check(self, levels: int) -> None:
        cells = len(self.given.mesh)
        if not self.offline:
            self.user.check(1)
        require_memory(
            self.worker_memory(),
            f"Each worker's built-in solver, for {cells:,} cells,",
            'Set flow.solver = "openfoam", which leaves the finest levels to simpleFoam.',
        )

    @property
    def given(self) -> CaseSolution:
        """The fields in the user's folder, solved or not."""
        if "given" not in self._found:
            source = self.user.sources[0]
            case = replace(source.case, data={**source.case.data, **source.folder.restart()})
            self._found["given"] = CaseSolution(case, source.mesh)
        return self._found["given"]

    def levels(self, solution: CaseSolution) -> list[MeshLevel]:
        """The built-in solver's levels, from coarse to fine."""
        count, meshes = self._builtin_levels, self._meshes(solution)
        while len(self._affordable(meshes)) < count:
            if len(coarser := hierarchy(meshes[0], 2)) < 2:
                most = len(self._affordable(meshes)) + self.openfoam_on_top
                raise StudyError(
                    f"The {len(solution.mesh):,} cells of {self.chosen.path} make {most} levels at "
                    f"most, and {count + self.openfoam_on_top} were asked for."
                )
            meshes.insert(0, coarser[0])
        return self._affordable(meshes)[-count:] if count else []

    def _meshes(self, solution: CaseSolution) -> list[MeshLevel]:
        """The levels that have been made so far. The last is the user's mesh."""
        key = "meshes as given" if solution is self._found.get("given") else "meshes"
        if key not in self._found:
            flow = solution.flow
            try:
                self._found[key] = hierarchy(finest_level(flow))
            except StudyError as error:
                raise Unrepresented(f"this case ({str(error).rstrip('.')})") from None
        return self._found[key]

    def _affordable(self, meshes: list[MeshLevel]) -> list[MeshLevel]:
        if not self.openfoam_on_top:
            return meshes
        return [level for level in meshes if estimate(level).memory < _MOST_BYTES_BELOW_OPENFOAM]

    def prepare(self, level: int, coarser: FlowLevel | None) -> FlowLevel:
        if level == self._builtin_levels == 0:
            return self._simple_foam()
        measured = self._measured()
        levels = self.levels(measured.solution)
        builtin = level < self._builtin_levels
        here = levels[level] if builtin else self._meshes(measured.solution)[-1]
        flow = ChangeLevel(here, measured) if builtin else copy(self._simple_foam())
        if isinstance(flow, OpenFoamLevel):
            flow.number = level
        if level:
            steps = self._steps(levels[level - 1], here, measured)
            flow.meshes = {dim: NestedMesh(mesh, steps[dim]) for dim, mesh in flow.meshes.items()}
        return flow

    @staticmethod
    def _steps(below: MeshLevel, here: MeshLevel, measured: Measured) -> dict[str, Any]:
        coarse, fine = measured.merged(below), measured.merged(here)
        if below is here:
            return {dim: eye_array(len(groups), format="csr") for dim, groups in fine.items()}
        steps = {"cell": cell_step(below, fine["cell"])}
        if walls := measured.stored.walls:
            steps["face"] = face_step(coarse["face"], fine["face"], measured.solution.mesh, walls)
        return steps

    def _measured(self) -> Measured:
        if "measured" not in self._found:
            solution = self.given
            if not self.offline:
                solved = self._simple_foam().solved
                solution = CaseSolution(solved.case, solved.mesh)
            stored = CaseQuantities(self.chosen, solution.case, solution.mesh)
            gradient = self._meshes(solution)[-1].gradient
            self._found["measured"] = Measured.of(solution, stored, gradient)
        return self._found["measured"]

    def _simple_foam(self) -> OpenFoamLevel:
        """The user's mesh in OpenFOAM, which solves the case first if it has to."""
        user = copy(self.user)
        ranks = [self.settings.ranks_on(int(self.exact_level or 0))]
        user.settings = self.settings.model_copy(update={"ranks": ranks})
        return user.prepare(0, None)
