import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mlmcx._errors import ArchiveError, StudyError
from mlmcx._model import Layout, Quantity
from mlmcx._storage import chunks, level, spool, writer
from mlmcx._storage.batch import Batch
from mlmcx._storage.reader import read
from mlmcx._storage.writer import Writer


def contents(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


@pytest.mark.filterwarnings("error")
def test_plain_xarray_reads_the_documented_layout(toy):
    toy.fill(11, 3, failed=[1])
    assert toy.check() == toy.check(consolidated=False) == [[0, 1, *[0] * 9], [0, 1, 0]]
    data = xr.open_zarr(toy.path, group="level_1")
    xr.testing.assert_identical(data, xr.open_zarr(toy.path / "level_1"))
    assert data.u.dims == ("sample", "cell")
    assert data.u_coarse.dims == ("sample", "coarse_cell")
    assert set(data.coords) == {"x", "y", "z", "volume"}
    assert all({"long_name", "units"} <= set(v.attrs) for v in data.variables.values())
    assert data.status.flag_meanings.split()[int(data.status[1])] == "error"
    assert data.reason.messages[int(data.reason[1])] == "bad 1"
    root = xr.open_zarr(toy.path).attrs
    assert (root["mlmcx_format"], root["study"]) == (1, toy.record)
    assert root["software"]["numpy"] == np.__version__
    assert sorted(file.name for file in toy.path.iterdir()) == ["level_0", "level_1", "zarr.json"]


def test_stored_prolongation_is_exact_for_a_linear_field(toy):
    toy.fill(1, 2)
    data = xr.open_zarr(toy.path, group="level_1").load()
    near = data.u_coarse.isel(coarse_cell=data.cell_prolongation_index)
    np.testing.assert_allclose((near * data.cell_prolongation_weight).sum("cell_stencil"), data.u)


def test_early_rows_stay_hidden_and_outlast_the_writer(toy):
    with toy.writer() as w:
        toy.define(w, 1)
        w.add(toy.batch(0, [0, 4, 2, 5], failed=[5]))
        w.commit()
        assert toy.check() == [[0]]
        assert xr.open_zarr(toy.path / "level_0").sizes["sample"] == 1
        toy.check(consolidated=False)
    with toy.writer() as w:
        assert w.missing(0, 7).tolist() == [1, 3, 6]
        assert w.missing(0, 7, start=2).tolist() == [3, 6]
        assert w.failed(0).tolist() == [5]
        w.add(toy.batch(0, [3, 1]))
    assert toy.check() == [[0, 0, 0, 0, 0, 1]]
    assert read(toy.path).reasons(0) == {5: "bad 5"}
    assert not (toy.path / ".writer").exists()


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(
        st.tuples(
            st.lists(st.integers(0, 11), unique=True),
            st.lists(st.integers(0, 11), max_size=4),
            st.sampled_from(["hold", "spool", "commit", "reopen"]),
        ),
        max_size=8,
    )
)
def test_any_history_agrees_with_a_dictionary(toy, monkeypatch, steps):
    monkeypatch.setattr(writer, "BUFFER_BYTES", 150)
    monkeypatch.setattr(spool, "LOG_BYTES", 2000)
    shutil.rmtree(toy.path, ignore_errors=True)
    toy.fill(1)
    status = {0: 0}
    w = toy.writer().__enter__()
    for ids, failed, then in steps:
        w.add(toy.batch(0, ids, failed))
        status |= {i: min(status.get(i, 1), int(i in failed)) for i in ids}
        if then == "spool":
            w.checkpoint(urgent=True)
        elif then == "commit":
            w.commit()
        elif then == "reopen":
            w.__exit__(None)
            w = toy.writer().__enter__()
        assert w.missing(0, 12).tolist() == sorted(set(range(12)) - set(status))
    w.commit()
    assert w.failed(0).tolist() == sorted(i for i in status if status[i])
    w.__exit__(None)
    visible = [status[i] for i in range(min(set(range(13)) - set(status)))]
    assert toy.check() == [visible]
    assert read(toy.path).levels[0].attrs["failed"] == sum(visible)


def test_a_good_row_never_changes(toy):
    toy.fill(3)
    other = toy.batch(0, [1])
    other.fine["q"][:] = -1
    with toy.writer() as w:
        w.add(other)
    assert toy.check() == [[0, 0, 0]]


def test_an_error_in_the_run_keeps_what_was_added(toy):
    with pytest.raises(KeyboardInterrupt), toy.writer() as w:
        toy.define(w, 1)
        w.add(toy.batch(0, [0, 1]))
        w.set_run_info({"state": "stopped", "error": np.float64("nan"), "n": np.arange(2)})
        raise KeyboardInterrupt
    assert toy.check() == [[0, 0]]
    assert read(toy.path).run_info == {"state": "stopped", "error": None, "n": [0, 1]}


def test_another_study_is_refused_by_its_differences(toy):
    toy.fill(2)
    before = contents(toy.path)
    with pytest.raises(ArchiveError) as refusal:
        toy.writer(seed=8, identity={"flow": {"reynolds": 2205, "width": 2}}).__enter__()
    assert "seed: 7 in the archive, 8 now" in str(refusal.value)
    assert "flow.reynolds: 1100 in the archive, 2205 now" in str(refusal.value)
    assert "flow.width: not set in the archive, 2 now" in str(refusal.value)
    assert contents(toy.path) == before
    with toy.writer(name="renamed"):
        assert read(toy.path).record["name"] == "renamed"


def test_an_archive_without_samples_takes_another_study(toy):
    toy.fill(0, 0)
    with toy.writer(seed=8) as w:
        assert w.levels == 0
    assert toy.check(consolidated=False) == []


def test_other_quantities_or_shapes_are_refused(toy):
    toy.fill(2)
    with toy.writer() as w:
        with pytest.raises(ArchiveError, match=r"level_0\.u\.cell: 3 in the archive, 6 now"):
            w.define_level(0, toy.layout(1))
        with pytest.raises(ArchiveError, match="do not fit level 0"):
            w.add(replace(toy.batch(1, [2]), level=0, coarse=None))


@pytest.mark.parametrize("name", ["thesis.tex", "zarr.json"])
def test_a_folder_of_other_files_is_left_alone(toy, name):
    toy.path.mkdir()
    (toy.path / name).write_text("{}")
    with pytest.raises(ArchiveError, match=r"not an (mlmcx )?archive"):
        toy.fill(1)
    assert list(toy.path.iterdir()) == [toy.path / name]
    assert (toy.path / name).read_text() == "{}"


def test_a_file_or_a_url_is_refused(toy):
    toy.path.touch()
    with pytest.raises(ArchiveError, match="is a file"):
        toy.fill(1)
    with pytest.raises(ArchiveError, match="Run into a folder"):
        Writer("memory://a.zarr", toy.record)


@pytest.mark.parametrize(
    "name",
    ["status", "cost", "sample", "x", "cell", "u_coarse", "U", "Cost", "cell_stencil", "a/b", ".."],
)
def test_names_of_the_format_are_refused(toy, name):
    layout = toy.layout(0)
    layout.quantities[name] = Quantity(None, name)
    with toy.writer() as w, pytest.raises(StudyError, match=name):
        w.define_level(0, layout)


def test_messages_are_stored_once_and_bounded(toy, monkeypatch):
    monkeypatch.setattr(level, "MAX_MESSAGES", 15)
    batch = toy.batch(0, range(40), failed=range(40))
    batch.reasons.update({i: f"{max(i, 19)}{'.' * 9000}end" for i in range(40)})
    with toy.writer() as w:
        toy.define(w, 1)
        w.add(batch)
    reasons = read(toy.path).reasons(0)
    assert reasons[0] == reasons[19] != reasons[20]
    assert reasons[33].startswith("33.") and reasons[33].endswith("end")
    assert reasons[34] == "error"
    assert (toy.path / "zarr.json").stat().st_size < 50_000


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_group_that_the_user_adds_survives_a_resume(toy):
    toy.fill(3)
    mine = xr.Dataset({"answer": ("k", [1.0, 2.0])})
    mine.to_zarr(toy.path, group="results", mode="a")
    toy.fill(5, 1)
    assert toy.check() == [[0] * 5, [0]]
    xr.testing.assert_equal(xr.open_zarr(toy.path, group="results"), mine)


def test_a_newer_format_is_refused(toy):
    toy.fill(1)
    (toy.path / "zarr.json").write_text(json.dumps({"attributes": {"mlmcx_format": 2}}))
    for use in (lambda: read(toy.path), lambda: toy.fill(2)):
        with pytest.raises(ArchiveError, match=r"format 2.*Upgrade"):
            use()


def test_a_million_rows_take_few_files_and_are_written_about_once(tmp_path, monkeypatch):
    encoded = []
    encode = chunks.Array.encode
    monkeypatch.setattr(chunks.Array, "encode", lambda *a: encoded.append(1) or encode(*a))
    with Writer(tmp_path, {"seed": 0}) as w:
        w.define_level(0, Layout(1.0, {"q": Quantity(None, "q")}))
        for ids in np.random.default_rng(0).permutation(np.arange(10**6).reshape(200, -1)):
            w.add(Batch(0, ids, {"q": ids * 0.5}, None, ids * 0.0, np.zeros(len(ids), np.int8)))
            w.checkpoint()
    assert len(contents(tmp_path)) < 50
    assert len(encoded) < 200
    np.testing.assert_array_equal(xr.open_zarr(tmp_path, group="level_0").q, np.arange(10**6) / 2)
