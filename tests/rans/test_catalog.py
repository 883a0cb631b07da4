from pathlib import Path

import numpy as np
import pytest

from mlmcx import Study, StudyError
from mlmcx._rans.response import Response
from mlmcx._resources import catalog
from mlmcx._settings import read_toml
from mlmcx._study_file import study_from_tables


def duct(**closure):
    tables = read_toml(catalog()["duct"])
    tables["closure"] |= closure
    return study_from_tables(tables, source="test", folder=Path()).model


def test_the_first_study_reaches_its_tolerance_without_a_warning(tmp_path):
    archive = Study.load("hill").run(tmp_path / "hill.zarr", workers=0)
    assert [
        found.message for found in archive.diagnostics("u") if found.severity == "warning"
    ] == []
    assert float(archive.error("u")["total"]) < archive.study["sampling"]["tolerance"]


def test_the_ducts_spread_has_no_ridge_on_the_planes_of_symmetry():
    def spread(model):
        response = Response(model.prepare(1, None).stages[-1])
        v = response.tangent(np.eye(response.dimension), ["v"])["v"]
        return np.linalg.norm(v, axis=0).reshape(32, 32)

    symmetric, plain = spread(duct()), spread(duct(symmetry=None))
    assert symmetric[:, 0].max() < 0.9 * symmetric.max()
    drop = [(field[:, 0] - field[:, 1]).max() for field in (symmetric, plain)]
    assert drop[0] < 0.5 * drop[1]


@pytest.mark.parametrize(
    ("planes", "words"), [({"x": 0}, "varies along y and z"), ({"y": 0.5}, "an end of the flow")]
)
def test_a_plane_of_symmetry_must_bound_the_flow(planes, words):
    with pytest.raises(StudyError, match=words):
        duct(symmetry=planes)
