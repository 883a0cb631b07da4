import numpy as np
import pytest
from cfdverify import discretization
from scipy.optimize import least_squares

from mlmcx._estimators.grid_convergence import Convergence, mesh_uncertainty

H = np.array([8.0, 4, 2, 1])


def judged(h, values, noise=None):
    with np.errstate(all="ignore"):
        found = mesh_uncertainty(h, np.array(values, float)[:, None], noise)
    return [x.item() for x in found]


@pytest.mark.parametrize(
    ("cells", "values", "order", "percent", "kind"),
    [
        ([4500, 8000, 18000], [5.863, 5.972, 6.063], 1.53, 2.2, Convergence.MONOTONE),
        ([980, 4500, 18000], [10.605, 10.725, 10.788], 0.75, 1.1, Convergence.MONOTONE),
        ([980, 4500, 18000], [6.0909, 5.9624, 6.0042], 1.51, 0.5, Convergence.OSCILLATING),
    ],
)
def test_the_examples_of_celik_and_others(cells, values, order, percent, kind):
    """Table 1 of J. Fluids Eng. 130, 078001 (2008)."""
    band, observed, convergence = judged(np.array(cells) ** -0.5, values)
    assert (round(observed, 2), round(100 * band / values[-1], 1)) == (order, percent)
    assert convergence == kind


@pytest.mark.parametrize(
    "values", [5 + 0.1 * H**1.37, 5 - H**0.6, 2 + 0.5 * H - 0.03 * H**2, 1 + 0.01 * H**2]
)
def test_four_meshes_agree_with_cfdverify(values):
    """These are fitted exactly, so that its other reading of the weights does not matter."""
    theirs = discretization.EçaHoekstra2014(H[::-1].tolist(), values[::-1].tolist())
    expected = theirs.uncertainty(theirs.keys[0], 0)
    assert judged(H, values)[0] == pytest.approx(expected, rel=2e-3)


def test_scatter_about_the_fit_widens_the_band():
    values = 5 + 0.1 * H**1.5 + [0.0, 0.03, -0.02, 0.01]
    fits = []
    for weights in np.ones(4), 4 / H / np.sum(1 / H):
        fit = least_squares(
            lambda x, w=weights: w**0.5 * (x[0] + x[1] * H ** x[2] - values), [5, 0.1, 1.5]
        )
        fits.append((np.linalg.norm(fit.fun), *fit.x))
    sigma, limit, factor, order = min(fits)
    expected = 1.25 * abs(values[-1] - limit) + sigma + abs(limit + factor - values[-1])
    assert judged(H, values)[:2] == pytest.approx([expected, order], rel=2e-3)


@pytest.mark.parametrize("meshes", [3, 4])
@pytest.mark.parametrize("order", [0.3, 0.5, 1, 2, 3, 5])
def test_the_band_holds_the_limit_at_any_order(meshes, order):
    band, observed, kind = judged(H[-meshes:], 7 + H[-meshes:] ** order)
    assert (observed, kind) == (pytest.approx(order, abs=0.01), Convergence.MONOTONE)
    assert band >= 1


@pytest.mark.parametrize("meshes", [3, 4])
def test_what_does_not_converge_says_so(meshes):
    band, _, kind = judged(H[-meshes:], 1 / H[-meshes:])
    assert (kind, band > 0.75) == (Convergence.DIVERGING, True)


def test_no_order_is_made_up():
    assert np.isnan(judged(H[-1:], [1])[:2]).all()
    assert judged(H[-2:], [1.5, 1]) == pytest.approx([1.5, np.nan, 3], nan_ok=True)
    noisy = judged(H[-3:], [1.04, 1.02, 1.01], np.full((3, 1), 0.1))
    assert noisy == pytest.approx([0.3, np.nan, Convergence.NOT_JUDGED], nan_ok=True)
    assert judged(H, [2, 2, 2, 2])[0] == 0
