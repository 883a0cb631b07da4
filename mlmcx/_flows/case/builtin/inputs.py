"""What the solver is given: a mesh, a converged flow on it, and how that was discretised."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from mlmcx._types import Floats, Ints

VelocityCondition = Literal[
    "fixed",
    "zero_gradient",
    "inlet_outlet",
    "pressure_inlet_outlet",
    "freestream",
    "slip",
    "symmetry",
    "wedge",
    "cyclic",
]
PressureCondition = Literal["zero_gradient", "fixed", "total", "freestream"]
Convection = Literal[
    "upwind", "linear", "linearUpwind", "linearUpwindV", "LUST", "limitedLinear", "limitedLinearV"
]
Gradient = Literal["Gauss", "leastSquares"]


@dataclass(frozen=True)
class Boundary:
    """A patch with its conditions. ``partner`` holds the faces on a cyclic patch's other side.

    A ``wall`` keeps the baseline's eddy viscosity, which is how wall functions act, and takes no
    given stress. On other patches the eddy viscosity changes as in the cells beside them.
    ``inflow`` is the velocity on an ``inlet_outlet`` face that only a sample's flow enters through.
    """

    faces: slice
    velocity: VelocityCondition
    pressure: PressureCondition = "zero_gradient"
    wall: bool = False
    partner: slice | None = None
    inflow: tuple[float, ...] = (0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Schemes:
    """The case's discretisation, in OpenFOAM's words.

    ``coefficient`` is that of limitedLinear. The limits are the coefficients of cellLimited, or 0,
    for the velocity gradient in the stress and in the convection scheme. ``relaxation`` is that of
    the momentum equation: SIMPLE's converged face flux depends on it. ``bounded`` makes no
    difference to a converged flow.
    """

    convection: Convection = "linearUpwind"
    coefficient: float = 1.0
    bounded: bool = True
    relaxation: float = 0.7
    gradient: Gradient = "Gauss"
    pressure_gradient: Gradient = "Gauss"
    gradient_limit: float = 0.0
    upwind_gradient_limit: float = 0.0
    corrected: bool = True


@dataclass(frozen=True)
class FlowRate:
    """A uniform force in ``cells``, or in all, that holds their mean velocity or a patch's."""

    direction: Floats
    cells: Ints | None = None
    patch: slice | None = None


@dataclass(frozen=True)
class SolvedFlow:
    """A converged flow on a polyhedral mesh. ``areas`` point out of each face's ``owner``.

    Faces with a ``neighbour`` come first. ``boundaries`` leaves out the empty patches of a planar
    flow, and ``components`` their normal. The boundary values run through ``boundaries`` in order.
    ``flux`` is the volume flux through every face, if it is known.
    """

    centres: Floats
    volumes: Floats
    face_centres: Floats
    areas: Floats
    owner: Ints
    neighbour: Ints
    boundaries: Sequence[Boundary]
    components: Sequence[int]
    nu: float
    velocity: Floats
    pressure: Floats
    nu_t: Floats
    boundary_velocity: Floats
    boundary_pressure: Floats
    boundary_nu_t: Floats
    flux: Floats | None = None
    schemes: Schemes = field(default_factory=Schemes)
    flow_rate: FlowRate | None = None
