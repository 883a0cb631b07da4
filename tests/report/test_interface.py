"""Reports, plots and commands read an archive through ArchiveQueries alone."""

import ast
from pathlib import Path

import pytest

import mlmcx

SOURCE = Path(mlmcx.__file__).parent
READERS = [SOURCE / "plot.py", *SOURCE.glob("_report/*.py"), *SOURCE.glob("_cli/*.py")]


def test_no_reader_uses_a_private_name_of_an_archive():
    found = [
        f"{path.name}:{node.lineno} {ast.unparse(node)}"
        for path in READERS
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute)
        and node.attr.startswith("_")
        and not node.attr.endswith("_")
        and not ast.unparse(node.value).startswith(("self", "study"))
    ]
    assert found == []


def test_a_plot_of_something_else_says_what_it_wants():
    with pytest.raises(mlmcx.StudyError, match="Give an archive from"):
        mlmcx.plot.field("duct.zarr")
