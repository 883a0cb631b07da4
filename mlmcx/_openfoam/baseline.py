"""The unperturbed solution of a case, with its own turbulence model."""

from dataclasses import dataclass, replace
from pathlib import Path

from mlmcx._cache import Arrays, cached
from mlmcx._errors import NotConverged, SampleFailure
from mlmcx._openfoam import syntax
from mlmcx._openfoam.case import Case
from mlmcx._openfoam.controls import SOLUTION, cautious, unstopped
from mlmcx._openfoam.fields import read_cells
from mlmcx._openfoam.installation import find
from mlmcx._openfoam.polymesh import PolyMesh, digest, pack, unpack
from mlmcx._openfoam.settings import OpenFoamSettings
from mlmcx._openfoam.simple import converge
from mlmcx._openfoam.standalone import keep_failed
from mlmcx._openfoam.workspace import Workspace, workspace
from mlmcx._types import Floats

_SCHEME = 1


@dataclass(frozen=True)
class Solved:
    """A case that starts from its solution. ``gradient[c, i, j]`` is d u_j / d x_i."""

    case: Case
    mesh: PolyMesh
    gradient: Floats


def solve_baseline(case: Case, mesh: PolyMesh, level: int, settings: OpenFoamSettings) -> Solved:
    """Solve a case, or take the solution from the cache."""
    key = {
        "scheme": _SCHEME,
        "case": digest(case.files()),
        "mesh": mesh.digest,
        "release": find(settings).release,
        "tolerance": [settings.tolerance, settings.baseline_tremor],
    }
    arrays = cached("openfoam-baseline", key, lambda: _solve(case, mesh, level, settings))
    fields = {name: syntax.loads(data) for name, data in unpack("field", arrays).items()}
    solved = replace(case, fields=fields, data={**case.data, **unpack("restart", arrays)})
    return Solved(solved, mesh, arrays["gradient"])


def _solve(case: Case, mesh: PolyMesh, level: int, settings: OpenFoamSettings) -> Arrays:
    solution = unstopped(case.dictionaries[SOLUTION], level)
    with workspace(settings) as work:
        mesh.link_into(work.folder)
        reasons = []
        for careful in (False, True):
            try:
                tried = case.with_file(SOLUTION, cautious(solution) if careful else solution)
                folder = converge(work, tried, mesh, level, turbulent=True)
                return _collect(work, folder, case, mesh)
            except SampleFailure as error:
                reasons.append(str(error))
                if not isinstance(error, NotConverged):
                    break
        kept = keep_failed(work, case, mesh, f"baseline-{level}")
        raise SampleFailure(f"{'; with more relaxation, '.join(reasons)}. {kept}")


def _collect(work: Workspace, folder: Path, case: Case, mesh: PolyMesh) -> Arrays:
    work.run("postProcess", "-time", folder.name, "-func", "grad(U)")
    names = [name for name in case.fields if (folder / name).exists()]
    restart = [folder / "phi", *folder.glob("uniform/*Properties")]
    return {
        "gradient": read_cells(folder, "grad(U)", len(mesh)),
        **pack("field", {name: (folder / name).read_bytes() for name in names}),
        **pack(
            "restart",
            {
                f"0/{path.relative_to(folder)}": path.read_bytes()
                for path in restart
                if path.name != "functionObjectProperties"
            },
        ),
    }
