"""One level of the built-in solver on a user's case: the baseline plus a solved change."""

from dataclasses import dataclass

import numpy as np

from mlmcx._flow_solver import Baseline, FlowLevel, Solution
from mlmcx._flows.case.builtin.level import MeshLevel
from mlmcx._flows.case.builtin.solver import Change, ChangeSolver
from mlmcx._flows.case.merged_meshes import Merged, in_order
from mlmcx._flows.case.quantities import CaseQuantities
from mlmcx._flows.case.solution import CaseSolution
from mlmcx._meshes.mesh import AXES
from mlmcx._model import Values
from mlmcx._openfoam.geometry import norm
from mlmcx._types import Floats


@dataclass(frozen=True)
class Measured:
    """A solution, what is stored of it, and its baseline on the user's mesh."""

    solution: CaseSolution
    stored: CaseQuantities
    baseline: Baseline

    @classmethod
    def of(cls, solution: CaseSolution, stored: CaseQuantities, gradient: Floats) -> "Measured":
        flow = solution.baseline(gradient)
        y_plus = flow.y_plus(stored.walls) if stored.walls else np.empty(0)
        values = stored.measure(flow)
        baseline = Baseline(solution.flow.nu_t, solution.stress(gradient), values, y_plus)
        return cls(solution, stored, baseline)

    def merged(self, level: MeshLevel) -> dict[str, Merged]:
        """A level's cells and wall faces, by dimension."""
        meshes, walls = self.stored.meshes, self.stored.walls
        merged = {"cell": Merged(meshes["cell"], level.cells)}
        if walls:
            faces = level.faces[self.solution.places(walls)]
            merged["face"] = Merged(meshes["face"], in_order(faces))
        return merged


class ChangeLevel(FlowLevel):
    """A field's baseline is the mean of the user's over each merged cell or face.

    Forces and probes have the user's own baseline on every level. A sample touches nothing of
    the user's mesh but the faces of the loaded patches.
    """

    def __init__(self, level: MeshLevel, measured: Measured) -> None:
        stored, user, places = measured.stored, measured.baseline, measured.solution.places
        merged = measured.merged(level)
        means = {dim: groups.mean for dim, groups in merged.items()}
        self.meshes = {dim: groups.as_mesh() for dim, groups in merged.items()}
        self.quantities, cells = stored.quantities, self.meshes["cell"]
        self.h = float(cells.volume.mean() ** (1 / len(cells.axes)))
        self._solver, self._components = ChangeSolver(level), stored.components
        values = {
            name: means[q.dim] @ user.quantities[name] if q.dim else user.quantities[name]
            for name, q in stored.quantities.items()
        }
        self._walls = None
        y_plus = user.y_plus
        if stored.walls:
            self._walls = level.faces[places(stored.walls)][merged["face"].first]
            y_plus = means["face"] @ y_plus
        lift = level.prolongation() if stored.probes else None
        self._probes = {name: weights @ lift for name, weights in stored.probes.items()}
        self._loads = stored.loads
        self._loaded = level.faces[places(stored.forces.patches)] if stored.forces else None
        stress = means["cell"] @ user.stress
        self.baseline = Baseline(level.nu_t, stress, values, y_plus)

    def warm_up(self) -> None:
        self._solver.warm_up()

    def solve(self, nu_t: Floats, tau: Floats | None, coarser: Solution | None = None) -> Solution:
        changes, baseline = self._changes(self._solver.solve(nu_t, tau)), self.baseline.quantities
        return Solution({name: baseline[name] + changes[name] for name in self.quantities})

    def _changes(self, change: Change) -> Values:
        fields = {"uvw"[i]: change.velocity[:, i] for i in self._components}
        fields["p"] = change.pressure
        found: dict[str, float | Floats] = {**fields, "pressure_gradient": change.drive}
        for probe, weights in self._probes.items():
            found |= {f"{k}_at_{probe}": float((weights @ v)[0]) for k, v in fields.items()}
        if self._loads:
            faces = self._loaded
            found |= self._loads(change.boundary_pressure[faces], change.traction[faces])
        if self._walls is not None:
            names = [f"tau_w_{AXES[i]}" for i in self._components]
            shear = change.traction[self._walls][:, self._components]
            before = np.column_stack([self.baseline.quantities[name] for name in names])
            found |= dict(zip(names, shear.T, strict=True))
            found["tau_w"] = norm(before + shear) - norm(before)
            found["p_w"] = change.boundary_pressure[self._walls]
        return found
