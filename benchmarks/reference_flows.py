"""Flows whose mean velocity is known from DNS, LES or experiment, for default_spread.py."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from mlmcx._meshes.transfer import interpolation
from mlmcx._study_file import study_from_tables
from mlmcx._tables.columns import read_table

BREUER_STATIONS = [0.05, 0.5, 1, 2, 3, 4, 5, 6, 7, 8]
# The finest of the catalog's three levels.
BUILTIN_LEVEL = 2
_STEP_HEIGHT = 0.0127
# Driver and Seegmiller's reference velocity is that of the core, four heights before the step.
_UPSTREAM = (-4 * _STEP_HEIGHT, 4 * _STEP_HEIGHT)


@dataclass(eq=False)
class Flow:
    """``read`` gives the truth, with the area ``da`` of each point.

    Its velocities are relative to the baseline's ``u`` at ``reference_point``, if there is one.
    """

    family: str
    name: str
    tables: dict
    read: Callable[[], dict]
    reference_point: tuple[float, float] | None = None

    @property
    def source(self):
        """The flow without its turbulence model: studies that share it share their truth."""
        return self.name.rpartition(",")[0]

    @cached_property
    def solver(self):
        any_input = {"closure": {"kind": "rev", "variance": 1}, "field": {"lengths": 1}}
        return study_from_tables(
            self.tables | any_input, source=self.name, folder=Path()
        ).model.solver

    @cached_property
    def finest(self):
        return self.solver.prepare(self.solver.exact_level or BUILTIN_LEVEL, None)

    @cached_property
    def levels(self):
        """The levels that a solve climbs. A case's one level has about a quarter of its cells."""
        if self.solver.exact_level:
            return [self.solver.prepare(self.solver.exact_level - 1, None)]
        below = range(BUILTIN_LEVEL if self.solver.sequenced else 0)
        return [*(self.solver.prepare(level, None) for level in below), self.finest]

    @cached_property
    def speed(self):
        if self.reference_point is None:
            return 1.0
        at = interpolation(self.finest.meshes["cell"], [self.reference_point])
        return float((at @ self.finest.baseline.quantities["u"])[0])

    @cached_property
    def truth(self):
        return self.read()

    @cached_property
    def _to_points(self):
        mesh = self.finest.meshes["cell"]
        points = np.column_stack([self.truth[axis] for axis in mesh.axes])
        return interpolation(mesh, points) / self.speed

    def baseline_error(self, name):
        """The baseline less the truth, at the truth's points."""
        return self._to_points @ self.finest.baseline.quantities[name] - self.truth[name]

    def at_points(self, changes):
        """Rows of changes on the last of ``levels``, at the truth's points."""
        matrix = self._to_points
        if self.solver.exact_level:
            matrix = matrix @ self.solver.levels(self.solver.given)[-2].prolongation()
        return (matrix @ np.transpose(changes)).T


def reference_flows(data: Path, step: Path) -> list[Flow]:
    """``data`` is the folder of published data, and ``step`` a solved backwardFacingStep2D."""
    flows = []
    for model in ("launder-sharma", "k-omega"):
        hill = {"kind": "hill", "turbulence": model}
        tables = {"flow": hill | {"reynolds": 2800}}
        flows.append(Flow("hills", f"hill, Re 2800, {model}", tables, partial(_breuer, data)))
        for width in (0.5, 1.0, 1.5):
            file = data / "hill_re5600_xiao" / f"width_{str(width).replace('.', 'p')}.csv"
            tables = {"flow": hill | {"reynolds": 5600, "width": width}}
            name = f"hill, Re 5600, width {width:g}, {model}"
            flows.append(Flow("hills", name, tables, partial(read_table, file)))
    sst, curved = data / "hill_re5600_sst", data / "curved_step_re13700"
    flows += [
        Flow("hills", "hill, Re 5600, width 1, SST", _case(sst / "case"), partial(_sst_hill, sst)),
        Flow("steps", "curved step, SST", _case(curved / "case"), partial(_curved_step, curved)),
        Flow("steps", "backward-facing step, SST", _case(step), partial(_driver, data), _UPSTREAM),
    ]
    for reynolds, file, mirrored in (
        (2205, "duct_re2205_pinelli/duct_Reb2200.csv", True),
        (3500, "duct_re3500_pinelli/duct_Reb3500.csv", True),
        (5694, "duct_re5694_vinuesa/AR_1_Ret_360.csv", False),
    ):
        tables = {"flow": {"kind": "duct", "reynolds": reynolds}}
        read = partial(_duct, data / file, mirrored)
        flows.append(Flow("ducts", f"duct, Re {reynolds}, k-omega", tables, read))
    return flows


def _case(path):
    case = {"path": str(path.resolve()), "levels": "agglomerate", "baseline": "solution"}
    return {"flow": {"kind": "case", "solver": "builtin"}, "case": case}


def _profiles(table):
    """Each point stands for its share of its profile's height, and each profile for one width."""
    area = np.zeros(len(table["y"]))
    for x in np.unique(table["x"]):
        rows = np.flatnonzero(table["x"] == x)
        rows = rows[np.argsort(table["y"][rows])]
        y = table["y"][rows]
        area[rows] = np.diff([y[0], *(y[1:] + y[:-1]) / 2, y[-1]])
    return table | {"da": area}


def _breuer(data):
    files = sorted((data / "hill_re2800_breuer").glob("*.dat"))
    parts = [read_table(f, at={"x": x}) for f, x in zip(files, BREUER_STATIONS, strict=True)]
    return _profiles({name: np.concatenate([part[name] for part in parts]) for name in "xyuv"})


def _sst_hill(folder):
    table = read_table(folder / "dns.csv")
    return table | {name: 0.99417 * table[name] for name in "uv"}


def _curved_step(folder):
    """The LES is given on the case's own cells."""
    table = read_table(folder / "cbfs.csv")
    cells = Flow("", "", _case(folder / "case"), dict).solver.given.mesh.geometry.volumes
    return table | {"da": cells}


def _driver(data):
    table = read_table(data / "step_driver_seegmiller" / "profiles.exp.dat", at={"x": "title"})
    return _profiles(table | {axis: _STEP_HEIGHT * table[axis] for axis in "xy"})


def _duct(file, mirrored):
    table = read_table(file)
    return (
        table | {"y": 1 - table["y"], "z": 1 - table["z"], "v": -table["v"]} if mirrored else table
    )
