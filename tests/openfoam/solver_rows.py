"""A variant of the diffuser for each condition, scheme and source that the built-in solver takes.

To add one, put a ``Row`` in ``ROWS``. ``covers`` names the entries of the reader's tables that it
tests, as in ``TAKEN`` of test_taken_features.py. Several that do not interact may share a row.
"""

from collections.abc import Sequence
from typing import NamedTuple

MESH, SCHEMES = "system/blockMeshDict", "system/fvSchemes"
START, ZERO = "value uniform (2 0 0);", "value uniform 0;"


class Row(NamedTuple):
    """``edits`` are (files, old, new), where an ``old`` of None writes a new file.

    ``commands`` run after blockMesh. ``closures`` are tested besides the random eddy viscosity.
    ``bounds`` are on the RMS error of the change, in the velocity and in the pressure. ``stored``
    edits the solution as the built-in solver reads it, for what this OpenFOAM cannot run.
    ``tolerance`` is simpleFoam's.
    """

    covers: str
    edits: Sequence[tuple] = ()
    bounds: tuple[float, float] = (0.01, 0.01)
    closures: Sequence[str] = ()
    commands: Sequence[str] = ()
    stored: Sequence[tuple] = ()
    tolerance: float = 1e-5


def on(field, patch, entries):
    """A patch's condition. Its former entries are left under a name that no patch has."""
    return [(f"0/{field}", f" {patch} {{", f" {patch} {{ {entries} }} old_{patch} {{")]


def inlet(entries):
    return on("U", "inlet", f"{entries} {START}")


def outlet(entries):
    return on("p", "outlet", f"{entries} {ZERO}")


def roof(velocity, pressure="type zeroGradient;"):
    """The roof as a patch that is no wall."""
    free = [x for field in ("k", "epsilon") for x in on(field, "roof", "type zeroGradient;")]
    free += on("nut", "roof", f"type calculated; {ZERO}")
    kind = [(MESH, "roof { type wall", "roof { type patch")]
    return kind + free + on("U", "roof", velocity) + on("p", "roof", pressure)


def constraint(kind):
    return [(MESH, "roof { type wall", f"roof {{ type {kind}"), *on("*", "roof", f"type {kind};")]


def convection(scheme):
    return [(SCHEMES, "linearUpwind grad(U)", scheme)]


def gradient(scheme):
    return [(SCHEMES, "{ default Gauss linear; }", f"{{ default Gauss linear; {scheme}; }}")]


def limited(limiter):
    return gradient(f"grad(U) {limiter} Gauss linear 1; grad(p) {limiter} Gauss linear 1")


def laplacian(scheme):
    return [(SCHEMES, " corrected;", f" {scheme};")]


def sources(**options):
    text = "".join(f"{name} {{ {entries} }}\n" for name, entries in options.items())
    return [("system/fvOptions", None, text)]


def periodic(kind):
    ends = [(MESH, "2 -0.1", "2 0"), ("system/fvSolution", "SIMPLE {", f"SIMPLE {{ {REFERENCE}")]
    for one, other in (("inlet", "outlet"), ("outlet", "inlet")):
        ends += [(MESH, f"{one} {{ type patch;", f"{one} {{ type {kind}; neighbourPatch {other};")]
        ends += on("*", one, f"type {kind};")
    return ends


def table(field, patch, values):
    """Values for timeVaryingMappedFixedValue, at the corners of a patch."""
    points = "4 ((0 -1 -1) (0 1 -1) (0 1 1) (0 -1 1))"
    folder = f"constant/boundaryData/{patch}"
    return [(f"{folder}/points", None, points), (f"{folder}/0/{field}", None, f"4 ({values})")]


def retyped(field, patch, entries):
    """For ``stored``: other entries for a patch, beside its values."""
    return [(field, patch, entries)]


REFERENCE = "pRefCell 0; pRefValue 0;"
CORNERS = "(0 0 0) (2 -0.1 0) (2 0.4 0) (0 0.4 0) (0 0 0.1) (2 -0.1 0.1) (2 0.4 0.1) (0 0.4 0.1)"
WEDGE = [
    (
        MESH,
        CORNERS,
        """(0 0.2 -0.008) (2 0.15 -0.006) (2 0.6 -0.024) (0 0.6 -0.024)
        (0 0.2 0.008) (2 0.15 0.006) (2 0.6 0.024) (0 0.6 0.024)""",
    ),
    (
        MESH,
        "sides { type empty; faces ((0 3 2 1) (4 5 6 7)); }",
        "back { type wedge; faces ((0 3 2 1)); } front { type wedge; faces ((4 5 6 7)); }",
    ),
    ("0/*", "sides { type empty; }", "back { type wedge; } front { type wedge; }"),
]
THREE_D = [
    (MESH, "(24 10 1)", "(16 8 6)"),
    (MESH, "(2 0.4 0.1) (0 0.4 0.1)", "(2 0.4 0.2) (0 0.4 0.15)"),
    (MESH, "sides { type empty", "sides { type patch"),
    ("0/*", "sides { type empty; }", "sides { type slip; }"),
    ("0/nut", "sides { type slip; }", f"sides {{ type calculated; {ZERO} }}"),
]
# Where the core of the flow is flat, limiters keep switching and simpleFoam has no one answer: at a
# viscosity of 0.02, the solvers differ by 16% with limitedLinear. At 0.1 the limiters settle.
VISCOUS = [("constant/transportProperties", "1e-5", "0.1")]
UNGRADED = [(MESH, "(2 1 1)", "(1 1 1)")]
AXIS = "origin (-3 0 0); axis (0 0 1);"
STREAM = "freestreamValue uniform (2 0.1 0); value uniform (2 0.1 0);"
STILL = f"type freestreamPressure; freestreamValue uniform 0; {ZERO}"
NORMAL = f"type pressureInletOutletVelocity; {START}"
WIND = f"""type atmBoundaryLayerInletVelocity; flowDir (1 0 0); zDir (0 1 0); Uref 2; Zref 0.4;
z0 uniform 0.001; zGround uniform -0.11; d uniform 0; {START}"""
ATMOSPHERE = [("system/controlDict", "deltaT", 'libs ("libatmosphericModels.so"); deltaT')]
SAMPLING = """type mappedPatch; sampleMode nearestPatchFace; sampleRegion region0;
samplePatch outlet; offsetMode uniform; offset (2 0 0);"""
FROM_OUTLET = [(MESH, "2 -0.1", "2 0"), (MESH, "inlet { type patch;", f"inlet {{ {SAMPLING}")]
PUMP = "selectionMode all; fields (U); Ubar (2 0 0);"
FORCE = "selectionMode all; volumeMode specific; injectionRateSuSp { U ((0.3 -0.2 0) 0); }"
CODE = {
    "type": "codedFixedValue",
    "name": "given",
    "code": "#{ operator==(given(patch().Cf())); #}",
}

ROWS = {
    "plain": Row(
        "U:fixedValue U:noSlip U:zeroGradient p:fixedValue p:zeroGradient patch:empty "
        "div:linearUpwind grad:Gauss laplacian:corrected",
        closures=["implicit", "blended"],
    ),
    "functions": Row(
        "U:uniformFixedValue p:uniformFixedValue U:translatingWallVelocity div:LUST",
        inlet("type uniformFixedValue; uniformValue table ((0 (1 0 0)) (5 (2 0 0)));")
        + outlet("type uniformFixedValue; uniformValue constant 1;")
        + on("U", "roof", f"type translatingWallVelocity; U (1 0 0); {START}")
        + convection("LUST grad(U)"),
    ),
    "tables": Row(
        "U:timeVaryingMappedFixedValue p:timeVaryingMappedFixedValue U:movingWallVelocity "
        "div:upwind",
        inlet("type timeVaryingMappedFixedValue; offset (0 0 0); setAverage off;")
        + table("U", "inlet", "(1 0 0) (3 0 0) (3 0 0) (1 0 0)")
        + outlet("type timeVaryingMappedFixedValue; offset 0; setAverage off;")
        + table("p", "outlet", "0 0.1 0.1 0")
        + on("U", "roof", "type movingWallVelocity; value uniform (0 0 0);")
        + [(SCHEMES, "div(phi,U) bounded Gauss linearUpwind grad(U)", '"div(phi,U)" Gauss upwind')]
        + [(SCHEMES, "default bounded Gauss upwind", "default bounded Gauss limitedLinear 1")],
    ),
    "profiles": Row(
        "U:fixedProfile p:fixedProfile div:linear",
        inlet(
            "type fixedProfile; direction (0 1 0); origin 0;"
            "profile table ((0 (1.5 0 0)) (0.4 (2.5 0 0)));"
        )
        + outlet("type fixedProfile; direction (0 1 0); origin 0; profile table ((-1 0) (1 0.1));")
        + convection("linear")
        + VISCOUS,
    ),
    "expressions": Row(
        "U:exprFixedValue p:exprFixedValue U:fixedGradient p:fixedGradient grad:leastSquares",
        inlet('type exprFixedValue; variables ("a = 2"); valueExpr "vector(a + pos().y(), 0, 0)";')
        + outlet('type exprFixedValue; valueExpr "0.1*sin(pos().y())";')
        + on("U", "outlet", f"type fixedGradient; gradient uniform (0 0 0); {START}")
        + on("p", "floor", f"type fixedGradient; gradient uniform 0; {ZERO}")
        + gradient("grad(U) leastSquares; grad(p) leastSquares"),
    ),
    "code": Row(
        "U:codedFixedValue p:codedFixedValue laplacian:uncorrected",
        laplacian("uncorrected"),
        stored=retyped("U", "inlet", CODE) + retyped("p", "outlet", CODE),
    ),
    "flow rate": Row(
        "U:flowRateInletVelocity U:inletOutlet p:fixedFluxPressure U:slip p:slip",
        inlet("type flowRateInletVelocity; volumetricFlowRate 0.08;")
        + on("U", "outlet", f"type inletOutlet; inletValue uniform (0 0 0); {START}")
        + on("p", "inlet", f"type fixedFluxPressure; {ZERO}")
        + roof("type slip;", "type slip;"),
    ),
    "normal": Row(
        "U:surfaceNormalFixedValue U:uniformInletOutlet U:fixedNormalSlip",
        on("U", "inlet", "type surfaceNormalFixedValue; refValue uniform -2;")
        + on("U", "outlet", f"type uniformInletOutlet; uniformInletValue (0 0 0); {START}")
        + roof("type fixedNormalSlip; fixedValue uniform (0 0 0);"),
    ),
    "uniform normal": Row(
        "U:uniformNormalFixedValue U:freestream patch:symmetry",
        inlet("type uniformNormalFixedValue; uniformValue constant -2;")
        + on("U", "outlet", f"type freestream; {STREAM}")
        + constraint("symmetry"),
        closures=["blended"],
    ),
    "total pressure": Row(
        "U:pressureInletOutletVelocity p:totalPressure",
        on("U", "inlet", NORMAL) + on("p", "inlet", f"type totalPressure; p0 uniform 2; {ZERO}"),
    ),
    "uniform total pressure": Row(
        "p:uniformTotalPressure patch:symmetryPlane",
        on("U", "inlet", NORMAL)
        + on("p", "inlet", f"type uniformTotalPressure; p0 constant 2; {ZERO}")
        + constraint("symmetryPlane"),
    ),
    "freestream": Row(
        "U:freestreamVelocity p:freestreamPressure",
        roof(f"type freestreamVelocity; {STREAM}", STILL)
        + on("U", "outlet", f"type freestreamVelocity; {STREAM}")
        + on("p", "outlet", STILL),
        bounds=(0.04, 0.06),  # The built-in solver holds the stream's angle.
    ),
    "wind": Row(
        "U:atmBoundaryLayerInletVelocity",
        on("U", "inlet", WIND) + on("U", "outlet", WIND) + ATMOSPHERE,
    ),
    "wind of openfoam.org": Row(
        "U:atmosphericBoundaryLayerVelocity laplacian:orthogonal",
        on("U", "inlet", WIND) + ATMOSPHERE + laplacian("orthogonal") + [(MESH, "2 -0.1", "2 0")],
        stored=retyped("U", "inlet", {"type": "atmosphericBoundaryLayerVelocity"}),
    ),
    "cylindrical": Row(
        "U:cylindricalInletVelocity U:rotatingWallVelocity",
        inlet(f"type cylindricalInletVelocity; {AXIS} axialVelocity 0; radialVelocity 2; rpm 0.1;")
        + on("U", "roof", f"type rotatingWallVelocity; {AXIS} omega -1; {START}"),
    ),
    "swirl": Row(
        "U:swirlInletVelocity",
        inlet(
            f"type swirlInletVelocity; {AXIS} axialVelocity 0; radialVelocity 2;"
            "tangentialVelocity -0.1;"
        ),
    ),
    "wedge": Row("patch:wedge", WEDGE),
    # The built-in solver averages the swirl across the wedge.
    "swirling wedge": Row(
        "patch:wedge", [*WEDGE, ("0/U", "(2 0 0)", "(2 0 0.7)")], (0.025, 0.045), ["blended"]
    ),
    "3-D": Row(
        "U:swirlFlowRateInletVelocity",
        THREE_D + inlet("type swirlFlowRateInletVelocity; flowRate 0.1; rpm 5;"),
        closures=["implicit"],
    ),
    "limitedLinear": Row("div:limitedLinear", convection("limitedLinear 1") + VISCOUS),
    "limitedLinearV": Row("div:limitedLinearV", convection("limitedLinearV 1") + VISCOUS),
    "cellLimited": Row(
        "div:linearUpwindV grad:cellLimited",
        convection("linearUpwindV grad(U)") + limited("cellLimited"),
        tolerance=1e-7,  # The change is only 0.1% of the flow.
    ),
    "cellMDLimited": Row("grad:cellMDLimited", THREE_D + limited("cellMDLimited")),
    "recycled from the outlet": Row(
        "",
        inlet("type mapped; field U; setAverage true; average (2 0 0); interpolationScheme cell;")
        + FROM_OUTLET,
    ),
    "pump": Row(
        "source:meanVelocityForce patch:cyclic",
        periodic("cyclic") + sources(pump=f"type meanVelocityForce; {PUMP}"),
    ),
    "pump on a patch": Row(
        "source:patchMeanVelocityForce patch:cyclicSlip",
        periodic("cyclicSlip")
        + UNGRADED
        + sources(pump=f"type patchMeanVelocityForce; patch inlet; {PUMP}"),
    ),
    "pump between unequal cells": Row(
        "",
        periodic("cyclic") + sources(pump=f"type patchMeanVelocityForce; patch inlet; {PUMP}"),
        (0.02, 0.07),
    ),
    "fixed mean at the inlet": Row("", inlet("type fixedMean; meanValue (2 0 0);"), (0.08, 0.08)),
    "constant force": Row(
        "source:vectorSemiImplicitSource source:limitVelocity",
        sources(
            force=f"type vectorSemiImplicitSource; {FORCE}",
            cap="type limitVelocity; selectionMode all; max 10;",
        ),
    ),
}
