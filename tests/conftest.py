import os
import time

import pytest
from click.testing import CliRunner
from hypothesis import settings

from mlmcx import StudyError
from mlmcx._cli.main import main
from mlmcx._openfoam.installation import find
from mlmcx._openfoam.settings import OpenFoamSettings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """Keep the tests' baselines out of the user's cache, unless a cache is named."""
    with pytest.MonkeyPatch.context() as patch:
        if "MLMCX_CACHE" not in os.environ:
            patch.setenv("MLMCX_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def cli():
    """cli(*words, code=0): what that command prints, on one line unless ``lines`` are kept."""

    def invoke(*words, code=0, lines=False):
        result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result.output if lines else " ".join(result.output.split())

    return invoke


@pytest.fixture(scope="session")
def until():
    """until(condition): wait for it, as long as a busy machine may need."""

    def wait(condition, seconds=180):
        deadline = time.monotonic() + seconds
        while not (value := condition()):
            assert time.monotonic() < deadline, "timed out"
            time.sleep(0.05)
        return value

    return wait


@pytest.fixture(scope="session")
def need():
    """need(found, why): skip a test whose outside program is missing. In CI that is a failure."""

    def check(found, why):
        if not found:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(why)

    return check


@pytest.fixture(scope="session")
def openfoam(need):
    try:
        find(OpenFoamSettings())
    except StudyError as error:
        need(False, str(error))
