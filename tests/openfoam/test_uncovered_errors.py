"""An error that the band does not cover is named once, whichever solver runs the samples."""

import pytest

import mlmcx

STUDY = """flow = {{ kind = "case", solver = "{solver}" }}
case = {{ path = "{path}", levels = "{levels}" }}
closure = {{ kind = "rev", variance = 0.01 }}
field.lengths = 1.0
"""


@pytest.mark.parametrize(
    ("solver", "levels", "samples"),
    [
        ("builtin", "agglomerate", [2]),
        ("openfoam", "agglomerate", [2, 2]),
        ("openfoam", "blockMesh", [2]),
    ],
)
def test_upwinding_of_an_oblique_jet_is_a_warning(diffuser, tmp_path, solver, levels, samples):
    diffuser.edit("system/fvSchemes", "linearUpwind grad(U)", "upwind")
    diffuser.edit("0/U", "(2 0 0)", "(2 1 0)")
    diffuser.edit("0/epsilon", "uniform 0.06", "uniform 0.6")
    diffuser.edit("system/fvSolution", "U 0.1", "U 1e-7")
    diffuser.edit("system/controlDict", " 40;", " 200;")
    diffuser.run("blockMesh")
    diffuser.run("simpleFoam")
    file = tmp_path / "study.toml"
    file.write_text(STUDY.format(path=diffuser.path, solver=solver, levels=levels))
    with pytest.warns(RuntimeWarning, match="first-order upwinding"):
        archive = mlmcx.Study.load(file).run(tmp_path / "a.zarr", samples=samples, workers=0)
    assert [found.kind for found in archive.diagnostics("u")].count("numerical_diffusion") == 1
