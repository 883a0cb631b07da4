import sys
from importlib import import_module
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def benchmark_module():
    """benchmark_module(name): a module of benchmarks/, whose studies the tests run in part."""
    folder = str(Path(__file__).parents[2] / "benchmarks")
    sys.path.append(folder)
    yield import_module
    sys.path.remove(folder)


@pytest.fixture(scope="session")
def simulate(benchmark_module):
    return benchmark_module("simulation").simulate
