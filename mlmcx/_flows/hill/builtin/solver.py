"""The built-in solver for the periodic hill. Numba is imported only once there is work to do."""

from typing import TYPE_CHECKING

import numpy as np

from mlmcx._cache import Arrays, cached
from mlmcx._errors import NotConverged, RunError
from mlmcx._flow_solver import Baseline, FlowLevel, FlowSolver
from mlmcx._flows.builtin_level import BuiltinLevel
from mlmcx._flows.hill.mesh import hill_domain, hill_length, hill_meshes, hill_nodes
from mlmcx._flows.hill.quantities import HILL_QUANTITIES
from mlmcx._flows.limits import require_levels

if TYPE_CHECKING:
    from mlmcx._flows.hill.builtin.flow import HillFlow

_SCHEME = 3  # Raise this when the baseline's numbers change, to retire those in users' caches.


class HillSolver(FlowSolver):
    """Flow at ``reynolds = U_b H / nu``, for the hill height H and the bulk velocity over it."""

    sequenced = True

    def __init__(
        self, *, reynolds: float = 2800.0, turbulence: str = "launder-sharma", width: float = 1.0
    ) -> None:
        self.reynolds, self.turbulence, self.width = float(reynolds), turbulence, float(width)

    def domain(self) -> dict[str, tuple[float, float]]:
        return hill_domain(self.width)

    def check(self, levels: int) -> None:
        require_levels(levels, "hill", _memory)

    def warm_up(self) -> None:
        from mlmcx._flows.hill.builtin.flow import HillFlow
        from mlmcx._flows.hill.builtin.geometry import HillGeometry

        geometry = HillGeometry(0, self.width)
        HillFlow.creeping(geometry, 1.0).solve(np.zeros(geometry.volume.size), None, None)

    def prepare(self, level: int, coarser: FlowLevel | None) -> "HillLevel":
        return HillLevel(level, self.width, 1 / self.reynolds, self._baseline(level))

    def _baseline(self, level: int) -> Arrays:
        def compute() -> Arrays:
            from mlmcx._flows.hill.builtin.baseline import solve_baseline

            coarser = self._baseline(level - 1)["state"] if level else None
            try:
                return solve_baseline(
                    level, self.width, self.turbulence, 1 / self.reynolds, coarser
                )
            except NotConverged as error:
                raise RunError(
                    f"The hill's {self.turbulence} baseline did not converge on level {level} at "
                    f"Re {self.reynolds:g} and width {self.width:g}. {error} Use fewer levels, "
                    "another Re or turbulence model, or OpenFOAM."
                ) from error

        nodes = hill_nodes(0, self.width).round(12).tolist()
        key = {"scheme": _SCHEME, "level": level, "nodes": nodes, **vars(self)}
        return cached("hill", key, compute)


class HillLevel(BuiltinLevel):
    """The hill on 16 x 24 cells, times 2^level each way."""

    def __init__(self, level: int, width: float, nu: float, baseline: Arrays) -> None:
        self.level, self.width, self.nu = level, width, nu
        self.meshes, self.quantities = hill_meshes(level, width), HILL_QUANTITIES
        self.h = hill_length(width) / len(self.meshes["face"])
        values = {
            name: baseline[name] if np.ndim(baseline[name]) else float(baseline[name])
            for name in HILL_QUANTITIES
        }
        self.baseline = Baseline(baseline["nu_t"], baseline["stress"], values, baseline["y_plus"])
        self._psi = baseline["psi"]

    def warm_up(self) -> None:
        self.solve(self.baseline.nu_t * 1.01, None)

    def _build(self) -> "HillFlow":
        from mlmcx._flows.hill.builtin.flow import HillFlow
        from mlmcx._flows.hill.builtin.geometry import HillGeometry

        return HillFlow(
            HillGeometry(self.level, self.width), self.nu, self.baseline.nu_t, self._psi
        )


def _memory(level: int) -> float:
    """Bytes at the peak, which is the factorisation for the baseline: O(N log N) for N cells."""
    return 384 * 4**level * (12000 + 3000 * level)
