"""A result of Fluent, SU2 or another code as the origin of a SolvedCase."""

from dataclasses import replace
from typing import Any

from mlmcx._errors import NotEnoughMemory, StudyError
from mlmcx._flows.case.agglomerated import AgglomeratedCase
from mlmcx._flows.case.origin import GivenCase
from mlmcx._flows.case.tables import CaseSettings
from mlmcx._readers.assembly.nodal import WALL_FUNCTION
from mlmcx._readers.formats import read_result_file
from mlmcx._readers.uncovered import upwinding_warnings

# Another solver's discrete equations differ from the built-in solver's. That alone leaves an
# imbalance of 0.005 to 0.02 in the converged results that were tried, and of 0.09 where the first
# cell's velocity is rebuilt from a wall function, which has a warning of its own.
_EXPLAINED_IMBALANCE, _WITH_WALL_FUNCTION = 0.04, 0.12


class ImportedResult(GivenCase):
    """The solution in a result file, which is taken as it is."""

    def __init__(self, chosen: CaseSettings) -> None:
        assert chosen.path is not None
        self.imported = read_result_file(chosen.path)
        case = self.imported.case
        notes = [
            *case.diagnostics,
            *upwinding_warnings(case.flow, case.flux, case.schemes.convection),
        ]
        super().__init__(chosen, replace(case, diagnostics=notes))

    def fingerprint(self) -> dict[str, Any]:
        return super().fingerprint() | {"files": [self.imported.digest]}


class ImportedLevels(AgglomeratedCase):
    """The levels of such a result. Nothing here suggests OpenFOAM, which cannot run it."""

    def __init__(self, origin: ImportedResult) -> None:
        super().__init__(origin, reference_on_top=False)
        self.imported = origin.imported

    def attrs(self, level: int) -> dict[str, Any]:
        attrs = super().attrs(level) | {"source": self.imported.solver or "arrays"}
        if "exact" in attrs:
            attrs |= {"nodal": self.imported.nodal is not None}
        return attrs

    def _explained_imbalance(self) -> float:
        rebuilt = WALL_FUNCTION in self.imported.case.diagnostics
        return _WITH_WALL_FUNCTION if rebuilt else _EXPLAINED_IMBALANCE

    def check(self, levels: int) -> None:
        try:
            super().check(levels)
        except NotEnoughMemory as error:
            raise NotEnoughMemory(error.shortage, "Use a machine with more memory.") from None


def imported_case(chosen: CaseSettings, solver: str) -> ImportedLevels:
    """The result in ``chosen.path`` on agglomerated levels."""
    if solver != "builtin":
        raise StudyError(
            f"{chosen.path} is no OpenFOAM case, so only the built-in solver can run it. Set "
            'flow.solver = "builtin", and leave out --solver.'
        )
    for key in ("time", "average"):
        if getattr(chosen, key):
            raise StudyError(f"case.{key} is for OpenFOAM, and {chosen.path} has one solution.")
    return ImportedLevels(ImportedResult(chosen))
