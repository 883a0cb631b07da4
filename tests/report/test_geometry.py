import numpy as np
import pytest
from matplotlib.figure import Figure

from mlmcx import Mesh, StudyError
from mlmcx._report import geometry
from mlmcx._report.planes import Plane


@pytest.mark.parametrize(
    ("at", "words"),
    [
        (0.5, "by name"),
        ({"x": "middle"}, "by name"),
        ({"X": (0, 1)}, "Did you mean 'x'"),
        ({"x": (5, 6)}, "outside the mesh"),
    ],
)
def test_a_wrong_section_is_explained(at, words):
    with pytest.raises(StudyError, match=words):
        geometry.section(Mesh.grid([0, 1, 2], [0, 1]), at)


def test_a_plane_between_two_layers_shows_one():
    centres = Mesh.grid(np.arange(9), np.arange(9), [-1, 0, 1]).centres
    mesh = Mesh(centres + np.random.default_rng(0).normal(0, 1e-9, centres.shape))
    ax = Figure().subplots()
    Plane(mesh).draw(ax, centres[:, 2], "z", "1")
    assert "at z = 0" in ax.get_title("left") + ax.get_title()
    assert np.ptp(ax.collections[0].get_array()) == 0
