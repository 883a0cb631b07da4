"""What is stored of a user's case, in SI units: fields, wall loads, forces and probes."""

from collections.abc import Mapping

import numpy as np

from mlmcx._errors import StudyError, suggest
from mlmcx._flows.case.tables import CaseSettings, ForceSettings
from mlmcx._meshes.mesh import AXES
from mlmcx._meshes.transfer import interpolation
from mlmcx._model import Quantity, Values
from mlmcx._openfoam.case import Case
from mlmcx._openfoam.fields import condition
from mlmcx._openfoam.flow import Flow, flow_driver
from mlmcx._openfoam.geometry import CONSTRAINTS, dot, norm
from mlmcx._openfoam.level import QuantitiesOfInterest
from mlmcx._openfoam.polymesh import PolyMesh
from mlmcx._openfoam.support import collapsed_faces
from mlmcx._openfoam.views import cell_mesh, face_mesh, patch_faces
from mlmcx._types import Floats

_STRESS = "m^2/s^2"
FREE_PRESSURE = ("zeroGradient", "fixedFluxPressure", "fixedGradient", "slip", *CONSTRAINTS)


class CaseQuantities(QuantitiesOfInterest):
    """A case's quantities of interest, without the components normal to empty patches."""

    needs_gradient = True

    def __init__(self, settings: CaseSettings, case: Case, mesh: PolyMesh) -> None:
        self.walls = _chosen("case.walls", settings.walls, case, mesh)
        self.forces = settings.forces
        if self.forces:
            _chosen("case.forces.patches", self.forces.patches, case, mesh)
        cells = cell_mesh(mesh)
        self.meshes = {"cell": cells}
        if self.walls:
            self.meshes["face"] = face_mesh(mesh, self.walls)
        self.h = float(cells.volume.mean() ** (1 / len(cells.axes)))
        self.components = stored_components(mesh)
        # A planar flow turns a body only about its normal.
        self.turning = [0, 1, 2] if len(self.components) == 3 else list(mesh.geometry.flat)
        self.loads = self.forces and Loads(self.forces, mesh, self.components, self.turning)
        self.floating = pressure_floats(case, mesh)
        self.probes = {
            name: interpolation(cells, _inside(name, point, mesh))
            for name, point in settings.probes.items()
        }
        self.quantities = self._quantities(driven=flow_driver(case) is not None)

    def _quantities(self, *, driven: bool) -> Mapping[str, Quantity]:
        fields = {
            "uvw"[i]: Quantity("cell", f"velocity along {AXES[i]}", "m/s") for i in self.components
        }
        fields["p"] = Quantity("cell", "kinematic pressure, with the isotropic stress", _STRESS)
        found = dict(fields)
        if self.walls:
            text = "magnitude of the kinematic wall shear stress"
            found["tau_w"] = Quantity("face", text, _STRESS)
            found["p_w"] = Quantity("face", "kinematic wall pressure", _STRESS)
        for axis in (AXES[i] for i in self.components):
            if self.walls:
                text = f"kinematic wall shear stress along {axis}"
                found[f"tau_w_{axis}"] = Quantity("face", text, _STRESS)
            if self.forces:
                found[f"force_{axis}"] = Quantity(None, f"force along {axis}", "N")
        if self.forces and self.forces.origin:
            for axis in (AXES[i] for i in self.turning):
                found[f"moment_{axis}"] = Quantity(None, f"moment about {axis}", "N m")
        for name in _directions(self.forces):
            found[name] = Quantity(None, name.replace("_", " "))
        if driven:
            found["pressure_gradient"] = Quantity(None, "driving force per unit mass", "m/s^2")
        for probe in self.probes:
            for name, field in fields.items():
                text = f"{field.long_name.split(',')[0]} at {probe}"
                found[f"{name}_at_{probe}"] = Quantity(None, text, field.units)
        return found

    def measure(self, flow: Flow) -> Values:
        """The values. Pressure that no boundary fixes has a mean of zero on every mesh."""
        pressure, volumes = flow.cells["p"], flow.mesh.geometry.volumes
        datum = np.average(pressure, weights=volumes) if self.floating else 0.0
        fields = {"uvw"[i]: flow.cells["U"][:, i].copy() for i in self.components}
        fields["p"] = pressure - datum
        values: dict[str, float | Floats] = {**fields}
        if self.walls:
            shear = flow.traction(self.walls)
            values |= {"tau_w": norm(shear), "p_w": flow.on("p", self.walls) - datum}
            values |= {f"tau_w_{AXES[i]}": shear[:, i].copy() for i in self.components}
        if self.loads:
            loaded = self.loads.settings.patches
            values |= self.loads(flow.on("p", loaded) - datum, flow.traction(loaded))
        if flow.drive is not None:
            values["pressure_gradient"] = flow.drive
        for probe, weights in self.probes.items():
            values |= {f"{k}_at_{probe}": float((weights @ v)[0]) for k, v in fields.items()}
        return values


class Loads:
    """Forces, moments and coefficients, linear in the pressure and traction on some walls."""

    def __init__(
        self, settings: ForceSettings, mesh: PolyMesh, components: list[int], turning: list[int]
    ) -> None:
        faces, geometry = patch_faces(mesh, settings.patches), mesh.geometry
        self.settings, self._components, self._turning = settings, components, turning
        self._areas, self._centres = geometry.areas[faces], geometry.face_centres[faces]

    def __call__(self, pressure: Floats, traction: Floats) -> dict[str, float]:
        forces, areas = self.settings, self._areas
        each = pressure[:, None] * areas + norm(areas)[:, None] * traction
        total = each.sum(axis=0)
        loads = {f"force_{AXES[i]}": forces.density * total[i] for i in self._components}
        if forces.origin:
            moment = np.cross(self._centres - forces.origin, each).sum(axis=0)
            loads |= {f"moment_{AXES[i]}": forces.density * moment[i] for i in self._turning}
        if forces.speed and forces.area:
            for name, direction in _directions(forces).items():
                along = total @ direction / np.linalg.norm(direction)
                loads[name] = along / (forces.speed**2 * forces.area / 2)
        return loads

    def gradients(self) -> dict[str, tuple[Floats, Floats]]:
        """Each load's derivatives by the faces' pressure and by their traction."""
        forces, areas, unit = self.settings, self._areas, np.eye(3)
        by_force = {f"force_{AXES[i]}": forces.density * unit[i] for i in self._components}
        for i in self._turning if forces.origin else ():
            arms = self._centres - np.asarray(forces.origin)
            by_force[f"moment_{AXES[i]}"] = forces.density * np.cross(unit[i], arms)
        if forces.speed and forces.area:
            for name, direction in _directions(forces).items():
                scale = np.linalg.norm(direction) * forces.speed**2 * forces.area / 2
                by_force[name] = np.array(direction) / scale
        return {
            name: ((by * areas).sum(axis=1), by * norm(areas)[:, None])
            for name, by in by_force.items()
        }


def _directions(forces: ForceSettings | None) -> dict[str, list[float]]:
    if forces is None or forces.speed is None:
        return {}
    lift = {"lift_coefficient": forces.lift_direction} if forces.lift_direction else {}
    return {"drag_coefficient": forces.drag_direction} | lift


def stored_components(mesh: PolyMesh) -> list[int]:
    """The axes along which a vector may point: all but the normals of empty patches."""
    return [axis for axis in range(3) if axis not in mesh.empty_axes]


def pressure_floats(case: Case, mesh: PolyMesh) -> bool:
    """Whether no boundary fixes the level of the pressure."""
    used = (name for name, patch in mesh.patches.items() if len(patch))
    return all(condition(case.fields["p"], mesh, k).get("type") in FREE_PRESSURE for k in used)


def sheared_walls(case: Case, mesh: PolyMesh) -> list[str]:
    """The wall patches that the flow sticks to."""
    walls = (name for name, patch in mesh.patches.items() if patch.is_wall)
    return [name for name in walls if condition(case.fields["U"], mesh, name).get("type") != "slip"]


def _chosen(key: str, names: list[str] | None, case: Case, mesh: PolyMesh) -> list[str]:
    walls = [name for name, patch in mesh.patches.items() if patch.is_wall]
    for name in names or ():
        if name not in walls:
            hint = suggest(name, walls) if walls else "It has no patch of type wall."
            raise StudyError(f"{key}: {name!r} is no wall of the case. {hint}")
    if names and len(set(names)) < len(names):
        raise StudyError(f"{key} names a patch twice.")
    names = names or sheared_walls(case, mesh)
    if fault := collapsed_faces(mesh, names):
        raise StudyError(fault)
    return names


def _inside(name: str, point: list[float], mesh: PolyMesh) -> Floats:
    """A probe's coordinates. It is outside if it lies beyond the boundary of its nearest cell."""
    geometry, inner = mesh.geometry, len(mesh.neighbour)
    along = np.isin(range(3), geometry.axes)
    nearest = norm((geometry.centres - point) * along).argmin()
    faces = inner + np.flatnonzero(mesh.owner[inner:] == nearest)
    faces = faces[np.isin(np.abs(geometry.areas[faces]).argmax(axis=1), geometry.axes)]
    beyond = dot((point - geometry.face_centres[faces]) * along, geometry.areas[faces])
    if (beyond > 1e-6 * geometry.volumes[nearest]).any():
        raise StudyError(f"case.probes.{name} = {point} lies outside the flow. Give it in metres.")
    return np.array(point)[along]
