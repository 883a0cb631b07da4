import numpy as np
import pytest

from mlmcx._flows.hill.mesh import hill_meshes, main_bubble

X = hill_meshes(3)["face"].centres[:, 0]


def dip(start, end, depth=1.0):
    """Shear that is negative from start to end alone, on a wall of period 9."""
    distance = np.abs((X - (start + end) / 2 + 4.5) % 9 - 4.5)
    return depth * np.minimum(distance - (end - start) / 2, 1.0)


@pytest.mark.parametrize(
    ("shear", "expected"),
    [
        (dip(0.3, 4.2), (0.3, 4.2)),
        (dip(-0.2, 3.0), (-0.2, 3.0)),
        (np.minimum(dip(0.3, 0.6), dip(2.0, 5.0)), (2.0, 5.0)),
        (np.minimum(dip(0.3, 1.9), dip(2.2, 5.0)), (0.3, 5.0)),
        (np.minimum(dip(0.5, 1.5), dip(6.0, 8.0)), (0.5, 1.5)),
    ],
    ids=["one", "over the crest", "the stronger", "with an eddy inside", "not the windward one"],
)
def test_the_main_bubble(shear, expected):
    assert main_bubble(shear, 9.0) == pytest.approx(expected, abs=1e-9)


def test_a_bubble_that_vanishes_shrinks_to_the_point_of_least_shear():
    shear = dip(1.0, 3.0) - dip(1.0, 3.0).min()
    point = X[shear.argmin()]
    for offset in -1e-9, 0.0, 1.0:
        assert main_bubble(shear + offset, 9.0) == pytest.approx((point, point), abs=1e-6)


def test_any_shear_has_a_bubble_shorter_than_a_period():
    rng = np.random.default_rng(0)
    for mean in np.linspace(-4, 4, 200):
        separation, reattachment = main_bubble(rng.normal(mean, 1, 16), 9.0)
        assert -1 < separation < 4.5
        assert 0 <= reattachment - separation < 9
