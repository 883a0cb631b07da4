"""A Sobol run that is killed and resumed equals one that was not."""

import subprocess
import sys
import time

import xarray as xr

import mlmcx

MODEL = """
import pathlib, time

def model(level, z):
    while level and z[0] > 1.5 and pathlib.Path("hold").exists():
        pathlib.Path("holding").touch()
        time.sleep(0.02)
    return z[0] + z[1] / 2**level, z[0] + z[1] / 2 ** (level - 1) if level else None
"""
STUDY = """noise = "sobol"
[model]
function = "m.py:model"
dimension = 2
[sampling]
samples = [300, 100]
"""


def stored(path):
    return sum(level.sizes["sample"] for level in mlmcx.open(path).levels)


def test_a_killed_run_resumes_to_the_same_samples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {"m.py": MODEL, "s.toml": STUDY, "hold": ""}.items():
        (tmp_path / name).write_text(text)
    command = [sys.executable, "-m", "mlmcx", "run", "s.toml", "--workers", "2"]
    with subprocess.Popen(command) as driver:
        try:
            deadline = time.monotonic() + 240
            while not ((tmp_path / "holding").exists() and stored("s.zarr")):
                assert time.monotonic() < deadline
                time.sleep(0.05)
        finally:
            driver.kill()
    (tmp_path / "hold").unlink()
    assert stored("s.zarr") < 400
    study = mlmcx.Study.load("s.toml")
    resumed, whole = (study.run(out, workers=0) for out in ("s.zarr", "whole.zarr"))
    for ours, theirs in zip(resumed.levels, whole.levels, strict=True):
        xr.testing.assert_identical(ours.drop_vars("cost"), theirs.drop_vars("cost"))
