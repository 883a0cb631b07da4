"""Sobol noise for a Python model: its points, its archive, and errors from its replicates."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import mlmcx
from mlmcx import ArchiveError, Study, StudyError
from mlmcx._estimators.sampling_error import optimal_counts
from mlmcx._sampling.noise import Normals

MESHES = [mlmcx.Mesh.grid(np.linspace(0, 1, 4 * 2**level + 1)) for level in range(3)]


def smooth(level, z):
    def solve(k):
        q = np.exp(0.3 * z[..., 0] + 0.1 * z[..., 1] * (1 + 2.0**-k))
        return {"q": q, "u": np.multiply.outer(q, MESHES[k].centres[:, 0])}

    return solve(level), solve(level - 1) if level else None


def study(**options):
    options = {"dimension": 3, "noise": "sobol", "meshes": {"u": MESHES}} | options
    return Study(smooth, **options)


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    return study().run(tmp_path_factory.mktemp("sobol") / "out", samples=[1024, 128], workers=0)


def test_each_replicate_has_a_point_in_every_stratum(archive):
    uniform = stats.norm.cdf(archive.inputs(0).values).reshape(128, 8, 3)
    strata = np.sort((128 * uniform).astype(int), axis=0)
    assert (strata == np.arange(128)[:, None, None]).all()
    assert np.unique(uniform).size == uniform.size


def test_points_far_into_a_replicate_go_on_with_its_net():
    uniform = stats.norm.cdf(Normals(200, "sobol")(5, 1, 0, 8 * 1024)[3::8, [0, 199]])
    assert (np.sort((1024 * uniform).astype(int), axis=0) == np.arange(1024)[:, None]).all()


def test_a_seed_keeps_its_points():
    """Archives rest on these, so a SciPy that scrambles differently must not go unnoticed."""
    assert_allclose(
        Normals(2, "sobol")(0, 1, 21), [0.6343496618079845, -0.824738317562553], rtol=1e-12
    )


def test_directions_take_the_points_and_leave_standard_normals():
    direction = np.full((1, 4), 0.5)
    z = Normals(4, "sobol", direction)(0, 0, 0, 4096)
    along = stats.norm.cdf(z[::8] @ direction[0])
    assert (np.sort((512 * along).astype(int)) == np.arange(512)).all()
    assert_allclose(np.cov(z.T), np.eye(4), atol=4 * (2 / 4096) ** 0.5)


@pytest.mark.parametrize("options", [{}, {"vectorized": True, "block": 16}, {"noise": "random"}])
def test_any_counts_extend_to_the_same_samples_and_give_their_inputs(tmp_path, options):
    study(**options).run(tmp_path / "a", samples=[5, 3], workers=0)
    extended = study(**options).run(tmp_path / "a", samples=[43, 13, 2], workers=0)
    once = study(**options).run(tmp_path / "b", samples=[43, 13, 2], workers=0)
    for level, (a, b) in enumerate(zip(extended.levels, once.levels, strict=True)):
        xr.testing.assert_identical(a.drop_vars("cost"), b.drop_vars("cost"))
        assert_allclose(smooth(level, once.inputs(level).values)[0]["q"], a.q, rtol=1e-14)
    view = once.select(levels=[1], samples=slice(3, 12, 2))
    assert_allclose(view.inputs(0), once.inputs(1)[3:12:2], rtol=0)
    assert 0 < once.standard_error("q") < 1


def test_plain_xarray_gets_the_error_from_the_replicates(archive):
    squared = 0
    for k in range(2):
        level = xr.open_zarr(archive.path, group=f"level_{k}")
        assert (level.attrs["noise"], level.attrs["replicates"]) == ("sobol", 8)
        correction = (level.q - level.q_coarse if k else level.q).values
        squared += correction.reshape(-1, 8).mean(axis=0).var(ddof=1) / 8
    widened = float(archive.standard_error("q")) / squared**0.5
    assert stats.t.ppf(0.975, 7) / 1.96 < widened < 1.5
    assert_allclose(archive.error("q").sampling, archive.standard_error("q"))


def test_every_estimator_reports_the_gain(archive, tmp_path):
    plain = study(noise="random").run(tmp_path, samples=[1024, 128], workers=0)
    calls = [
        ("mean",),
        ("variance",),
        ("std",),
        ("covariance", "q"),
        ("cdf", 0.3),
        ("quantile", 0.5),
    ]
    for call in calls:
        ours, theirs = (
            a.select(levels=1).standard_error("u", *call).values.mean() for a in (archive, plain)
        )
        assert 0 < ours < 0.7 * theirs, call
    for statistic in "mean", "variance":
        ours, theirs = (a.error("u", statistic=statistic).sampling for a in (archive, plain))
        assert ours < 0.7 * theirs
    (live,) = archive.watch("u", timeout=0)
    assert_allclose(live.standard_error, archive.standard_error("u"))
    assert_allclose(live.sampling_error, archive.error("u").sampling)


def test_the_variance_is_unbiased_though_the_samples_are_not_independent(tmp_path):
    """With N - 1 as divisor, 16 stratified uniforms would overstate it by 5%."""
    variances = []
    for seed in range(12):
        model = Study(
            lambda level, z: (stats.norm.cdf(z), None),
            dimension=256,
            noise="sobol",
            vectorized=True,
            block=16,
            seed=seed,
        )
        stored = model.run(tmp_path / str(seed), samples=[16], workers=0)
        variances.append(12 * stored.variance("q").values.mean())
    error = np.std(variances) / 12**0.5
    assert abs(np.mean(variances) - 1) < 3 * error < 0.03


def test_a_failed_sample_keeps_its_input_and_is_left_out(tmp_path):
    def fragile(level, z):
        return (np.nan if z[0] > 1.5 else z[1]), None

    with pytest.warns(RuntimeWarning, match="samples failed"):
        stored = Study(fragile, dimension=2, noise="sobol").run(tmp_path, samples=[256], workers=0)
    failed = stored.levels[0].status.values != 0
    assert (failed == (stored.inputs(0).values[:, 0] > 1.5)).all()
    assert abs(stored.mean("q")) < 3 * stored.standard_error("q") < 3 / 16


def test_a_tolerance_takes_far_fewer_solves(tmp_path):
    work = {}
    for noise in "random", "sobol":
        model = study(
            noise=noise,
            vectorized=True,
            block=8 if noise == "sobol" else 4096,
            cost=[1, 2, 4],
            meshes={"u": MESHES},
        )
        stored = model.run(tmp_path / noise, tolerance=0.004, quantity="q", alpha=1.5, workers=0)
        work[noise] = sum(level.sizes["sample"] * 2**k for k, level in enumerate(stored.levels))
        exact = np.exp((0.3**2 + 0.125**2) / 2)
        assert abs(stored.mean("q") - exact) < 3 * stored.standard_error("q")
    assert work["sobol"] < work["random"] / 4


def test_counts_are_optimal_for_any_rates():
    variances, costs, rates = np.array([[1, 0.1, 0.02], [1, 4, 16], [2, 1.4, 1]])
    counts = optimal_counts(variances, costs, 0.01, np.zeros(3), rates)
    assert np.sum(variances / counts**rates) == pytest.approx(1e-4)
    gains = rates * variances / counts ** (rates + 1) / costs
    assert_allclose(gains, gains[0])


def test_mistakes_name_their_fix(archive, tmp_path):
    def with_rng(level, rng):
        return rng.normal(), None

    with pytest.raises(StudyError, match="give it as dimension"):
        Study(with_rng, noise="sobol")
    with pytest.raises(StudyError, match="Did you mean 'sobol'"):
        study(noise="Sobol")
    with pytest.raises(StudyError, match="there is no n"):
        Study(lambda level, z, n: None, dimension=2, vectorized=True)
    with pytest.raises(StudyError, match="dimension"):
        Study(with_rng).run(tmp_path, samples=[2], workers=0).inputs(0)
    with pytest.raises(ArchiveError, match="noise: 'sobol' in the archive, 'random' now"):
        study(noise="random").run(archive.path, samples=[2], workers=0)
