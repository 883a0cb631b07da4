"""The state on disk is examined at every step of a run, as a SIGKILL there would leave it."""

import errno
import os
import shutil
import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from mlmcx._errors import ArchiveError
from mlmcx._storage import level
from mlmcx._storage.batch import Status
from mlmcx._storage.reader import read


@pytest.fixture(autouse=True)
def _one_file_at_a_time(monkeypatch):
    monkeypatch.setattr(level, "ThreadPoolExecutor", lambda _: ThreadPoolExecutor(1))


def story(toy, safe):
    """Appends, an early row, a rerun and a new level. ``safe`` gathers what is durable."""
    with toy.writer() as w:
        toy.define(w, 1)
        for ids, failed in [([0, 1, 2, 9], [1, 2]), ([1, 3, 4, 5, 6, 7, 8], [])]:
            w.add(toy.batch(0, ids, failed))
            w.commit()
            safe.update(set(ids) - set(failed))
        toy.define(w, 2)
        w.add(toy.batch(1, [0]))


def finish(toy):
    with toy.writer() as w:
        assert not w.damage
        toy.define(w)
        to_do = np.union1d(w.missing(0, 10), w.failed(0))
        w.add(toy.batch(0, to_do))
        w.add(toy.batch(1, w.missing(1, 1)))
    return set(to_do.tolist())


def test_a_crash_at_any_step_leaves_a_sound_archive(toy, tmp_path, monkeypatch):
    safe, crashes, fsync = set(), [], os.fsync

    def copy_then_sync(descriptor):
        copy = tmp_path / f"crash-{len(crashes)}"
        shutil.copytree(toy.path, copy, ignore=shutil.ignore_patterns("lock,*"))
        crashes.append((copy, set(safe)))
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", copy_then_sync)
        story(toy, safe)
    assert len(crashes) > 50
    monkeypatch.setattr(os, "fsync", lambda _: None)
    for toy.path, durable in crashes:
        if (toy.path / "zarr.json").exists():
            toy.check()
        assert not finish(toy) & durable
        stored = read(toy.path).stored[0]
        assert not stored.status.values.any()
        np.testing.assert_array_equal(stored.u, toy.values(0, range(10), 0)["u"])


def test_all_that_a_commit_names_is_synced_before_it(toy, monkeypatch):
    synced, unsynced_folders, commits = set(), set(), []
    fsync, replace = os.fsync, os.replace

    def noting_fsync(descriptor):
        status = os.fstat(descriptor)
        if stat.S_ISDIR(status.st_mode):
            unsynced_folders.discard(status.st_ino)
        else:
            synced.add(status.st_ino)
        fsync(descriptor)

    def checking_replace(source, target):
        synced.remove(os.stat(source).st_ino)
        if Path(target) == toy.path / "zarr.json":
            commits.append(set(unsynced_folders))
        unsynced_folders.add(Path(target).parent.stat().st_ino)
        replace(source, target)

    monkeypatch.setattr(os, "fsync", noting_fsync)
    monkeypatch.setattr(os, "replace", checking_replace)
    story(toy, set())
    assert len(commits) > 4 and not any(commits) and not unsynced_folders


@pytest.mark.parametrize("room", range(8, 120, 11))
def test_a_full_disk_stops_the_run_with_the_archive_intact(toy, monkeypatch, room):
    calls, safe = iter(range(room)), set()

    def fsync(_):
        if next(calls, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(ArchiveError, match="quota is full"):
        patch.setattr(os, "fsync", fsync)
        story(toy, safe)
    assert not list(toy.path.rglob("*.partial"))
    toy.check()
    assert not finish(toy) & safe
    assert toy.check() == [[0] * 10, [0]]


@pytest.mark.parametrize("harm", [lambda data: data[:-5], lambda data: data[:-1] + b"?"])
def test_a_torn_spool_costs_only_its_last_entry(toy, harm):
    with toy.writer() as w:
        toy.define(w, 1)
        for early in (2, 3):
            w.add(toy.batch(0, [early]))
            w.commit()
    (log,) = toy.path.glob(".writer/*.spool")
    log.write_bytes(harm(log.read_bytes()))
    with toy.writer() as w:
        assert w.missing(0, 4).tolist() == [0, 1, 3]


def flip_a_bit(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)


@pytest.mark.parametrize("harm", [flip_a_bit, Path.unlink, lambda file: file.write_bytes(b"")])
@pytest.mark.parametrize(
    ("key", "lost"), [("u/c.1.0", [2, 3]), ("status/c.1", [8, 9, 10]), ("u/c.5.0", [10])]
)
def test_a_damaged_chunk_is_named_and_recomputed(toy, harm, key, lost):
    toy.fill(11)
    harm(toy.path / "level_0" / key)
    named = f"level_0/{key} (samples {lost[0]} to {lost[-1]})"
    (found,) = read(toy.path).damage()
    assert named in found
    with pytest.raises(ArchiveError) as error:
        read(toy.path).levels[0].compute(scheduler="synchronous")
    assert named in str(error.value)
    with toy.writer() as w:
        assert w.damage == [found]
    assert toy.check() == [[Status.LOST if i in lost else 0 for i in range(11)]]
    with toy.writer() as w:
        assert w.missing(0, 0).tolist() == lost
    toy.fill(11)
    assert toy.check() == [[0] * 11]
    assert read(toy.path).levels[0].attrs["failed"] == 0


def test_damaged_constants_are_restored(toy):
    toy.fill(2, 2)
    before = read(toy.path).stored[1].load()
    for key in ("level_0/x/c.0", "level_1/cell_prolongation_weight/c.0.0", "level_1/y_plus/c"):
        flip_a_bit(toy.path / key)
    assert len(read(toy.path).damage()) == 3
    toy.fill(2, 2)
    assert read(toy.path).stored[1].identical(before)
    assert read(toy.path).damage() == []


def test_a_chunk_that_cannot_be_read_is_not_written_off(toy, monkeypatch):
    toy.fill(3)
    read_bytes = Path.read_bytes

    def failing(path):
        if path.name == "c.1.0":
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return read_bytes(path)

    with monkeypatch.context() as patch, pytest.raises(ArchiveError, match="Input/output"):
        patch.setattr(Path, "read_bytes", failing)
        toy.fill(3)
    assert toy.check() == [[0, 0, 0]]
