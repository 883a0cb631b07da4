"""A mesh as finite volumes need it: cells and faces, without points."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from mlmcx._errors import StudyError
from mlmcx._flows.case.builtin.inputs import SolvedFlow
from mlmcx._openfoam.geometry import cyclic_rotation, dot, norm, unit
from mlmcx._types import Floats, Ints


@dataclass(frozen=True)
class InnerFaces:
    """Faces between two cells. ``near`` runs from the owner to the face, and ``far`` on from there.

    ``depths[f]`` are the lengths of both along the normal. A cyclic face is listed from each side,
    after the ordinary ones. Its ``seam`` is above 0, and it sees its neighbour turned by
    ``turns[seam]``. The non-orthogonal correction is at most ``most_skew`` times a face's area.
    """

    owner: Ints
    neighbour: Ints
    areas: Floats
    near: Floats
    far: Floats
    depths: Floats
    seam: Ints
    turns: Floats
    most_skew: float = np.inf

    @property
    def weights(self) -> Floats:
        """The owner's share in linear interpolation."""
        return self.depths[:, 1] / self.depths.sum(axis=1)

    def flux(self, velocity: Floats) -> Floats:
        """The flux of the interpolated velocity."""
        beyond = np.einsum("fij,fj->fi", self.turns[self.seam], velocity[self.neighbour])
        return dot(self.areas, beyond + self.weights[:, None] * (velocity[self.owner] - beyond))


@dataclass(frozen=True)
class BoundaryFaces:
    """``depths`` are the normal distances to the ``cells``, and ``patch`` numbers the patches."""

    cells: Ints
    areas: Floats
    centres: Floats
    depths: Floats
    patch: Ints


@dataclass(frozen=True)
class FaceMesh:
    """Cells of any shape, with the faces between and around them."""

    centres: Floats
    volumes: Floats
    inner: InnerFaces
    boundary: BoundaryFaces

    def __len__(self) -> int:
        return len(self.volumes)

    def adjacency(self) -> csr_array:
        """Nonzero for each cell with itself and with its neighbours."""
        own, inner = np.arange(len(self)), self.inner
        rows = np.concatenate([own, inner.owner, inner.neighbour])
        columns = np.concatenate([own, inner.neighbour, inner.owner])
        return csr_array((np.ones(len(rows), np.float32), (rows, columns)))


def face_mesh(flow: SolvedFlow) -> tuple[FaceMesh, Ints, Ints]:
    """A flow's mesh, with the flow's number for each inner and each boundary face."""
    spans = flow.face_centres - flow.centres[flow.owner]
    inner, outer = [np.arange(len(flow.neighbour))], [np.arange(0)]
    beyond, far = [flow.neighbour], [flow.centres[flow.neighbour] - flow.face_centres[inner[0]]]
    turns, patches = [np.eye(3)], [np.arange(0)]
    for index, patch in enumerate(flow.boundaries):
        faces = np.arange(patch.faces.start, patch.faces.stop)
        if patch.velocity != "cyclic":
            outer.append(faces)
            patches.append(np.full(len(faces), index))
            continue
        if patch.partner is None or len(flow.owner[patch.partner]) != len(faces):
            raise StudyError("A cyclic patch needs a partner with as many faces.")
        turns.append(cyclic_rotation(flow.areas, flow.face_centres, patch.faces, patch.partner))
        inner.append(faces)
        beyond.append(flow.owner[patch.partner])
        far.append(-spans[patch.partner] @ turns[-1].T)
    within, around = np.concatenate(inner), np.concatenate(outer)
    normals, near, onward = unit(flow.areas[within]), spans[within], np.concatenate(far)
    depths = np.abs([dot(normals, near), dot(normals, onward)]).T + np.finfo(float).tiny
    depths *= np.maximum(1, 0.05 * norm(near + onward) / depths.sum(axis=1))[:, None]
    seam = np.repeat(np.arange(len(inner)), [len(faces) for faces in inner])
    heights = dot(unit(flow.areas[around]), spans[around])
    mesh = FaceMesh(
        flow.centres,
        flow.volumes,
        InnerFaces(
            flow.owner[within].astype(np.int64),
            np.concatenate(beyond).astype(np.int64),
            flow.areas[within],
            near,
            onward,
            depths,
            seam,
            np.array(turns),
        ),
        BoundaryFaces(
            flow.owner[around].astype(np.int64),
            flow.areas[around],
            flow.face_centres[around],
            np.maximum(heights, 1e-3 * norm(spans[around])),
            np.concatenate(patches),
        ),
    )
    return mesh, within, around


def summation(groups: Ints, weights: Floats | None = None, size: int | None = None) -> csr_array:
    """The matrix that adds up the weighted members of each group."""
    weights = np.ones(len(groups)) if weights is None else weights
    size = int(groups.max(initial=-1)) + 1 if size is None else size
    return csr_array((weights, (groups, np.arange(len(groups)))), shape=(size, len(groups)))


def averaging(groups: Ints, weights: Floats) -> csr_array:
    """The matrix that takes the weighted mean of each group."""
    weights = weights + np.finfo(float).tiny
    return summation(groups, weights / np.bincount(groups, weights)[groups])
