from pathlib import Path

import numpy as np
import pytest

from mlmcx import StudyError
from mlmcx._tables.columns import read_table

PUBLISHED = Path(__file__).parents[3] / "shared" / "reference"
Y, U = [0.5, 1.25, 2.0], [-0.015, 1.125, 300.0]

FORMS = {
    "spaces": "y u\n0.5 -0.015\n1.25 1.125\n2 300\n",
    "comment header": "# Run 4\n#\n#  y/h   U/Ubulk\n#\n 0.5 -1.5E-02\n 1.25 1.125\n 2 3E2\n",
    "title and units": "Re 2800\n\ny,U\n[m],[m/s]\n0.5,-0.015\n1.25,1.125\n2,300\n,\n",
    "units beside names": "y [m] u (m/s)\n0.5 -0.015\n1.25 1.125\n2 300\nend of data\n",
    "semicolons": "sep=;\ny;u;\n0,5;-0,015;\n1,25;1,125;\n2;300;\n",
    "decimal commas in spaces": "y u\n0,5 -0,015\n1,25 1,125\n2 300\n",
    "quoted decimal commas": '"y","u"\n"0,5","-0,015"\n"1,25","1,125"\n"2","300"\n',
    "fortran": "! y u\n0.5D+00-0.15D-01\n.125d1 1.125\n2. 0.3+003\n",
    "aligning tabs": "y\t\tu\n0.5\t\t-0.015\n1.25\t1.125\n2\t\t\t300\n",
    "tecplot": 'TITLE = "run"\nVARIABLES = "Y", "U"\nZONE I=3\n0.5 -0.015\n1.25 1.125\n2 300\n',
    "paraview": '"U:0","Points:1"\n-0.015,0.5\n1.125,1.25\n300,2\n',
    "text column": "probe,y,u\nA,0.5,\u22120.015\nB,1.25,1.125\nC,2,300\n",
    "repeated header": "y u\n0.5 -0.015 # wall\n\ny u\n1.25 1.125\n2 300\n",
    "row count": "% y u\n3\n0.5 -0.015\n1.25 1.125\n2 300\n",
}


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        path = tmp_path / "data.txt"
        path.write_bytes(text.encode(encoding))
        return read_table(path, **options)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_numbers(read, form):
    data = read(FORMS[form])
    assert {name: data[name].tolist() for name in data} == {"y": Y, "u": U}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_saved_on_windows(read, encoding):
    text = "Messung bei 20 \u00b0C\r\ny;u\r\n0,5;-0,015\r\n1,25;1,125\r\n2;300\r\n"
    assert read(text, encoding)["u"].tolist() == U


def test_missing_values_keep_their_place(read):
    data = read("y,u,v\n1,,3\n2,#N/A,4\n3,5,NaN\n")
    np.testing.assert_array_equal(data["u"], [np.nan, np.nan, 5])
    np.testing.assert_array_equal(data["v"], [3, 4, np.nan])


def test_columns_named_by_the_user(read):
    text = "height speed other\n1 2 3\n4 5 6\n"
    for columns in (["y", None, "u"], {"y": "height", "u": 2}):
        np.testing.assert_equal(read(text, columns=columns), {"y": [1, 4], "u": [3, 6]})


def test_the_decimal_option_settles_a_doubt(read):
    assert read("y;u\n1;1,125\n2;2,250\n", decimal=",")["u"].tolist() == [1.125, 2.25]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("y;u\n1;1,125\n2;2,250\n", {}, "line 2: '1,125' could .* decimal=\",\""),
        ("y;u\n0,5;1.125\n1,5;2,25\n", {}, "line 2: '1.125' could"),
        ("y u\n1 2\n2 3 4\n3 4\n", {}, "line 3: '2 3 4' has 3 values"),
        ("y u\n1 2\n3 4\n5", {}, "line 4: '5' has 1 values"),
        ("y u\n1 2.O\n2 3\n3 4\n", {}, "line 2, column 2: '2.O'"),
        ("y u\n1.O 2\n2 3\n3 4\n", {}, "line 2, column 1: '1.O'"),
        ("y,u,v\n1,2,3\n#DIV/0!,2,3\n", {}, "line 3, column 1: '#DIV/0!'"),
        ("y u\n1 2\n2 ******\n", {}, r"line 3, column 2: '\*+'"),
        ("y u\n1 2\nsecond run\n2 3\n", {}, "line 3, column 1: 'second'"),
        ("y,u\n0,5,1,25\n1,5,2,25\n", {}, "4 columns and no header"),
        ("1 2\n3 4\n", {}, "2 columns and no header"),
        ("y U u\n1 2 3\n", {}, "columns 2 and 3 both read as 'u'"),
        ("y u\n", {}, "no row of two or more numbers"),
        ("y u\n1 2\n", {"columns": ["y"]}, "list of 2 names"),
        ("y speed\n1 2\n", {"columns": {"u": "sped"}}, "Did you mean 'speed'"),
        ("y u\n1 2\n", {"columns": {"u": 2}}, "no numbers at position 2"),
    ],
)
def test_doubtful_input_is_refused(read, text, options, message):
    with pytest.raises(StudyError, match=message):
        read(text, **options)


@pytest.mark.skipif(not PUBLISHED.exists(), reason="the published DNS data is not here")
@pytest.mark.parametrize(
    ("name", "options", "names"),
    [
        ("hill_re2800_breuer/UFR3-30_C_2800_data_MB-005.dat", {}, "y u v uu vv uv k"),
        ("hill_re2808_peller/UFR3-30_data-NP-re2808-dns-11.dat", {"columns": [*"xtp"]}, "x t p"),
        ("duct_re2205_pinelli/duct_Reb2200.csv", {}, "y z da u v w uu uv uw vv vw ww"),
    ],
)
def test_published_files(name, options, names):
    data = read_table(PUBLISHED / name, **options)
    csv = {"delimiter": ",", "skiprows": 1} if name.endswith(".csv") else {}
    assert list(data) == names.split()
    np.testing.assert_array_equal(
        np.column_stack([*data.values()]), np.loadtxt(PUBLISHED / name, **csv)
    )
