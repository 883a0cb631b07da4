"""The inputs of stored samples, drawn again from the seed."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mlmcx._errors import StudyError
from mlmcx._sampling.noise import Normals, block_on
from mlmcx._types import Floats

_CHUNK_VALUES = 2**20


def lazy_inputs(
    noise: Normals | None, record: Mapping[str, Any], level: int, rows: range
) -> xr.DataArray:
    """Those rows of a level's noise, with dims (sample, input)."""
    if noise is None:
        raise StudyError(
            "This archive's model drew from a generator, so its inputs are not known as numbers. "
            "Write it as model(level, z), and run it as Study(model, dimension=...)."
        )
    seed, block = record["seed"], block_on(level, record["identity"].get("block"))
    size = max(_CHUNK_VALUES // noise.dimension, 1)
    ids = da.arange(rows.start, rows.stop, rows.step, chunks=size)
    chunks = ids.chunks[0], (noise.dimension,)
    draw = partial(_draw, noise, seed, level, block)
    data = ids.map_blocks(draw, chunks=chunks, new_axis=1, meta=np.empty((0, 0)))
    attrs = {"long_name": "standard normal inputs", "units": "1", "noise": noise.kind}
    return xr.DataArray(data, dims=("sample", "input"), name="inputs", attrs=attrs)


def _draw(
    noise: Normals, seed: int, level: int, block: int | None, ids: NDArray[np.int64]
) -> Floats:
    size = block or 1
    firsts, call = np.unique(ids - ids % size, return_inverse=True)
    drawn = [noise(seed, level, first, size) for first in firsts.tolist()]
    return np.concatenate([np.empty((0, noise.dimension)), *drawn])[call * size + ids % size]
