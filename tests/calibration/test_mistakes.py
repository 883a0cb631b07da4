"""Data that are wrong, or that the study cannot fit."""

import re

import numpy as np
import pytest

from mlmcx import StudyError

FILE = {"file": "data.csv", "quantity": "u", "error": 0.01}
NUMBER = {"quantity": "reattachment", "value": 5.0, "error": 0.1}


def warned(twin, *data):
    with pytest.warns(RuntimeWarning):
        archive = twin.run(*data, samples=[4])
    return {found.kind: found.message for found in archive.diagnostics("u")}


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (FILE | {"error": 0}, "data[0].error = 0: should be a standard deviation above 0"),
        (FILE | {"error": True}, "should be a standard deviation"),
        (FILE | {"error": "sigma"}, "has no column 'sigma'"),
        (FILE | {"error": "zero"}, "the column 'zero' holds 0"),
        (FILE | {"eror": 1}, "Did you mean 'error'?"),
        (FILE | {"value": 1}, "either a file or a single value"),
        (FILE | {"file": "none.csv"}, "none.csv"),
        (FILE | {"quantity": "v"}, "has no column 'v'"),
        (FILE | {"quantity": "c_f"}, "needs its speed"),
        (FILE | {"quantity": "zero"}, "the flow has no quantity 'zero'"),
        (FILE | {"scale": {"v": 2}}, "scale names 'v'"),
        (FILE | {"reference": {"speed": 2}}, "use scale"),
        (FILE | {"at": {"z": "far"}}, "should give coordinates by name"),
        (FILE | {"columns": 3}, "should be a list of names"),
        (NUMBER | {"error": "e"}, "a number as its error"),
        (NUMBER | {"quantity": "reatachment"}, "Did you mean 'reattachment'?"),
        (NUMBER | {"quantity": "p", "at": {"x": 1, "y": 2}}, "needs reference.pressure"),
    ],
)
def test_a_wrong_table_is_refused_on_loading(twin, table, words):
    twin.write(x=3, y=[1, 2], u=0.5, zero=0)
    with pytest.raises(StudyError, match=re.escape(words)):
        twin.study(table)


def test_studies_that_cannot_take_data_say_why(twin):
    with pytest.raises(StudyError, match="double brackets"):
        twin.study(data=NUMBER)
    with pytest.raises(StudyError, match='solver = "builtin"'):
        twin.study(NUMBER, flow={"kind": "hill", "solver": "openfoam"})


def test_data_in_millimetres_are_refused_and_the_corrected_study_runs(twin):
    twin.write(x=3000, y=[1000, 2000], u=[0.6, 1.0])
    with pytest.raises(StudyError, match=r"no point lies in the mesh.*x = 3000.*scale"):
        twin.run(FILE)
    archive = twin.run(FILE | {"scale": {"x": 1e-3, "y": 1e-3}, "error": 0.3})
    np.testing.assert_allclose(archive.levels[0].data_y, [1, 2])


def test_points_outside_the_mesh_are_counted(twin):
    twin.write(x=3, y=[1, 2, 4, 5], u=[0.6, 1.0, 1, 1])
    assert "2 of 4 points" in warned(twin, FILE | {"error": 0.3})["data_outside_mesh"]


def test_velocities_in_other_units_contradict_the_prior(twin):
    message = warned(twin, twin.profiles() | {"scale": {"u": 10}})["data_contradict_prior"]
    assert float(re.search(r"They are (\S+) times", message)[1]) == pytest.approx(10, rel=0.1)


def test_a_number_far_from_the_prior_contradicts_it(twin):
    far = {"quantity": "pressure_gradient", "value": 0.1, "error": 1e-4}
    assert "data_contradict_prior" in warned(twin, far)


def test_a_reattachment_point_alone_centres_the_samples_and_warns_of_their_width(twin):
    with pytest.warns(RuntimeWarning, match="reattachment is too nonlinear"):
        archive = twin.run(NUMBER, samples=[200])
    assert archive.levels[0].reattachment_baseline < 4
    assert np.median(archive.levels[0].reattachment.values) == pytest.approx(5, abs=0.3)


def test_an_eddy_viscosity_cannot_express_a_secondary_flow(make_twin):
    twin = make_twin(flow={"kind": "duct"}, field={"lengths": 0.8}, sampling={"samples": [4]})
    z = np.r_[0.03:1:0.06]
    twin.write(y=0.7, z=z, v=0.01 * np.cos(np.pi * z))
    found = warned(twin, FILE | {"quantity": "v", "error": 5e-4})
    assert "cannot express the data of v" in found["discrepancy"]


@pytest.mark.filterwarnings("error")
def test_good_data_give_no_warning(twin):
    twin.run(twin.profiles())
