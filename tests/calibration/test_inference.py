"""The inference on forward models with a closed form."""

from types import SimpleNamespace

import numpy as np
import pytest

from mlmcx._calibration.inference import Inference
from mlmcx._calibration.likelihood import Likelihood
from mlmcx._calibration.validation import predictions
from mlmcx._errors import NotConverged


class Forward:
    level = derivative_level = 0

    def __init__(self, dimension, function, derivative):
        self.dimension, self.function, self.derivative = dimension, function, derivative
        self.tried = []

    def __call__(self, level, noise):
        self.tried.append(noise)
        return self.function(noise)

    def jacobian(self, level, noise):
        jacobian = self.derivative(noise)
        return jacobian, np.zeros((len(jacobian),) * 2)

    def largest_change(self, step):
        return np.abs(step).max()


def observed(values, errors, x=np.nan):
    count = len(values)
    return SimpleNamespace(
        values=values,
        measured=values,
        errors=np.broadcast_to(errors, count),
        points=np.broadcast_to(x, count)[:, None],
        quantities=np.full(count, "u"),
        count=np.ones(count),
        fold=np.arange(count) % 3,
    )


def fitted(forward, data):
    return Inference(forward, data.values, Likelihood(data)).fit()


def moments(posterior):
    root = np.eye(posterior.mean.size) + posterior.narrowing(np.eye(posterior.mean.size))
    return posterior.mean, root @ root.T


class Sized(SimpleNamespace):
    def __len__(self):
        return len(self.values)


@pytest.mark.parametrize(("count", "dimension"), [(6, 15), (15, 4), (1, 3)])
def test_a_linear_gaussian_problem_has_the_closed_form(count, dimension):
    rng = np.random.default_rng(count)
    a, offset = rng.standard_normal((count, dimension)), rng.standard_normal(count)
    errors = rng.uniform(0.05, 0.5, count)
    y = offset + a @ (2 * rng.standard_normal(dimension)) + errors * rng.standard_normal(count)

    def exact(rows):
        weighted = a[rows].T / errors[rows] ** 2
        covariance = np.linalg.inv(np.eye(dimension) + weighted @ a[rows])
        return covariance @ weighted @ (y - offset)[rows], covariance

    data = observed(y, errors)
    fit = fitted(Forward(dimension, lambda z: offset + a @ z, lambda z: a), data)
    for found, wanted in zip(moments(fit.posterior), exact(slice(None)), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-9)
    assert fit.converged and fit.nonlinearity < 1e-9

    found, (mean, covariance) = predictions(Sized(**vars(data)), fit), exact(data.fold != 0)
    np.testing.assert_allclose(found["left_out_mean"][::3], (offset + a @ mean)[::3], atol=1e-8)
    deviations = np.sqrt((a @ covariance @ a.T).diagonal())
    np.testing.assert_allclose(found["left_out_std"][::3], deviations[::3], atol=1e-8)


def test_the_check_centres_a_curved_posterior_on_its_data():
    """The Gaussian at the mode misses the mean of z_0 + 0.05 |z_1..20|^2 by ten errors."""
    forward = Forward(
        21, lambda z: np.array([z[0] + 0.05 * z[1:] @ z[1:]]), lambda z: np.r_[1, 0.1 * z[1:]][None]
    )
    fit = fitted(forward, observed(np.array([0.5]), 0.1))
    rng = np.random.default_rng(0)
    prior = rng.standard_normal((200_000, 21))
    weights = np.exp(-50 * (prior[:, 0] + 0.05 * np.square(prior[:, 1:]).sum(axis=1) - 0.5) ** 2)
    mean = np.average(prior[:, 0], weights=weights)
    std = np.average((prior[:, 0] - mean) ** 2, weights=weights) ** 0.5
    assert fit.nonlinearity > 5
    # The check's 16 pairs know the mean to 0.08, and the deviation to 18%.
    assert fit.posterior.mean[0] == pytest.approx(mean, abs=0.2)
    assert fit.posterior.deviations[0] == pytest.approx(std, rel=0.4)


def test_steps_are_damped_and_pass_failed_solves():
    """The full first step would go to z = 19."""

    def function(z):
        if 1.4 < z[0] < 1.6:
            raise NotConverged("no steady state")
        return np.exp(z)

    forward = Forward(1, function, lambda z: np.exp(z)[None])
    fit = fitted(forward, observed(np.array([20.0]), 0.01))
    assert fit.posterior.mean[0] == pytest.approx(np.log(20), abs=1e-3)
    assert max(z[0] for z in forward.tried) < 4.5


def test_what_the_model_cannot_express_widens_the_posterior():
    """A constant is fitted to a wave. Independent errors would give it a deviation of 0.001."""
    x, a = np.linspace(0, 10, 100), np.ones((100, 1))
    fit = fitted(Forward(1, lambda z: a @ z, lambda z: a), observed(0.3 * np.sin(x), 0.01, x))
    assert 0.05 < fit.discrepancy[0] < 0.4
    assert abs(fit.posterior.mean[0]) < 2 * fit.posterior.deviations[0] < 0.3
