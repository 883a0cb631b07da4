"""The pairs of coarse cells that meet in a prolongation, and sums of products over them."""

import numpy as np
from scipy.sparse import csr_array, triu

from mlmcx._types import Floats

CACHE = 2**16  # values that stay in cache, with the temporaries made from them
_DENSE = 0.25


class Neighbours:
    """Pairs of cells ``j <= k``.

    On a structured mesh they fill a few diagonals k - j, whose products need no gathering. Those
    diagonals are taken whole and come first.
    """

    def __init__(self, prolongation: csr_array) -> None:
        size = prolongation.shape[1]
        j, k = triu(abs(prolongation).T @ abs(prolongation)).coords
        offsets, counts = np.unique(k - j, return_counts=True)
        self._offsets = offsets[(counts >= _DENSE * (size - offsets)) & (counts > 1)].tolist()
        rest = ~np.isin(k - j, self._offsets)
        self._rest = j[rest], k[rest]
        self.j = np.concatenate([*(np.arange(size - o) for o in self._offsets), j[rest]])
        self.k = np.concatenate([*(np.arange(o, size) for o in self._offsets), k[rest]])

    def products(self, values: Floats, mean: Floats) -> Floats:
        """For each pair, the sum over rows of (values - mean)[j] (values - mean)[k]."""
        size = mean.size
        diagonals = [np.zeros(size - offset) for offset in self._offsets]
        for rows in strips(values) if diagonals else ():
            x = values[rows] - mean
            for offset, sums in zip(self._offsets, diagonals, strict=True):
                sums += np.einsum("ij,ij->j", x[:, : size - offset], x[:, offset:])
        j, k = self._rest
        x = transposed(values - mean) if j.size else values
        step = CACHE // len(values) + 1
        parts = (slice(start, start + step) for start in range(0, j.size, step))
        return np.concatenate([*diagonals, *(np.vecdot(x[j[part]], x[k[part]]) for part in parts)])


def strips(values: Floats) -> list[slice]:
    """Slices of rows that fit in cache, or of a few rows if they are long."""
    step = max(CACHE // values.shape[1], 8)
    return [slice(start, start + step) for start in range(0, len(values), step)]


def transposed(values: Floats) -> Floats:
    """A contiguous transpose. In strips it is several times faster for rows of 2^n values."""
    result = np.empty(values.shape[::-1])
    for rows in strips(values):
        result[:, rows] = values[rows].T
    return result
