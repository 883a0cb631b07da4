"""Sources and couplings that depend on the flow, in the built-in solver against simpleFoam."""

import re
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from numpy.linalg import norm

from mlmcx._fv.case import Boundary, OneOf
from mlmcx._fv.consistency import check_balance, check_fields
from mlmcx._fv.level import finest_level
from mlmcx._fv.solver import ChangeSolver
from mlmcx._readers.openfoam import couplings, sources
from mlmcx._readers.openfoam.folder import CaseFolder
from mlmcx._readers.openfoam.solution import solved_case

MANUAL = Path(__file__).parents[2] / "docs" / "your-case.md"
MESH = "system/blockMeshDict"
INLET = "inlet { type fixedValue; value uniform (2 0 0); }"
FIXED = "outlet { type fixedValue; value uniform 0; }"
FLOATING = "system/fvSolution", "consistent", "pRefCell 0; pRefValue 0; consistent"


def blocks(case, corners, cells, patches):
    """A mesh of blocks that share no vertices unless they coincide and no patch lies between.

    ``patches`` gives each patch's entries and its (block, side) pairs. Block k is the zone `zk`.
    """
    sides = {"w": (0, 4, 7, 3), "e": (1, 2, 6, 5), "s": (0, 1, 5, 4), "n": (3, 7, 6, 2)}
    sides |= {"b": (0, 3, 2, 1), "f": (4, 5, 6, 7)}
    patches = patches | {
        "sides": ("type empty;", [f"{k}{x}" for k in range(len(cells)) for x in "bf"])
    }
    labels, points = {}, []
    for k, block in enumerate(corners):
        for i, point in enumerate((*xy, z) for z in (0, 0.1) for xy in block):
            labels[k, i] = len(points)
            points.append(point)
    cut = {int(x[0]) for _, faces in patches.values() for x in faces if x[1] == "w"}
    for k in set(range(1, len(cells))) - cut:
        labels |= {(k, a): labels[k - 1, b] for a, b in ((0, 1), (3, 2), (4, 5), (7, 6))}

    def listed(items):
        return f"({' '.join(map(str, items))})"

    hexes = [
        f"hex {listed(labels[k, i] for i in range(8))} z{k} ({nx} {ny} 1) simpleGrading (1 1 1)"
        for k, (nx, ny) in enumerate(cells)
    ]
    boundary = [
        f"{name} {{ {entries} faces "
        f"{listed(listed(labels[int(k), i] for i in sides[side]) for k, side in faces)}; }}"
        for name, (entries, faces) in patches.items()
    ]
    text = f"vertices {listed(map(listed, points))};\nblocks {listed(hexes)};\n"
    case.write(MESH, f"{text}boundary {listed(boundary)};")


def duct(case, joint=None, inlet="type patch;", rows=(10, 10, 10)):
    """The diffuser in three blocks. A ``joint`` is the type of patch between the first two."""
    ends = 0, 0.8, 1.2, 2
    corners = [[(a, -a / 20), (b, -b / 20), (b, 0.4), (a, 0.4)] for a, b in pairwise(ends)]
    patches = {
        "inlet": (inlet, ["0w"]),
        "outlet": ("type patch;", ["2e"]),
        "floor": ("type wall;", ["0s", "1s", "2s"]),
        "roof": ("type wall;", ["0n", "1n", "2n"]),
    }
    if joint:
        patches["front"] = f"type {joint}; neighbourPatch back; transform noOrdering;", ["0e"]
        patches["back"] = f"type {joint}; neighbourPatch front; transform noOrdering;", ["1w"]
        case.edit("0/*", "sides {", f'"front|back" {{ type {joint}; }} sides {{')
    blocks(case, corners, [*zip((8, 4, 8), rows, strict=True)], patches)


def option(text, cells="selectionMode cellZone; cellZone z1;"):
    def make(case):
        duct(case)
        case.write("system/fvOptions", f"it {{ {text.replace('CELLS', cells)} }}")

    return make


def porous(model, coefficients, system="e1 (1 0 0); e2 (0 1 0);"):
    inner = f"{coefficients} coordinateSystem {{ origin (0 0 0); {system} }}"
    coeffs = f"CELLS type {model}; {model}Coeffs {{ {inner} }}"
    return option(f"type explicitPorositySource; explicitPorositySourceCoeffs {{ {coeffs} }}")


def jump(entries, joint="cyclic", rows=(10, 10, 10)):
    def make(case):
        duct(case, joint, rows=rows)
        case.edit("system/fvSolution", "consistent yes;", "")  # SIMPLEC diverges at a jump.
        case.edit("system/fvSolution", "equations {", "fields { p 0.3; } equations {")
        entry = f"{entries} patchType {joint}; value uniform 0;"
        case.edit("0/p", f'"front|back" {{ type {joint};', f'"front|back" {{ {entry}')

    return make


def fan_at_the_inlet(case):
    fan = 'type fanPressure; direction in; file "<constant>/fan"; outOfBounds clamp; p0 uniform 0;'
    duct(case)
    case.edit(MESH, "z0 (8 10 1) simpleGrading (1 1 1)", "z0 (16 10 1) simpleGrading (16 1 1)")
    (case.path / "constant/fan").write_text("2((0 7.5) (0.2 -7.5))")
    case.edit("0/U", INLET, INLET.replace("fixedValue", "pressureInletOutletVelocity"))
    case.edit("0/p", "inlet { type zeroGradient;", f"inlet {{ {fan} value uniform 0;")


def rotor_disk(case):
    option(BLADES)(case)
    case.edit(MESH, "sides { type empty", "sides { type symmetry")  # It crashes on an empty patch.
    case.edit("0/*", "sides { type empty", "sides { type symmetry")


def periodic(case):
    """A channel with a step in the height of its cells, across a translational AMI."""
    corners = [[(a, 0), (b, 0.05 * a), (b, 0.4), (a, 0.4)] for a, b in ((0, 1), (1, 2))]
    corners[0][1], corners[1][:2] = (1, 0.1), [(1, 0.1), (2, 0)]
    ami = "type cyclicAMI; neighbourPatch {}; transform {};"
    patches = {
        "inlet": (ami.format("outlet", "translational; separationVector (2 0 0)"), ["0w"]),
        "outlet": (ami.format("inlet", "translational; separationVector (-2 0 0)"), ["1e"]),
        "front": (ami.format("back", "noOrdering"), ["0e"]),
        "back": (ami.format("front", "noOrdering"), ["1w"]),
        "floor": ("type wall;", ["0s", "1s"]),
        "roof": ("type wall;", ["0n", "1n"]),
    }
    blocks(case, corners, [(10, 12), (10, 15)], patches)
    coupled = " ".join(f"{name} {{ type cyclicAMI; }}" for name in list(patches)[:4])
    case.edit("0/*", "sides {", f"{coupled} sides {{")
    case.edit(*FLOATING)
    pump = "type meanVelocityForce; selectionMode all; fields (U); Ubar (2 0 0);"
    case.write("system/fvOptions", f"pump {{ {pump} }}")


def pump(case, rows=(10, 10), grading=1):
    """A sector of a radial pump: an impeller's passage, and a vaneless diffuser beyond it.

    If the two have different ``rows`` of cells, an AMI joins them. The diffuser's sides are a
    rotational AMI, whose faces differ by the ``grading``.
    """

    def at(radius, angle):
        return radius * np.cos(angle), radius * np.sin(angle)

    corners = [[at(a, 0), at(b, 0), at(b, 0.3), at(a, 0.3)] for a, b in ((1, 1.5), (1.5, 2))]
    ami = "type cyclicAMI; neighbourPatch {}; transform {};"
    turned = "rotational; rotationAxis (0 0 1); rotationCentre (0 0 0)"
    patches = {
        "inlet": ("type patch;", ["0w"]),
        "outlet": ("type patch;", ["1e"]),
        "floor": ("type wall;", ["0s"]),
        "roof": ("type wall;", ["0n"]),
        "below": (ami.format("above", turned), ["1s"]),
        "above": (ami.format("below", turned), ["1n"]),
    }
    if rows[0] != rows[1]:
        patches["front"] = ami.format("back", "noOrdering"), ["0e"]
        patches["back"] = ami.format("front", "noOrdering"), ["1w"]
    blocks(case, corners, [(10, n) for n in rows], patches)
    outer, edges = f"z1 (10 {rows[1]} 1)", f"1 {grading} {grading} 1 1 1 1 1 1 1 1 1"
    case.edit(MESH, f"{outer} simpleGrading (1 1 1)", f"{outer} edgeGrading ({edges})")
    case.edit("0/*", "sides {", '"front|back|below|above" { type cyclicAMI; } sides {')
    case.edit("0/U", "(2 0 0)", "(2 1 0)")
    frame = "cellZone z0; origin (0 0 0); axis (0 0 1); omega table ((0 0) (1 0.8));"
    resting = 'nonRotatingPatches (inlet "fr.*");'
    case.write("constant/MRFProperties", f"rotor {{ active yes; {frame} {resting} }}")


def fixed_mean(case):
    pump(case)
    case.edit("0/p", FIXED, FIXED.replace("fixedValue;", "fixedMean; meanValue 0;"))


def recycled(case, length=0.45):
    duct(case, inlet=f"{RECYCLING} offsetMode uniform; offset ({length} 0 0);")
    case.edit("0/U", "inlet { type fixedValue;", f"inlet {{ {MAPPED}")


DISK = "CELLS fields (U); diskDir (1 0.3 0); Cp 0.3; Ct 0.6; diskArea 0.1;"
DISK += "upstreamPoint (0.65 0.03 0.05);"
BLADES = """type rotorDisk; CELLS fields (U); nBlades 3; tipEffect 0.96; inletFlowType local;
geometryMode specified; origin (1 -0.5 0.05); axis (1 0 0); refDirection (0 1 0); rpm 60;
trimModel fixedTrim; rhoRef 1; rhoInf 1; fixedTrimCoeffs { theta0 2; theta1c 3; theta1s 0; }
flapCoeffs { beta0 4; beta1c 2; beta2s 0; }
blade { data ((a (0.4 -6 0.5)) (b (1 -12 0.3))); }
profiles { a { type lookup; data ((-90 0.2 -1.5) (-10 0.1 -1) (50 0.2 1.4) (90 1 0)); }
b { type series; CdCoeffs (0.3 -0.2); ClCoeffs (0 1 0.5); } }"""
RECYCLING = "type mappedPatch; sampleMode nearestCell; sampleRegion region0; samplePatch none;"
MAPPED = "type mapped; field U; setAverage true; average (2 0 0); interpolationScheme cell;"
VARIANTS = {
    "Darcy-Forchheimer": porous(
        "DarcyForchheimer",
        "d (2e5 -3 -6); f (4 40 4);",
        "rotation { type euler; angles (20 30 40); }",
    ),
    "fixed coefficients": porous(
        "fixedCoeff",
        "alpha (3 30 3); beta (1 4 0); rhoRef 1;",
        "type cylindrical; e3 (0 0 1); e1 (1 0 0);",
    ),
    "power law": porous("powerLaw", "C0 6; C1 1.6;"),
    "semi-implicit": option(
        "type vectorSemiImplicitSource; CELLS volumeMode absolute;"
        "injectionRateSuSp { U ((0.1 0.01 0) -0.2); }"
    ),
    "actuator disk": option(f"type actuationDiskSource; {DISK}"),
    "radial disk": option(f"type radialActuationDiskSource; coeffs (1 10 30); {DISK}"),
    "blade elements": rotor_disk,
    "rotating zone": pump,
    "rotational AMI": partial(pump, grading=1.5),
    "frozen rotor": partial(pump, rows=(12, 15)),
    "periodic AMI": periodic,
    "fan": jump("type fan; jump uniform 0; jumpTable polynomial 2((4 0) (-0.5 2));"),
    "uniform fan": jump(
        "type fan; jump uniform 0; uniformJump true; jumpTable table ((0 4) (4 0));"
    ),
    "porous baffle": jump("type porousBafflePressure; D 1e5; I 8; length 0.1; jump uniform 0;"),
    "fixed jump across an AMI": jump(
        "type fixedJumpAMI; jump uniform 3;", "cyclicAMI", (10, 13, 13)
    ),
    "fan pressure": fan_at_the_inlet,
    "fixed mean": fixed_mean,
    "recycled inlet": recycled,
}


def without_terms(case):
    """The case without its couplings, or if it has none, without its sources."""
    if not any(boundary.couplings for boundary in case.boundaries.values()):
        return replace(case, sources=[])
    plain = {name: replace(x, couplings=()) for name, x in case.boundaries.items()}
    return replace(case, boundaries=plain)


def viscosity(case):
    x, y, _ = case.mesh.geometry.centres.T
    return case.nu_t * np.exp(0.5 + 0.5 * np.sin(2 * x + 5 * y))


def errors(case, expected):
    """The errors in the change of the velocity and of the pressure, relative to that change."""
    level = finest_level(case)
    change = ChangeSolver(level, tolerance=1e-4).solve(viscosity(case), None)
    wrong = np.column_stack([change.velocity[:, :2], change.pressure]) - expected
    return np.array([norm(wrong[:, k]) / norm(expected[:, k]) for k in (slice(2), 2)])


@pytest.mark.parametrize("variant", VARIANTS)
def test_each_term_gives_the_change_of_simplefoam(diffuser, variant):
    diffuser.edit("0/epsilon", "uniform 0.06", "uniform 0.02")
    diffuser.edit("system/fvSolution", '".*" 0.9;', '".*" 0.9; U 0.6;')
    VARIANTS[variant](diffuser)
    foam = diffuser.solver({"tolerance": 1e-5}).prepare(0, None)
    case = solved_case(foam.solved.case, foam.solved.mesh)
    after, before = foam.solve(viscosity(case), None).quantities, foam.baseline.quantities
    expected = np.column_stack([after[name] - before[name] for name in "uvp"])
    found = errors(case, expected)
    print(f"velocity {found[0]:.1%}, pressure {found[1]:.1%}")
    # The manual lists the recycled inlet's pressure as an exception.
    assert (found < [0.01, 0.02 if variant == "recycled inlet" else 0.01]).all()
    if variant != "periodic AMI":  # which has no term to leave out
        assert errors(without_terms(case), expected).max() > 0.025

    # The baseline is in balance, also without its flux, and passes the checks of consistency.
    level = finest_level(case)
    assert ChangeSolver(level).imbalance() < 1e-3
    assert norm(finest_level(replace(case, flux=None)).flux - level.flux) < 0.01 * norm(level.flux)
    check_fields(case)
    assert not check_balance(case, level)
    if variant == "radial disk":  # Its formula is that of the plain disk in old releases.
        (disk,) = case.sources
        either = OneOf(disk.cells, (replace(disk, form="normal"), disk))
        assert finest_level(replace(case, sources=[either])).sources[0].form == "components"


def test_an_inlet_recycled_from_less_than_its_width_is_held_and_named(diffuser):
    recycled(diffuser, length=0.25)
    diffuser.run("blockMesh")
    files = CaseFolder(diffuser.path)
    case = solved_case(files.case(), files.mesh())
    assert case.boundaries["inlet"] == Boundary("fixed")
    (found,) = case.diagnostics
    assert (found.kind, found.severity, found.data) == (
        "profile_held",
        "warning",
        {"patch": "inlet"},
    )


def test_the_manual_names_what_is_taken():
    rows = dict(re.findall(r"^\| (.*?) \| (.*?) \|", MANUAL.read_text(), re.M))
    coupled = {name for names in couplings._PLAIN.values() for name in names}
    assert set(re.findall(r"`(\w+)`", rows["coupled patches"])) == coupled
    assert set(re.findall(r"`(\w+)`", rows["zones"])) == set(sources._DEPENDENT)
