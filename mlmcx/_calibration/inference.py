"""A Gaussian posterior of the noise z ~ N(0, I), given observations y = G(z) + N(0, R).

Levenberg-Marquardt steps find the most likely noise, on each level in turn. Samples of the Gaussian
round it are then solved. The mean of what the linearisation misses is added to G and its covariance
to R, and the fit is repeated (iterated posterior linearisation: Garcia-Fernandez, Svensson,
Morelande and Sarkka, IEEE Trans. Signal Process. 63, 2015).
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, eigh, solve_triangular

from mlmcx._calibration.forward import ForwardModel
from mlmcx._calibration.likelihood import Likelihood
from mlmcx._errors import SampleFailure
from mlmcx._rans.posterior import Posterior
from mlmcx._types import Floats

_MOST_STEPS, _MOST_FINER_STEPS, _MOST_TRIALS = 20, 8, 4
_LARGEST_CHANGE = 1.5  # of a Gaussian field in one step
_DAMPING = np.append(0, 2.0 ** np.arange(-2, 60))
# A step that gains less than this in -2 log(density) moves by under a posterior deviation.
_SMALL_GAIN = 0.5
_PAIRS, _MOST_CORRECTIONS = 16, 3
_LINEAR = (
    0.2  # what the linearisation may miss, in the likelihood's deviations, as a mean square's root
)
_INFORMED = 1e-3  # the least precision that the data add along a direction that is kept
_MESH_ERROR = 1 / 3  # of the change from the level below: Richardson's estimate at second order


class LinearProblem:
    """``y = J z + N(0, R)``, in the singular vectors of ``R^-1/2 J``."""

    def __init__(self, jacobian: Floats, covariance: Floats) -> None:
        self._factor = cholesky(covariance, lower=True)
        self._whitened = self.whiten(jacobian)
        squares, self._left = eigh(self._whitened @ self._whitened.T)
        self._squares = np.maximum(squares, 0)

    def whiten(self, residual: Floats) -> Floats:
        return solve_triangular(self._factor, residual, lower=True)

    def cost(self, residual: Floats, noise: Floats) -> float:
        """-2 log of the posterior density, but for a constant."""
        return float(np.square(self.whiten(residual)).sum() + noise @ noise)

    def step(self, residual: Floats, noise: Floats, damping: float = 0.0) -> Floats:
        """The s that minimises ``cost(residual - J s, noise + s) + damping |s|^2``."""
        back = noise / (1 + damping)
        along = self._left.T @ (self.whiten(residual) + self._whitened @ back)
        return self._left @ (along / (self._squares + 1 + damping)) @ self._whitened - back

    def posterior(self, mean: Floats) -> Posterior:
        """The Gaussian round ``mean``, with the best informed direction first."""
        kept = np.flatnonzero(self._squares > _INFORMED)[::-1]
        if not kept.size:  # An array in an archive has a row at least.
            return Posterior(mean, np.eye(1, mean.size), np.ones(1))
        squares = self._squares[kept]
        directions = (self._left[:, kept] / np.sqrt(squares)).T @ self._whitened
        return Posterior(mean, directions, (1 + squares) ** -0.5)


@dataclass(frozen=True)
class Check:
    """The solver's departure from its linearisation, over samples of a Gaussian posterior."""

    mean: Floats
    covariance: Floats
    solves: int
    failed: int


@dataclass(frozen=True)
class Fit:
    """The posterior, and what it says of the observations.

    ``predicted`` is their posterior mean, and ``covariance`` the whole R. ``mesh_error`` and
    ``discrepancy`` are standard deviations within it. ``nonlinearity`` is the root mean square of
    the ``check``'s departures, in the deviations of the rest of R.
    """

    posterior: Posterior
    prior_mean: Floats
    prior_std: Floats
    predicted: Floats
    jacobian: Floats
    covariance: Floats
    unresolved: Floats
    mesh_error: Floats
    discrepancy: Floats
    check: Check
    nonlinearity: float
    converged: bool


class Inference:
    """``report`` hears in a few words what is being solved, and may raise to stop that."""

    def __init__(
        self,
        forward: ForwardModel,
        data: Floats,
        likelihood: Likelihood,
        report: Callable[[str], None] = lambda stage: None,
    ) -> None:
        self._forward, self._data, self._likelihood, self._report = (
            forward,
            data,
            likelihood,
            report,
        )
        count = len(data)
        self._noise = np.zeros(forward.dimension)
        self._bias, self._mesh_error, self._discrepancy = np.zeros((3, count))
        self._missed = np.zeros((count, count))

    def fit(self) -> Fit:
        forward, top = self._forward, self._forward.level
        self._report("solving the baseline")
        baselines = [forward(level, self._noise) for level in range(top + 1)]
        self._linearise(min(forward.derivative_level, 1))
        prior_std = np.sqrt(np.square(self._jacobian).sum(axis=1) + self._unresolved.diagonal())
        if top:
            self._mesh_error = _MESH_ERROR * np.abs(baselines[top] - baselines[top - 1])
        for level in range(top + 1):
            # Only the change from the baseline is taken from a coarser level.
            self._bias = baselines[top] - baselines[level]
            self._values = self._arrive(level)
            if level == top > 0:
                with suppress(SampleFailure):
                    below = forward(top - 1, self._noise)
                    self._mesh_error = _MESH_ERROR * np.abs(self._values - below)
            converged = self._descend(level, _MOST_FINER_STEPS if level else _MOST_STEPS)
        check, nonlinearity = self._correct()
        problem = LinearProblem(self._jacobian, self._covariance())
        return Fit(
            problem.posterior(self._noise),
            baselines[top],
            prior_std,
            self._values + self._bias,
            self._jacobian,
            self._covariance(),
            self._unresolved + self._missed,
            self._mesh_error,
            self._discrepancy,
            check,
            nonlinearity,
            converged,
        )

    def _arrive(self, level: int) -> Floats:
        """A level's values at the noise, which backs towards the baseline if it has none there."""
        self._report(f"level {level}")
        for _ in range(_MOST_TRIALS):
            with suppress(SampleFailure):
                return self._forward(level, self._noise)
            self._noise = 0.7 * self._noise
        self._noise = 0 * self._noise
        return self._forward(level, self._noise)

    def _linearise(self, level: int) -> None:
        """The last derivative stands in where a coarser level has no solution."""
        level = min(level, self._forward.derivative_level)
        try:
            self._jacobian, self._unresolved = self._forward.jacobian(level, self._noise)
        except SampleFailure:
            if not self._noise.any():
                raise

    def _covariance(self, *, discrepancy: bool = True, missed: float = 1.0) -> Floats:
        likelihood = self._likelihood
        known = likelihood.measurement + likelihood.correlated(self._mesh_error)
        known += self._unresolved + missed * self._missed
        return known + likelihood.correlated(self._discrepancy * discrepancy)

    def _problem(self) -> LinearProblem:
        """The linearised problem for the mean, with the discrepancy that it makes most likely.

        The samples' mean should meet the data however they scatter, so of what the linearisation
        misses, only the error of its mean counts here.
        """
        jacobian = self._jacobian
        self._discrepancy = self._likelihood.discrepancy(
            self._residual(self._values) + jacobian @ self._noise,
            jacobian @ jacobian.T + self._covariance(discrepancy=False),
        )
        return LinearProblem(jacobian, self._covariance(missed=1 / _PAIRS))

    def _residual(self, values: Floats) -> Floats:
        return self._data - self._bias - values

    def _descend(self, level: int, most: int, *, relinearise: bool = True) -> bool:
        """Take damped steps, and say whether they came to rest."""
        largest = _LARGEST_CHANGE
        for count in range(most):
            misfit = np.mean(
                self._residual(self._values) ** 2 / self._likelihood.measurement.diagonal()
            )
            self._report(f"level {level}, step {count + 1}, misfit {np.sqrt(misfit):.2g} sigma")
            if relinearise:
                self._linearise(level)
            problem, residual = self._problem(), self._residual(self._values)
            cost = problem.cost(residual, self._noise)
            for _ in range(_MOST_TRIALS):
                steps = (problem.step(residual, self._noise, damping) for damping in _DAMPING)
                step = next(s for s in steps if self._forward.largest_change(s) <= largest)
                noise = self._noise + step
                expected = cost - problem.cost(residual - self._jacobian @ step, noise)
                gain = -np.inf
                with suppress(SampleFailure):
                    values = self._forward(level, noise)
                    gain = cost - problem.cost(self._residual(values), noise)
                change = self._forward.largest_change(step)
                if gain > 0:
                    self._noise, self._values = noise, values
                    largest = (
                        min(2 * largest, _LARGEST_CHANGE) if gain > expected / 4 else change / 2
                    )
                    break
                if expected < _SMALL_GAIN:
                    break
                largest = change / 3
            if gain < _SMALL_GAIN:
                return bool(np.isfinite(gain))
        return False

    def _correct(self) -> tuple[Check, float]:
        """Check the Gaussian against the solver, and fit again until the two agree."""
        scale = np.sqrt(self._covariance().diagonal())
        for _ in range(_MOST_CORRECTIONS):
            check = self._check()
            size = np.sqrt(check.mean**2 + check.covariance.diagonal())
            moved = np.sqrt(np.mean(((check.mean - self._bias) / scale) ** 2))
            self._bias, self._missed = check.mean, check.covariance
            self._descend(self._forward.level, 3, relinearise=False)
            if moved < _LINEAR:
                break
        return check, float(np.sqrt(np.mean((size / scale) ** 2)))

    def _check(self) -> Check:
        """Solve antithetic pairs, whose mean has no error from the linear part."""
        forward, level = self._forward, self._forward.derivative_level
        posterior = LinearProblem(self._jacobian, self._covariance()).posterior(self._noise)
        draws = np.random.default_rng(0).standard_normal((_PAIRS, forward.dimension))
        missed, failed = [], 0
        with suppress(SampleFailure):
            centre = forward(level, self._noise)
            for draw in draws + posterior.narrowing(draws):
                self._report("checking the posterior")
                pair = []
                for step in (draw, -draw):
                    try:
                        pair.append(
                            forward(level, self._noise + step) - centre - self._jacobian @ step
                        )
                    except SampleFailure:
                        failed += 1
                missed += pair
        if len(missed) < 4:
            return Check(self._bias, self._missed, 2 * _PAIRS, 2 * _PAIRS - len(missed))
        covariance = np.atleast_2d(np.cov(missed, rowvar=False))
        return Check(np.mean(missed, axis=0), covariance, 2 * _PAIRS, failed)
