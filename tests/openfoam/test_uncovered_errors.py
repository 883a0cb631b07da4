"""An error that the band does not cover is named once, whichever solver runs the samples."""

import pytest

import mlmcx
from mlmcx._flows.case.openfoam.solver import UserCase
from mlmcx._flows.case.tables import CaseSettings
from mlmcx._openfoam.settings import OpenFoamSettings

STUDY = """flow = {{ kind = "case", solver = "{solver}" }}
case = {{ path = "{path}", levels = "{levels}" }}
closure = {{ kind = "rev", variance = 0.01 }}
field.lengths = 1.0
"""


def with_oblique_jet(case):
    case.edit("system/fvSchemes", "linearUpwind grad(U)", "upwind")
    case.edit("0/U", "(2 0 0)", "(2 1 0)")
    case.edit("0/epsilon", "uniform 0.06", "uniform 0.6")
    return case


@pytest.mark.parametrize(
    ("solver", "levels", "samples"),
    [
        ("builtin", "agglomerate", [2]),
        ("openfoam", "agglomerate", [2, 2]),
        ("openfoam", "blockMesh", [2]),
    ],
)
def test_upwinding_of_an_oblique_jet_is_a_warning(diffuser, tmp_path, solver, levels, samples):
    with_oblique_jet(diffuser)
    diffuser.edit("system/fvSolution", "U 0.1", "U 1e-7")
    diffuser.edit("system/controlDict", " 40;", " 200;")
    diffuser.run("blockMesh")
    diffuser.run("simpleFoam")
    file = tmp_path / "study.toml"
    file.write_text(STUDY.format(path=diffuser.path, solver=solver, levels=levels))
    with pytest.warns(RuntimeWarning, match="first-order upwinding"):
        archive = mlmcx.Study.load(file).run(tmp_path / "a.zarr", samples=samples, workers=0)
    assert [found.kind for found in archive.diagnostics("u")].count("numerical_diffusion") == 1


def test_upwinding_is_judged_on_the_finest_of_the_users_meshes(diffuser, make_diffuser):
    coarse, fine = with_oblique_jet(make_diffuser()), with_oblique_jet(diffuser)
    coarse.edit("system/blockMeshDict", "(24 10 1)", "(12 5 1)")
    listed = UserCase(CaseSettings(paths=[coarse.path, fine.path]), OpenFoamSettings())
    for solver in listed, fine.solver(coarsen=1):
        first = solver.prepare(0, None)
        kinds = [[x.kind for x in level.diagnostics] for level in (first, solver.prepare(1, first))]
        assert [x.count("numerical_diffusion") for x in kinds] == [0, 1]
