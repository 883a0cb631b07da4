import numpy as np
import pytest

from mlmcx._errors import NotConverged
from mlmcx._openfoam.convergence import Monitor, Stalled

SOLUTION = np.array([[1.0, 0, 0], [2.0, 0, 0]])  # with components that are zero throughout


def follow(error, tolerance=1e-5, oscillation=1e-5, cycle_limit=None):
    """The look at which a run with a given relative error is accepted."""
    monitor = Monitor(tolerance, oscillation, cycle_limit)
    return next(n for n in range(10**5) if monitor.converged([SOLUTION * (1 + error(n))]))


@pytest.mark.parametrize("rate", [0.5, 0.9, 0.99, 0.995])
def test_the_true_error_is_just_within_the_tolerance(rate):
    assert 0.4e-5 < 0.1 * rate ** follow(lambda n: 0.1 * rate**n) < 1.01e-5


def test_a_spiral_is_followed_to_its_end():
    def error(n):
        return 0.1 * 0.9**n * np.cos(0.7 * n)

    end = follow(error)
    assert max(abs(error(n)) for n in range(end, end + 50)) < 5e-5


def test_a_run_that_starts_at_the_solution_ends_at_once():
    assert follow(lambda n: 0.0) == 1


def test_a_steady_drift_in_tiny_steps_is_not_convergence():
    with pytest.raises(NotConverged, match="stalled"):
        follow(lambda n: 1e-6 * n * (1 + 1e-6 * n), oscillation=1e-2)


def test_a_cycle_passes_only_as_a_residual_oscillation():
    def error(n):
        return 1e-3 * np.sin(2.0 * n)

    assert follow(error, oscillation=5e-3) < 60
    with pytest.raises(NotConverged, match="stalled"):
        follow(error)


@pytest.mark.parametrize("error", [lambda n: 3.0**n, lambda n: np.nan, lambda n: 1e200])
def test_divergence(error):
    with pytest.raises(NotConverged, match="diverged"):
        follow(error)


def test_a_large_cycle_is_given_up_at_its_limit_and_its_size_is_named():
    monitor = Monitor(1e-5, 5e-3, cycle_limit=200)
    with pytest.raises(Stalled, match=r"limit cycle of 4\.1e-02"):
        for n in range(100):
            monitor.converged([SOLUTION * (1 + 0.02 * (-1) ** n)])
    assert 200 < monitor.iteration < 300


@pytest.mark.parametrize(
    "error",
    [
        lambda n: 0.02 * max(40 - n, 0),  # a front that crosses the domain at a steady pace
        lambda n: 0.1 * 0.97**n * np.cos(2.0 * n),
        lambda n: 1e-3 * np.sin(2.0 * n),
    ],
    ids=["drift", "spiral", "small cycle"],
)
def test_a_cycle_limit_ends_no_run_that_is_on_its_way(error):
    assert follow(error, oscillation=5e-3, cycle_limit=200) == follow(error, oscillation=5e-3)
