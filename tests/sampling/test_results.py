"""A model that returns the wrong thing is told what was expected."""

import itertools

import numpy as np
import pytest

from mlmcx import Mesh, Study, StudyError

MESHES = [Mesh.grid(np.linspace(0, 1, n + 1)) for n in (4, 8)]
LENGTHS = itertools.count(1)


def paired(value):
    """A model with ``value(level)`` as its result on each level."""
    return lambda level, rng: (value(level), value(level - 1) if level else None)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lambda level, rng: 1.0, {}, r"a pair \(fine, coarse\).* the float 1.0"),
        (lambda level, rng: None, {}, "returned None"),
        (lambda level, rng: (1.0, 0.0), {}, r"must return \(fine, None\)"),
        (lambda level, rng: (1.0, None), {}, "None for coarse on level 1"),
        (paired(lambda k: "1.5"), {}, "the str '1.5' as fine.*Expected a float or a 1-D array"),
        (paired(lambda k: 1j), {}, "complex"),
        (paired(lambda k: {}), {}, "at least one quantity"),
        (paired(lambda k: {1: 1.0}), {}, "text as its keys"),
        (paired(lambda k: {"u": None}), {}, "None as 'u' of fine"),
        (paired(lambda k: {"u": [[1], [2, 3]]}), {}, "the list"),
        (paired(lambda k: {"u": np.ones((2, 2))}), {}, r"shape \(2, 2\).*ravel"),
        (paired(lambda k: {"cost": 1.0}), {}, "Rename"),
        (paired(lambda k: {"uv"[k]: 1.0}), {}, r"\['v'\] as fine on level 1. Expected \['u'\]"),
        (paired(lambda k: np.ones(4 << k)), {}, "length 8 .* length 4.*pass meshes="),
        (paired(lambda k: np.ones(5 << k)), {"meshes": MESHES}, "4 cells.*'q': 5"),
        (paired(lambda k: np.ones(4)), {"meshes": MESHES}, "Expected an array of length 8"),
        (paired(lambda k: np.ones(4)), {"meshes": {"u": MESHES}}, "no quantity 'u'"),
        (paired(lambda k: np.ones(4)), {"meshes": [np.ones(4)] * 2}, "mlmcx.Mesh for level 0"),
        (paired(lambda k: np.ones(next(LENGTHS))), {}, "Expected an array of"),
        (lambda level, rng, n: (np.ones(3), None), {"vectorized": True}, "n = 4096"),
    ],
)
def test_the_run_stops_with_what_was_expected(tmp_path, model, options, message):
    with pytest.raises(StudyError, match=message):
        Study(model, **options).run(tmp_path / "out", samples=[20, 4], workers=0)
