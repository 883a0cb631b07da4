"""The duct and the hill in OpenFOAM, against the built-in solver and against closed forms."""

import shutil
from functools import cache
from itertools import pairwise

import numpy as np
import pytest

from mlmcx._closures.tensors import deviator
from mlmcx._flows.duct.openfoam import Duct
from mlmcx._flows.hill.builtin.solver import HillSolver
from mlmcx._flows.hill.mesh import hill_nodes
from mlmcx._flows.hill.openfoam import Hill
from mlmcx._openfoam.settings import OpenFoamSettings
from mlmcx._sampling.noise import generator
from mlmcx._study_file import load_study

pytestmark = pytest.mark.usefixtures("openfoam")


@cache
def prepared(study, solver, level):
    coarser = prepared(study, solver, level - 1) if level else None
    return load_study(study, solver=solver).model.prepare(level, coarser)


@pytest.mark.parametrize("study", ["duct-rrst-1", "hill-rrst-1"])
@pytest.mark.parametrize("route", ["viscosity", "blended", "stress", "damped"])
def test_without_a_perturbation_each_route_returns_the_baseline(study, route, gap, monkeypatch):
    """On the hill the pressure smoothing changes with the viscosity, within the mesh's error."""
    flow = prepared(study, "openfoam", 1).flow
    base = flow.baseline
    share = {"viscosity": 0, "blended": 0.6}.get(route, 1)
    if route == "damped":
        case = flow.case
        monkeypatch.setattr(flow, "case", lambda *input, **_: case(*input, careful=True))
        assert "R" in flow.case(0 * base.nu_t, None).fields
    found = flow.solve((1 - share) * base.nu_t, share * deviator(base.stress) if share else None)
    bound = 1.5e-2 if share and study.startswith("hill") else 5e-5
    assert gap(found.quantities["u"], base.quantities["u"], flow.meshes["cell"].volume) < bound


def test_the_duct_without_eddy_viscosity_is_the_laminar_series():
    odd = np.arange(1, 99, 2)
    exact = 3 / 1100 / (1 - 192 / np.pi**5 * (np.tanh(odd * np.pi / 2) / odd**5).sum())
    errors = []
    for level in (0, 1):
        flow = prepared("duct-rrst-1", "openfoam", level).flow
        found = flow.solve(0 * flow.baseline.nu_t, None).quantities
        errors.append(found["pressure_gradient"] / exact - 1)
        balance = found["tau_w"] @ flow.meshes["face"].volume
        assert balance == pytest.approx(found["pressure_gradient"], rel=1e-3)
    assert abs(errors[0]) < 0.01
    assert errors[0] / errors[1] == pytest.approx(4, abs=0.5)


@pytest.mark.parametrize("level", [0, 1])
def test_the_duct_baselines_are_the_same(level, gap):
    ours, theirs = (
        prepared("duct-rrst-1", s, level).flow.baseline for s in ("builtin", "openfoam")
    )
    for name in ("u", "tau_w", "pressure_gradient"):
        assert gap(theirs.quantities[name], ours.quantities[name]) < 1e-4
    assert gap(theirs.nu_t, ours.nu_t) < 1e-3
    assert gap(theirs.y_plus, ours.y_plus) < 1e-3
    assert gap(theirs.stress.ravel(), ours.stress.ravel()) < 0.03


def test_duct_samples_of_one_seed_agree_ever_better(gap):
    """Each solver draws its own input. The gap is measured against what the perturbation does."""
    gaps = {"u": [], "v": []}
    for level in range(3):
        found = []
        for solver in ("builtin", "openfoam"):
            stage = prepared("duct-rrst-1", solver, level)
            drawn = stage.realize(generator(0, 0, 1))
            found.append(stage.flow.solve(drawn.nu_t, drawn.tau).quantities)
        base, volume = stage.flow.baseline.quantities, stage.flow.meshes["cell"].volume
        for name, values in gaps.items():
            values.append(gap(found[1][name] - base[name], found[0][name] - base[name], volume))
    for coarse, medium, fine in gaps.values():
        assert fine < medium / 1.5 < coarse / 1.5**2
        assert fine < 0.03


@pytest.mark.parametrize("study", ["hill-rev-1", "hill-rrst-1"])
def test_hill_solves_of_one_input_agree_ever_better(study, gap):
    gaps = {"u": [], "p": [], "tau_w": [], "pressure_gradient": []}
    for level in range(3):
        ours, theirs = (prepared(study, solver, level) for solver in ("builtin", "openfoam"))
        drawn = ours.realize(generator(0, 0, 0))
        a, b = (s.flow.solve(drawn.nu_t, drawn.tau).quantities for s in (theirs, ours))
        for name, values in gaps.items():
            mesh = ours.flow.meshes.get(ours.flow.quantities[name].dim)
            values.append(gap(a[name], b[name], mesh and mesh.volume))
    for coarse, medium, fine in gaps.values():
        assert fine < medium < coarse
        assert fine < coarse / 3
    assert gaps["u"][-1] < 0.015


@pytest.mark.parametrize(("turbulence", "levels"), [("launder-sharma", 3), ("k-omega", 2)])
def test_the_hill_baselines_approach_each_other(turbulence, levels, gap):
    flow = {"reynolds": 2800, "turbulence": turbulence, "width": 1.0}
    builtin, openfoam = HillSolver(**flow), Hill(**flow, settings=OpenFoamSettings())
    gaps, ours, theirs = [], None, None
    for level in range(levels):
        ours, theirs = builtin.prepare(level, ours), openfoam.prepare(level, theirs)
        volume = ours.meshes["cell"].volume
        gaps.append(gap(theirs.baseline.quantities["u"], ours.baseline.quantities["u"], volume))
    assert all(fine < 0.8 * coarse for coarse, fine in pairwise(gaps))
    assert gaps[-1] < 0.12 / 2**levels


@pytest.mark.parametrize("turbulence", ["k-omega", "k-omega-sst"])
def test_the_hill_carries_its_flow_rate_with_each_model(turbulence):
    solver = Hill(reynolds=2800, turbulence=turbulence, width=1.2, settings=OpenFoamSettings())
    flow = solver.prepare(0, None)
    found, cells = flow.baseline.quantities, flow.meshes["cell"]
    columns = (found["u"] * cells.volume).reshape(cells.shape).sum(axis=1)
    np.testing.assert_allclose(columns / np.diff(hill_nodes(0, 1.2)[:, 0, 0]), 2.036, rtol=0.03)
    assert found["separation"] < 1 and 5 < found["reattachment"] < 9


def test_a_study_can_name_its_own_template(folder, tmp_path):
    shipped = Duct(reynolds=1100, settings=OpenFoamSettings())
    copy = folder(shutil.copytree(shipped.template, tmp_path / "my duct"))
    copy.edit("constant/fvOptions", "(1 0 0)", "(2 0 0)")
    mine = Duct(reynolds=1100, settings=OpenFoamSettings(template=copy.path))
    flow = mine.prepare(0, None)
    assert flow.baseline.quantities["u"] @ flow.meshes["cell"].volume == pytest.approx(2, rel=1e-4)
    assert mine.fingerprint() != shipped.fingerprint()
