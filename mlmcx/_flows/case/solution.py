"""A solved case as the built-in solver takes it: arrays, and the kinds of its conditions."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlmcx._errors import StudyError
from mlmcx._flows.case.builtin.inputs import Boundary, SolvedFlow
from mlmcx._flows.case.conditions import boundaries
from mlmcx._flows.case.schemes import schemes
from mlmcx._flows.case.sources import flow_rate
from mlmcx._openfoam import syntax
from mlmcx._openfoam.case import Case
from mlmcx._openfoam.fields import condition, is_list, values_of
from mlmcx._openfoam.flow import Flow, flow_driver
from mlmcx._openfoam.geometry import dot, norm, unit
from mlmcx._openfoam.polymesh import PolyMesh
from mlmcx._openfoam.stress import boussinesq
from mlmcx._openfoam.views import patch_faces
from mlmcx._types import Floats, Ints

_FIELDS = ("U", "p", "nut")


def holds_solution(case: Case) -> bool:
    """Whether a solver wrote its fields. A first guess leaves one of them uniform."""
    return all(is_list(case.fields[name]["internalField"]) for name in ("U", "nut"))


def require_represented(case: Case, mesh: PolyMesh) -> None:
    """Raise Unrepresented for the first thing that the built-in solver lacks."""
    flow_rate(case, mesh)
    boundaries(case, mesh)


@dataclass(frozen=True)
class CaseSolution:
    """A case whose fields are its solution. ``case.data`` may hold ``0/phi``."""

    case: Case
    mesh: PolyMesh

    @cached_property
    def boundaries(self) -> Mapping[str, Boundary]:
        return boundaries(self.case, self.mesh)

    @cached_property
    def flow(self) -> SolvedFlow:
        """The input of the built-in solver."""
        mesh, geometry = self.mesh, self.mesh.geometry
        velocity, pressure, nu_t = (self._cells(name) for name in _FIELDS)
        on_faces = [self._on_boundaries(name) for name in _FIELDS]
        wedge = any(boundary.velocity == "wedge" for boundary in self.boundaries.values())
        return SolvedFlow(
            centres=geometry.centres,
            volumes=geometry.volumes,
            face_centres=geometry.face_centres,
            areas=geometry.areas,
            owner=mesh.owner,
            neighbour=mesh.neighbour,
            boundaries=list(self.boundaries.values()),
            components=[0, 1, 2] if wedge else geometry.axes,
            nu=self.case.nu,
            velocity=velocity,
            pressure=pressure,
            nu_t=np.maximum(nu_t, 0),
            boundary_velocity=on_faces[0],
            boundary_pressure=on_faces[1],
            boundary_nu_t=on_faces[2],
            flux=self._flux(),
            schemes=schemes(self.case),
            flow_rate=flow_rate(self.case, mesh),
        )

    def digest(self) -> str:
        """A name for all that decides a sample, whichever way the files are written."""
        flow, mesh, held = self.flow, self.mesh, self.flow.flow_rate
        arrays = [mesh.points, mesh.vertices, mesh.owner, mesh.neighbour, flow.nu]
        arrays += [flow.velocity, flow.pressure, flow.nu_t, flow.flux, self._energy()]
        arrays += [flow.boundary_velocity, flow.boundary_pressure, flow.boundary_nu_t]
        arrays += [held.direction, held.cells, held.patch and held.patch.start] if held else []
        arrays += [Flow.at_start(self.case, mesh, np.empty(0)).drive]
        kinds = [
            (name, b.faces.start, b.velocity, b.pressure, b.wall, b.inflow)
            for name, b in self.boundaries.items()
        ]
        total = hashlib.sha256(repr((kinds, [*vars(flow.schemes).values()])).encode())
        for values in arrays:
            total.update(b"" if values is None else np.asarray(values, "<f8").tobytes())
        return total.hexdigest()[:20]

    def places(self, patches: list[str]) -> Ints:
        """Where the faces of some patches are among those of ``boundaries``."""
        place = np.zeros(len(self.mesh.owner), dtype=int)
        faces = patch_faces(self.mesh, list(self.boundaries))
        place[faces] = np.arange(len(faces))
        return place[patch_faces(self.mesh, patches)]

    def baseline(self, gradient: Floats) -> Flow:
        """The solution, for measuring. A driving force that was not kept balances the walls'."""
        flow = Flow.at_start(self.case, self.mesh, gradient)
        if flow.drive is not None or not flow_driver(self.case) or not self.flow.flow_rate:
            return flow
        held, geometry = self.flow.flow_rate, self.mesh.geometry
        walls = [name for name, boundary in self.boundaries.items() if boundary.wall]
        areas = geometry.areas[patch_faces(self.mesh, walls)]
        force = flow.on("p", walls) @ areas + norm(areas) @ flow.traction(walls)
        volume = geometry.volumes[slice(None) if held.cells is None else held.cells].sum()
        return replace(flow, drive=float(force @ held.direction / volume))

    def stress(self, gradient: Floats) -> Floats:
        """The Reynolds stress of the solution."""
        return boussinesq(self.flow.nu_t, gradient, self._energy())

    def _energy(self) -> Floats | None:
        name = next((name for name in ("k", "kt") if name in self.case.fields), None)
        return None if name is None else self._cells(name)

    def _cells(self, name: str) -> Floats:
        return _checked(self.case.fields[name]["internalField"], len(self.mesh), name)

    def _on_boundaries(self, name: str) -> Floats:
        cells, parts = self._cells(name), []
        for patch, boundary in self.boundaries.items():
            entries = condition(self.case.fields[name], self.mesh, patch)
            values = cells[self.mesh.owner[boundary.faces]]
            if "value" in entries:
                values = _checked(entries["value"], len(values), f"{name} on {patch}")
            elif entries.get("type") == "noSlip":
                values = np.zeros_like(values)
            elif name == "U" and boundary.velocity == "fixed" and holds_solution(self.case):
                raise StudyError(f"U has no value on the patch {patch}, as a solution would have.")
            elif name == "U" and boundary.velocity in ("slip", "symmetry"):
                normals = unit(self.mesh.geometry.areas[boundary.faces])
                values = values - dot(values, normals)[:, None] * normals
            parts.append(values)
        return np.concatenate(parts)

    def _flux(self) -> Floats | None:
        """``phi``, unless it is missing or is not of this mesh: the velocity stands in for it."""
        mesh, inner = self.mesh, len(self.mesh.neighbour)
        flux = np.zeros(len(mesh.owner))
        try:
            phi = syntax.loads(self.case.data["0/phi"])
            flux[:inner] = _checked(phi["internalField"], inner, "phi")
            for name, boundary in self.boundaries.items():
                if entry := phi["boundaryField"][name].get("value"):
                    flux[boundary.faces] = _checked(entry, len(mesh.patches[name]), "phi")
        except (KeyError, ValueError):
            return None
        return flux


def _checked(entry: object, size: int, what: str) -> Floats:
    try:
        values = np.array(values_of(entry, size))
    except (ValueError, TypeError, LookupError):
        raise StudyError(
            f"The field {what} holds no plain numbers. Let OpenFOAM write it."
        ) from None
    if len(values) != size:
        raise StudyError(f"The field {what} has {len(values)} values where the mesh has {size}.")
    if not np.isfinite(values).all():
        raise StudyError(f"The field {what} is not finite: the case has diverged. Solve it again.")
    return values
