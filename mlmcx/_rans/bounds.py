"""Eigenspace bounds: a flow's baseline and its five perturbed solves, as a Dataset."""

import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Annotated, Any

import numpy as np
import xarray as xr
from pydantic import Field

from mlmcx._closures.eigenspace import PERTURBATIONS, perturbed
from mlmcx._errors import RunError, SampleFailure, StudyError
from mlmcx._flow_solver import FlowLevel, Solution
from mlmcx._meshes.dataset import mesh_to_dataset
from mlmcx._model import Model, Values
from mlmcx._rans.model import RansModel
from mlmcx._sampling.depth import fitted
from mlmcx._sampling.settings import MOST_LEVELS, SamplingSettings
from mlmcx._sampling.signals import Interrupts
from mlmcx._settings import Number, Section, Whole, validate
from mlmcx._types import Floats

_Share = Annotated[Number, Field(ge=0, le=1)]


class _Options(Section):
    level: Annotated[Whole, Field(ge=0, lt=MOST_LEVELS)] | None
    delta: _Share
    blending: _Share


def eigenspace_bounds(
    model: Model, sampling: SamplingSettings, record: Mapping[str, Any], **given: Any
) -> xr.Dataset:
    """What ``Study.bounds`` returns, for its options."""
    name = record["name"]
    if not isinstance(model, RansModel):
        raise StudyError(
            f"{name} is a Python model, with no Reynolds stress to perturb. Eigenspace bounds "
            "take a study with a [flow] table."
        )
    options = validate(_Options, given, source="The options of bounds")
    count, sampling = fitted(model, sampling, {}, None)
    model = model.with_levels(count) if count else model
    level = options.level
    if level is None:
        level = (sampling.levels or len(sampling.counts())) - 1
    if model.max_levels is not None and level >= model.max_levels:
        raise StudyError(
            f"{name} has the levels 0 to {model.max_levels - 1}, and no level {level}."
        )

    def change(perturbation: str, stress: Floats) -> Floats:
        return options.blending * (perturbed(stress, perturbation, options.delta) - stress)

    changes = {"baseline": None} | {key: partial(change, key) for key in PERTURBATIONS}
    found: dict[str, Values] = {}
    failed: dict[str, str] = {}
    with Interrupts().installed():
        baselines = model.baselines(level)
        for key, tau in changes.items():
            try:
                found[key] = _solve(baselines, tau)
            except SampleFailure as error:
                failed[key] = str(error) or type(error).__name__
    advice = "Lower blending, or try another level."
    if failed.keys() >= PERTURBATIONS.keys():
        raise RunError(f"No perturbation converged on level {level}. {advice} 1c: {failed['1c']}")
    for key, reason in failed.items():
        text = f"{key} did not converge, so the envelope may be too narrow. {advice} ({reason})"
        warnings.warn(text, RuntimeWarning, stacklevel=3)
    flow = record["tables"]["flow"]
    return _dataset(baselines[-1][0], list(changes), found, failed).assign_attrs(
        options.model_dump(),
        level=level,
        name=name,
        solver=model.solver.attrs(level).get("solver", flow["solver"]),
        identity=json.dumps(model.identity),
    )


def _solve(
    baselines: Sequence[tuple[FlowLevel, Floats, Floats]], tau: Callable[[Floats], Floats] | None
) -> Values:
    """On the last mesh, for ``tau`` as a function of the baseline's stress.

    As for a sample, each mesh starts from the one before it, unless that solve failed.
    """
    flow, nu_t, _ = baselines[-1]
    if tau is None and nu_t is flow.baseline.nu_t:
        return flow.baseline.quantities
    start: Solution | None = None
    for below, viscosity, stress in baselines[:-1]:
        coarser, start = start, None
        with suppress(SampleFailure):
            start = below.solve(viscosity, tau(stress) if tau else None, coarser)
    return flow.solve(nu_t, tau(baselines[-1][2]) if tau else None, start).quantities


def _dataset(
    flow: FlowLevel, keys: list[str], found: Mapping[str, Values], failed: Mapping[str, str]
) -> xr.Dataset:
    """Only quantities are data variables, so that a reduction over ``perturbation`` just works."""
    dim = "perturbation"
    meshes = xr.merge([mesh_to_dataset(mesh, along) for along, mesh in flow.meshes.items()])
    dataset = meshes.set_coords(list(meshes)).assign_coords(
        perturbation=keys,
        converged=(dim, [key in found for key in keys]),
        reason=(dim, [failed.get(key, "") for key in keys], {"long_name": "why a solve failed"}),
    )
    for name, quantity in flow.quantities.items():
        missing = np.full(np.shape(flow.baseline.quantities[name]), np.nan)
        dataset[name] = (
            (dim, quantity.dim) if quantity.dim else dim,
            np.array([found[key][name] if key in found else missing for key in keys]),
            {"long_name": quantity.long_name, "units": quantity.units},
        )
    return dataset
