"""The shape of a Reynolds stress, apart from its size."""

import numpy as np

from mlmcx._closures.tensors import deviator, full, trace
from mlmcx._types import Floats


def anisotropy(stress: Floats) -> Floats:
    """``R / 2k - I / 3``, of shape (..., 6); zero where there is no turbulence."""
    energy = trace(stress)[..., None]
    return np.divide(deviator(stress), energy, out=np.zeros(stress.shape), where=energy > 0)


def barycentric(stress: Floats) -> Floats:
    """The weights (..., 3) of the one-, two- and three-component limits. They sum to 1."""
    low, middle, high = np.moveaxis(np.linalg.eigvalsh(full(anisotropy(stress))), -1, 0)
    return np.stack([high - middle, 2 * (middle - low), 3 * low + 1], axis=-1)
