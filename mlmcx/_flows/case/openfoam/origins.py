"""An OpenFOAM folder as the origin of a SolvedCase: only read, or run by simpleFoam too."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

from mlmcx._errors import StudyError
from mlmcx._flows.case.agglomerated import AgglomeratedCase
from mlmcx._flows.case.openfoam.corrections import builtin_corrections
from mlmcx._flows.case.openfoam.solver import UserCase
from mlmcx._flows.case.openfoam.user_folder import meshed
from mlmcx._flows.case.origin import CaseOrigin, LocalCache
from mlmcx._flows.case.tables import CaseSettings
from mlmcx._fv.case import SolvedCase, Unrepresented
from mlmcx._fv.flow import Flow
from mlmcx._fv.steadiness import Evidence
from mlmcx._model import Values
from mlmcx._openfoam.cost import sample_seconds
from mlmcx._openfoam.folder import AssistedFolder
from mlmcx._openfoam.installation import installed
from mlmcx._openfoam.level import OpenFoamLevel
from mlmcx._openfoam.settings import OpenFoamSettings
from mlmcx._readers.openfoam.approximations import refuse_approximations, uncorrected
from mlmcx._readers.openfoam.divergence import refuse_diverged
from mlmcx._readers.openfoam.history import refuse_stored_unsteady, stored_evidence
from mlmcx._readers.openfoam.solution import solved_case
from mlmcx._types import Floats

_WITHOUT_BUILTIN = (
    'Let OpenFOAM solve every level: set flow.solver = "openfoam" and case.levels = "blockMesh" '
    'or "refineMesh", or give case.paths. Remove viscosity, equilibrium_ratio and separated_shift '
    "from [closure], and lower its variance to about 0.35."
)


class StoredSolution(CaseOrigin):
    """A solution that is taken as it is in the files."""

    def __init__(self, chosen: CaseSettings, folder: AssistedFolder) -> None:
        super().__init__(chosen)
        self.folder, self._files = folder, folder.restarted()
        self.mesh = folder.mesh() or meshed(folder.in_openfoam)[0]
        folder.check_mesh(self.mesh)
        refuse_diverged(folder.case(), self.mesh, folder.time_folder)

    def read(self) -> SolvedCase:
        case = solved_case(self._files, self.mesh)
        notes = self.folder.time_diagnostics() + self.folder.average_notes()
        notes += self.evidence().notes(case.flow.velocity.cells, self.folder.means.taken)
        return replace(case, diagnostics=[*uncorrected(case.diagnostics), *notes])

    def evidence(self) -> Evidence:
        if self.chosen.average and "evidence" not in self._cache:
            evidence = stored_evidence(self.folder, self.mesh)
            refuse_stored_unsteady(self.folder, self.mesh, evidence)
            self._cache["evidence"] = evidence
        return self._cache.get("evidence", Evidence())

    def corrections(self) -> dict[str, str]:
        return builtin_corrections(self.folder)

    def scalar_field(self, name: str) -> Floats:
        return self.folder.scalar_field(name, self.mesh)


class SimpleFoamCase(CaseOrigin):
    """A case that simpleFoam checks, or solves if it has not converged. It may also run samples."""

    checks_convergence = True

    def __init__(
        self, chosen: CaseSettings, settings: OpenFoamSettings, *, runs: bool = True
    ) -> None:
        super().__init__(chosen)
        self._runs = runs
        # Level 0 of a study whose levels refine the mesh is the user's mesh.
        one_level = chosen.model_copy(update={"levels": "refineMesh", "baseline": "solution"})
        self.solver = UserCase(one_level, settings)
        self.folder, self.mesh = self.solver.sources[0].folder, self.solver.sources[0].mesh
        self._files = self.folder.restarted()
        self.solved = self._files.holds_solution

    def read(self) -> SolvedCase:
        return self._noted(solved_case(self._files, self.mesh))

    def _noted(self, case: SolvedCase) -> SolvedCase:
        return case if self._runs else replace(case, diagnostics=uncorrected(case.diagnostics))

    def baseline(self, number: int) -> SolvedCase:
        level = self.reference_level(number)
        self._cache["deviations"] = level.baseline.deviations
        case = self._noted(solved_case(level.solved.case, level.solved.mesh))
        further = [found for found in level.diagnostics if found not in case.diagnostics]
        return replace(case, diagnostics=[*case.diagnostics, *further])

    def at_baseline(self, *, stabilise: bool = False) -> "SimpleFoamCase":
        """The origin with the baseline in place of the stored fields, for a pilot run."""
        other = copy(self)
        other.chosen = self.chosen.model_copy(update={"stabilise": stabilise})
        other._cache = LocalCache("case", {"case": self.baseline(0)})
        return other

    def deviations(self, baseline: Flow, measure: Callable[[Flow], Values]) -> Sequence[Values]:
        return self._cache["deviations"]

    def reference_level(self, number: int) -> OpenFoamLevel:
        level = self._with_ranks_of(number).prepare(0, None)
        level.number = number
        return level

    def reference_seconds(self, samples: int) -> float:
        # An oscillating baseline takes two solves, like an unsolved one. Most 3-D runs oscillate.
        unfinished = len(self.mesh.geometry.axes) == 3 and not self.folder.stopped_itself
        oscillates = bool(self.chosen.average and (self.folder.means.suffix or unfinished))
        solves = samples + 2 * (oscillates or not self.solved)
        return solves * sample_seconds(self.folder, self.mesh)

    def fingerprint(self) -> dict[str, Any]:
        return self.solver.fingerprint()

    def fingerprint_defaults(self) -> dict[str, Any]:
        return self.solver.fingerprint_defaults()

    def corrections(self) -> dict[str, str]:
        return builtin_corrections(self.folder)

    def scalar_field(self, name: str) -> Floats:
        return self.folder.scalar_field(name, self.mesh)

    def check(self) -> None:
        self.solver.check(1)

    def _with_ranks_of(self, number: int) -> UserCase:
        solver, settings = copy(self.solver), self.solver.settings
        solver.settings = settings.model_copy(update={"ranks": [settings.ranks_on(number)]})
        return solver


def agglomerated(
    chosen: CaseSettings, settings: OpenFoamSettings, *, openfoam_on_top: bool
) -> AgglomeratedCase:
    """The case on agglomerated levels."""
    try:
        origin = _origin(chosen, settings, runs=openfoam_on_top)
        if not openfoam_on_top:
            refuse_approximations(origin.case.diagnostics)
        return AgglomeratedCase(origin, reference_on_top=openfoam_on_top)
    except Unrepresented as error:
        raise Unrepresented(error.what, _WITHOUT_BUILTIN) from None


def _origin(
    chosen: CaseSettings, settings: OpenFoamSettings, *, runs: bool
) -> StoredSolution | SimpleFoamCase:
    """The origin of ``chosen.path``. OpenFOAM is used if it ``runs`` samples or must solve it."""
    assert chosen.path is not None
    if not runs:
        folder = AssistedFolder(chosen.path, settings, chosen.time, chosen.average)
        if folder.case().holds_solution:
            return StoredSolution(chosen, folder)
        if not installed(settings):
            raise StudyError(
                f"{folder.path} is not solved: U or nut is uniform at the time {folder.time}. The "
                "built-in solver starts from a solution. Solve the case, or install OpenFOAM so "
                "that mlmcx can solve it first."
            )
    return SimpleFoamCase(chosen, settings, runs=runs)
