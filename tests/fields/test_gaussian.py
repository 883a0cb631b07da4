import pickle

import numpy as np
import pytest
from scipy import stats

from mlmcx import GaussianField, Mesh, StudyError
from mlmcx._fields.settings import FieldSettings

KERNELS = {
    "squared-exponential": lambda r: np.exp(-(r**2)),
    "exponential": lambda r: np.exp(-r),
    "matern": lambda r: (1 + np.sqrt(3) * r) * np.exp(-np.sqrt(3) * r),
}
GENERATORS = ["karhunen-loeve", "fft"]
BOX = {"x": (-1.0, 1.0), "y": (0.0, 1.0), "z": (2.0, 2.5)}
LENGTHS = {"x": 0.9, "y": 0.4, "z": 0.6}


def build(domain, **table):
    return FieldSettings.model_validate(table).resolved(domain).build(domain)


def scatter(domain, n=10):
    low, high = np.array(list(domain.values())).T
    return np.vstack([low, high, np.random.default_rng(1).uniform(low, high, (n, len(domain)))])


def exact_covariance(field, level, points, coarsen=False):
    """A field is linear in its noise, so unit vectors give its covariance without sampling."""
    shape = field.noise_shape(level + coarsen)
    noise = np.eye(np.prod(shape)).reshape(-1, *shape)
    columns = field.synthesis(level, points)(field.coarsen(noise) if coarsen else noise)
    return columns.T @ columns


@pytest.mark.parametrize("generator", GENERATORS)
@pytest.mark.parametrize(
    ("kernel", "d"),
    [*(("squared-exponential", d) for d in (1, 2, 3)), ("exponential", 1), ("matern", 2)],
)
def test_empirical_covariance(generator, kernel, d):
    domain = dict(list(BOX.items())[:d])
    grid = dict.fromkeys(domain, {1: 64, 2: 12, 3: 8}[d]) | ({"z": 3} if d == 3 else {})
    field = build(domain, lengths=LENGTHS, kernel=kernel, generator=generator, grid=grid)
    points, rng, n = scatter(domain), np.random.default_rng(0), 3000
    synthesize = field.synthesis(0, points)
    z = np.vstack([synthesize(field.noise(0, rng, 100)) for _ in range(n // 100)])
    scaled = points / list(LENGTHS.values())[:d]
    expected = KERNELS[kernel](np.linalg.norm(scaled[:, None] - scaled, axis=-1))
    standard_error = np.sqrt((1 + expected**2) / n)
    assert (np.abs(z.T @ z / n - expected) < 4 * standard_error + 0.02).all()
    assert stats.kstest(z[:, 2], "norm").pvalue > 1e-3


@pytest.mark.parametrize("truncation", [1e-2, 1e-4, 1e-7])
def test_the_stated_truncation_error_bounds_the_covariance_error(truncation):
    domain = {"x": (0.0, 3.0)}
    field = build(domain, lengths=0.3, generator="karhunen-loeve", truncation=truncation)
    x = np.linspace(0, 3, 200)[:, None]
    gap = exact_covariance(field, 0, x) - np.exp(-((x - x.T) ** 2) / 0.3**2)
    assert truncation / 10 < field.error <= truncation
    assert field.error / 30 < np.sqrt(np.mean(gap**2)) < field.error


def test_a_correlation_length_beyond_the_domain_is_embedded_exactly():
    field = build({"x": (0.0, 1.0)}, lengths=2.0, generator="fft")
    x = (np.arange(8)[:, None] + 0.5) / 8
    np.testing.assert_allclose(
        exact_covariance(field, 0, x), np.exp(-((x - x.T) ** 2) / 4), atol=2e-5
    )


@pytest.mark.parametrize("generator", GENERATORS)
def test_a_level_has_one_distribution_as_fine_and_as_coarse(generator):
    domain = {"x": (0.0, 1.0), "y": (0.0, 1.0)}
    field = build(domain, lengths=0.3, generator=generator, periodic=["x"])
    points = scatter(domain)
    as_fine = exact_covariance(field, 0, points)
    np.testing.assert_allclose(exact_covariance(field, 0, points, True), as_fine, atol=1e-12)
    np.testing.assert_allclose(np.diag(as_fine), 1)


@pytest.mark.parametrize("generator", GENERATORS)
def test_a_periodic_axis_joins_its_ends(generator):
    field = GaussianField({"x": (0, 2), "y": (0, 1)}, 0.3, periodic=["x"], generator=generator)
    z, _ = field.sample(1, np.random.default_rng(0), [[0, 0.2], [2, 0.2], [1, 0], [1, 1]])
    assert z[0] == pytest.approx(z[1], abs=1e-10)
    assert abs(z[2] - z[3]) > 1e-2


def test_periodic_covariance_is_the_sum_over_images():
    field = build({"x": (0.0, 1.0)}, lengths=0.5, periodic=["x"])
    x = np.linspace(0, 1, 9)[:, None]
    images = sum(np.exp(-((x - x.T + k) ** 2) / 0.25) for k in range(-4, 5))
    np.testing.assert_allclose(exact_covariance(field, 0, x), images / images[0, 0], atol=1e-5)


def test_coupling_is_exact_for_the_expansion_and_tightens_for_the_moving_average():
    points = scatter({"x": (0, 1), "y": (0, 1)}, 50)

    def gap(generator, level):
        field = GaussianField({"x": (0, 1), "y": (0, 1)}, 0.4, generator=generator)
        rng = np.random.default_rng(0)
        return np.std([np.subtract(*field.sample(level, rng, points, points)) for _ in range(50)])

    assert gap("karhunen-loeve", 1) == 0
    assert gap("fft", 3) < gap("fft", 1) / 3


def test_grid_and_scattered_points_give_the_same_field():
    field = GaussianField(BOX, LENGTHS)
    mesh = Mesh.grid(*(np.linspace(*bounds, 8) for bounds in BOX.values()))
    some = np.arange(7) * 57  # a diagonal: too few to be taken for a grid
    whole, _ = field.sample(0, np.random.default_rng(3), mesh)
    copy = pickle.loads(pickle.dumps(field))
    part, _ = copy.sample(0, np.random.default_rng(3), mesh.centres[some])
    np.testing.assert_allclose(part, whole[some], atol=1e-12)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"lengths": -1}, "greater than 0"),
        ({"lengths": {"x": 1}}, "lacks y"),
        ({"periodic": ["z"]}, "varies along x and y"),
        ({"periodic": ["x"], "lengths": 9}, "to 2 on this domain"),
        ({"kernel": "matren"}, "Did you mean 'matern'"),
        ({"lengths": 1e-4, "generator": "karhunen-loeve"}, "fft"),
        ({"lengths": 1e-5}, "GB of memory"),
        ({"domain": {"x": (1, 0)}}, "increasing bounds"),
        ({"domain": {"x": (0, 0.1), "y": (0, 1)}}, "Widen the domain"),
    ],
)
def test_bad_options_name_the_fix(options, words):
    with pytest.raises(StudyError, match=words):
        field = GaussianField(**{"domain": {"x": (0, 1), "y": (0, 1)}, "lengths": 1} | options)
        field.sample(0, np.random.default_rng(0), [[0.5, 0.5]])
