"""The built-in solver for the square duct. Numba is imported only once there is work to do."""

from typing import TYPE_CHECKING

import numpy as np

from mlmcx._cache import Arrays, cached
from mlmcx._errors import NotConverged, RunError
from mlmcx._flow_solver import Baseline, FlowLevel, FlowSolver
from mlmcx._flows.builtin_level import BuiltinLevel
from mlmcx._flows.duct.mesh import DUCT_DOMAIN, duct_edges, duct_meshes
from mlmcx._flows.duct.quantities import DUCT_QUANTITIES
from mlmcx._flows.limits import require_levels

if TYPE_CHECKING:
    from mlmcx._flows.duct.builtin.flow import DuctFlow

_SCHEME = 1  # Raise this when the baseline's numbers change, to retire those in users' caches.


class DuctSolver(FlowSolver):
    """Flow at ``reynolds = U_b H / nu``, for the half-height H, about a k-omega baseline."""

    sequenced = True

    def __init__(self, *, reynolds: float = 1100.0) -> None:
        self.reynolds = float(reynolds)

    def domain(self) -> dict[str, tuple[float, float]]:
        return DUCT_DOMAIN

    def check(self, levels: int) -> None:
        require_levels(levels, "duct", _memory)

    def warm_up(self) -> None:
        from mlmcx._flows.duct.builtin.flow import DuctFlow

        still = np.zeros(len(duct_meshes(0)["cell"]))
        DuctFlow(0, 1 / self.reynolds, still, still).warm_up()

    def prepare(self, level: int, coarser: FlowLevel | None) -> "DuctLevel":
        return DuctLevel(level, 1 / self.reynolds, self._baseline(level))

    def _baseline(self, level: int) -> Arrays:
        def compute() -> Arrays:
            from mlmcx._flows.duct.builtin.baseline import solve_baseline

            coarser = self._baseline(level - 1)["state"] if level else None
            try:
                return solve_baseline(level, 1 / self.reynolds, coarser)
            except NotConverged as error:
                raise RunError(
                    f"The duct's k-omega baseline did not converge on level {level} at Re "
                    f"{self.reynolds:g}. {error} Use fewer levels or a lower Re, or OpenFOAM."
                ) from error

        edges = duct_edges(0).round(12).tolist()
        key = {"scheme": _SCHEME, "reynolds": self.reynolds, "level": level, "edges": edges}
        return cached("duct", key, compute)


class DuctLevel(BuiltinLevel):
    """The duct on 16 * 2^level cells a side."""

    def __init__(self, level: int, nu: float, baseline: Arrays) -> None:
        self.level, self.nu = level, nu
        width = np.diff(duct_edges(level))
        self.h = float(width[0])
        self.meshes, self.quantities = duct_meshes(level), DUCT_QUANTITIES
        u, tau_w = baseline["u"], baseline["tau_w"]
        self.baseline = Baseline(
            nu_t=baseline["nu_t"],
            stress=baseline["stress"],
            quantities={
                "u": u,
                "v": np.zeros_like(u),
                "w": np.zeros_like(u),
                "tau_w": tau_w,
                "pressure_gradient": float(baseline["state"][-1]),
            },
            y_plus=width[-1] / 2 * np.sqrt(tau_w) / nu,
        )

    def warm_up(self) -> None:
        self._flow.warm_up()

    def _build(self) -> "DuctFlow":
        from mlmcx._flows.duct.builtin.flow import DuctFlow

        u = np.asarray(self.baseline.quantities["u"])
        return DuctFlow(self.level, self.nu, self.baseline.nu_t, u)


def _memory(level: int) -> float:
    """Bytes at the peak, which is the factorisation for the baseline: O(N log N) for N cells."""
    return 256 * 4**level * (3000 + 1000 * level)
