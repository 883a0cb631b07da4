"""Every one of OpenFOAM's examples whose application is simpleFoam, from its mesh to a sample.

    python benchmarks/openfoam_examples.py FOLDER [NAME ...] [--most-cells 400000] [--coarsen 0]

Each is copied to FOLDER, meshed as its Allrun does but on one core, and given to `mlmcx init`,
which tries its first iterations. simpleFoam then solves the baseline and one sample, of variance
0.1, on the example's own mesh, unless that has more than --most-cells. --coarsen halves the counts
of a blockMeshDict that many times. The output is the table of docs/benchmarks.md. What FOLDER
already holds is not done again. mixerVessel2D needs m4.
"""

import argparse
import gzip
import json
import os
import shutil
import subprocess
import tomllib
from pathlib import Path

import numpy as np
import tomli_w

import mlmcx
from mlmcx._openfoam.folder import RunnableFolder
from mlmcx._openfoam.installation import find
from mlmcx._openfoam.settings import OpenFoamSettings
from mlmcx._proposal.openfoam import propose_study
from mlmcx._sampling.evaluate import cpu_seconds

EXAMPLES = Path(os.environ.get("FOAM_TUTORIALS", "/usr/share/doc/openfoam-examples/examples"))
RESTORE = "rm -rf 0; cp -r 0.orig 0"
SNAPPY = "surfaceFeatureExtract; blockMesh; snappyHexMesh -overwrite"
BIKE = 'cp "$FOAM_TUTORIALS/resources/geometry/motorBike.obj.gz" constant/triSurface'
POTENTIAL = "potentialFoam -writephi -noFunctionObjects"
# What each Allrun does before it starts simpleFoam. Of several variants, one is taken. A name is
# a folder of incompressible/simpleFoam, or else a path among the examples.
RECIPES = {
    "pitzDaily": "blockMesh",
    "pitzDailyExptInlet": "blockMesh",
    "airFoil2D": "true",
    "mixerVessel2D": "m4 system/blockMeshDict.m4 >system/blockMeshDict; blockMesh",
    "simpleCar": "blockMesh; topoSet; createPatch -overwrite",
    "pipeCyclic": f"blockMesh; topoSet; refineHexMesh c0 -overwrite; {RESTORE}",
    "backwardFacingStep2D": "blockMesh",
    "T3A": "blockMesh",
    "squareBend": "blockMesh",
    "bump2D": "blockMesh; cd constant; "
    "sed s/RAS_MODEL/kOmegaSST/ turbulenceProperties.template >turbulenceProperties",
    "turbulentFlatPlate": "cp constant/turbulenceProperties.orig constant/turbulenceProperties; "
    "foamDictionary -entry RAS.RASModel -set kOmegaSST constant/turbulenceProperties; "
    "cp -r 0.kOmegaSST 0; sed s/GRADING/30/g system/blockMeshDict.template >system/blockMeshDict; "
    "blockMesh",
    "rotorDisk": SNAPPY,
    "turbineSiting": f"blockMesh; snappyHexMesh -overwrite; {RESTORE}; topoSet",
    "windAroundBuildings": f"{SNAPPY}; {RESTORE}",
    "motorBike": f"{BIKE}; {SNAPPY}; {RESTORE}; {POTENTIAL}",
    "incompressible/pimpleFoam/RAS/wingMotion/wingMotion2D_simpleFoam": "w=wingMotion_snappyHexMesh"
    '; cp -r "$EXAMPLE/../$w" ..; (cd ../$w; gunzip -f system/*.gz; blockMesh; '
    f"snappyHexMesh -overwrite); extrudeMesh; createPatch -overwrite; {RESTORE}",
    "incompressible/pimpleFoam/LES/periodicHill/steadyState": "blockMesh; topoSet",
    "incompressible/lumpedPointMotion/building/steady": "mkdir -p constant/triSurface; "
    'cp "$FOAM_TUTORIALS/resources/geometry/building_wtc2.obj.gz" constant/triSurface; '
    f"blockMesh; snappyHexMesh -overwrite; {RESTORE}; renumberMesh -overwrite",
    "incompressible/pisoFoam/LES/motorBike/motorBike": f"{BIKE}; blockMesh; "
    f"snappyHexMesh -overwrite; {RESTORE}; renumberMesh -overwrite; {POTENTIAL} -initialiseUBCs",
    "preProcessing/createZeroDirectory/motorBike": f"{BIKE}; {SNAPPY}; createZeroDirectory; "
    + POTENTIAL,
    "mesh/snappyHexMesh/motorBike_leakDetection": SNAPPY,
    "mesh/snappyHexMesh/addLayersToFaceZone": "blockMesh; topoSet; snappyHexMesh -overwrite",
    "IO/systemCall": f"blockMesh; {RESTORE}",
}


def mesh(name: str, case: Path) -> None:
    """Copy an example and follow its recipe. Debian compresses the longer files."""
    if (case / "meshed").exists():
        return
    shutil.rmtree(case, ignore_errors=True)
    example = EXAMPLES / (name if "/" in name else f"incompressible/simpleFoam/{name}")
    shutil.copytree(example, case)
    for packed in case.glob("system/*.gz"):
        packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
        packed.unlink()
    found = find(OpenFoamSettings())
    places = {"FOAM_TUTORIALS": str(EXAMPLES), "EXAMPLE": str(example), "PWD": str(case)}
    with (case / "log.mesh").open("w") as log:
        subprocess.run(
            [*found.prefix, "sh", "-ec", RECIPES[name]],
            cwd=case,
            env=os.environ | found.variables | places,
            stdout=log,
            stderr=log,
            check=True,
        )
    (case / "meshed").touch()


def survey(name: str, case: Path, most_cells: int, coarsen: int) -> dict:
    """An example's row, and whether it went as far as it can."""
    try:
        mesh(name, case)
    except subprocess.CalledProcessError:
        needs_code = "#codeStream" in (case / "log.mesh").read_text()
        why = "its `#codeStream` needs a compiler" if needs_code else "see its log.mesh"
        return {"outcome": f"cannot be meshed: {why}", "final": True}
    row = {"cells": len(RunnableFolder(case, OpenFoamSettings()).mesh()), "final": True}
    file, start = case.with_suffix(".toml"), cpu_seconds()
    try:
        tables = tomllib.loads(propose_study(case, file))
        if row["cells"] > most_cells:
            return row | {"outcome": "passes the trial of `init`; not run further", "final": False}
        for key in "stabilise", "merge_for":  # These are for the built-in solver.
            tables["case"].pop(key, None)
        tables["case"] |= {"levels": "blockMesh" if coarsen else "refineMesh", "coarsen": coarsen}
        tables["closure"] = {"kind": "rev", "variance": 0.1}
        tables["sampling"] = {"quantity": tables["sampling"]["quantity"]}
        file.write_text(tomli_w.dumps(tables | {"noise": "random", "control_variate": False}))
        archive = mlmcx.Study.load(file).run(case.with_suffix(".zarr"), samples=[1], workers=0)
    except mlmcx.MlmcxError as error:
        why = str(error).replace(f"{case.parent}/", "")
        return row | {"outcome": f"refused: {why}", "seconds": cpu_seconds() - start}
    level = archive.levels[0]
    sample, baseline = (
        np.array([level[name + suffix].values.ravel() for name in "uvw" if name in level])
        for suffix in ("", "_baseline")
    )
    moved = np.linalg.norm(sample - baseline) / np.linalg.norm(baseline)
    where = f" on {sample.shape[1]:,} cells" if coarsen else ""
    outcome = f"runs{where}; the sample moves U by {moved:.2%}"
    if not moved > 0:
        failure = next(d for d in archive.diagnostics("p") if d.kind == "failed_samples")
        outcome = f"its sample fails{where}: {failure.data['reason']}"
    return row | {"outcome": outcome, "seconds": cpu_seconds() - start}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=list(RECIPES), metavar="name")
    parser.add_argument("--most-cells", type=int, default=400_000)
    parser.add_argument("--coarsen", type=int, default=0)
    options = parser.parse_args()
    print("| example | cells | outcome | CPU time |\n|---|---:|---|---:|")
    for name in options.names:
        case = options.folder.resolve() / name.replace("/", "-")
        record = case.with_suffix(".json")
        row = json.loads(record.read_text()) if record.exists() else None
        if row is None or not (row["final"] or row["cells"] > options.most_cells):
            row = survey(name, case, options.most_cells, options.coarsen)
            record.write_text(json.dumps(row))
        cells = f"{row['cells']:,}" if "cells" in row else ""
        seconds = f"{row['seconds']:.0f} s" if "seconds" in row else ""
        print(f"| {name} | {cells} | {row['outcome']} | {seconds} |", flush=True)


if __name__ == "__main__":
    main()
