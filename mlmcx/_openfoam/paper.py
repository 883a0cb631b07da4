"""The duct and the periodic hill, from their templates, on the meshes of the built-in solver."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from mlmcx._errors import StudyError
from mlmcx._flow import DUCT_QUANTITIES, HILL_QUANTITIES
from mlmcx._meshes.duct import DUCT_DOMAIN, duct_edges, duct_meshes
from mlmcx._meshes.hill import TOP, hill_domain, hill_length, hill_meshes, hill_nodes, main_bubble
from mlmcx._model import Values
from mlmcx._openfoam.case import Case, CaseFolder
from mlmcx._openfoam.flow import Flow, flow_driver
from mlmcx._openfoam.geometry import dot, unit
from mlmcx._openfoam.level import Gauges
from mlmcx._openfoam.meshing import block_mesh, with_counts
from mlmcx._openfoam.polymesh import PolyMesh, digest
from mlmcx._openfoam.settings import OpenFoamSettings
from mlmcx._openfoam.solver import OpenFoamSolver
from mlmcx._openfoam.views import patch_faces
from mlmcx._resources import shipped
from mlmcx._types import Floats, Ints

MODELS = {"launder-sharma": "LaunderSharmaKE", "k-omega": "kOmega", "k-omega-sst": "kOmegaSST"}
# The duct is one cell long, and that cell is its own neighbour. OpenFOAM lags such a coupling, so
# the cell is made long enough for it to vanish beside the others.
_DUCT_LENGTH = 1e4


class _Templated(OpenFoamSolver):
    """A template's unit cube is meshed with ``counts`` cells, and its points are then moved."""

    max_levels = 7

    def __init__(
        self, flow: Literal["duct", "hill"], reynolds: float, settings: OpenFoamSettings
    ) -> None:
        self.settings = settings
        self.template = settings.template or shipped("solvers") / flow
        folder = CaseFolder(self.template, settings)
        case, blocks = folder.case(), folder.block_mesh()
        if blocks is None or flow_driver(case) is None:
            raise StudyError(
                f"The template {self.template} needs a blockMeshDict and a meanVelocityForce. "
                f"Start from the copy that `mlmcx init {flow}-template` writes."
            )
        self.blocks = blocks[0]
        self.case = case.with_entries("constant/transportProperties", nu=1 / reynolds)

    @abstractmethod
    def counts(self, level: int) -> tuple[int, int]:
        """Cells in the block's first and last direction. The second has one."""

    @abstractmethod
    def place(self, level: int, cube: Floats) -> Floats:
        """Where the points of the unit cube go."""

    def cells(self, level: int) -> float:
        return float(np.prod(self.counts(level)))

    def fingerprint(self) -> dict[str, Any]:
        return {"template": digest(self.case.files())}

    def meshed(self, level: int) -> tuple[Case, PolyMesh, bool]:
        first, last = self.counts(level)
        entries = with_counts(self.blocks, lambda direction, _: (first, 1, last)[direction])
        cube = block_mesh(entries, {}, self.settings)
        mesh = replace(cube, points=self.place(level, cube.points))
        self._check_order(mesh, self.gauges(level, self.case, mesh))
        return self.case, mesh, False

    def _check_order(self, mesh: PolyMesh, gauges: Gauges) -> None:
        cells = gauges.meshes["cell"]
        centres = mesh.geometry.centres[:, ["xyz".index(axis) for axis in cells.axes]]
        same = centres.shape == cells.centres.shape and np.allclose(centres, cells.centres)
        if not same or not set(gauges.walls) <= set(mesh.patches):
            raise StudyError(
                f"The blockMeshDict of {self.template} must keep its one block, its vertices and "
                f"the patches {', '.join(gauges.walls)}."
            )


def _node(coordinate: Floats, cells: int) -> Ints:
    return np.rint(coordinate * cells).astype(int)


class Duct(_Templated):
    """One quadrant of the square duct, with Wilcox's k-omega model."""

    def __init__(self, reynolds: float, settings: OpenFoamSettings) -> None:
        super().__init__("duct", reynolds, settings)

    def domain(self) -> Mapping[str, tuple[float, float]]:
        return DUCT_DOMAIN

    def counts(self, level: int) -> tuple[int, int]:
        cells = len(duct_edges(level)) - 1
        return cells, cells

    def place(self, level: int, cube: Floats) -> Floats:
        edges = duct_edges(level)
        across = edges[_node(cube[:, 1:], len(edges) - 1)]
        return np.column_stack([_node(cube[:, 0], 1) * _DUCT_LENGTH, across])

    def for_viewing(self, mesh: PolyMesh) -> PolyMesh:
        return replace(mesh, points=mesh.points / [10 * _DUCT_LENGTH, 1, 1])

    def gauges(self, level: int, case: Case, mesh: PolyMesh) -> Gauges:
        return _DuctGauges(level)


class _DuctGauges(Gauges):
    quantities = DUCT_QUANTITIES

    def __init__(self, level: int) -> None:
        self.h, self.meshes = float(duct_edges(level)[1]), duct_meshes(level)
        self.walls = ["wall_y", "wall_z"]

    def measure(self, flow: Flow) -> Values:
        assert flow.drive is not None
        velocity = dict(zip("uvw", flow.cells["U"].T.copy(), strict=True))
        return velocity | {"tau_w": flow.shear(self.walls)[:, 0], "pressure_gradient": flow.drive}


class Hill(_Templated):
    """The periodic hill. The mean of u over the volume is held, which fixes the flow rate."""

    def __init__(
        self, reynolds: float, turbulence: str, width: float, settings: OpenFoamSettings
    ) -> None:
        super().__init__("hill", reynolds, settings)
        self.width = width
        path = "constant/turbulenceProperties"
        table = {k: v for k, v in self.case.dictionaries[path]["RAS"].items() if k != "model"}
        self.case = self.case.with_entries(path, RAS=table | {"RASModel": MODELS[turbulence]})

    def domain(self) -> Mapping[str, tuple[float, float]]:
        return hill_domain(self.width)

    def counts(self, level: int) -> tuple[int, int]:
        along, up = hill_nodes(0).shape[:2]
        return (up - 1) * 2**level, (along - 1) * 2**level

    def place(self, level: int, cube: Floats) -> Floats:
        up, along = self.counts(level)
        nodes = hill_nodes(level, self.width)[_node(cube[:, 0], along), _node(cube[:, 1], up)]
        return np.column_stack([nodes, _node(cube[:, 2], 1)])

    def meshed(self, level: int) -> tuple[Case, PolyMesh, bool]:
        case, mesh, solved = super().meshed(level)
        mean = (TOP - 1) * hill_length(self.width) / mesh.geometry.volumes.sum()
        name, path = str(flow_driver(case)), "constant/fvOptions"
        driver = case.dictionaries[path][name] | {"Ubar": [mean, 0, 0]}
        return case.with_entries(path, **{name: driver}), mesh, solved

    def gauges(self, level: int, case: Case, mesh: PolyMesh) -> Gauges:
        return _HillGauges(level, self.width)


class _HillGauges(Gauges):
    quantities = HILL_QUANTITIES

    def __init__(self, level: int, width: float) -> None:
        self.meshes, self.walls = hill_meshes(level, width), ["hill"]
        self.length = hill_length(width)
        self.h = self.length / len(self.meshes["face"])

    def measure(self, flow: Flow) -> Values:
        assert flow.drive is not None
        normals = unit(flow.mesh.geometry.areas[patch_faces(flow.mesh, self.walls)])
        tau_w = dot(flow.shear(self.walls), np.cross([0, 0, 1], normals))
        separation, reattachment = main_bubble(tau_w, self.length)
        velocity, pressure = flow.cells["U"].T.copy(), flow.cells["p"]
        return {
            "u": velocity[0],
            "v": velocity[1],
            "p": pressure - np.average(pressure, weights=self.meshes["cell"].volume),
            "tau_w": tau_w,
            "pressure_gradient": flow.drive,
            "separation": separation,
            "reattachment": reattachment,
        }
