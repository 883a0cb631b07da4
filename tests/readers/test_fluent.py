from dataclasses import replace

import h5py
import numpy as np
import pytest

import mlmcx
from mlmcx import StudyError
from mlmcx._flows.case.imported.origin import ImportedResult
from mlmcx._flows.case.tables import CaseSettings
from mlmcx._fv.geometry import norm
from mlmcx._readers.formats import read_result_file
from mlmcx._readers.uncovered import upwinding_warnings

ASKED = {
    "forces": {"patches": ["wall"], "speed": 0.5, "area": 0.2},
    "quantities": {
        "rate": {"kind": "flow_rate", "patch": "out"},
        "loss": {"kind": "total_pressure_loss", "from": "in", "to": "out"},
        "upstream": {"kind": "mean", "field": "p", "zone": "up-stream"},
        "c_p": {"kind": "c_p", "speed": 0.5, "pressure": 3.0},
    },
}


@pytest.fixture
def written(tmp_path, developed, write_fluent):
    """written(**options): the case file of a planar channel."""
    flow = developed()
    return lambda **options: write_fluent(tmp_path / "a.cas.h5", flow, flow.mesh(), **options)


@pytest.mark.parametrize(
    ("pipe", "shape", "layers", "options"),
    [
        (False, "plain", 0, {"solid": True, "variables": "(reference-depth 2.5)"}),
        (False, "adapted", 0, {"adapted": True}),
        (True, "plain", 0, {}),
        (False, "plain", 2, {}),
        (False, "adapted", 2, {}),
        (
            False,
            "bricks",
            2,
            {"kinds": {"near": "periodic", "far": "shadow"}, "shadows": {"near": "far"}},
        ),
    ],
    ids=["planar", "hanging nodes", "axisymmetric", "3-D", "3-D hanging nodes", "polyhedra"],
)
def test_the_baseline_is_the_closed_form_in_fluents_units(
    pipe, shape, layers, options, developed, write_fluent, baseline, tmp_path
):
    flow = developed(pipe=pipe)
    mesh = flow.mesh(shape, layers)
    found = baseline(write_fluent(tmp_path / "a.cas.h5", flow, mesh, **options), **ASKED)
    depth = 2 * np.pi if pipe else flow.width if layers else 2.5 if "solid" in options else 1
    force = flow.shear * flow.length * depth * flow.height**pipe
    assert len(found["u"]) == len(mesh.cells)
    assert found["force_x"] == pytest.approx(force)
    assert found["drag_coefficient"] == pytest.approx(force / (flow.density * 0.5**2 / 2 * 0.2))
    assert found["rate"] == pytest.approx(depth * flow.below(flow.height))
    assert found["loss"] == pytest.approx(flow.pascals(0), rel=0.02)
    assert found["tau_w_x"] == pytest.approx(flow.shear)
    assert found["c_p"] == pytest.approx((found["p_w"] - 3) / (flow.density * 0.5**2 / 2))
    assert ("force_y" in found) != pipe
    if (shape, layers) == ("plain", 0):
        assert found["upstream"] == pytest.approx(flow.pascals(flow.length / 4))
    assert found["imbalance"] < 0.02  # The built-in solver takes it for a solution.


def test_a_study_from_init_to_export(cli, developed, write_fluent, tmp_path, monkeypatch):
    """The same flow in air gives the same velocities, and stresses in proportion to the density."""
    monkeypatch.chdir(tmp_path)
    levels = []
    for name, density in ("water", 998.0), ("air", 1.2):
        flow = type("Fluid", (developed,), {"density": density})()
        write_fluent(tmp_path / f"{name}.cas.h5", flow, flow.mesh())
        said = cli("init", f"{name}.cas.h5", "--out", f"{name}.toml")
        assert f"in inlet (velocity-inlet) {-density * flow.below(flow.height):.5g}" in said
        assert f"density {density:g} kg/m³" in said and "depth of 1 m" in said
        study = mlmcx.Study.load(f"{name}.toml")
        levels.append(study.run(f"{name}.zarr", samples=[16], workers=0).levels[-1].compute())
    water, air = levels
    assert water.total_pressure_loss.std() > 0 and water.tau_w.units == "Pa"
    np.testing.assert_allclose(water.u, air.u, rtol=1e-4)
    for name in ("total_pressure_loss", "force_x", "tau_w"):
        np.testing.assert_allclose(water[name] / 998, air[name] / 1.2, rtol=1e-3)
    said += cli("status", "air.zarr") + (tmp_path / "air.toml").read_text()
    assert "foam" not in said.lower()
    cli("export", "air.zarr", "--quantity", "u")
    assert [path.name for path in (tmp_path / "air-vtk").iterdir()] == ["cell.vtu"]
    assert "is from Fluent" in cli("export", "air.zarr", "--format", "openfoam", code=1)
    assert "is from Fluent" in cli("export", "air.zarr", "--sample", 0, 0, code=1)
    assert "only the built-in solver" in cli("run", "air.toml", "--solver", "openfoam", code=1)
    assert "mlmcx init air.cas.h5" in cli("run", "air.cas.h5", code=1)


def test_measured_coefficients_are_compared_with_the_dynamic_pressure(written, developed, tmp_path):
    flow, dynamic = developed(), developed.density * 0.5**2 / 2
    x = np.array([0.1, 0.2, 0.3])
    rows = np.column_stack(
        [x, 0 * x + 0.1, (flow.pascals(x) - 3) / dynamic, 0 * x + flow.shear / dynamic]
    )
    np.savetxt(tmp_path / "wall.csv", rows, delimiter=",", header="x,y,c_p,c_f", comments="")
    data = '[[data]]\nfile = "wall.csv"\nquantity = "{}"\nerror = 1e-3\nreference = {{ {} }}\n'
    (tmp_path / "s.toml").write_text(
        f'flow = {{ kind = "case", solver = "builtin" }}\ncase.path = "{written().name}"\n'
        'closure = { kind = "rev", variance = 0.1 }\nfield.lengths = 0.2\n'
        + data.format("c_p", "speed = 0.5, pressure = 3.0")
        + data.format("c_f", "speed = 0.5")
    )
    archive = mlmcx.Study.load(tmp_path / "s.toml").run(tmp_path / "s.zarr", samples=[8], workers=0)
    assert float(archive.mean("tau_w").mean()) == pytest.approx(flow.shear, rel=0.05)
    assert float(archive.mean("p_w").max()) == pytest.approx(flow.pascals(0.025), rel=0.05)


def scaled(name, factor):
    def spoil(data):
        values, first = data[name]
        data[name] = values * factor(len(values)), first

    return spoil


def buoyant(data):
    data["cells/BF_V"][0][::2, 1] = 998.0


MOMENTUM = "(source-terms (x-momentum ((constant . 5) (inactive . #f) (profile))))"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"models": {"rp-unsteady?": "#t"}}, "a transient flow"),
        ({"models": {"sg-mphase?": "vof"}}, "a multiphase flow"),
        ({"models": {"rp-les?": "#t"}}, "LES"),
        ({"models": {"rp-kw?": "#f"}}, "no eddy viscosity. Choose a RANS model"),
        ({"variables": "(periodic/pressure-derivative -2.)"}, "streamwise periodic"),
        ({"kinds": {"out": "pressure-far-field"}}, "out of the type pressure-far-field"),
        ({"kinds": {"middle": "axis"}}, "needs an axisymmetric case"),
        ({"kinds": {"middle": "wall"}}, "lacks SV_WALL_V on some faces"),
        (
            {"settings": {"up-stream": "(mrf-motion? . #t)"}},
            "reference frame in the zone up-stream",
        ),
        ({"settings": {"up-stream": f"(sources? . #t) {MOMENTUM}"}}, "source of x-momentum"),
        (
            {"settings": {"wall": "(shear-bc . 1) (shear-x (constant . 2))"}},
            "prescribed on the wall",
        ),
        ({"spoil": scaled("cells/DENSITY", lambda n: np.linspace(1, 1.2, n))}, "compressible"),
        ({"spoil": scaled("cells/MU_LAM", lambda n: np.linspace(1, 3, n))}, "non-Newtonian"),
        ({"spoil": buoyant, "variables": "(gravity? #t)"}, "buoyancy that matters"),
        ({"spoil": lambda data: data.pop("cells/MU_T")}, r"no eddy viscosity \(SV_MU_T\)"),
        ({"spoil": scaled("cells/U", lambda n: np.nan)}, "SV_U is missing or not finite"),
        ({"spoil": scaled("faces/FLUX", lambda n: 1e3)}, "or the mesh was scaled"),
        ({"spoil": scaled("faces/WALL_SHEAR", lambda n: -1)}, "does not point along the flow"),
    ],
)
def test_what_cannot_be_represented_is_refused_by_name(options, words, written):
    with pytest.raises(StudyError, match=words):
        read_result_file(written(**options))


def test_an_axisymmetric_flux_and_force_may_be_those_of_the_circle(
    developed, write_fluent, baseline, tmp_path
):
    flow = developed(pipe=True)

    def whole(data):
        for name in ("faces/FLUX", "faces/WALL_SHEAR"):
            scaled(name, lambda n: 2 * np.pi)(data)
        y_plus = np.sqrt(flow.shear / flow.density) * flow.height / 24 / flow.nu
        data["faces/WALL_YPLUS_UTAU"] = np.full(8, y_plus), data["faces/WALL_V"][1]

    found = baseline(write_fluent(tmp_path / "a.cas.h5", flow, flow.mesh(), spoil=whole), **ASKED)
    assert found["tau_w"] == pytest.approx(flow.shear)
    assert found["rate"] == pytest.approx(2 * np.pi * flow.below(flow.height))


def test_settings_that_change_the_meaning(written):
    inactive = "(sources? . #t) (source-terms (mass ((inactive . #f) (constant . 1))))"
    case = read_result_file(
        written(
            variables="(mom/scheme 0)",
            kinds={"middle": "wall", "out": "outflow"},
            settings={"middle": "(shear-bc . 1) (shear-x (constant . 0.))", "up-stream": inactive},
            models={"rp-trans-sst?": "#t"},
        )
    ).case
    assert case.schemes.convection == "upwind"
    assert case.boundaries["middle"].velocity == "slip" and case.walls == ["wall"]
    assert {x.kind for x in case.diagnostics} == {"transition_model", "outflow_boundary"}


@pytest.mark.parametrize(("triangles", "gradient"), [(False, "Gauss"), (True, "leastSquares")])
def test_least_squares_are_kept_for_triangles(
    triangles, gradient, developed, write_fluent, tmp_path
):
    flow = developed()
    mesh = flow.mesh()
    if triangles:
        (a, b), (_, c), (_, d), _ = mesh.cells.pop()
        mesh.cells += [[(a, b), (b, c), (c, a)], [(a, c), (c, d), (d, a)]]
    path = write_fluent(tmp_path / "a.cas.h5", flow, mesh, variables="(recon/cell-lsq? #t)")
    assert read_result_file(path).case.schemes.gradient == gradient


def test_upwinding_is_weighed_against_the_eddy_viscosity(written):
    """In a uniform stream along x, its viscosity is U dx / 2."""
    case = read_result_file(written()).case
    flow, geometry = case.flow, case.mesh.geometry
    # The velocity does not change along the stream.
    assert not upwinding_warnings(flow, case.flux, "upwind")
    flow.velocity.cells[:] = np.outer(geometry.centres[:, 0], [0, 1, 0]) + np.array([2, 0, 0])
    flow.nu_t.cells[:] = 0.01
    for flux in 2.0 * geometry.areas[:, 0], None:
        (found,) = upwinding_warnings(flow, flux, "upwind")
        assert found.data["ratio"] == pytest.approx(2.0 * 0.05 / 2 / 0.01)
    assert not upwinding_warnings(flow, None, "linearUpwind")


@pytest.mark.parametrize("ending", ["cas.h5", "dat.h5"])
@pytest.mark.parametrize("kept", [0, 0.5, 0.99])
def test_a_truncated_file_is_named(ending, kept, written):
    case = written()
    data = (file := case.with_name(f"a.{ending}")).read_bytes()
    file.write_bytes(data[: int(kept * len(data))])
    with pytest.raises(StudyError, match=f"a.{ending} is cut short"):
        read_result_file(case)


@pytest.mark.parametrize(
    ("nx", "ny", "words"),
    [(8, 10, "not a solution of"), (9, 12, "not a solution of"), (12, 8, "another")],
)
def test_the_data_of_another_mesh_are_refused(nx, ny, words, written, developed, write_fluent):
    case, flow = written(), developed()
    write_fluent(case.with_name("b.cas.h5"), flow, flow.mesh(nx=nx, ny=ny))
    case.with_name("a.dat.h5").unlink()
    with pytest.raises(StudyError, match=r"no solution beside it.*If b\.dat\.h5 is"):
        read_result_file(case)
    case.with_name("b.dat.h5").rename(case.with_name("a.dat.h5"))
    with pytest.raises(StudyError, match=words):
        read_result_file(case)
    with pytest.raises(StudyError, match=r"Name the \.cas\.h5"):
        read_result_file(case.with_name("a.dat.h5"))


@pytest.mark.parametrize(
    ("name", "cells", "inflow"),
    [("fluent_room/room", 4338, 5 * 0.2), ("fluent_elbow/mixing_elbow", 17822, 0.00417)],
)
def test_files_that_fluent_wrote(name, cells, inflow, real):
    case = read_result_file(real(f"{name}.cas.h5")).case
    mesh, walls, inner = case.mesh, case.walls, len(case.mesh.neighbour)
    assert len(mesh) == cells
    assert case.flux[inner:].clip(max=0).sum() == pytest.approx(-inflow, rel=0.01)
    net = np.bincount(mesh.owner, case.flux) - np.bincount(mesh.neighbour, case.flux[:inner], cells)
    assert np.abs(net).sum() < 0.01 * inflow
    with h5py.File(real(f"{name}.dat.h5")) as file:
        force = -file["results/1/phase-1/faces/SV_WALL_SHEAR/1"][()].sum(axis=0)
        y_plus = file["results/1/phase-1/faces/SV_WALL_YPLUS_UTAU/1"][()]
    np.testing.assert_allclose(np.percentile(case.flow.y_plus(walls) / y_plus, [1, 99]), 1, 0.015)
    areas = np.concatenate([norm(mesh.geometry.areas[mesh.patches[k].faces]) for k in walls])
    # Also by the eddy viscosity on the walls, through which the samples feel them.
    for flow in case.flow, replace(case.flow, wall_shear=None):
        found = flow.units.density * areas @ flow.shear(walls)
        np.testing.assert_allclose(found, force, atol=1e-3 * np.abs(force).max())


def test_the_room_has_too_much_numerical_diffusion(real):
    origin = ImportedResult(CaseSettings(path=real("fluent_room/room.cas.h5")))
    assert "numerical_diffusion" in {x.kind for x in origin.case.diagnostics}


def test_samples_of_the_elbow_converge(real, tmp_path):
    """Its prism layers meet a symmetry plane, where a least-squares gradient made them fail."""
    (tmp_path / "s.toml").write_text(
        'flow = { kind = "case", solver = "builtin" }\nfield.lengths = 0.04\n'
        'closure = { kind = "rev", variance = 0.8, viscosity = "live", equilibrium_ratio = 0.1 }\n'
        f'case.path = "{real("fluent_elbow/mixing_elbow.cas.h5")}"\n'
    )
    archive = mlmcx.Study.load(tmp_path / "s.toml").run(tmp_path / "s.zarr", samples=[2], workers=0)
    assert not archive.levels[0].status.any()
