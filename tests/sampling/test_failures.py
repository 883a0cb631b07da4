"""A failed sample is marked with its reason, and the run goes on."""

import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

import mlmcx
from mlmcx import RunError, Study
from mlmcx._errors import NotConverged
from mlmcx._sampling.noise import generator
from mlmcx._storage.batch import Status


def draws(count, level=0):
    return np.array([generator(0, level, k).random() for k in range(count)])


def test_each_kind_of_failure_is_marked(tmp_path):
    def model(level, rng):
        x = rng.random()
        if x < 0.1:
            raise KeyError("missing")
        if x < 0.2:
            raise NotConverged("It stalled.")
        if x < 0.3:
            sys.exit(3)
        if x < 0.4:
            return np.nan, None
        coarse = {"a": x, "b": [1, np.inf if x < 0.5 else 2]}
        return {"a": x, "b": [1, 2]}, coarse if level else None

    archive = Study(model).run(tmp_path / "out", samples=[9, 60], max_failure_rate=1, workers=0)
    x, stored = draws(60, 1), archive.levels[1]
    kinds = [Status.ERROR, Status.NOT_CONVERGED, Status.ERROR, Status.NOT_FINITE, Status.NOT_FINITE]
    assert np.array_equal(stored.status, np.array(kinds + [0] * 5)[(10 * x).astype(int)])
    assert np.array_equal(stored.a, np.where(x < 0.5, np.nan, x), equal_nan=True)
    assert np.isfinite(stored.cost).all()
    reason = archive._snapshot.reasons(1)[int(np.argmin(x))]
    assert reason.startswith("KeyError: 'missing' (test_failures.py, line ")


def test_a_vectorised_model_fails_row_by_row(tmp_path):
    def model(level, rng, n):
        x = rng.random(n)
        return np.where(x < 0.1, np.nan, x), None

    archive = Study(model, vectorized=True).run(tmp_path / "out", samples=[500], workers=0)
    assert np.array_equal(archive.levels[0].status != 0, generator(0, 0, 0).random(500) < 0.1)


def test_one_block_that_raises_does_not_stop_the_run(tmp_path):
    def model(level, rng, n):
        return (x, None) if (x := rng.random(n))[0] != draws(1)[0] else 1 / 0

    study = Study(model, vectorized=True, block=100)
    status = study.run(tmp_path / "out", samples=[2000], workers=0).levels[0].status
    assert np.array_equal(status, np.arange(2000) < 100)


def test_a_retry_has_the_same_input(tmp_path):
    tried = set()

    def model(level, rng):
        if (x := rng.random()) not in tried:
            tried.add(x)
            raise OSError("The file system was busy.")
        return x, None

    assert np.array_equal(
        Study(model).run(tmp_path / "out", samples=[20], workers=0).levels[0].q, draws(20)
    )


def test_failed_samples_are_rerun_only_on_request(tmp_path):
    def broken(level, rng):
        return (x, None) if (x := rng.random()) > 0.1 else 1 / 0

    def mended(level, rng):
        return rng.random(), None

    out = tmp_path / "out"
    Study(broken).run(out, samples=[100], workers=0)
    stored = Study(mended).run(out, samples=[100], workers=0).levels[0]
    assert np.array_equal(stored.status != 0, draws(100) <= 0.1)
    stored = Study(mended).run(out, samples=[50], workers=0, rerun_failed=True).levels[0]
    assert np.array_equal(stored.q, draws(100))
    assert not stored.status.any()


@pytest.mark.parametrize("bad_level", [0, 1])
def test_many_failures_stop_the_run_early_with_the_first_error(tmp_path, bad_level):
    calls = []

    def model(level, rng):
        if level == bad_level:
            calls.append(level)
            raise ValueError(f"no luck with {rng.random():.6f}")
        return 1.0, None

    first = f"sample 0:\n  ValueError: no luck with {draws(1, bad_level)[0]:.6f}"
    with pytest.raises(RunError, match=f"on level {bad_level}.*{first}"):
        Study(model).run(tmp_path / "out", samples=[1000, 1000], workers=0)
    assert len(calls) < 100
    assert mlmcx.open(tmp_path / "out")._snapshot.run_info["state"] == "failed"


@pytest.mark.parametrize(("rate", "count"), [(0, 100), (0.05, 100), (1, 3)])
def test_the_rate_is_a_setting(tmp_path, rate, count):
    def model(level, rng):
        return np.nan if rate == 1 or rng.random() < 0.1 else 1.0, None

    with pytest.raises(RunError, match="NaN or infinity for 'q'"):
        Study(model).run(tmp_path / "out", samples=[count], max_failure_rate=rate, workers=0)


def test_a_time_limit_ends_the_sample_and_its_programs(tmp_path):
    slow, note = draws(4).argmax(), tmp_path / "pid"
    worst = draws(4)[slow]

    def model(level, rng):
        print("chatter on standard output")
        if (x := rng.random()) == worst:
            note.write_text(str(subprocess.Popen(["sleep", "600"]).pid))
            time.sleep(600)
        return x, None

    archive = Study(model).run(tmp_path / "out", samples=[4], time_limit=2, workers=0)
    assert np.array_equal(archive.levels[0].status, (np.arange(4) == slow) * Status.TIMED_OUT)
    assert "time limit of 2 s" in archive._snapshot.reasons(0)[slow]
    pid = int(note.read_text())
    assert not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
