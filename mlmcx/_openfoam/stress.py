"""The force of a given stress, -div tau, by Gauss's theorem on OpenFOAM's mesh."""

import numpy as np
from scipy.spatial.transform import Rotation

from mlmcx._openfoam.geometry import MIRRORS, Patch, dot, norm, sum_by, unit
from mlmcx._openfoam.polymesh import PolyMesh
from mlmcx._types import Floats

_FULL = [[0, 1, 2], [1, 3, 4], [2, 4, 5]]
_C_MU = 0.09


def boussinesq(nu_t: Floats, gradient: Floats, k: Floats | None) -> Floats:
    """R = 2/3 k I - 2 nu_t dev S.

    A model without k, such as Spalart-Allmaras, gets that of a layer in equilibrium:
    k = nu_t sqrt(2 S:S / C_mu).
    """
    strain = (gradient + gradient.swapaxes(1, 2)) / 2
    strain -= np.einsum("cii,jk->cjk", strain, np.eye(3) / 3)
    if k is None:
        k = nu_t * np.sqrt(2 * np.einsum("cij,cij->c", strain, strain) / _C_MU)
    stress = np.multiply.outer(2 * k / 3, np.eye(3)) - 2 * nu_t[:, None, None] * strain
    return stress[:, *np.triu_indices(3)]


class StressForce:
    """Turns a stress at the cell centres into a force per unit mass.

    The stress is interpolated linearly to the faces. It is zero on walls, mirrored at symmetry
    planes, carried across cyclic patches and continued unchanged to the other boundaries.

    Interpolating ``nu_t grad u`` is not how the baseline took its own stress on a face: that was
    from the two cells beside it. The two differ by O(h^2), but by tens of percent beside a wall
    function. Where a stress stands in for a share of the baseline's viscosity, that share of the
    baseline's difference is added, so that the baseline's own stress returns the baseline.
    """

    def __init__(self, mesh: PolyMesh, nu_t: Floats, velocity: Floats, gradient: Floats) -> None:
        geometry, inner = mesh.geometry, len(mesh.neighbour)
        self._owner, self._inner, self._volumes = mesh.owner, inner, geometry.volumes
        self._areas = geometry.areas.copy()
        self._other = np.concatenate([mesh.neighbour, mesh.owner[inner:]])
        self._turns = np.tile(np.eye(3), (len(mesh.owner) - inner, 1, 1))
        near = geometry.face_centres - geometry.centres[self._owner]
        far = geometry.centres[self._other] - geometry.face_centres
        coupled = np.arange(len(near)) < inner
        for patch in filter(len, mesh.patches.values()):
            faces = opposite = patch.faces
            if patch.kind == "cyclic":
                opposite = mesh.patches[str(patch.partner)].faces
            turn = _turn(mesh, patch, opposite)
            self._turns[faces.start - inner : faces.stop - inner] = turn
            self._other[faces] = mesh.owner[opposite]
            far[faces] = -np.einsum("fij,fj->fi", turn, near[opposite])
            coupled[faces] = patch.kind == "cyclic" or patch.kind in MIRRORS
            if patch.is_wall or patch.kind == "empty":
                self._areas[faces] = 0
        normals = unit(geometry.areas)
        behind, ahead = np.abs(dot(normals, near)), np.abs(dot(normals, far))
        self._weights = ahead / np.maximum(ahead + behind, np.finfo(float).tiny)
        self._nu_t = self._interpolate(nu_t)
        self._defect = np.zeros_like(near)
        self._defect[coupled] = self._baseline_defect(nu_t, velocity, gradient, near + far)[coupled]

    def __call__(self, tau: Floats, nu_t: Floats) -> Floats:
        """The force of ``tau``, in a solve whose eddy viscosity is ``nu_t``."""
        kept = self._interpolate(nu_t) / np.maximum(self._nu_t, 1e-100)
        flux = self._flux(tau[:, _FULL]) + np.clip(1 - kept, 0, 1)[:, None] * self._defect
        size, inner = len(self._volumes), self._inner
        total = sum_by(self._other[:inner], flux[:inner], size) - sum_by(self._owner, flux, size)
        return total / self._volumes[:, None]

    def _baseline_defect(
        self, nu_t: Floats, velocity: Floats, gradient: Floats, span: Floats
    ) -> Floats:
        normals = unit(self._areas)
        distance = np.maximum(dot(normals, span), 0.05 * norm(span) + 1e-100)[:, None]
        skew = np.einsum("fi,fij->fj", normals - span / distance, self._interpolate(gradient))
        normal_gradient = (self._across(velocity) - velocity[self._owner]) / distance + skew
        compact = (self._nu_t * norm(self._areas))[:, None] * normal_gradient
        return self._flux(nu_t[:, None, None] * gradient) - compact

    def _flux(self, tensors: Floats) -> Floats:
        return np.einsum("fi,fij->fj", self._areas, self._interpolate(tensors))

    def _interpolate(self, values: Floats) -> Floats:
        weights = self._weights.reshape(-1, *[1] * (values.ndim - 1))
        return weights * values[self._owner] + (1 - weights) * self._across(values)

    def _across(self, values: Floats) -> Floats:
        """Scalars, vectors or tensors in the cell beyond each face, or in its image."""
        beyond, turns = values[self._other], self._turns
        edge = beyond[self._inner :]
        if values.ndim == 2:
            edge[:] = np.einsum("fij,fj->fi", turns, edge)
        elif values.ndim == 3:
            edge[:] = turns @ edge @ turns.swapaxes(1, 2)
        return beyond


def _turn(mesh: PolyMesh, patch: Patch, opposite: slice) -> Floats:
    """For each face, the orthogonal map that takes the cell it sees to its image beyond it."""
    geometry = mesh.geometry
    normals = unit(geometry.areas[patch.faces])
    turn = np.eye(3)
    if patch.kind in MIRRORS:
        turn = turn - 2 * normals[:, :, None] * normals[:, None, :]
        if patch.kind == "wedge":  # two reflections make the rotation about the axis
            turn[:, :, geometry.flat[0]] *= -1
    elif patch.kind == "cyclic":
        theirs = -unit(geometry.areas[opposite])
        if not np.allclose(normals, theirs, atol=1e-4):
            here, there = (geometry.face_centres[faces] for faces in (patch.faces, opposite))
            here, there = (unit(side - side.mean(axis=0)) for side in (here, there))
            pairs = np.vstack([normals, here]), np.vstack([theirs, there])
            turn = Rotation.align_vectors(*pairs)[0].as_matrix()
    return np.broadcast_to(turn, (len(normals), 3, 3))
