import numpy as np
import pytest
from scipy.integrate import quad

from mlmcx import Mesh, StudyError
from mlmcx._flows.duct.mesh import duct_edges, duct_meshes
from mlmcx._flows.hill.mesh import TOP, hill_height, hill_length, hill_meshes
from mlmcx._meshes.dataset import mesh_dims, mesh_from_dataset, mesh_to_dataset


def test_duct_meshes_are_nested_with_the_papers_widths():
    np.testing.assert_allclose(duct_edges(1)[::2], duct_edges(0))
    widest = [np.diff(duct_edges(level)).max() for level in range(5)]
    np.testing.assert_allclose(widest, [0.16, 0.08, 0.04, 0.02, 0.01], rtol=0.08)


@pytest.mark.parametrize("width", [1.0, 1.5])
def test_hill_cells_fill_the_channel(width):
    length = hill_length(width)
    solid = quad(lambda x: hill_height(np.array(x), width), 0, length, limit=500, epsabs=1e-6)[0]
    assert hill_meshes(3, width)["cell"].volume.sum() == pytest.approx(TOP * length - solid, 1e-4)


@pytest.mark.parametrize("meshes", [duct_meshes(0), hill_meshes(0)])
@pytest.mark.parametrize("dim", ["cell", "face"])
def test_a_mesh_survives_a_dataset(meshes, dim):
    dataset = mesh_to_dataset(meshes[dim], dim)
    assert mesh_dims(dataset) == [dim]
    np.testing.assert_equal(vars(mesh_from_dataset(dataset, dim)), vars(meshes[dim]))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Mesh(np.zeros((3, 4))), "shape"),
        (lambda: Mesh([0, np.nan]), "finite"),
        (lambda: Mesh([0, 1], [1, -1]), "2 positive"),
        (lambda: Mesh([0, 1], axes=["r"]), "x, y, z"),
        (lambda: Mesh([0, 1], shape=[3]), "multiply"),
        (lambda: Mesh.grid([1, 0]), "increase"),
    ],
)
def test_a_bad_mesh_is_refused(make, words):
    with pytest.raises(StudyError, match=words):
        make()
