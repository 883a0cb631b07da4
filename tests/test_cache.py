import errno
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from mlmcx import _cache
from mlmcx._cache import cached


class Computation:
    def __init__(self, seconds=0.0):
        self.calls, self.seconds = 0, seconds

    def __call__(self):
        self.calls += 1
        time.sleep(self.seconds)
        return {"x": np.arange(100.0)}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MLMCX_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_an_entry_is_found_by_its_whole_key():
    compute = Computation()
    for key in ({"a": 1, "b": 2}, {"b": 2, "a": 1}, {"a": 1, "b": 3}):
        np.testing.assert_array_equal(cached("x", key, compute)["x"], np.arange(100))
    assert compute.calls == 2


def test_one_caller_computes_while_the_others_wait():
    compute = Computation(0.2)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: cached("x", {}, compute)["x"][-1], range(4)))
    assert (found, compute.calls) == ([99] * 4, 1)


def test_a_caller_that_never_ends_is_not_waited_for(monkeypatch):
    monkeypatch.setattr(_cache, "_WAIT_SECONDS", 0.1)
    begun, resumed = threading.Event(), threading.Event()

    def suspended():
        begun.set()
        resumed.wait(120)
        return {"x": np.zeros(1)}

    with ThreadPoolExecutor(1) as pool:
        pool.submit(cached, "x", {}, suspended)
        begun.wait()
        found = cached("x", {}, Computation())
        resumed.set()
    assert found["x"][-1] == 99


@pytest.mark.filterwarnings("ignore:.*flock")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_lock_file_left_where_there_are_no_locks_is_not_waited_for(folder, monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    cached("x", {}, Computation())
    (path,) = folder.glob("*.npz")
    path.unlink()
    path.with_suffix(".lock").write_text("1\nanother-node\n")
    monkeypatch.setattr("fcntl.flock", flock)
    monkeypatch.setattr(_cache, "_WAIT_SECONDS", 0.1)
    assert cached("x", {}, Computation())["x"][-1] == 99
    assert path.exists()


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda data: data[:500], lambda data: data[:500] + b"?" + data[501:]]
)
def test_a_damaged_entry_is_replaced(folder, damage):
    compute = Computation()
    cached("x", {}, compute)
    (path,) = folder.glob("*.npz")
    path.write_bytes(damage(path.read_bytes()))
    for _ in range(2):
        np.testing.assert_array_equal(cached("x", {}, compute)["x"], np.arange(100))
    assert compute.calls == 2


def test_a_folder_that_cannot_be_written_is_done_without(folder):
    folder.write_text("A file is in the way.")
    assert cached("x", {}, Computation())["x"][-1] == 99


def test_a_failed_computation_keeps_its_error_and_leaves_no_entry(folder):
    def fail():
        raise OSError("the computation's own")

    with pytest.raises(OSError, match="computation's own"):
        cached("x", {}, fail)
    assert {path.suffix for path in folder.iterdir()} <= {".lock"}
