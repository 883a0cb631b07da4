from itertools import pairwise

import numpy as np
import pytest

from mlmcx import Mesh, StudyError
from mlmcx._flows.duct.mesh import duct_meshes
from mlmcx._flows.hill.mesh import hill_height, hill_meshes
from mlmcx._meshes.transfer import interpolation, prolongation


def scattered(level, d):
    """A jittered grid in shuffled order, so that neither structure nor nesting helps."""
    rng = np.random.default_rng(level)
    n = (5 if d == 3 else 9) * 2**level + 1
    centres = Mesh.grid(*[np.linspace(0, 1, n + 1)] * d).centres
    return Mesh(rng.permutation(centres + rng.uniform(-0.3, 0.3, centres.shape) / n))


def arc(level):
    angle = (np.arange(11 * 2**level + 1) + 0.5) * 3 / (11 * 2**level + 1)
    return Mesh(np.column_stack([np.cos(angle), np.sin(angle)]))


def smooth(mesh):
    x = mesh.centres
    return np.sin(2 * np.pi / 9 * x[:, 0] + 0.3) * np.exp(0.5 * x[:, -1])


FAMILIES = {
    "duct": lambda level: duct_meshes(level)["cell"],
    "duct walls": lambda level: duct_meshes(level)["face"],
    "hill": lambda level: hill_meshes(level + 1)["cell"],
    "hill wall": lambda level: hill_meshes(level + 1)["face"],
    "scattered 1-D": lambda level: scattered(level + 1, 1),
    "scattered 2-D": lambda level: scattered(level, 2),
    "scattered 3-D": lambda level: scattered(level, 3),
    "curved wall": arc,
}


@pytest.mark.parametrize("family", FAMILIES)
def test_prolongation_is_second_order(family):
    meshes = [FAMILIES[family](level) for level in range(3)]
    errors = [
        np.sqrt(np.mean((prolongation(a, b) @ smooth(a) - smooth(b)) ** 2))
        for a, b in pairwise(meshes)
    ]
    assert np.log2(errors[0] / errors[1]) > 1.7


def test_a_stretched_unstructured_mesh_carries_linear_fields_exactly():
    def layer(n):
        grid = Mesh.grid(np.linspace(0, 1, n), 1e-3 * np.linspace(0, 1, n) ** 2)
        return Mesh(grid.centres @ np.array([[0.8, 0.6], [-0.6, 0.8]]))

    coarse, fine = layer(12), layer(29)
    matrix = prolongation(coarse, fine)
    np.testing.assert_allclose(matrix @ coarse.centres, fine.centres, atol=1e-9)
    assert abs(matrix).sum(axis=1).max() < 5


def test_patches_never_mix():
    coarse, fine = duct_meshes(0)["face"], duct_meshes(1)["face"]
    step = prolongation(coarse, fine) @ (coarse.patches == "wall_y")
    np.testing.assert_allclose(step, fine.patches == "wall_y", atol=1e-12)
    probes = interpolation(coarse, [[1, 0.9], [0.9, 1]]) @ (coarse.patches == "wall_y")
    np.testing.assert_allclose(probes, [1, 0], atol=1e-12)


def test_a_period_wraps():
    mesh = Mesh.grid([0, 1, 2, 3], period={"x": 3})
    np.testing.assert_allclose(interpolation(mesh, [0, 3, 4.5]) @ [1, 5, 3], [2, 2, 5])


def test_one_cell_gives_a_constant():
    np.testing.assert_allclose(interpolation(Mesh([[0.5, 0.5]]), [[0, 1]]) @ [7.0], [7])


def test_levels_must_share_axes():
    with pytest.raises(StudyError, match="same axes"):
        prolongation(Mesh([0, 1]), Mesh([[0, 1]]))


@pytest.mark.parametrize("x", [1.0, 8.0])
def test_a_profile_follows_the_boundary_layer_on_a_slope(x):
    def layer(points):
        return np.tanh((points[:, 1] - hill_height(points[:, 0])) / 0.05)

    mesh = hill_meshes(2)["cell"]
    line = np.column_stack([np.full(50, x), hill_height(np.array(x)) + np.linspace(0.005, 0.3)])
    values = interpolation(mesh, line) @ layer(mesh.centres)
    np.testing.assert_allclose(values, layer(line), atol=0.02)
