"""Data on a user's case: a channel, whose flow has a closed form for any eddy viscosity."""

import numpy as np
import pytest

from mlmcx._study_file import study_from_record

STUDY = """
[closure]
kind = "rev"
variance = 0.3
[field]
lengths = { x = 6.0, y = 1.0 }
periodic = ["x"]
[sampling]
samples = [64, 16]

[[data]]
file = "wall.csv"
quantity = "c_f"
error = 1e-4
patch = "floor"
reference = { speed = 1 }

[[data]]
file = "profile.csv"
quantity = "u"
error = 0.003
at = { x = 1.5 }
"""


def test_the_data_of_a_doubled_eddy_viscosity_give_its_flow(channel, load_channel, tmp_path):
    u, drive = channel.exact(lambda y: 2 * channel.nu_t(y))
    wall = np.column_stack([[0.5, 1.5, 2.5], np.full(3, 2 * drive)])
    np.savetxt(tmp_path / "wall.csv", wall, header="x cf")
    np.savetxt(tmp_path / "profile.csv", np.column_stack([channel.y, u])[:48:4], header="y u")
    archive = load_channel(STUDY).run(tmp_path / "out.zarr", workers=0)
    assert drive > 1.15 * channel.drive
    assert float(archive.mean("pressure_gradient")) == pytest.approx(drive, rel=0.02)
    before = np.std(archive.levels[-1].u_baseline.values - u)
    assert np.std(archive.mean("u").values - u) < before / 4

    (tmp_path / "wall.csv").unlink()
    assert study_from_record(archive.study).record["identity"] == archive.study["identity"]
