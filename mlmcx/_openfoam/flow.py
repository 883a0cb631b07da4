"""A solved flow, and what it does to its walls."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mlmcx._openfoam import syntax
from mlmcx._openfoam.case import Case
from mlmcx._openfoam.controls import OFF, OPTIONS, SOLUTION
from mlmcx._openfoam.fields import on_patch, read_cells, values_of
from mlmcx._openfoam.geometry import along, dot, norm, unit
from mlmcx._openfoam.polymesh import PolyMesh
from mlmcx._openfoam.syntax import Dictionary
from mlmcx._openfoam.views import patch_faces
from mlmcx._types import Floats

GRADIENT_WRITER = "writeGradient"
_FLOW_DRIVERS = ("meanVelocityForce", "patchMeanVelocityForce")


@dataclass(frozen=True)
class Flow:
    """A solution: ``fields`` holds the files of U, p and nut, and ``cells`` their cell values.

    ``cells["gradU"][c, i, j]`` is d u_j / d x_i, for a baseline or a case ``with_gradient``.
    ``drive`` is the force per unit mass that holds the flow rate, if one does.
    """

    mesh: PolyMesh
    nu: float
    fields: Mapping[str, Dictionary]
    cells: Mapping[str, Floats]
    drive: float | None

    @classmethod
    def at_start(cls, case: Case, mesh: PolyMesh, gradient: Floats) -> "Flow":
        """The flow that a case starts from."""
        fields = {name: case.fields[name] for name in ("U", "p", "nut")}
        cells = {k: values_of(field["internalField"], len(mesh)) for k, field in fields.items()}
        record = case.data.get(f"0/{_drive_file(case)}")
        return cls(mesh, case.nu, fields, cells | {"gradU": gradient}, _drive(record))

    @classmethod
    def read(cls, folder: Path, case: Case, mesh: PolyMesh) -> "Flow":
        """The flow in a time folder of a case."""
        names = ("U", "p", "nut")
        fields = {name: syntax.loads((folder / name).read_bytes()) for name in names}
        cells = {name: read_cells(folder, name, len(mesh)) for name in names}
        if (folder / "gradU").exists():
            cells["gradU"] = read_cells(folder, "gradU", len(mesh))
        record = folder / _drive_file(case)
        return cls(mesh, case.nu, fields, cells, _drive(record.exists() and record.read_bytes()))

    def on(self, name: str, patches: Sequence[str]) -> Floats:
        """A field on the faces of some patches."""
        field, cells = self.fields[name], self.cells[name]
        return np.concatenate([on_patch(field, cells, self.mesh, patch) for patch in patches])

    def shear(self, patches: Sequence[str]) -> Floats:
        """The kinematic stress along walls at rest, (nu + nu_t) du/dn, wall functions included."""
        faces = patch_faces(self.mesh, patches)
        normals = unit(self.mesh.geometry.areas[faces])
        slip = self.cells["U"][self.mesh.owner[faces]] - self.on("U", patches)
        slip -= dot(slip, normals)[:, None] * normals
        return ((self.nu + self.on("nut", patches)) / self._heights(patches))[:, None] * slip

    def traction(self, patches: Sequence[str]) -> Floats:
        """The whole viscous stress on walls, as OpenFOAM's wallShearStress and forces have it."""
        normals = unit(self.mesh.geometry.areas[patch_faces(self.mesh, patches)])
        stress = viscous_stress(self.nu + self.on("nut", patches), self.gradient_on(patches))
        return along(normals, stress)

    def gradient_on(self, patches: Sequence[str]) -> Floats:
        """The velocity gradient of the next cells, with the faces' own normal derivative."""
        faces = patch_faces(self.mesh, patches)
        normals, cells = unit(self.mesh.geometry.areas[faces]), self.mesh.owner[faces]
        gradient = self.cells["gradU"][cells]
        across = (self.on("U", patches) - self.cells["U"][cells]) / self._heights(patches)[:, None]
        return gradient + normals[:, :, None] * (across - along(normals, gradient))[:, None, :]

    def y_plus(self, patches: Sequence[str]) -> Floats:
        """The height of the first cell centres above walls, in wall units."""
        return np.sqrt(norm(self.shear(patches))) * self._heights(patches) / self.nu

    def _heights(self, patches: Sequence[str]) -> Floats:
        faces, geometry = patch_faces(self.mesh, patches), self.mesh.geometry
        span = geometry.face_centres[faces] - geometry.centres[self.mesh.owner[faces]]
        return dot(span, unit(geometry.areas[faces]))


def viscous_stress(viscosity: Floats, gradient: Floats) -> Floats:
    """-2 nu dev S."""
    twice = gradient + gradient.swapaxes(1, 2)
    return viscosity[:, None, None] * (np.einsum("cii,jk->cjk", twice, np.eye(3) / 3) - twice)


def with_gradient(case: Case) -> Case:
    """The case, writing the velocity gradient of its own scheme beside its fields."""
    writer = {"type": "grad", "libs": ['"libfieldFunctionObjects.so"'], "log": "false"}
    when = dict.fromkeys(("executeControl", "writeControl"), "writeTime")
    named = {"field": "U", "result": "gradU"}
    return uncached(case).with_function(GRADIENT_WRITER, writer | when | named)


def uncached(case: Case) -> Case:
    """The case without ``cache { grad(U); }``, on which the function object ``grad`` aborts."""
    solution = case.dictionaries[SOLUTION]
    return case.with_file(SOLUTION, {key: solution[key] for key in solution if key != "cache"})


def flow_driver(case: Case) -> str | None:
    """The name of the fvOption that holds the flow rate."""
    for name, option in case.dictionaries.get(OPTIONS, {}).items():
        active = isinstance(option, dict) and option.get("active") not in OFF
        if active and option.get("type") in _FLOW_DRIVERS:
            return name
    return None


def _drive_file(case: Case) -> str:
    return f"uniform/{flow_driver(case)}Properties"


def _drive(record: bytes | bool | None) -> float | None:
    return float(syntax.loads(record)["gradient"]) if isinstance(record, bytes) else None
