"""The examples run as they are, and give the known answers."""

import runpy
from functools import partialmethod
from pathlib import Path

import numpy as np
import pytest

from mlmcx import Study

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run_example(tmp_path, monkeypatch):
    """Runs a script in this process: starting workers is tested elsewhere."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Study, "run", partialmethod(Study.run, workers=0))
    return lambda name: runpy.run_path(str(EXAMPLES / name), run_name="__main__")


def test_the_european_call(run_example):
    """The published figures are those in the documentation of the R package mlmc."""
    example = run_example("european_call.py")
    archive = example["archive"]
    assert example["price"] == pytest.approx(10.450584, abs=0.03)
    steps = sum(level.sizes["sample"] * 4**k for k, level in enumerate(archive.levels))
    assert steps < 1.5 * 8.4e6
    levels = (
        example["study"].run(archive.path, samples=[20_000] * 6).level_statistics("q").compute()
    )
    published = [161.40, 4.4386, 1.0682, 0.27167, 0.069123, 0.017231]
    error = np.sqrt((levels.kurtosis - 1) * (1 / levels.samples + 1e-6))
    assert (abs(levels.variance / published - 1) < 4 * error).all()


def test_lognormal_diffusion(run_example):
    """Mirroring x gives E[p](x) + E[p](1 - x) = 1, and in two dimensions E[log flux] = 0."""
    archive = run_example("lognormal_diffusion.py")["archive"]
    assert archive.error("p").total <= 0.005
    mean = archive.mean("p").values.reshape(archive.mesh("p").shape)
    assert np.sqrt(np.mean((mean + mean[::-1] - 1) ** 2)) < 6 * 0.005
    logged = archive.derive("log_flux", ["flux"], np.log)
    assert abs(logged.mean("log_flux")) < 4 * logged.error("log_flux").total
    assert Path("lognormal-diffusion.png").stat().st_size > 10_000
