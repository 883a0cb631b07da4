"""An SU2 case, named by its configuration file, as a SolvedCase."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from mlmcx._errors import StudyError
from mlmcx._fv.case import ConstantForce, Schemes, Unrepresented
from mlmcx._readers.assembly.elements import faces_of_elements, gradient_for
from mlmcx._readers.assembly.faces import FaceList, assemble
from mlmcx._readers.assembly.imported import ImportedCase, NodalValues, digest_of
from mlmcx._readers.assembly.limits import check_buoyancy, constant_properties
from mlmcx._readers.assembly.nodal import from_nodes
from mlmcx._readers.assembly.periodic import paired
from mlmcx._readers.assembly.solution import Domain, FieldValues, in_space
from mlmcx._readers.su2 import options
from mlmcx._readers.su2.config import Config
from mlmcx._readers.su2.frame import rotating_frame, with_absolute_velocity
from mlmcx._readers.su2.mesh import Su2Mesh, read_mesh
from mlmcx._readers.su2.results import FRICTION, NEEDED, Columns, read_result
from mlmcx._readers.uncovered import transition_warning

_GRAVITY = 9.80665  # SU2's Boussinesq force acts along the last axis.
# A value of the result may differ from the configuration's by this share. The conditions of inlets
# and outlets are imposed weakly, so their nodes are further off.
_SAME, _SAME_IF_WEAK = 1e-3, 0.1
_SOLVE_AGAIN = "Restore the options that SU2 solved with, or solve the case again."


def read_su2(path: Path) -> ImportedCase:
    """The case that SU2 solved with this configuration, in its folder."""
    config = Config(path)
    options.check_physics(config)
    name = config.word("MESH_FILENAME", "mesh.su2")
    mesh_file = path.parent / (name if name.endswith(".su2") else f"{name}.su2")
    mesh_file = path.parent / name if (path.parent / name).is_file() else mesh_file
    if not mesh_file.is_file():
        fault = f"names {name}" if "MESH_FILENAME" in config else "is not set"
        raise config.error("MESH_FILENAME", f"{fault}, and there is no {mesh_file}")
    grid = read_mesh(mesh_file)
    dimensions, settings = grid.points.shape[1], options.patch_settings(config, grid.markers)
    result, columns = read_result(config)
    _check_nodes(grid, columns, result, name)
    scale = options.scales(config, dimensions)
    _check_scales(config, grid, columns, scale, result)
    _check_outlets(config, grid, columns, scale, result)

    markers = {key: grid.markers[key] for key in settings if len(grid.markers[key].sizes)}
    listed = _with_periods(config, faces_of_elements(grid.points, grid.elements, markers))
    axisymmetric = config.flag("AXISYMMETRIC") and dimensions == 2
    assembled = assemble(listed, settings, depth=1.0, axisymmetric=axisymmetric)
    mesh, mean = assembled.mesh, grid.elements.mean(len(grid.points))
    rho, viscous = scale.density * columns["Density"], scale.density * scale.speed
    density, nu, notes = constant_properties(
        mesh.geometry.volumes, mean @ rho, mean @ columns["Laminar_Viscosity"] * viscous
    )
    domain, stress = Domain(assembled, settings, nu, density), scale.density * scale.speed**2
    nodes = FieldValues(
        scale.speed * in_space(columns["Velocity"]),
        stress * columns["Pressure"] / density,
        viscous * columns["Eddy_Viscosity"] / rho,
    )
    energy = columns.get("Turb_Kin_Energy")
    modelled = options.wall_function_markers(config)
    on_faces = listed.faces.take(assembled.source).mean(len(grid.points))
    friction = on_faces @ in_space(columns[FRICTION]) * scale.dynamic * stress / density
    energy = None if energy is None else energy * scale.speed**2
    modelled = [wall for wall in domain.patches("wall") if wall in modelled]
    relative = nodes
    if frame := rotating_frame(config, domain):
        relative = nodes._replace(velocity=nodes.velocity - frame.velocity(in_space(grid.points)))
    case = from_nodes(domain, listed, grid.elements, relative, friction, energy, modelled)
    case = with_absolute_velocity(case, frame) if frame else case

    force = np.zeros((len(grid.points), 3))
    if config.word("INC_DENSITY_MODEL", "CONSTANT") == "BOUSSINESQ":
        force[:, dimensions - 1] = _boussinesq(config, columns, scale)
    if forced := config.flag("BODY_FORCE"):
        force += np.outer(rho / density, config.numbers("BODY_FORCE_VECTOR", [0.0] * 3))
    notes += check_buoyancy(mesh, case.flow.velocity.cells, mean @ force)
    if (transition := config.word("KIND_TRANS_MODEL", "NONE")) != "NONE":
        notes += [transition_warning(f"The {transition} model")]
    gradient = gradient_for(grid.elements.sizes, dimensions)
    case = replace(
        case,
        schemes=Schemes(options.convection(config), gradient=gradient, pressure_gradient=gradient),
        sources=[*case.sources, *[ConstantForce("BODY_FORCE")] * forced],
        diagnostics=[*case.diagnostics, *notes],
    )
    units = "dimensional"
    if scale.scheme != "DIMENSIONAL":
        units = f"multiples of {scale.speed:.6g} m/s and {scale.density:.6g} kg/m³"
    walls = domain.patches("wall", "slip wall")
    options_used = [len(modelled), *([*frame.omega, *frame.origin] if frame else [])]
    at_nodes = dict(zip("uvw", nodes.velocity.T, strict=True)) | {"p": density * nodes.pressure}
    return ImportedCase(
        case,
        digest_of(case, [*(columns[key] for key in NEEDED), options_used]),
        settings,
        "SU2",
        config.word("KIND_TURB_MODEL", "") or None,
        f"Read {name} and {result.name}, whose values are {units} (INC_NONDIM= {scale.scheme}).",
        options.force_keys(config, walls, scale, density, dimensions),
        NodalValues(grid.elements, at_nodes),
    )


def _check_nodes(grid: Su2Mesh, columns: Columns, result: Path, name: str) -> None:
    points = columns["Points"][:, : grid.points.shape[1]]
    if points.shape != grid.points.shape:
        fault = f"it has {len(points):,} nodes, and the mesh {len(grid.points):,}"
    elif np.abs(points - grid.points).max() > 1e-6 * np.abs(grid.points).max():
        fault = "its nodes lie elsewhere"
    elif diverged := [key for key in NEEDED if not np.isfinite(columns[key]).all()]:
        raise StudyError(f"{diverged[0]} is not finite in {result}: SU2 diverged. Solve again.")
    else:
        return
    raise StudyError(f"{result} is not a result on {name}: {fault}. Solve the case again.")


def _check_scales(
    config: Config, grid: Su2Mesh, columns: Columns, scale: options.Scales, result: Path
) -> None:
    """Refuse a result that other options gave, because its values would be scaled wrongly."""

    def compare(option: str, given: float, found: float, within: float = _SAME) -> None:
        if not abs(found - given) <= within * abs(given):
            raise StudyError(
                f"{result} does not belong to {config.path}: {option} gives {given:.6g}, but with "
                f"INC_NONDIM= {scale.scheme} the result has {found:.6g}. {_SOLVE_AGAIN}"
            )

    if config.word("INC_DENSITY_MODEL", "CONSTANT") != "VARIABLE":
        given = config.positive("INC_DENSITY_INIT", 1.2886)
        compare("INC_DENSITY_INIT", given, scale.density * columns["Density"].mean())
    constant = config.word("VISCOSITY_MODEL", "") == "CONSTANT_VISCOSITY"
    if constant and len(config.words("MU_CONSTANT")) == 1:
        found = scale.density * scale.speed * columns["Laminar_Viscosity"].mean()
        compare("MU_CONSTANT", config.positive("MU_CONSTANT", 1.0), found)
    if (coefficient := columns.get("Pressure_Coefficient")) is not None and np.ptp(coefficient):
        found = np.ptp(columns["Pressure"]) / np.ptp(coefficient)
        compare("the dynamic pressure of INC_VELOCITY_INIT", scale.dynamic, float(found))
    if not config.flag("SPECIFIED_INLET_PROFILE"):
        inlets = zip(config.rows("MARKER_INLET", 6), config.words("INC_INLET_TYPE"), strict=False)
        for (marker, _, speed, *_), kind in inlets:
            if kind == "VELOCITY_INLET" and marker in grid.markers and float(speed):
                speeds = np.linalg.norm(columns["Velocity"][grid.markers[marker].vertices], axis=1)
                found = scale.speed * np.median(speeds[speeds > 0]) if speeds.any() else 0.0
                compare(f"the inlet {marker}", abs(float(speed)), float(found), _SAME_IF_WEAK)


def _check_outlets(
    config: Config, grid: Su2Mesh, columns: Columns, scale: options.Scales, result: Path
) -> None:
    """Refuse an outlet that lacks its pressure, such as one that was solved as a symmetry plane."""
    stress = scale.density * scale.speed**2
    pressure = stress * columns["Pressure"]
    usual = max(np.ptp(pressure), stress * np.square(columns["Velocity"]).sum(axis=1).max() / 2)
    outlets = zip(config.rows("MARKER_OUTLET", 2), config.words("INC_OUTLET_TYPE"), strict=False)
    for (marker, given), kind in outlets:
        faces = grid.markers.get(marker)
        if kind == "PRESSURE_OUTLET" and faces is not None and len(nodes := faces.vertices):
            off = np.sqrt(np.mean((pressure[nodes] - float(given)) ** 2))
            if off > _SAME_IF_WEAK * usual:
                raise StudyError(
                    f"{result} does not belong to {config.path}: the outlet {marker} has "
                    f"{float(given):g} Pa, but the result is {off:.3g} Pa off there (rms). "
                    + _SOLVE_AGAIN
                )


def _with_periods(config: Config, listed: FaceList) -> FaceList:
    for name, partner, *values in config.rows("MARKER_PERIODIC", 11):
        if len(present := {name, partner} & listed.patches.keys()) == 1:
            raise config.error("MARKER_PERIODIC", f"pairs {min(present)} with an absent marker")
        if present:
            angles = np.array(values[3:6], float)
            turn = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
            listed = paired(listed, name, partner, turn)
    return listed


def _boussinesq(config: Config, columns: Columns, scale: options.Scales) -> np.ndarray:
    """The buoyancy per unit mass at the nodes, apart from a constant."""
    if "Temperature" not in columns:
        raise Unrepresented("buoyancy, whose size is unknown because the result has no Temperature")
    unit = {
        "DIMENSIONAL": 1.0,
        "INITIAL_VALUES": config.positive("INC_TEMPERATURE_INIT", 288.15),
        "REFERENCE_VALUES": config.positive("INC_TEMPERATURE_REF", 1.0),
    }[scale.scheme]
    expansion = config.numbers("THERMAL_EXPANSION_COEFF", [0.00347])[0]
    return _GRAVITY * expansion * unit * columns["Temperature"]
