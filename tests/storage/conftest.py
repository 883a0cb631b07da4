import warnings

import numpy as np
import pytest
import xarray as xr

from mlmcx._meshes.mesh import Mesh
from mlmcx._model import Layout, Quantity
from mlmcx._storage import chunks
from mlmcx._storage.batch import Batch, Status
from mlmcx._storage.writer import Writer


class Toy:
    """A study whose stored values follow from their level and id: u = 100 level + id + x."""

    def __init__(self, path):
        self.path = path
        self.record = {"name": "toy", "seed": 7, "identity": {"flow": {"reynolds": 1100}}}

    def mesh(self, level):
        return Mesh.grid(np.linspace(0, 1, 3 * 2**level + 1))

    def layout(self, level):
        quantities = {"u": Quantity("cell", "velocity", "m/s"), "q": Quantity(None, "drag")}
        baseline = (Quantity("cell", "baseline"), self.mesh(level).centres[:, 0] ** 2)
        constants = {"u_baseline": baseline, "y_plus": (Quantity(None, "y+"), 0.5)}
        attrs = {"flow": "toy", "field_error": None}
        return Layout(0.5**level, quantities, {"cell": self.mesh(level)}, {}, constants, attrs)

    def values(self, level, ids, mesh_level):
        q = 100.0 * level + np.asarray(ids)
        return {"u": q[:, None] + self.mesh(mesh_level).centres[:, 0], "q": q + mesh_level / 8}

    def batch(self, level, ids, failed=()):
        ids = np.array(ids, dtype=np.int64)
        bad = np.isin(ids, failed)
        fine = self.values(level, ids, level)
        coarse = self.values(level, ids, level - 1) if level else None
        for column in [*fine.values(), *(coarse or {}).values()]:
            column[bad] = np.nan
        status = np.where(bad, Status.ERROR, Status.OK).astype(np.int8)
        return Batch(level, ids, fine, coarse, ids / 4, status, {i: f"bad {i}" for i in failed})

    def writer(self, **changes):
        return Writer(self.path, self.record | changes)

    def define(self, writer, levels=2):
        for level in range(levels):
            writer.define_level(level, self.layout(level))

    def fill(self, *counts, failed=()):
        with self.writer() as writer:
            self.define(writer, len(counts))
            for level, count in enumerate(counts):
                writer.add(self.batch(level, writer.missing(level, count), failed))

    def check(self, path=None, **options):
        """Read with plain xarray, check each good row, and return each level's status."""
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            tree = xr.open_datatree(path or self.path, engine="zarr", **options).load()
        found = []
        while (name := f"level_{len(found)}") in tree:
            level, data = len(found), tree[name]
            good = np.flatnonzero(data["status"] == 0)
            expected = self.batch(level, good)
            columns = expected.fine | {f"{q}_coarse": v for q, v in (expected.coarse or {}).items()}
            for name, values in (columns | {"cost": expected.cost}).items():
                np.testing.assert_array_equal(data[name].values[good], values)
            found.append(data["status"].values.tolist())
        return found


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """Its chunks are tiny: 8 scalars, or 2 rows of u on level 0 and 1 on level 1."""
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 64)
    return Toy(tmp_path / "a toy.zarr")
