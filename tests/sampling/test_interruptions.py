"""A run that is stopped in any way keeps what it has, and ends as if it never was."""

import signal
import subprocess
import sys
import threading

import psutil
import pytest

import mlmcx
from mlmcx import ArchiveError, RunError, Study
from mlmcx._sampling.noise import generator

MODEL = """
import pathlib, time
HERE = pathlib.Path(__file__).parent

def model(level, rng):
    x = rng.random()
    with open(HERE / "calls", "a") as file:
        print(level, x, file=file)
    while (HERE / f"hold {x}").exists():
        time.sleep(0.02)
    time.sleep(1.0 if (HERE / f"slow {x}").exists() else 0)
    return {"u": [x, level]}, {"u": [x, level - 1]} if level else None
"""
SCRIPT = "import mlmcx, sys; mlmcx.Study.load('s.toml').run('out', workers=int(sys.argv[1]))"


def write_study(folder, samples):
    (folder / "m.py").write_text(MODEL)
    (folder / "s.toml").write_text(f'[model]\nfunction = "m.py:model"\n[sampling]\n{samples=}')
    (folder / "calls").touch()
    return Study.load(folder / "s.toml")


def marker(folder, kind, level, sample):
    return folder / f"{kind} {generator(0, level, sample).random()}"


def calls(folder, level, sample):
    lines = (folder / "calls").read_text().splitlines()
    return lines.count(f"{level} {generator(0, level, sample).random()}")


def stored(path):
    try:
        return [level.sizes["sample"] for level in mlmcx.open(path).levels]
    except ArchiveError:
        return []


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_killed_run_resumes_to_the_same_archive(tmp_path, same_samples, until):
    """Sample 0 of level 1 never ends, so the dear sample 2 is not yet visible when it is killed."""
    study = write_study(tmp_path, [200, 30])
    marker(tmp_path, "hold", 1, 0).touch()
    marker(tmp_path, "slow", 1, 2).touch()
    with subprocess.Popen([sys.executable, "-c", SCRIPT, "2"], cwd=tmp_path) as driver:
        try:
            until(lambda: calls(tmp_path, 1, 29) and stored(tmp_path / "out") == [200, 0])
            family = psutil.Process(driver.pid).children(recursive=True)
        finally:
            driver.kill()
    until(lambda: all(map(gone, family)))
    marker(tmp_path, "hold", 1, 0).unlink()
    marker(tmp_path, "slow", 1, 2).unlink()
    study.run(tmp_path / "out", workers=0)
    assert [calls(tmp_path, *key) for key in [(1, 0), (1, 2), (0, 199)]] == [2, 1, 1]
    study.run(tmp_path / "whole", workers=0)
    same_samples(tmp_path / "out", tmp_path / "whole")


@pytest.mark.parametrize(
    ("number", "code", "workers"), [(signal.SIGINT, -signal.SIGINT, 0), (signal.SIGTERM, 143, 1)]
)
def test_a_signal_commits_what_has_finished(tmp_path, until, number, code, workers):
    write_study(tmp_path, [500])
    marker(tmp_path, "hold", 0, 400).touch()
    script = "import signal; signal.signal(2, signal.default_int_handler); " + SCRIPT
    with subprocess.Popen([sys.executable, "-c", script, str(workers)], cwd=tmp_path) as driver:
        try:
            until(lambda: calls(tmp_path, 0, 400))
            family = psutil.Process(driver.pid).children(recursive=True)
            driver.send_signal(number)
            assert driver.wait(120) == code
        finally:
            driver.kill()
    until(lambda: all(map(gone, family)))
    assert mlmcx.open(tmp_path / "out")._snapshot.run_info["state"] == "stopped"
    assert (1 if workers else 400) <= stored(tmp_path / "out")[0] <= 400


def test_a_run_in_the_background_stops_and_resumes(tmp_path, same_samples, until):
    hurry = threading.Event()

    def model(level, rng):
        hurry.wait(0.05)
        return rng.random(), None

    out = tmp_path / "out"
    run = Study(model).start(out, samples=[20_000], workers=0)
    with pytest.raises(TimeoutError):
        run.wait(0.01)
    with pytest.raises(RunError, match="still going"):
        run.resume()
    with pytest.raises(ArchiveError, match=str(out)):
        Study(model).start(out, samples=[5], workers=0)
    until(lambda: run.progress.levels and run.progress.levels[0].done)
    part = run.stop().levels[0].sizes["sample"]
    assert (run.done, run.progress.stage) == (True, "stopped")
    assert 0 < part == run.progress.levels[0].done < 20_000
    hurry.set()
    run.resume()
    same_samples(
        run.wait().path, Study(model).run(tmp_path / "b", samples=[20_000], workers=0).path
    )


def test_an_error_in_the_background_is_raised_by_wait(tmp_path):
    run = Study(lambda level, rng: 1 / 0).start(tmp_path / "out", samples=[50], workers=0)
    with pytest.raises(RunError, match="ZeroDivisionError"):
        run.wait()
    assert run.progress.stage.startswith("failed: ")
