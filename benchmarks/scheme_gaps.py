"""The gap between the built-in solver's change and simpleFoam's, for each of several schemes.

    python benchmarks/scheme_gaps.py [NAME ...]

The case is OpenFOAM's pitzDaily on a quarter of its cells, solved with each scheme. Both solvers
get a wavy eddy viscosity, and one of 1.5 times the baseline's. A gap is the RMS difference of their
changes, over the RMS of simpleFoam's. A NAME selects the schemes that contain it.
"""

import re
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from any_case import folder, table
from numpy.linalg import norm
from reference_flows import row

from mlmcx._errors import RunError, SampleFailure
from mlmcx._flows.case.openfoam.solver import UserCase
from mlmcx._flows.case.tables import CaseSettings
from mlmcx._fv.level import finest_level
from mlmcx._fv.solver import ChangeSolver
from mlmcx._openfoam.settings import OpenFoamSettings
from mlmcx._readers.openfoam.solution import solved_case

SETTINGS = OpenFoamSettings(sample_oscillation=5e-3, max_iterations=2500, cycle_limit=200)
CONVECTED = "limitedLinear 1", "limitedLinearV 1", "GammaV 1", "QUICKV", "cubic"
GRADIENTS = r"(gradSchemes\s*\{)"
# A pattern in fvSchemes, and its replacement.
SCHEMES = {
    "linearUpwind": ("^", ""),
    **{name: (r"linearUpwind grad\(U\)", name) for name in CONVECTED},
    **{
        name: (GRADIENTS, rf"\1 grad(U) {name} Gauss linear 1; grad(p) {name} Gauss linear 1;")
        for name in ("cellLimited", "cellMDLimited")
    },
    "cellLimited<cubic>": (GRADIENTS, r"\1 grad(U) cellLimited<cubic> 1.5 Gauss linear 1;"),
    "harmonic": (r"(laplacianSchemes\s*\{)", r"\1 laplacian(nuEff,U) Gauss harmonic corrected;"),
    "limited 0.33": (r"\bcorrected;", "limited corrected 0.33;"),
}


def gaps(case: Path) -> np.ndarray:
    """For each viscosity: how far it moves the velocity, and the gaps in velocity and pressure."""
    halved = CaseSettings(path=case, levels="blockMesh", coarsen=1)
    foam = UserCase(halved, settings=SETTINGS).prepare(0, None)
    level = finest_level(solved_case(foam.solved.case, foam.solved.mesh))
    x, y, _ = level.mesh.centres.T
    found = []
    for factor in np.exp(0.5 * np.sin(8 * x / np.ptp(x) + 4.5 * y / np.ptp(y))), 1.5:
        after, before = foam.solve(factor * level.nu_t, None).quantities, foam.baseline.quantities
        expected = np.column_stack([after[name] - before[name] for name in "uvp"])
        change = ChangeSolver(level, tolerance=1e-4).solve(factor * level.nu_t, None)
        wrong = np.column_stack([change.velocity[:, :2], change.pressure]) - expected
        moved = norm(expected[:, :2]) / norm(level.velocity)
        found.append([moved, *(norm(wrong[:, k]) / norm(expected[:, k]) for k in (slice(2), 2))])
    return np.array(found)


def main() -> None:
    table("scheme", "velocity moved by", "gap in velocity", "gap in pressure")
    for name, (pattern, text) in SCHEMES.items():
        if not any(part in name for part in sys.argv[1:] or [""]):
            continue
        with tempfile.TemporaryDirectory() as scratch:
            case = shutil.copytree(folder("pitzDaily"), Path(scratch, "case"))
            file = case / "system" / "fvSchemes"
            file.write_text(re.sub(pattern, text, file.read_text()))
            try:
                row(name, *(", ".join(f"{x:.1%}" for x in column) for column in gaps(case).T))
            except (RunError, SampleFailure) as error:
                row(name, str(error).partition(":")[0], "", "")


if __name__ == "__main__":
    main()
