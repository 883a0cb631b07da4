import shutil
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mlmcx
from mlmcx._estimators.hierarchy import Hierarchy
from mlmcx._estimators.queries import ArchiveQueries


def assert_current(streamed, path):
    archive = mlmcx.open(path)
    for name in "mean", "variance", "standard_error":
        assert_allclose(streamed[name], getattr(archive, name)("u"))
    table = archive.level_statistics("u").compute()
    assert_allclose(streamed.level_variance, table["variance"])
    assert_allclose(streamed.level_cost, table.cost)
    assert_allclose(streamed.failed, table.failed)
    assert_allclose(streamed.total_error, archive.error("u").total)


@pytest.fixture
def add(parts, pairs, flow, meshes):
    drawn = pairs(flow, [60, 20, 6])

    def commit(writer, level, ids, failed=()):
        if level == writer.levels:
            writer.define_level(level, parts.layout(level, drawn[level][0], meshes[level]))
        writer.add(parts.batch(level, *drawn[level], ids, failed))
        writer.commit()

    return commit


def test_polls_follow_new_rows_reruns_and_levels(tmp_path, parts, add, monkeypatch):
    reads, column = [], Hierarchy.column

    def spy(self, level, name, rows):
        reads.extend([(level, rows)] * (name == "u"))
        return column(self, level, name, rows)

    monkeypatch.setattr(Hierarchy, "column", spy)
    monkeypatch.setattr(Hierarchy, "block_rows", lambda *_: 10)
    with parts.writer(tmp_path) as writer:
        watcher = ArchiveQueries.open(tmp_path).watcher("u")

        def poll():
            reads.clear()
            streamed, read = watcher.poll(), reads.copy()
            assert_current(streamed, tmp_path)
            assert watcher.poll() is None
            return read

        assert watcher.poll() is None
        add(writer, 0, [])
        add(writer, 1, range(10))
        poll()
        add(writer, 0, range(40), failed=[3, 25])
        poll()
        add(writer, 0, range(40, 50))
        assert poll() == [(0, range(40, 50))]
        add(writer, 0, [25])
        add(writer, 1, range(10, 20), failed=[11])
        assert poll() == [(0, range(20, 30)), (1, range(10, 20))]
        add(writer, 2, range(6))
        poll()


def test_watching_ends_with_the_run_on_its_last_commit(tmp_path, parts, add):
    begun, seen = threading.Event(), threading.Event()

    def run():
        with parts.writer(tmp_path) as writer:
            add(writer, 0, range(10))
            begun.set()
            seen.wait(60)
            add(writer, 0, range(10, 60))

    thread = threading.Thread(target=run)
    thread.start()
    begun.wait(60)
    counts = []
    for streamed in mlmcx.open(tmp_path).watch("u", interval=0.01):
        counts.append(streamed.samples.item())
        seen.set()
    thread.join()
    assert counts == [10, 60]


def test_a_silent_run_times_out(tmp_path, parts, add):
    with parts.writer(tmp_path) as writer:
        add(writer, 0, range(10))
        view = mlmcx.open(tmp_path).derive("e", "u", np.exp)
        assert len(list(view.watch("e", interval=0.01, timeout=0.05))) == 1


def test_an_archive_made_anew_is_read_anew(tmp_path, parts, add):
    path = tmp_path / "out.zarr"
    with parts.writer(path) as writer:
        add(writer, 0, range(30))
    watcher = ArchiveQueries.open(path).watcher("u")
    watcher.poll()
    shutil.rmtree(path)
    with parts.writer(path) as writer:
        add(writer, 0, range(9))
    assert_current(watcher.poll(), path)
