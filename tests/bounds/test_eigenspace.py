"""The five perturbed stresses, on the barycentric map and in closed form."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mlmcx._closures.anisotropy import barycentric
from mlmcx._closures.eigenspace import PERTURBATIONS, perturbed
from mlmcx._closures.tensors import IDENTITY, deviator, full, trace

CORNERS = {"1c": 0, "2c": 1, "3c": 2, "p1c1": 0, "p1c2": 1}
each = pytest.mark.parametrize("name", PERTURBATIONS)


@pytest.fixture
def stress():
    """Of any size and orientation, and some of them unrealizable."""
    rng = np.random.default_rng(0)
    shape = IDENTITY / 3 + 0.12 * deviator(rng.normal(size=(200, 6)))
    assert 0 < (barycentric(shape).min(axis=1) < 0).sum() < 150
    return shape * 10 ** rng.uniform(-12, 3, (200, 1))


def turned(stress, matrix):
    return (matrix @ full(stress) @ matrix.T)[:, *np.triu_indices(3)]


@each
@pytest.mark.parametrize("delta", [0, 0.3, 1])
def test_each_stress_goes_straight_to_its_corner_and_keeps_its_energy(stress, name, delta):
    found = perturbed(stress, name, delta)
    expected = (1 - delta) * barycentric(stress) + delta * np.eye(3)[CORNERS[name]]
    np.testing.assert_allclose(barycentric(found), expected, atol=1e-12)
    np.testing.assert_allclose(trace(found), trace(stress), rtol=1e-12)


def test_a_shear_layer_gets_the_stresses_of_the_closed_form():
    expected = {
        "1c": [1, -1, 0, 1, 0, 0],
        "2c": [0.5, -0.5, 0, 0.5, 0, 1],
        "3c": 2 / 3 * IDENTITY,
        "p1c1": [1, 1, 0, 1, 0, 0],
        "p1c2": [0.5, 0.5, 0, 0.5, 0, 1],
    }
    layer = np.array([[2 / 3, -0.3, 0, 2 / 3, 0, 2 / 3]])
    for name in PERTURBATIONS:
        np.testing.assert_allclose(perturbed(layer, name, 1)[0], expected[name], atol=1e-14)


@each
def test_no_frame_is_preferred_even_where_eigenvalues_are_equal(stress, name):
    diagonals = [[1, 1, 1], [2, 1, 1], [2, 2, 1], [0, 0, 0]]
    special = np.zeros((len(diagonals), 6))
    special[:, [0, 3, 5]] = diagonals
    both = np.vstack([stress / trace(stress)[:, None], special])
    matrix = Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()
    np.testing.assert_allclose(
        perturbed(turned(both, matrix), name, 0.8),
        turned(perturbed(both, name, 0.8), matrix),
        atol=1e-11,
    )


def test_equal_eigenvalues_share_their_new_values():
    on_an_axis, noisy = np.array([[2.0, 0, 0, 1, 0, 1]]), IDENTITY[None] + [0, 1e-9, 0, 0, 0, 0]
    for name, diagonal in {"1c": [4, 0, 0], "2c": [2, 1, 1], "p1c1": [0, 2, 2]}.items():
        np.testing.assert_allclose(
            full(perturbed(on_an_axis, name, 1))[0], np.diag(diagonal), atol=1e-14
        )
        np.testing.assert_allclose(perturbed(noisy, name, 1)[0], IDENTITY, atol=1e-14)
