import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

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
