import io
import json

import numpy as np
import pytest
from rich.console import Console

import mlmcx
from mlmcx._report import formatting
from mlmcx._report.progress import ProgressLog, terminal_progress
from mlmcx._report.summary import print_summary
from mlmcx._report.summary_data import summary_data
from mlmcx._report.summary_rows import facts
from mlmcx._sampling.progress import LevelProgress, Progress
from mlmcx._storage.writer import Writer

RUNNING = Progress(
    "[red]sampling", (LevelProgress(0, 512, 512, 0, 0), LevelProgress(1, 3, 64, 2, 150)), 150, 2
)


def printed(archive, *arguments, encoding="utf-8"):
    file = io.TextIOWrapper(io.BytesIO(), encoding)
    print_summary(archive, *arguments, console=Console(file=file, width=120))
    file.seek(0)
    return file.read()


def test_the_summary_equals_a_direct_computation(plane):
    data = json.loads(json.dumps(summary_data(plane, "q"), allow_nan=False))
    terms = [(level.q - level.get("q_coarse", 0)).values for level in plane.levels]
    assert [level["samples"] for level in data["levels"]] == [400, 100, 50]
    assert [level["variance"] for level in data["levels"]] == pytest.approx(
        [term.var(ddof=1) for term in terms]
    )
    assert data["estimates"]["q"]["mean"] == pytest.approx(sum(map(np.mean, terms)))
    text = printed(plane, "q")
    assert formatting.number(terms[2].var(ddof=1)) in text
    assert all(word in text for word in ("alpha", "beta", "gamma", "Plain Monte Carlo"))


def test_names_stay_text_in_any_terminal(plane, hostile_name):
    text = printed(plane, "q", encoding="ascii")
    assert hostile_name in text and "+/-" in text


def test_failed_samples_are_stated(tmp_path):
    def model(level, rng):
        if (x := rng.random()) < 0.1:
            raise ValueError("[bold]\x1b[2Jtoo small")
        return x, None

    archive = mlmcx.Study(model).run(tmp_path / "a.zarr", samples=[100], workers=0)
    text = printed(archive)
    assert f"{int((archive.levels[0].status != 0).sum())} failed samples" in text
    assert "[bold]" in text and "\x1b" not in text


def test_one_sample_has_a_mean_and_no_error(tmp_path):
    study = mlmcx.Study(lambda level, rng: (2.5, None))
    archive = study.run(tmp_path / "a.zarr", samples=[1], workers=0)
    assert summary_data(archive)["estimates"]["q"]["mean"] == 2.5
    assert "too few samples" in printed(archive)


def test_a_run_that_died_is_not_shown_as_running(linear):
    archive = linear()
    with Writer(archive.path, archive.study) as writer:
        writer.set_run_info({"state": "running", "targets": [99, 8]})
        writer.commit()
        assert summary_data(mlmcx.open(archive.path))["state"] == "running"
    text = printed(mlmcx.open(archive.path))
    assert "interrupted" in text and "40 of 99" in text


def test_bars_show_each_level_with_its_time_left():
    file = io.StringIO()
    with terminal_progress(Console(file=file, force_terminal=True, force_interactive=True)) as show:
        show(RUNNING)
    for part in ("[red]sampling, 2 workers", "512/512", "3/64", "2.5 min left", "2 failed"):
        assert part in file.getvalue()


def test_the_log_of_a_long_job_stays_short():
    file, seconds = io.StringIO(), iter(range(10**6))
    log = ProgressLog(Console(file=file), seconds.__next__)
    for _ in range(86400):
        log(RUNNING)
    lines = file.getvalue().splitlines()
    assert 144 <= len(lines) < 200 and "level 1: 3/64 (2 failed)" in lines[-1]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (formatting.with_error(10.450584, 0.00123), "10.4506 ± 0.0012"),
        (formatting.with_error(3.4655, 0.2), "3.47 ± 0.2"),
        (formatting.with_error(2.5, None), "2.5"),
        (formatting.with_error(0.0, 0.0014), "0 ± 0.0014"),
        (formatting.number(float("nan")), "-"),
        (formatting.duration(0.0123), "12.3 ms"),
        (formatting.duration(9000), "2.5 h"),
        (formatting.labelled("p", "m^2/s^2", 2), "p [(m²/s²)²]"),
    ],
)
def test_words(text, expected):
    assert text == expected


def test_the_error_names_the_share_of_failed_samples(tmp_path):
    study = mlmcx.Study(lambda level, rng: (z if (z := rng.normal()) < 1.5 else float("nan"), None))
    with pytest.warns(match="samples failed"):
        archive = study.run(tmp_path / "a.zarr", samples=[200], workers=0)
    data = summary_data(archive)
    assert f"failed samples {formatting.number(data['error']['failures'])}" in facts(data)[0][1]
    assert data["estimates"]["q"]["std_error"] == archive.standard_error("q", "std").item()
