import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from mlmcx import Mesh
from mlmcx._closures.anisotropy import barycentric
from mlmcx._closures.gamma import ExactGamma, HermiteGamma
from mlmcx._closures.settings import RevSettings, RrstSettings
from mlmcx._closures.tensors import cholesky, full, realizable, trace

BASE = np.array([2.0, -0.6, 0.3, 1.0, 0.2, 0.5])
N = 40_000


def draw(base=BASE, strength=0.4, n=N, scale=1.0, **options):
    settings = RrstSettings(kind="rrst", dispersion=0.1, **options)
    closure = settings.build(np.full(n, 3.0), np.tile(base, (n, 1)), np.full(n, strength))
    return closure(scale * np.random.default_rng(0).standard_normal((6, n)))


def assert_mean(samples, expected):
    error = samples.std(axis=0) / np.sqrt(len(samples))
    assert (np.abs(samples.mean(axis=0) - expected) < 4 * error).all()


@pytest.mark.parametrize("gamma", ["hermite", "exact"])
@pytest.mark.parametrize("dispersion", [0.1, 0.4, 0.7])
def test_the_mean_is_the_baseline_and_the_dispersion_is_as_asked(gamma, dispersion):
    stress = draw(strength=dispersion, gamma=gamma).stress
    assert_mean(stress, BASE)
    inverse = np.linalg.inv(np.linalg.cholesky(full(BASE)))
    normalized = inverse @ full(stress) @ inverse.T
    assert_mean(((normalized - np.eye(3)) ** 2).sum(axis=(1, 2)) / 3, dispersion**2)


def test_no_shear_stress_acts_across_a_plane_of_symmetry_and_the_mean_stays():
    settings = RrstSettings(kind="rrst", dispersion=0.6, gamma="exact", symmetry={"y": 1})
    base, rng = BASE * [1, 0, 1, 1, 0, 1], np.random.default_rng(0)

    def stress(y, base):
        mesh = Mesh(np.column_stack([np.arange(N), np.full(N, y)]))
        arrays = np.ones(N), np.tile(base, (N, 1)), np.full(N, 0.6)
        closure = settings.on_mesh(mesh, lambda _, d: np.exp(-(d**2)), *arrays)
        return closure(rng.standard_normal((6, N))).stress

    on_plane = stress(1.0, base)
    assert not on_plane[:, [1, 4]].any() and on_plane[:, 2].std() > 0.1
    assert_mean(stress(0.8, BASE), BASE)
    assert stress(-2.0, BASE).std(axis=0) == pytest.approx(draw(strength=0.6).stress.std(0), 0.05)


def test_the_stress_has_wisharts_distribution():
    degrees = 4 / 0.4**2
    expected = stats.wishart(degrees, full(BASE) / degrees).rvs(N, random_state=1)
    drawn = full(draw().stress)
    for statistic in (np.linalg.det, lambda r: r[:, 1, 2], lambda r: r[:, 2, 2]):
        assert stats.ks_2samp(statistic(drawn), statistic(expected)).pvalue > 1e-3


@pytest.mark.parametrize("base", [BASE, [1.0, 1, 0, 1, 0, 0], [0.0, 0, 0, 1, 0, 1], [0.0] * 6])
def test_every_sample_is_realizable_even_far_in_the_tails(base):
    stress = draw(base, strength=0.7, n=5000, scale=4).stress
    assert (np.linalg.eigvalsh(full(stress))[:, 0] >= -1e-13 * trace(stress)).all()


def test_the_hermite_map_converges_to_the_exact_one_for_a_varying_dispersion():
    dispersion = np.linspace(0, 0.6, 500)
    z = np.random.default_rng(0).standard_normal((3, 500))
    exact = ExactGamma(dispersion)(z)
    shape = 2 / dispersion[1:] ** 2 - np.arange(3)[:, None] / 2
    quantile = stats.gamma.ppf(stats.norm.cdf(z[:, 1:]), shape) * dispersion[1:] ** 2 / 2
    np.testing.assert_allclose(exact[:, 1:], quantile, rtol=1e-9)
    gaps = [np.std(HermiteGamma(dispersion, order)(z) - exact) for order in (1, 3, 5, 9)]
    assert (np.diff(gaps) < 0).all()
    assert gaps[2] < 1e-4


def test_blending_and_the_implicit_option():
    def deviator(r):
        return full(r) - trace(r)[..., None, None] / 3 * np.eye(3)

    explicit, implicit = draw(n=5, blending=0.6), draw(n=5, blending=0.6, implicit=True)
    np.testing.assert_allclose(explicit.nu_t, 1.2)
    np.testing.assert_allclose(full(explicit.tau), 0.6 * deviator(explicit.stress))
    np.testing.assert_allclose(implicit.nu_t, 3)
    np.testing.assert_allclose(full(implicit.tau), 0.6 * deviator(implicit.stress - BASE))


@pytest.mark.parametrize("gamma", ["hermite", "exact"])
def test_no_dispersion_gives_the_baseline(gamma):
    np.testing.assert_allclose(draw(strength=0.0, n=3, gamma=gamma).stress, [BASE] * 3)


def test_the_eddy_viscosity_is_lognormal():
    closure = RevSettings(kind="rev", variance=0.5).build(np.full(N, 3.0), None, np.full(N, 0.5))
    drawn = closure(np.random.default_rng(0).standard_normal((1, N)))
    assert drawn.tau is None
    assert_mean(drawn.nu_t, 3 * np.exp(0.25))


@given(arrays(float, (4, 6), elements=st.integers(-20, 20).map(lambda n: n / 7)))
def test_projection_keeps_the_energy_and_can_be_factored(stress):
    projected, changed = realizable(stress)
    lowest = np.linalg.eigvalsh(full(stress))[:, 0]
    assert (np.linalg.eigvalsh(full(projected)) > -1e-12).all()
    np.testing.assert_allclose(trace(projected), np.maximum(trace(stress), 0), atol=1e-12)
    np.testing.assert_allclose(projected[lowest > 0], stress[lowest > 0], atol=1e-12)
    assert (lowest < -1e-9).sum() <= changed <= (lowest < 1e-9).sum()
    upper = np.triu(full(cholesky(projected).T))
    np.testing.assert_allclose(upper.transpose(0, 2, 1) @ upper, full(projected), atol=1e-6)


def test_the_limiting_states_are_the_corners_of_the_barycentric_triangle():
    states = np.array([[1.0, 1, 0, 1, 0, 0], [1, 0, 0, 0, 0, 1], [2, 0, 0, 2, 0, 2]])
    np.testing.assert_allclose(barycentric(states), np.eye(3), atol=1e-12)


def test_a_region_tapers_outside_its_box():
    mesh = Mesh([[0.0, 0], [0.5, 0], [1.5, 0], [2.25, 0], [3, 0]])
    region = {"kind": "rev", "variance": 1, "region": {"x": (1, 2)}}
    np.testing.assert_allclose(RevSettings(**region).confinement(mesh), [0, 0, 1, 0, 0])
    tapered = RevSettings(**region, taper=0.5).confinement(mesh)
    np.testing.assert_allclose(tapered, [0, 0, 1, 0.5, 0])
