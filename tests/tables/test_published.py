"""Tecplot text and OpenFOAM's sampled sets."""

from pathlib import Path

import numpy as np
import pytest

from mlmcx import StudyError, plot
from mlmcx._cli.report import _options

PUBLISHED = Path(__file__).parents[3] / "shared" / "reference"
EXPECTED = {"y": [1, 2], "u": [0.5, 0.5], "v": [-3, 4], "k": [7, 8]}
NAMES = 'VARIABLES = "y" "u" "v" "k"\n'
POINTS = "1 .5 -3 7\n2 .5 4 8\n"

FORMS = {
    "a name a line": 'TITLE = "t"\nVARIABLES = "y/H"\n"U"\n"V [m/s]"\n"k"\nZONE T="a"\n'
    " STRANDID=0, SOLUTIONTIME=0\n I=2, J=1, K=1, ZONETYPE=Ordered\n DATAPACKING=POINT\n"
    f' AUXDATA Re="5"\n DT=(SINGLE SINGLE SINGLE SINGLE )\n{POINTS}',
    "bare names over lines": f"variables=y,u,\n v,k\n{POINTS}",
    "wrapped": " VARIABLES =Y,U,V,K\n ZONE T='a'\n1 .5 -3\n7\n2 .5 4\n8\n",
    "wrapped evenly": f"{NAMES}1 .5\n-3 7\n# next\n2 .5\n4 8\n",
    "free format": f"{NAMES}ZONE I=2\n1, .5, -3, 7, 2,\n.5, 4, 8\n",
    "block": f"{NAMES}ZONE I=2, DATAPACKING=BLOCK\n1 2 .5 .5\n-3 4 7 8\n",
    "old block with repeats": f"{NAMES}zone i=1 j=2 f=block\n1 2\n2*.5\n-3 4\n7 8\n",
    "elements": f"{NAMES}ZONE NODES=2, ELEMENTS=1, ZONETYPE=FELINESEG\n{POINTS}1 2\n",
    "annotations": f'{NAMES}ZONE\n{POINTS}TEXT X=1, Y=2, T="a"\nGEOMETRY X=0, T=LINE\n1\n2\n0 0\n',
    "the same header twice": f"{NAMES}ZONE I=1\n1 .5 -3 7\n{NAMES}ZONE I=1\n2 .5 4 8\n",
    "a plain title": f"Re 2800\n{NAMES}ZONE T=a\n{POINTS}",
    "a title with numbers": f"Re 2800 run 4\n{NAMES}ZONE T=a\n{POINTS}",
    "a plain header over two zones": "y u v k\nZONE\n1 .5 -3 7\nZONE\ny u v k\n2 .5 4 8\n",
    "a column named zone": "zone,y,u,v,k\na,1,.5,-3,7\nb,2,.5,4,8\n",
    "units without quotes": f"variables = y [m] u [m/s] v [m/s] k [J/kg]\n{POINTS}",
}
STATIONS = """variables="y","u"
zone,t="exp, x/H=-4"
1 10
2 20
zone t="X=  1.5D+000 "
3 30
ZONE T="model at x [m] = 1.5, run 2"
4 40
"""


@pytest.fixture
def read(tmp_path):
    def read(text, name="data.dat", **options):
        (tmp_path / name).write_text(text)
        data = plot.read_reference(tmp_path / name, **options)
        return {name: data[name].values.tolist() for name in data}

    return read


@pytest.mark.parametrize("form", FORMS)
def test_each_tecplot_form_gives_the_same_numbers(read, form):
    assert read(FORMS[form]) == EXPECTED


@pytest.mark.parametrize(
    ("zone", "y", "x"),
    [
        ("EXP, x/H=-4", [1, 2], [-4, -4]),
        (1, [3], [1.5]),
        ("model at x [m] = 1.5, run 2", [4], [1.5]),
        (["model*", 0], [4, 1, 2], [1.5, -4, -4]),
        ("*", [1, 2, 3, 4], [-4, -4, 1.5, 1.5]),
    ],
)
def test_zones_are_chosen_and_give_their_stations(read, zone, y, x):
    data = read(STATIONS, zone=zone, at={"x": "title"})
    assert data == {"y": y, "u": [10 * value for value in y], "x": x}


def test_zones_at_different_stations_need_no_choice(read):
    assert read(STATIONS.replace("= 1.5,", "= 6,"), at={"x": "title"})["x"] == [-4, -4, 1.5, 6]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (STATIONS, {}, "3 zones: 0 'exp, x/H=-4', 1 "),
        (STATIONS, {"at": {"x": "title"}}, "3 zones"),
        (STATIONS, {"zone": "top"}, "no zone 'top'. Its zones are 0 "),
        (STATIONS, {"zone": 3}, "no zone 3"),
        (STATIONS, {"zone": []}, "no zone"),
        (STATIONS, {"zone": 0, "at": {"z": "title"}}, "line 2: .* does not give one z"),
        (STATIONS, {"zone": 0, "at": {"x": "zone"}}, 'a number or "title"'),
        (STATIONS.replace("-4", "1/2"), {"at": {"x": "title"}}, "does not give one x"),
        (STATIONS.replace("2 20", "2"), {"zone": 0}, "line 4"),
        (f"{NAMES}ZONE I=2 F=BLOCK\n1 2 3 4 5 6 7\n", {}, "7 values, but 2 points .* need 8"),
        (f"{NAMES}1 2 3\n4\n5 6 7\n", {}, "7 values"),
        (f"{NAMES}1 2 3\n4\n5 6\n7\n8 9 10\n11\n12\n", {}, "other rows"),
        (f"{NAMES}ZONE I=2 VARLOCATION=([4]=CELLCENTERED)\n{POINTS}", {}, "cell centres"),
        (f"{NAMES}ZONE I=2 VARSHARELIST=([1]=1)\n{POINTS}", {}, "shared"),
    ],
)
def test_what_is_in_doubt_is_refused(read, text, options, message):
    with pytest.raises(StudyError, match=message):
        read(text, **options)


def test_a_raw_set_reads_as_its_csv(read):
    rows = "0.1 \t-1 \t0 \t5 \t6 \t7 \t8\n0.1 \t1 \t0 \t9 \t10 \t11 \t12\n"
    raw = read(rows, "line_1_p_rgh_U.xy")
    assert raw == read("x,y,z,p_rgh,U_0,U_1,U_2\n" + rows.replace(" \t", ","), "line.csv")
    assert (raw["y"], raw["p_rgh"], raw["v"]) == ([-1, 1], [5, 9], [7, 11])


def test_a_raw_set_with_one_coordinate_is_not_guessed(read):
    rows = "1 2 3 4\n2 6 7 8\n3 5 1 2\n"
    with pytest.raises(StudyError, match=r"columns=\['y', 'k', 'nut', 'p'\]"):
        read(rows, "line_k_nut_p.xy")
    with pytest.raises(StudyError, match="no header"):
        read(rows, "line_alpha_beta_p.xy")
    assert read(rows, "line_U.xy", columns={"y": 0, "v": "U_1"}) == {"y": [1, 2, 3], "v": [3, 7, 1]}


def test_the_report_takes_the_same_options():
    assert _options("a@b/c.dat@x=title,z=0,columns=y::u,zone=exp, x=1 @ wall") == (
        "a@b/c.dat",
        {"at": {"x": "title", "z": 0}, "columns": ["y", None, "u"], "zone": "exp, x=1 @ wall"},
    )
    assert _options("c.dat@zone=1") == ("c.dat", {"at": {}, "zone": 1})


@pytest.mark.skipif(not PUBLISHED.is_dir(), reason="needs the published data")
def test_published_zones_give_their_published_numbers():
    hill = PUBLISHED / "hill_re2800_balakumar"
    wall = plot.read_reference(hill / "CF.dat", zone="lower")
    reversed_flow = wall.x[(wall.cf < 0) & (wall.x < 6.5)]
    assert reversed_flow.max() == pytest.approx(5.50, abs=0.02)
    profiles = plot.read_reference(hill / "profiles.dat", at={"x": "title"})
    rates = [np.trapezoid(one.uavg, one.y) for _, one in profiles.groupby("x")]
    assert rates == pytest.approx([2.035] * 6, rel=0.03)
    step = plot.read_reference(
        PUBLISHED / "step_driver_seegmiller" / "profiles.exp.dat", at={"x": "title"}
    )
    assert np.unique(step.x).tolist() == [-4, 1, 4, 6, 10]
