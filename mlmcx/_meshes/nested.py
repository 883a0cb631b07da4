"""A mesh that brings its own prolongation, for levels that were made from one another."""

from scipy.sparse import csr_array

from mlmcx._meshes.mesh import Mesh


class NestedMesh(Mesh):
    """``mesh`` with ``step``, the matrix from the level below.

    Interpolating between centres would reach through thin walls and across wall layers. Whoever
    merged the cells knows which belong together.
    """

    def __init__(self, mesh: Mesh, step: csr_array) -> None:
        vars(self).update(vars(mesh))
        self.step = step
