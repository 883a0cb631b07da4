"""What a run takes from the levels that its archive holds already."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mlmcx._errors import ArchiveError
from mlmcx._flow_solver import Baseline
from mlmcx._openfoam.convergence import distance
from mlmcx._sampling.noise import Normals
from mlmcx._storage.names import baseline_name
from mlmcx._types import Floats

# Twice the oscillation at which a baseline is taken by default.
_SAME_FLOW = 0.01


@dataclass(frozen=True)
class StoredLevel:
    """A level's Sobol directions and baseline velocity. Either is absent if it is damaged."""

    noise: Normals | None
    velocity: dict[str, Floats]

    @classmethod
    def read(cls, level: xr.Dataset, *, sobol: bool) -> "StoredLevel":
        noise, velocity = None, {}
        with suppress(ArchiveError):
            noise = Normals.stored(level) if sobol else None
        with suppress(ArchiveError):
            velocity = {
                k: level[baseline_name(k)].values for k in "uvw" if baseline_name(k) in level
            }
        return cls(noise, velocity)

    def require_same(self, baseline: Baseline, level: int) -> None:
        """Refuse samples round another baseline, whatever has changed it."""
        now = [np.asarray(baseline.quantities.get(name, ())) for name in self.velocity]
        stored = list(self.velocity.values())
        if not stored or [x.shape for x in now] != [x.shape for x in stored]:
            return
        if (gap := distance([np.array(stored)], [np.array(now)])) > _SAME_FLOW:
            raise ArchiveError(
                f"The baseline velocity of level {level} is now {gap:.1%} away from the one in the "
                "archive, so new samples would be of another flow. Another release or build of "
                "OpenFOAM does that, or other tolerances in [openfoam]. The archive still opens; "
                "write new samples to another folder."
            )
