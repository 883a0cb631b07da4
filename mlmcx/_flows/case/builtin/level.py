"""A level: the baseline on one mesh, with what a coarse mesh inherits from the user's."""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.sparse import csr_array

from mlmcx._errors import StudyError
from mlmcx._flows.case.builtin.conditions import Conditions
from mlmcx._flows.case.builtin.discretisation import BaseFlow, Discretisation
from mlmcx._flows.case.builtin.gradients import gradient_vectors
from mlmcx._flows.case.builtin.inputs import SolvedFlow
from mlmcx._flows.case.builtin.mesh import FaceMesh, face_mesh, summation
from mlmcx._openfoam.geometry import dot
from mlmcx._types import Floats, Ints


@dataclass(frozen=True)
class Drive:
    """A force along ``direction`` on the volumes ``forced``, which holds a mean by ``weights``."""

    direction: Floats
    forced: Floats
    weights: Floats


@dataclass(frozen=True)
class MeshLevel(BaseFlow):
    """On a coarse mesh, every array is a sum or a mean of its values on the user's mesh.

    ``gradient[c, i, j]`` is d u_j / d x_i, and ``stress`` is ``-2 nu_t dev S``. ``carried`` is the
    velocity that an inner face's flux carries. ``turbulent`` is the force of the eddy viscosity
    across each face, the inner ones first. ``traction`` is the viscous force per area on the
    boundary. ``resolved`` marks the cells that are the user's own, as their neighbours are.

    ``cells`` and ``faces`` give, for each of the user's cells and boundary faces, the one here that
    holds it; a cyclic face has -1. ``user_centres`` are those of these cells.
    """

    gradient: Floats
    stress: Floats
    carried: Floats
    turbulent: Floats
    traction: Floats
    resolved: np.ndarray
    drive: Drive | None
    cells: Ints
    faces: Ints
    user_centres: Floats

    @property
    def dimensions(self) -> int:
        """The number of directions in which the flow varies."""
        return len(self.components) - any(patch.velocity == "wedge" for patch in self.boundaries)

    def prolongation(self) -> csr_array:
        """The matrix that continues a change linearly from each cell to the user's cells in it."""
        mesh, axes = self.mesh, list(self.components)
        inner, plain = mesh.inner, np.flatnonzero(mesh.inner.seam == 0)
        sides = [
            summation(cells[plain], size=len(self)) for cells in (inner.owner, inner.neighbour)
        ]
        vectors = gradient_vectors(mesh, "Gauss", axes)[plain]
        offsets = (self.user_centres - mesh.centres[self.cells])[:, axes]
        matrix = holder = summation(self.cells).T
        for i in range(len(axes)):
            slope = (sides[0] * vectors[:, 0, i] + sides[1] * vectors[:, 1, i]) @ (
                sides[1] - sides[0]
            ).T
            matrix = matrix + (holder * offsets[:, i, None]) @ slope
        return csr_array(matrix)


def finest_level(flow: SolvedFlow) -> MeshLevel:
    """The level of the user's own mesh."""
    mesh, inner, outer = face_mesh(flow)
    sizes = [patch.faces.stop - patch.faces.start for patch in flow.boundaries]
    kept = np.repeat([patch.velocity != "cyclic" for patch in flow.boundaries], sizes).astype(bool)
    velocity = np.array(flow.velocity, float)
    base = BaseFlow(
        mesh,
        tuple(flow.boundaries),
        tuple(int(axis) for axis in flow.components),
        flow.schemes,
        float(flow.nu),
        velocity,
        np.array(flow.pressure, float),
        np.maximum(flow.nu_t, 0.0),
        mesh.inner.flux(velocity) if flow.flux is None else flow.flux[inner],
        flow.boundary_velocity[kept],
        flow.boundary_pressure[kept],
        flow.boundary_nu_t[kept],
        dot(mesh.boundary.areas, flow.boundary_velocity[kept])
        if flow.flux is None
        else flow.flux[outer],
    )
    _check(base)
    if flow.flux is None:
        guess = Discretisation(base)
        guess.at_baseline()
        base = replace(base, flux=guess.flux, boundary_flux=guess.boundary_flux)

    scheme = Discretisation(base)
    scheme.match_flux()
    carried, stress = scheme.in_space(scheme.at_baseline(viscous=False)).swapaxes(0, 1)
    turbulent = np.vstack([stress, scheme.in_space(scheme.boundary_stress)])
    scheme.at_baseline()
    slopes = scheme.gradient(flow.schemes.gradient_limit)[: len(mesh), :-1]
    gradient = scheme.in_space(scheme.in_space(slopes).swapaxes(1, 2))
    twice = gradient + gradient.swapaxes(1, 2)
    twice -= np.einsum("cii,jk->cjk", twice, np.eye(3) / 3)
    base = replace(
        base,
        boundary_velocity=scheme.in_space(scheme.boundary_baseline[:, :-1]),
        boundary_pressure=scheme.boundary_baseline[:, -1],
    )
    return MeshLevel(
        **{field.name: getattr(base, field.name) for field in fields(base)},
        gradient=gradient,
        stress=-base.nu_t[:, None] * twice[:, *np.triu_indices(3)],
        carried=carried,
        turbulent=turbulent,
        traction=scheme.traction(),
        resolved=np.ones(len(mesh), bool),
        drive=_drive(flow, mesh),
        cells=np.arange(len(mesh)),
        faces=np.where(kept, np.cumsum(kept) - 1, -1),
        user_centres=mesh.centres,
    )


def _check(base: BaseFlow) -> None:
    for field in fields(base):
        values = getattr(base, field.name)
        if isinstance(values, np.ndarray) and not np.isfinite(values).all():
            name = field.name.replace("_", " ")
            raise StudyError(f"The case's {name} is not finite. Solve the case to convergence.")
    if base.mesh.volumes.min() <= 0:
        raise StudyError("The mesh has cells without a positive volume. Run checkMesh.")
    faces = Conditions(
        base.mesh.boundary, base.boundaries, base.boundary_velocity, base.boundary_flux
    )
    if (faces.pressure_follows == 1).all() and not faces.velocity_is(*_CLOSED).all():
        raise StudyError(
            "The flow can leave the case, but no patch fixes the pressure. The built-in solver "
            "needs that: give p a fixedValue on the outlet."
        )


_CLOSED = ("fixed", "slip", "symmetry", "wedge")


def _drive(flow: SolvedFlow, mesh: FaceMesh) -> Drive | None:
    if (rate := flow.flow_rate) is None:
        return None
    chosen = slice(None) if rate.cells is None else rate.cells
    forced = np.zeros(len(mesh))
    forced[chosen] = mesh.volumes[chosen]
    weights = forced
    if rate.patch is not None:
        sides = [rate.patch, *(p.partner for p in flow.boundaries if p.faces == rate.patch)]
        area = np.linalg.norm(flow.areas[rate.patch], axis=1)
        weights = np.sum([np.bincount(flow.owner[s], area, len(mesh)) for s in sides if s], axis=0)
    direction = np.asarray(rate.direction, float)
    return Drive(direction / np.linalg.norm(direction), forced, weights / weights.sum())
