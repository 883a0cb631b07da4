"""Every condition, scheme and source that the built-in solver takes, against simpleFoam.

The features come from the reader's tables, so a new one fails here until it has a row in
solver_rows.py and is named in the manual.
"""

import re
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.linalg import norm

from mlmcx._fv import linearisation
from mlmcx._fv.agglomeration import agglomerate
from mlmcx._fv.consistency import check_balance, check_fields
from mlmcx._fv.level import finest_level
from mlmcx._fv.solver import ChangeSolver
from mlmcx._readers.openfoam import known_conditions, schemes, sources
from mlmcx._readers.openfoam.solution import solved_case

ROWS = runpy.run_path(str(Path(__file__).with_name("solver_rows.py")))["ROWS"]
MANUAL = Path(__file__).parents[2] / "docs" / "your-case.md"
# By a prefix: the row of the manual's table, and the reader's names.
TAKEN = {
    "U": ("`U`", known_conditions.VELOCITY),
    "p": ("`p`", known_conditions.PRESSURE),
    "patch": ("patches", ["empty", *known_conditions.GEOMETRIC]),
    "source": ("sources", [*sources._DRIVERS, sources._LINEAR[0], "limitVelocity"]),
    "div": ("`div(phi,U)`", schemes.CONVECTION),
    "grad": ("gradients", [*schemes.LIMITERS, *schemes.GRADIENTS]),
    "laplacian": ("Laplacians", schemes.LAPLACIANS),
}


def levels(case, row):
    """simpleFoam's level, and the built-in solver's for the solution that simpleFoam wrote."""
    for files, old, new in row.edits:
        if old is not None:
            case.edit(files, old, new)
        elif "boundaryData" in files:
            (case.path / files).parent.mkdir(parents=True, exist_ok=True)
            (case.path / files).write_text(new)
        else:
            case.write(files, new)
    for command in ["blockMesh", *row.commands] if row.commands else ():
        case.run(*command.split())
    foam = case.solver({"tolerance": row.tolerance, "sample_tremor": 5e-3}).prepare(0, None)
    fields = dict(foam.solved.case.fields)
    for name, patch, entries in row.stored:
        patches = fields[name]["boundaryField"]
        patches = patches | {patch: entries | {"value": patches[patch]["value"]}}
        fields[name] = fields[name] | {"boundaryField": patches}
    files = replace(foam.solved.case, fields=fields)
    solution = solved_case(files, foam.solved.mesh)
    expected = ["numerical_diffusion"] if "div:upwind" in row.covers else []
    assert [found.kind for found in solution.diagnostics] == expected
    level = finest_level(solution)
    check_fields(solution)
    assert not check_balance(solution, level)
    return foam, level


def inputs(level, closure):
    x, y, z = level.mesh.centres.T
    wave = 0.5 * np.sin(4 * x + 9 * y + 10 * z)
    if closure == "rev":
        return level.nu_t * np.exp(wave), None
    energy = np.abs(level.stress).max(axis=1, keepdims=True)
    tau = wave[:, None] * (level.stress + energy * [0.6, 0, 0.1, -0.4, 0.2, -0.2])
    return (
        (level.nu_t, tau) if closure == "implicit" else (0.4 * level.nu_t, 0.6 * level.stress + tau)
    )


def assert_same_change(foam, level, closure, bounds):
    """Bound the RMS difference between the solvers, over the RMS of the change."""
    nu_t, tau = inputs(level, closure)
    after, before = foam.solve(nu_t, tau).quantities, foam.baseline.quantities
    change = ChangeSolver(level, tolerance=1e-4).solve(nu_t, tau)
    axes, walls = list(level.components), level.no_slip_faces

    def error(found, *names):
        expected = np.transpose([after[name] - before[name] for name in names])
        return norm(found.reshape(expected.shape) - expected) / norm(expected)

    velocity = [error(change.velocity[:, axes], *("uvw"[i] for i in axes))]
    velocity += [error(change.traction[walls, 0], "tau_w_x")]
    pressure, on_walls = change.pressure, change.boundary_pressure[walls]
    if all(patch.pressure == "zero_gradient" for patch in level.boundaries):
        mean = np.average(pressure, weights=level.mesh.volumes)
        pressure, on_walls = pressure - mean, on_walls - mean
    pressure = [error(pressure, "p"), error(on_walls, "p_w")]
    print(f"{closure}: velocity {max(velocity):.1%}, pressure {max(pressure):.1%}")
    assert max(velocity) < bounds[0], (closure, velocity)
    assert max(pressure) < bounds[1], (closure, pressure)


def test_every_feature_has_a_row():
    taken = {f"{prefix}:{name}" for prefix, (_, names) in TAKEN.items() for name in names}
    assert {name for row in ROWS.values() for name in row.covers.split()} == taken


@pytest.mark.parametrize("prefix", TAKEN)
def test_the_manual_names_what_is_taken(prefix):
    section = MANUAL.read_text().split("### What the built-in solver supports")[1].split("\n#")[0]
    rows = dict(re.findall(r"^\| (.*?) \| (.*?) \|", section, re.M))
    label, names = TAKEN[prefix]
    text = rows[label] + rows["`U` and `p`"] * (prefix in "Up")
    assert set(re.findall(r"`(\w+)[^`]*`", text)) == set(names)


@pytest.mark.parametrize("name", ROWS)
def test_the_change_is_that_of_simplefoam(diffuser, name):
    row = ROWS[name]
    foam, level = levels(diffuser, row)
    case = foam.solved.case
    written = b" ".join([*case.files().values(), foam.solved.mesh.texts["boundary"]])
    written += repr(row.stored).encode()
    for feature in row.covers.split():
        assert re.search(rb"\b%b\b" % feature.split(":")[1].encode(), written), feature
    np.testing.assert_allclose(
        level.gradient, foam.solved.gradient, atol=2e-3 * np.abs(level.gradient).max()
    )
    for closure in "rev", *row.closures:
        assert_same_change(foam, level, closure, row.bounds)


def test_multigrid_and_merged_cells_in_three_dimensions(diffuser, monkeypatch):
    foam, level = levels(diffuser, ROWS["3-D"])
    monkeypatch.setitem(linearisation._MOST_DIRECT, 3, 0)
    monkeypatch.setattr("mlmcx._numerics.multigrid._COARSEST", 50)
    assert_same_change(foam, level, "rev", ROWS["3-D"].bounds)
    sizes = np.bincount(np.bincount(agglomerate(level).cells))
    assert sizes[4] + sizes[8] > 0.8 * sizes.sum()
    assert sizes[8] > 30
