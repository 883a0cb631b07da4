"""One level of the built-in solver on a user's case: the baseline plus a solved change."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import eye_array

from mlmcx._flow_solver import Baseline, FlowDerivative, FlowLevel, Solution
from mlmcx._flows.case.builtin.derivative import Differentiator
from mlmcx._flows.case.builtin.level import MeshLevel
from mlmcx._flows.case.builtin.solver import Change, ChangeSolver
from mlmcx._flows.case.merged_meshes import Merged, in_order
from mlmcx._flows.case.quantities import CaseQuantities
from mlmcx._flows.case.solution import CaseSolution
from mlmcx._flows.taped import TapedDerivative
from mlmcx._meshes.mesh import AXES
from mlmcx._model import Values
from mlmcx._numerics.tape import Traced, along
from mlmcx._openfoam.geometry import norm, unit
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
        change = self._solver.solve(nu_t, tau)
        changes, baseline = self._changes(change), self.baseline.quantities
        return Solution({name: baseline[name] + changes[name] for name in self.quantities}, change)

    def linearise(self, nu_t: Floats, tau: Floats | None, solution: Solution) -> FlowDerivative:
        derivative = TapedDerivative(nu_t, tau, nu_t.shape)
        inputs = derivative.nu_t, derivative.tau
        cells, boundary, drive = self._differentiate(nu_t, tau, solution.state, inputs)
        column = {axis: k for k, axis in enumerate(self._solver.level.components)}

        def on(faces: Any, k: int) -> Traced:
            return along(eye_array(boundary.shape[0], format="csr")[faces], boundary[:, k])

        fields = {"uvw"[i]: cells[:, column[i]] for i in self._components} | {"p": cells[:, -1]}
        found = fields | ({} if drive is None else {"pressure_gradient": drive})
        for probe, weights in self._probes.items():
            found |= {f"{k}_at_{probe}": along(weights, v)[0] for k, v in fields.items()}
        for name, (by_pressure, by_traction) in (
            self._loads.gradients().items() if self._loads else ()
        ):
            parts = (on(self._loaded, k) * by_traction[:, i] for i, k in column.items())
            found[name] = sum(parts, on(self._loaded, -1) * by_pressure).sum()
        if self._walls is not None:
            shear = {f"tau_w_{AXES[i]}": on(self._walls, column[i]) for i in self._components}
            values = np.column_stack([solution.quantities[name] for name in shear])
            first, *others = (s * by for s, by in zip(shear.values(), unit(values).T, strict=True))
            found |= shear | {"tau_w": sum(others, first), "p_w": on(self._walls, -1)}
        derivative.outputs = found
        return derivative

    @cached_property
    def _differentiate(self) -> Differentiator:
        return Differentiator(self._solver.level)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_differentiate"}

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
