"""Study.bounds, its command and its plots, on the built-in flows."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mlmcx
from mlmcx import RunError, StudyError
from mlmcx._closures.anisotropy import barycentric
from mlmcx._errors import NotConverged
from mlmcx._flows.duct.builtin.solver import DuctLevel
from mlmcx._resources import catalog

NAMES = ["baseline", "1c", "2c", "3c", "p1c1", "p1c2"]


def edited(name, old, new):
    text = catalog()[name].read_text()
    assert old in text
    Path("edited.toml").write_text(text.replace(old, new))
    return mlmcx.Study.load("edited.toml")


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def duct():
    return mlmcx.Study.load("duct-rrst-1")


@pytest.fixture(scope="module")
def archive(duct, tmp_path_factory):
    return duct.run(tmp_path_factory.mktemp("duct") / "duct.zarr", samples=[16], workers=0)


@pytest.fixture
def solves(monkeypatch):
    """The duct's solves so far. Those whose numbers are in ``solves.failing`` do not converge."""

    class Solves(list):
        failing = ()

    seen, solve = Solves(), DuctLevel.solve

    def recorded(flow, nu_t, tau, coarser=None):
        seen.append((flow, nu_t, tau))
        if len(seen) in seen.failing:
            raise NotConverged("It stalled.")
        return solve(flow, nu_t, tau, coarser)

    monkeypatch.setattr(DuctLevel, "solve", recorded)
    return seen


@pytest.mark.parametrize("delta", [1, 0.4])
def test_without_blending_the_solver_gets_each_stress_on_the_way_to_its_corner(duct, solves, delta):
    duct.bounds(level=0, delta=delta, blending=1)
    for (flow, nu_t, tau), corner in zip(solves, np.eye(3)[[0, 1, 2, 0, 1]], strict=True):
        stress = flow.baseline.stress
        expected = (1 - delta) * barycentric(stress) + delta * corner
        np.testing.assert_allclose(barycentric(stress + tau), expected, atol=1e-10)
        np.testing.assert_array_equal(nu_t, flow.baseline.nu_t)


@pytest.mark.parametrize("name", ["duct-rrst-1", "hill-rev-1"])
def test_with_nothing_applied_all_five_are_the_baseline(name):
    bounds = mlmcx.Study.load(name).bounds(level=1, blending=0)
    assert bounds.perturbation.values.tolist() == NAMES
    for x in bounds.values():
        assert abs(x - x.sel(perturbation="baseline")).max() <= 1e-4 * abs(x).max() + 1e-9


def test_the_closure_plays_no_part_and_more_shear_stress_reattaches_sooner():
    rev, rrst = (mlmcx.Study.load(name).bounds(level=0) for name in ("hill-rev-1", "hill-rrst-2"))
    xr.testing.assert_equal(rev, rrst)
    order = rev.sortby("reattachment").perturbation.values.tolist()
    assert order == ["1c", "2c", "baseline", "3c", "p1c2", "p1c1"]


def test_the_mesh_and_the_baseline_are_the_studys(solves):
    study = edited("duct-rrst-1", "levels = 3 ", "levels = 2 ")
    assert study.bounds().sizes["cell"] == 32**2
    study = edited("duct-rrst-1", "[flow]", "[flow]\nbaseline_level = 1")
    stored = study.run("shared.zarr", samples=[2], workers=0).levels[0]
    solves.clear()
    study.bounds(level=0)
    assert len(solves) == 6
    for _, nu_t, _ in solves:
        np.testing.assert_array_equal(nu_t, stored.nu_t_baseline)


def test_a_solve_that_fails_is_named_and_the_others_are_kept(cli, duct, solves, archive):
    whole = duct.bounds(level=0)
    solves.failing = [9, 14]
    with pytest.warns(RuntimeWarning, match="p1c1 did not converge.*It stalled"):
        bounds = duct.bounds(level=0)
    lost = bounds.sel(perturbation="p1c1")
    assert not lost.converged and lost.reason == "It stalled." and lost.u.isnull().all()
    kept = {"perturbation": "p1c1"}
    xr.testing.assert_equal(bounds.drop_sel(kept), whole.drop_sel(kept))
    assert "Warning: p1c1 did not converge" in cli("bounds", "duct-rrst-1", "--level", 0)
    ax = mlmcx.plot.wall(archive, bounds="duct-rrst-1-bounds.zarr").axes[0]
    assert np.isfinite(edges(ax, "eigenspace envelope without p1c1")).all()


def test_only_the_last_mesh_has_to_converge_and_some_perturbation_must(duct, solves):
    solves.failing = range(1, 11, 2)
    assert duct.bounds(level=1).converged.all()
    solves.failing = range(100)
    with pytest.raises(RunError, match=r"No perturbation converged.*Lower blending"):
        duct.bounds(level=0)


def test_workers_give_what_this_process_gives(duct, solves, monkeypatch):
    heard, pages = [], []
    monkeypatch.setattr("mlmcx._report.dashboard.attach", lambda *given: pages.append(given))
    on_workers = duct.bounds(level=1, workers=2, progress=heard.append)
    assert not solves and not pages
    xr.testing.assert_identical(on_workers, duct.bounds(level=1))
    assert [(x.level, x.done, x.target) for x in heard[-1].levels] == [(1, 5, 5)]
    assert heard[-1].workers == 2


def test_the_command_takes_a_runner(cli, solves):
    assert "Did you mean 'slurm'" in cli("bounds", "duct-rrst-1", "--runner", "slrum", code=1)
    assert not solves


@pytest.mark.parametrize(
    "options",
    [
        {"delta": 1.5},
        {"blending": -0.1},
        {"blending": np.nan},
        {"level": -1},
        {"level": 1.5},
        {"workers": -1},
    ],
)
def test_a_wrong_option_is_named(duct, options):
    with pytest.raises(StudyError, match=next(iter(options))):
        duct.bounds(**options)


def test_a_python_model_has_no_bounds():
    with pytest.raises(StudyError, match="no Reynolds stress"):
        mlmcx.Study(lambda level, rng: (0.0, None)).bounds()


@pytest.mark.filterwarnings("error")
def test_the_command_prints_the_numbers_and_plain_xarray_reads_its_result(cli, duct):
    cli("bounds", "duct-rrst-1", "--level", 1)
    said = cli("bounds", "duct-rrst-1", "--level", 0, "--delta", 0.5, "--blending", 0.2)
    bounds = duct.bounds(level=0, delta=0.5, blending=0.2)
    xr.testing.assert_identical(xr.open_zarr("duct-rrst-1-bounds.zarr").load(), bounds)
    assert " ".join(NAMES) in said and "no probability" in said
    assert " ".join(f"{x:.4g}" for x in bounds.pressure_gradient.values) in said
    assert [path.name for path in Path().iterdir()] == ["duct-rrst-1-bounds.zarr"]


def test_the_command_replaces_nothing_but_bounds(cli, archive, solves):
    Path("notes").write_text("mine")
    xr.Dataset({"u": 1.0}).to_zarr("other.zarr", zarr_format=2)
    for out in archive.path, "notes", "other.zarr", ".":
        assert "holds no eigenspace bounds" in cli("bounds", "duct-rrst-1", "--out", out, code=1)
    assert "Cannot write" in cli("bounds", "duct-rrst-1", "--out", "notes/inside", code=1)
    assert not solves and Path("notes").read_text() == "mine"


def edges(ax, label="eigenspace envelope"):
    low, high = (line.get_xydata() for line in ax.lines if line.get_label() == label)
    return np.array([low, high])


def test_the_plots_draw_the_envelope_on_its_own_mesh_and_count_the_data_in_it(duct, archive):
    bounds = duct.bounds(level=1)
    ax = mlmcx.plot.wall(archive, bounds=bounds).axes[0]
    drawn = edges(ax)[:, :, 1]
    for edge, expected in zip(
        drawn, (bounds.tau_w.min(axis=0), bounds.tau_w.max(axis=0)), strict=True
    ):
        assert len(edge) >= 32 and np.isin(edge, expected).all()

    y = float(np.unique(bounds.y)[10])
    line = bounds.isel(cell=bounds.y.values == y)
    low, high = line.u.min("perturbation").values, line.u.max("perturbation").values
    u = np.where(np.arange(32) % 4, (low + high) / 2, high + 1e-3)
    data = xr.Dataset(
        {"y": ("point", line.y.values), "z": ("point", line.z.values), "u": ("point", u)}
    )
    figure = mlmcx.plot.profiles(archive, "u", reference=data, bounds=bounds)
    assert "75% in the envelope" in " ".join(figure.get_suptitle().split())
    for edge, expected in zip(edges(figure.axes[0]), (low, high), strict=True):
        np.testing.assert_allclose(np.interp(line.z, *edge.T[::-1])[:20], expected[:20], atol=2e-3)


def test_the_plots_refuse_what_is_not_this_flows_bounds(duct, archive):
    other = edited("duct-rrst-1", "reynolds = 1100", "reynolds = 1200").bounds(level=0)
    for bounds, message in (
        (other, "its reynolds is 1200"),
        (duct.bounds(level=0).drop_vars("u"), "no field 'u'"),
        (archive.path, "holds no eigenspace bounds"),
        (xr.Dataset(), "holds no eigenspace bounds"),
    ):
        with pytest.raises(StudyError, match=message):
            mlmcx.plot.profiles(archive, "u", bounds=bounds)


def test_the_report_has_the_table_and_the_figures(cli, archive):
    cli("bounds", "duct-rrst-1", "--level", 0, "--out", "b.zarr")
    cli("report", archive.path, "--bounds", "b.zarr", "--out", "report.html")
    page = Path("report.html").read_text()
    assert "p1c2" in page and "no probability" in page
    assert "The bands of v and the envelope" in page and "tau_w and the envelope" in page
