"""A user's folder with its mesh, made if need be, and its case carried to other meshes."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from mlmcx._errors import StudyError
from mlmcx._flows.case.solution import holds_solution
from mlmcx._flows.case.tables import CaseSettings
from mlmcx._meshes.transfer import prolongation
from mlmcx._openfoam.case import Case
from mlmcx._openfoam.fields import carry, carry_boundary, is_list, values_of
from mlmcx._openfoam.folder import CaseFolder
from mlmcx._openfoam.layout import meshing_steps, refuse_decomposed, time_value
from mlmcx._openfoam.meshing import block_mesh
from mlmcx._openfoam.polymesh import PolyMesh
from mlmcx._openfoam.support import refuse_mesh
from mlmcx._openfoam.syntax import Dictionary, exists, loads
from mlmcx._openfoam.views import cell_mesh
from mlmcx._types import Floats

REFINE = 'levels = "refineMesh" without coarsen'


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
                fix = "Or mesh the case yourself" if mesh is None else f"Or use {REFINE}"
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

    def with_first_flux(self) -> Case:
        """The case with the flux of its first guess, such as potentialFoam writes.

        simpleFoam starts from that too, and may diverge from the velocity alone.
        """
        flux = None if holds_solution(self.case) else self.folder.restart().get("0/phi")
        faces = loads(flux).get("internalField") if flux else None
        if not (flux and is_list(faces) and len(values_of(faces, 0)) == len(self.mesh.neighbour)):
            return self.case
        return replace(self.case, data={**self.case.data, "0/phi": flux})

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
