"""A pytest plugin that lists the skipped tests in a file, which `pytest @FILE` then runs."""

from pathlib import Path


def pytest_addoption(parser):
    parser.addoption("--list-skipped", type=Path, required=True, metavar="FILE")


def pytest_terminal_summary(terminalreporter, config):
    skipped = sorted({report.nodeid for report in terminalreporter.stats.get("skipped", [])})
    config.getoption("--list-skipped").write_text("".join(f"{test}\n" for test in skipped))
