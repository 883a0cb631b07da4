"""Symmetric 3 x 3 tensors stored as their six components xx, xy, xz, yy, yz, zz."""

import numpy as np

from mlmcx._types import Floats

COMPONENTS = ("xx", "xy", "xz", "yy", "yz", "zz")
IDENTITY = np.array([1.0, 0, 0, 1, 0, 1])
_DEVIATOR = np.eye(6) - np.outer(IDENTITY, IDENTITY) / 3


def full(tensor: Floats) -> Floats:
    """From shape (..., 6) to (..., 3, 3)."""
    return tensor[..., [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]


def trace(tensor: Floats) -> Floats:
    return tensor @ IDENTITY


def deviator(tensor: Floats) -> Floats:
    """The part without trace."""
    return tensor @ _DEVIATOR


def realizable(stress: Floats) -> tuple[Floats, int]:
    """A positive semi-definite stress, and the number of cells that had to change.

    The anisotropy shrinks just enough, which keeps the energy and the principal axes.
    """
    mean = np.maximum(trace(stress), 0) / 3
    anisotropic = deviator(stress)
    lowest = -np.linalg.eigvalsh(full(anisotropic))[:, 0]
    bad = lowest > mean
    shrink = np.divide(mean, lowest, out=np.ones_like(mean), where=bad)
    return mean[:, None] * IDENTITY + shrink[:, None] * anisotropic, int(bad.sum())


def cholesky(stress: Floats) -> Floats:
    """The upper triangle U, of shape (6, cell), with U^T U = stress, singular or not."""
    xx, xy, xz, yy, yz, zz = stress.T
    floor = 1e-14 * trace(stress)

    def pivot(square: Floats) -> tuple[Floats, Floats]:
        root = np.sqrt(np.where(square > floor, square, 0))
        return root, np.divide(1, root, out=np.zeros_like(root), where=root > 0)

    a, inverse = pivot(xx)
    b, c = xy * inverse, xz * inverse
    d, inverse = pivot(yy - b**2)
    e = (yz - b * c) * inverse
    return np.array([a, b, c, d, e, pivot(zz - c**2 - e**2)[0]])
