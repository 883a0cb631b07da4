import html
import re
import shlex

import pytest
import xarray as xr
from click.testing import CliRunner

import mlmcx
from mlmcx._cli.main import main


def mlmcx_command(*arguments):
    return CliRunner().invoke(main, [str(word) for word in arguments], catch_exceptions=False)


def test_the_report_in_a_browser(plane, page, hostile_name, tmp_path):
    data, out = tmp_path / "my data.csv", tmp_path / "report.html"
    data.write_text("y,u\n0.25,1\n0.75,2\n")
    result = mlmcx_command("report", plane.path, "--out", out, "--reference", f"{data}@x=0.5")
    assert result.exit_code == 0, result.output
    page.goto(out.as_uri())
    assert page.inner_text("h1") == hostile_name
    assert page.title().startswith(hostile_name)
    widths = page.eval_on_selector_all("img", "images => images.map(i => i.naturalWidth)")
    assert len(widths) == 6 and min(widths) > 500
    text = page.inner_text("body")
    assert all(part in text for part in ("RMS error of u", "samples=[400, 100, 50]", "numpy"))
    assert page.errors == []


def test_the_report_holds_all_that_is_needed_to_rerun(duct, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert mlmcx_command("report", duct.path, "--out", "r.html").exit_code == 0
    report = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "left out" not in report and not re.search(r'(src|href)="(?!data:)', report)
    study, command = (
        html.unescape(re.search(f'id="{part}">(.*?)</pre>', report, re.S)[1])
        for part in ("study", "command")
    )
    (tmp_path / "study.toml").write_text(study, encoding="utf-8")
    assert mlmcx_command(*shlex.split(command)[1:], "--workers", 0).exit_code == 0
    for again, first in zip(mlmcx.open("rerun.zarr").levels, duct.levels, strict=True):
        xr.testing.assert_equal(again.v, first.v)


def test_a_report_of_one_sample_says_what_is_missing(tmp_path):
    study = mlmcx.Study(lambda level, rng: (2.5, None))
    study.run(tmp_path / "one.zarr", samples=[1], workers=0)
    assert mlmcx_command("report", tmp_path / "one.zarr").exit_code == 0
    assert "One figure is left out" in (tmp_path / "one.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("table", "suffix", "message"),
    [
        ("y,speed\n0,1\n", "@x=1", "none is a field of the archive"),
        ("y,u\n0,1\n", "", "no column 'x'"),
        ("y,u\n0,1\n", "@x=one", "data.csv@x=2.5"),
    ],
)
def test_a_reference_that_does_not_fit_is_refused(plane, tmp_path, table, suffix, message):
    (tmp_path / "a.csv").write_text(table)
    result = mlmcx_command("report", plane.path, "--reference", f"{tmp_path / 'a.csv'}{suffix}")
    assert result.exit_code == 1 and message in result.output
