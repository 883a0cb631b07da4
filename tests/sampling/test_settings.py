"""A call's options on top of a study file's, and the [model] table."""

import numpy as np
import pytest

from mlmcx import ArchiveError, Study, StudyError
from mlmcx._sampling.settings import SamplingSettings

RULE = SamplingSettings(levels=3, finest_samples=8, beta=3)
LISTED = SamplingSettings(samples=[9, 5, 2])
GOAL = SamplingSettings(tolerance=0.1, levels=4, quantity="u")
MODEL = """
import numpy as np, mlmcx
def grids(level): return mlmcx.Mesh.grid(np.linspace(0, 1, 2 * 2**level + 1))
def f(level, rng, *, scale):
    return np.full(2 * 2**level, scale), np.full(2**level, scale) if level else None
"""


@pytest.mark.parametrize(
    ("settings", "options", "counts"),
    [
        (RULE, {"levels": None}, [512, 64, 8]),
        (RULE, {"levels": 5}, [32768, 4096, 512, 64, 8]),
        (RULE, {"samples": np.array([3, 2])}, [3, 2]),
        (LISTED, {"levels": 2}, [9, 5]),
        (LISTED, {"finest_samples": 2}, [32, 8, 2]),
        (GOAL, {"samples": (4, 2)}, [4, 2]),
    ],
)
def test_counts(settings, options, counts):
    merged = settings.overridden(**options)
    assert (merged.counts(), merged.adaptive) == (counts, False)


def test_a_goal_is_not_held_to_the_levels_of_fixed_counts():
    assert RULE.overridden(tolerance=0.1).levels is None
    assert RULE.overridden(tolerance=0.1, levels=4).levels == 4
    assert GOAL.overridden(relative_tolerance=0.1).levels == 4


def test_one_tolerance_replaces_another_and_a_budget_adds_to_it():
    assert GOAL.overridden(relative_tolerance=0.1).tolerance is None
    assert GOAL.overridden(budget=2).tolerance == 0.1
    assert SamplingSettings(budget=2).overridden(tolerance=0.1).budget == 2
    assert GOAL.overridden(tolerance={"v": 1}).quantities == ["v"]


def test_listed_counts_cannot_be_stretched():
    with pytest.raises(StudyError, match="samples for 3 levels, not 4"):
        LISTED.overridden(levels=4)


def load(folder, table, source=MODEL):
    (folder / "my model.py").write_text(source)
    (folder / "s.toml").write_text(f"[model]\n{table}\n[sampling]\nsamples = [3, 2]")
    return Study.load(folder / "s.toml")


def test_a_study_file_names_the_function_its_meshes_and_parameters(tmp_path):
    table = 'function = "my model.py:f"\nmeshes = "grids"\nparameters = {scale = %s}'
    archive = load(tmp_path, table % 2.5).run(tmp_path / "out", workers=0)
    assert archive.mean("q").values == pytest.approx([2.5] * 4)
    with pytest.raises(ArchiveError, match=r"parameters.scale: 2.5 in the archive, 3 now"):
        load(tmp_path, table % 3).run(tmp_path / "out", workers=0)


@pytest.mark.parametrize(
    ("table", "source", "message"),
    [
        ('function = "f"', MODEL, "file.py:name"),
        ('function = "other.py:f"', MODEL, "Cannot read"),
        ('function = "no_such_package:f"', MODEL, "No module named"),
        ('function = "my model.py:grid"', MODEL, "Did you mean 'grids'"),
        ('function = "my model.py:f"', MODEL, "missing .* 'scale'"),
        ('function = "my model.py:f"\nparameters.scal = 2', MODEL, "Did you mean 'scale'"),
        ('function = "my model.py:f"', "x = 1\n1 / 0", "line 2: ZeroDivisionError"),
        ('function = "my model.py:f"', "def f(:", "SyntaxError.*line 1"),
    ],
)
def test_a_bad_model_table_is_explained(tmp_path, table, source, message):
    with pytest.raises(StudyError, match=message):
        load(tmp_path, table, source)
