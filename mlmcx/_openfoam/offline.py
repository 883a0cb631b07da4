"""Reading a case that OpenFOAM will not have to run, with no need for it to be installed."""

from collections.abc import Mapping

from mlmcx._errors import StudyError
from mlmcx._openfoam.folder import CaseFolder
from mlmcx._openfoam.installation import find
from mlmcx._openfoam.macros import expanded
from mlmcx._openfoam.mesh_files import parse_mesh
from mlmcx._openfoam.polymesh import PolyMesh
from mlmcx._openfoam.settings import OpenFoamSettings
from mlmcx._openfoam.syntax import Dictionary


def installed(settings: OpenFoamSettings) -> bool:
    """Whether there is an OpenFOAM that can run samples."""
    try:
        find(settings)
    except StudyError:
        return False
    return True


class OfflineFolder(CaseFolder):
    """Turns to OpenFOAM, if it is there, only for a directive that nothing else resolves."""

    runs = False

    def _expanded(self, name: str) -> Dictionary:
        try:
            return expanded(self.path, name)
        except ValueError:
            if not installed(self.settings):
                raise
        return super()._expanded(name)

    def _read_mesh(self, files: Mapping[str, bytes]) -> PolyMesh:
        return parse_mesh(files)
