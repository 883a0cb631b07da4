"""How well a posterior agrees with its data, also where those are left out, and what to warn of."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.stats import chi2

from mlmcx._calibration.inference import Fit
from mlmcx._calibration.observations import Observations
from mlmcx._calibration.placement import Placed, extents
from mlmcx._flow_solver import FlowLevel
from mlmcx._types import Floats

Json = dict[str, Any]
_ERRORS = ("error", "mesh_error", "discrepancy")
_LOW_COVERAGE, _FEWEST = 0.75, 8


def predictions(observations: Observations, fit: Fit) -> dict[str, Floats]:
    """The mean and deviation of each observation: prior, posterior, and with its fold left out.

    Leaving out is exact for the problem as it is linearised at the posterior's mean.
    """
    prior = fit.jacobian @ fit.jacobian.T
    at_zero = fit.predicted - fit.jacobian @ fit.posterior.mean
    innovation = observations.values - at_zero

    def given(known: np.ndarray) -> tuple[Floats, Floats]:
        gain = np.linalg.solve((prior + fit.covariance)[np.ix_(known, known)], prior[known]).T
        variance = (prior + fit.unresolved).diagonal() - (gain * prior[:, known]).sum(axis=1)
        return at_zero + gain @ innovation[known], np.sqrt(np.maximum(variance, 0))

    left_out = np.empty((2, len(observations)))
    for fold in np.unique(observations.fold):
        rows = observations.fold == fold
        left_out[:, rows] = np.array(given(~rows))[:, rows]
    datum = observations.measured - observations.values
    return {
        "value": observations.measured,
        "error": observations.errors,
        "prior_mean": fit.prior_mean + datum,
        "prior_std": fit.prior_std,
        "posterior_mean": fit.predicted + datum,
        "posterior_std": given(np.ones(len(observations), bool))[1],
        "left_out_mean": left_out[0] + datum,
        "left_out_std": left_out[1],
        "nonlinearity": np.sqrt(np.maximum(fit.check.covariance.diagonal(), 0)),
        "mesh_error": fit.mesh_error,
        "discrepancy": fit.discrepancy,
    }


def scores(found: Mapping[str, Floats], rows: np.ndarray) -> Json:
    """Root mean squares over some observations, and the shares within two deviations.

    A deviation is that of the band and of the data's error together.
    """
    own = {name: values[rows] for name, values in found.items()}
    result = {name: _rms(own[name]) for name in (*_ERRORS, "nonlinearity")}
    for kind in ("prior", "posterior", "left_out"):
        gap = np.abs(own["value"] - own[f"{kind}_mean"])
        result[f"{kind}_misfit"] = _rms(gap)
        result[f"{kind}_std"] = _rms(own[f"{kind}_std"])
        inside = gap <= 2 * np.hypot(own[f"{kind}_std"], own["error"])
        result[f"{kind}_coverage"] = float(inside.mean())
    return result | {"observations": int(rows.sum())}


def findings(
    observations: Observations, fit: Fit, found: Mapping[str, Floats], flow: FlowLevel
) -> Iterator[Json]:
    """Warnings and notes, in the form of an archive's diagnostics."""
    for placed in observations.placed:
        yield from _of_positions(placed, flow)
    contradicted = False
    for name in dict.fromkeys(observations.quantities.tolist()):
        for finding in _of_values(name, found, observations.quantities == name):
            contradicted |= finding["kind"] == "data_contradict_prior"
            yield finding
    if not contradicted:
        yield from _of_noise(fit)
    yield from _of_solves(fit)


def _finding(kind: str, message: str, severity: str = "warning") -> Json:
    return {"kind": kind, "severity": severity, "level": None, "message": message, "data": {}}


def _of_positions(placed: Placed, flow: FlowLevel) -> Iterator[Json]:
    if placed.is_scalar:
        return
    given, mesh = placed.given, flow.meshes["cell"]
    if placed.outside:
        many = placed.outside > 0.05 * len(given.values)
        yield _finding(
            "data_outside_mesh",
            f"{given.source}: {placed.outside:,} of {len(given.values):,} points of "
            f"{given.quantity} lie outside the mesh or off its walls, and are left out."
            + (f" {extents(given, mesh)}" if many else ""),
            "warning" if many else "note",
        )
    elif len(np.unique(placed.points, axis=0)) >= _FEWEST and len(np.unique(placed.cells)) < 3:
        yield _finding(
            "data_in_one_cell",
            f"{given.source}: all {len(given.values):,} points lie in one or two cells. "
            + extents(given, mesh),
        )


def _of_values(name: str, found: Mapping[str, Floats], rows: np.ndarray) -> Iterator[Json]:
    score = scores(found, rows)
    value, baseline = found["value"][rows], found["prior_mean"][rows]
    allowed = np.sqrt(sum(found[key][rows] ** 2 for key in ("prior_std", "error", "mesh_error")))
    far = np.mean(np.abs(value - baseline) > 3 * allowed)
    if far > 1 / 3:
        ratio = value @ baseline / max(baseline @ baseline, 1e-300)
        cause = "Check their units, and then widen the closure's spread or try the other closure."
        if _rms(baseline) > _rms(allowed) and not 0.5 < ratio < 2:
            cause = (
                f"They are {ratio:.3g} times the baseline's: if their units or sign differ, "
                "convert them with scale."
            )
        yield _finding(
            "data_contradict_prior",
            f"The data of {name} contradict the prior: {far:.0%} lie more than 3 of its standard "
            f"deviations from the baseline. {cause}",
        )
    if score["nonlinearity"] > 3 * np.linalg.norm([score[key] for key in _ERRORS]):
        yield _finding(
            "nonlinear",
            f"{name} is too nonlinear in the closure for a Gaussian posterior to pin it down: its "
            f"samples keep a deviation of {score['posterior_std']:.2g}, beside the data's error of "
            f"{score['error']:.2g}. The bands are wider than they need be. More data, such as a "
            "profile, or a smaller spread would help.",
        )
    if score["posterior_coverage"] < _LOW_COVERAGE and score["discrepancy"] > score["error"]:
        yield _finding(
            "discrepancy",
            f"The closure cannot express the data of {name}: a misfit of "
            f"{score['posterior_misfit']:.2g} remains, beside their error of {score['error']:.2g}, "
            "and the band leaves that out. Try shorter correlation lengths or the other closure.",
        )
    elif score["left_out_coverage"] < _LOW_COVERAGE and score["observations"] >= _FEWEST:
        yield _finding(
            "low_coverage",
            f"The band of {name} is too narrow: with the data's error, two deviations hold "
            f"{score['left_out_coverage']:.0%} of the data when those are left out. Widen the "
            "closure's spread, or shorten its correlation lengths.",
        )


def _of_noise(fit: Fit) -> Iterator[Json]:
    """Under the prior, the mean's squared length is a weighted sum of chi-squared variables."""
    weights, length = 1 - fit.posterior.deviations**2, float(np.square(fit.posterior.mean).sum())
    if not weights.any():
        yield _finding(
            "data_without_effect",
            "The data change nothing: beside their errors, the closure hardly moves them.",
        )
        return
    scale = (weights @ weights) / weights.sum()
    if length > scale * chi2.isf(1e-3, weights.sum() / scale):
        yield _finding(
            "data_contradict_prior",
            f"The data contradict the prior: the closure that fits them lies "
            f"{np.sqrt(length / weights.sum()):.2g} times as far from the baseline as the prior "
            "expects, so the band is too narrow away from them. Widen the closure's spread.",
        )


def _of_solves(fit: Fit) -> Iterator[Json]:
    if not fit.converged:
        yield _finding(
            "calibration_not_converged",
            "The fit had not come to rest when its steps ended, so it may lie further from the "
            "data than it could. Larger errors or a smaller spread make it easier.",
        )
    if fit.check.failed > fit.check.solves / 10:
        yield _finding(
            "posterior_unchecked",
            f"{fit.check.failed} of the {fit.check.solves} solves that check the posterior failed. "
            "It reaches closures without a steady flow: lower the closure's spread.",
        )


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
