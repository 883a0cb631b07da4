import numpy as np
import pytest

from mlmcx import Mesh, StudyError
from mlmcx._flows.hill.mesh import hill_height, hill_meshes
from mlmcx._meshes import location, walls
from mlmcx._report import geometry


def test_the_hill_is_outside_its_mesh():
    points = np.random.default_rng(0).uniform((0, 0), (9, 3), (4000, 2))
    above = points[:, 1] - hill_height(points[:, 0])
    clear = np.abs(above) > 0.02  # of the chords between nodes
    inside = location.contains(hill_meshes(2)["cell"], points)
    np.testing.assert_array_equal(inside[clear], above[clear] > 0)
    assert (~inside).sum() > 200


def test_the_boundary_itself_is_inside():
    mesh = Mesh.grid([0, 1, 2], [0, 1])
    inside = location.contains(mesh, np.array([[0, 0], [2, 1], [1, 1], [2.001, 0.5]]))
    assert inside.tolist() == [True, True, True, False]


@pytest.mark.parametrize(("thickness", "depth"), [(1, 0.44), (0.2, 0.36)])
def test_a_step_is_found_from_centres_alone(thickness, depth):
    edges = np.linspace(0, 1, 21)
    centres = Mesh.grid(edges, thickness * edges).centres
    mesh = Mesh(centres[(centres / [1, thickness] > 0.5).any(axis=1)])
    points = np.random.default_rng(0).uniform(size=(2000, 2))
    inside = location.contains(mesh, points * [1, thickness])
    assert inside[(points > 0.5).any(axis=1)].all()
    assert not inside[(points < [0.42, depth]).all(axis=1)].any()


def test_an_irregular_stretched_mesh_has_no_holes():
    rng = np.random.default_rng(0)
    centres = Mesh.grid(*[np.arange(13)] * 3).centres + rng.uniform(-0.2, 0.2, (12**3, 3))
    points = rng.uniform(1, 11, (5000, 3))
    assert location.contains(Mesh(centres * [4, 2, 1]), points * [4, 2, 1]).mean() > 0.995


def test_a_jump_in_cell_size_leaves_no_holes():
    large, small = (Mesh.grid(*[np.linspace(0, 8, n + 1)] * 3) for n in (8, 16))
    outer, inner = np.abs(large.centres - 4).max(1) > 2, np.abs(small.centres - 4).max(1) < 2
    mesh = Mesh(
        np.vstack([large.centres[outer], small.centres[inner]]),
        np.r_[large.volume[outer], small.volume[inner]],
    )
    _, points = geometry.raster({"x": (1, 7), "y": (1, 7), "z": (4, 4)}, 100)
    assert location.contains(mesh, points).all()


def test_faces_of_a_step_are_put_in_order():
    s = (np.arange(10) + 0.5) / 10
    path = np.column_stack(
        [[*(s - 1), *(1e-17 * np.sin(99 * s)), *(5 * s)], [*(1 + 0 * s), *(1 - s), *(0 * s)]]
    )
    wall = Mesh(np.random.default_rng(0).permutation(path))
    np.testing.assert_array_equal(wall.centres[walls.wall_runs(wall)[""][1]], path)
    points, reached = walls.along_wall(wall, "x", np.array([-0.5, 2, 9]), None)
    assert points[:2, 1].tolist() == [1, 0] and reached.tolist() == [True, True, False]


def test_faces_of_a_closed_wall_are_put_in_order():
    angles = np.random.default_rng(0).permutation(60) * 2 * np.pi / 60 + 0.01
    wall = Mesh(np.column_stack([np.cos(angles), 0.1 * np.sin(angles)]))
    axis, faces = walls.wall_runs(wall)[""]
    assert axis == 0
    np.testing.assert_allclose(np.abs(np.diff(np.unwrap(angles[faces]))), 2 * np.pi / 60)
    with pytest.raises(StudyError, match="some values of x twice"):
        walls.along_wall(wall, "x", np.array([0.0]), None)
