"""Archives written straight from arrays, so that tests know every sample."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

import mlmcx
from mlmcx._meshes.transfer import prolongation
from mlmcx._model import Layout, Quantity
from mlmcx._storage.batch import Batch
from mlmcx._storage.writer import Writer

RECORD = {"name": "test", "description": "", "seed": 0, "sampling": {}, "identity": {}}


def layout_of(level, fine, mesh=None):
    """Arrays are on the mesh if there is one, else vectors. A mesh gets a baseline of x."""
    dim = "index" if mesh is None else "cell"
    quantities = {n: Quantity(dim if x.ndim > 1 else None, n, "m/s") for n, x in fine.items()}
    if mesh is None:
        sizes = {q.dim: fine[name].shape[1] for name, q in quantities.items() if q.dim}
        return Layout(2.0**-level, quantities, sizes=sizes)
    constants = {"u_baseline": (Quantity(dim, "baseline"), mesh.centres[:, 0])}
    return Layout(2.0**-level, quantities, {dim: mesh}, constants=constants)


def batch_of(level, fine, coarse, ids=None, failed=()):
    ids = np.arange(len(next(iter(fine.values())))) if ids is None else np.asarray(ids, int)
    bad = np.isin(ids, failed)

    def rows(values):
        return values and {n: np.where(bad, np.nan, x[ids].T).T for n, x in values.items()}

    reasons = {int(k): "It broke" for k in ids[bad]}
    cost = np.full(ids.size, 1e-3 * 4.0**level)
    return Batch(level, ids, rows(fine), rows(coarse), cost, bad.astype(np.int8), reasons)


def named(values):
    return values if values is None or isinstance(values, dict) else {"q": values}


@pytest.fixture(scope="session")
def parts():
    return SimpleNamespace(layout=layout_of, batch=batch_of, writer=lambda at: Writer(at, RECORD))


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    """store(pairs, meshes=None, failed={level: ids}): an archive of (fine, coarse) a level."""
    folder, numbers = tmp_path_factory.mktemp("archives"), itertools.count()

    def write(pairs, meshes=None, failed=None):
        path = folder / f"{next(numbers)}.zarr"
        with Writer(path, RECORD) as writer:
            for level, pair in enumerate(pairs):
                fine, coarse = map(named, pair)
                writer.define_level(level, layout_of(level, fine, meshes and meshes[level]))
                writer.add(batch_of(level, fine, coarse, failed=(failed or {}).get(level, ())))
        return mlmcx.open(path)

    return write


@pytest.fixture(scope="session")
def pairs():
    """pairs(value, counts, seed): coupled samples of value(level, z), for normal z of (n, 3)."""

    def draw(value, counts, seed=0, shape=()):
        rng = np.random.default_rng(seed)
        noises = [rng.standard_normal((3, n, *shape)) for n in counts]
        return [(value(k, z), value(k - 1, z) if k else None) for k, z in enumerate(noises)]

    return draw


@pytest.fixture(scope="session")
def meshes():
    """A graded square in 4 x 6 cells, refined twice."""
    lines = [[np.linspace(0, 1, n * 2**level + 1) ** 1.5 for n in (4, 6)] for level in range(3)]
    return [mlmcx.Mesh.grid(*edges) for edges in lines]


@pytest.fixture(scope="session")
def flow(meshes):
    """A rough field u, a smooth one v and a scalar q, all with errors of order h."""

    def value(level, z):
        (x, y), h = meshes[level].centres.T, 2.0**-level
        a, b, c = z[..., None]
        u = 3 + x + a * np.cos(4 * x + 3 * y) + b * np.sin(4 * x + 3 * y) + 0.1 * h * (1 + c * y)
        return {"u": u, "v": np.exp(0.3 * a * (1 + h / 8) + y), "q": z[0] + 0.1 * h * z[2]}

    return value


@pytest.fixture(scope="session")
def field(store, pairs, flow, meshes):
    """An archive of that flow with three failed samples, and what NumPy needs to check it."""
    samples, failed = pairs(flow, [301, 42, 8]), {0: [7], 1: [0, 41]}
    steps = [None, *(prolongation(a, b).toarray() for a, b in itertools.pairwise(meshes))]

    def good(name, level, side):
        return np.delete(samples[level][side][name], failed.get(level, []), axis=0)

    def lifted(name):
        """For each level, its members on the finest mesh."""

        def lift(x, level):
            for step in steps[level + 1 :] if x.ndim > 1 else ():
                x = x @ step.T
            return x

        return [[lift(good(name, k, s), k - s) for s in range(1 + (k > 0))] for k in range(3)]

    archive = store(samples, meshes, failed)
    return SimpleNamespace(archive=archive, good=good, lifted=lifted, steps=steps, samples=samples)
