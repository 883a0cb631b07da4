"""Scrambled Sobol points in independent replicates, as standard normals."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from mlmcx._types import Floats, Ints

REPLICATES = 8
"""Sample ``id`` is point ``id // 8`` of the scrambling ``id % 8``."""

_BITS = 30
_PART_VALUES = 2**16


def sobol_normals(seed: int, level: int, ids: Ints, count: int) -> Floats:
    """Those samples' points in ``count`` dimensions. The scrambling depends on that count."""
    rows = max(_PART_VALUES >> count.bit_length(), 64)  # a power of two, as SciPy asks
    index, replicate = np.divmod(ids, REPLICATES)
    keys = index // rows * REPLICATES + replicate
    result = np.empty((len(ids), count))
    for key in np.unique(keys).tolist() if count else ():
        part, scrambling = divmod(key, REPLICATES)
        chosen = keys == key
        result[chosen] = _points(seed, level, scrambling, count, part * rows, rows)[
            index[chosen] % rows
        ]
    return result


@lru_cache(maxsize=8 * REPLICATES)
def _points(seed: int, level: int, replicate: int, count: int, start: int, rows: int) -> Floats:
    from scipy.stats import qmc

    stream = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(level, replicate, 1)))
    engine = qmc.Sobol(count, bits=_BITS, rng=stream)
    if start:
        engine.fast_forward(start)
    return ndtri(engine.random(rows) + 0.5 / 2**_BITS)  # the middle of its cell, and so never 0
