"""A Gaussian posterior of the noise, as an affine map of standard normals.

    z = m + xi + V^T (s - 1) V xi

The rows of V are orthonormal, and s is the standard deviation that is left along each. They and
the mean m live in the noise of the field's coarsest grid. A finer grid keeps its own detail, so
coarsening commutes with the map and the sum over levels still telescopes.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from mlmcx._closures.closure import Closure, ClosureDerivative, Realization
from mlmcx._fields.generator import FieldGenerator, Synthesis
from mlmcx._types import Floats

_STORED = {
    "posterior_mean": ("coefficient", "posterior mean of the noise"),
    "posterior_directions": (("informed", "coefficient"), "directions that the data inform"),
    "posterior_deviations": ("informed", "posterior standard deviation along each direction"),
}


def refined(field: FieldGenerator, level: int, noise: Floats) -> Floats:
    """Noise of level 0, in any shape, as that of ``level`` with the shape (count, ...)."""
    noise = noise.reshape(-1, *field.noise_shape(0))
    for _ in range(level):
        noise = field.refine(noise)
    return noise


def coarsened(field: FieldGenerator, level: int, noise: Floats) -> Floats:
    """The transpose of ``refined``."""
    noise = noise.reshape(-1, *field.noise_shape(level))
    for _ in range(level):
        noise = field.coarsen(noise)
    return noise


@dataclass(frozen=True, eq=False)
class Posterior:
    """m, V and s."""

    mean: Floats
    directions: Floats
    deviations: Floats

    def narrowing(self, rows: Floats) -> Floats:
        """``V^T (s - 1) V xi`` for each row ``xi``."""
        return (rows @ self.directions.T * (self.deviations - 1)) @ self.directions

    def synthesis(self, prior: Synthesis, field: FieldGenerator, level: int) -> Synthesis:
        """From standard normals to the Gaussian fields' departure from their posterior mean."""

        def narrowed(noise: Floats) -> Floats:
            rows = coarsened(field, level, noise).reshape(-1, self.mean.size)
            return noise + refined(field, level, self.narrowing(rows))

        return Synthesis(
            lambda noise: prior(narrowed(noise)), lambda weights: narrowed(prior.transpose(weights))
        )

    def arrays(self) -> dict[str, xr.Variable]:
        """What a level stores."""
        values = self.mean, self.directions, self.deviations
        return {
            name: xr.Variable(dims, array, {"long_name": text, "units": "1"})
            for (name, (dims, text)), array in zip(_STORED.items(), values, strict=True)
        }

    @classmethod
    def stored(cls, level: xr.Dataset) -> "Posterior | None":
        """That of an archive's level, if its study has data."""
        if not all(name in level for name in _STORED):
            return None
        return cls(*(np.ascontiguousarray(level[name].values) for name in _STORED))


@dataclass(frozen=True)
class ShiftedClosure(Closure):
    """A closure of Gaussian fields whose mean is ``shift``."""

    closure: Closure
    shift: Floats

    def __call__(self, z: Floats) -> Realization:
        return self.closure(z + self.shift)

    def derivative(self, z: Floats) -> ClosureDerivative:
        return self.closure.derivative(z + self.shift)

    def centre(self) -> Realization:
        return self.closure.centre()

    def sensitivity(self, nu_t: Floats, tau: Floats) -> Floats:
        return self.closure.sensitivity(nu_t, tau)
