"""Speed and memory of the estimators, against merely reading the same archive.

    python benchmarks/estimators.py --gigabytes 10

The archive holds a field on three square meshes, or with --vector on none. Each row of the table
is measured in a fresh process, on Dask's threads.
"""

import argparse
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import dask
import numpy as np
import xarray as xr

import mlmcx
from mlmcx._model import Layout, Quantity
from mlmcx._storage.batch import Batch
from mlmcx._storage.writer import Writer

SIDES = (32, 64, 128)
BATCH_VALUES = 2**22


def write(path, gigabytes, vector):
    """Counts fall eightfold a level, as in the duct studies."""
    sizes = [SIDES[1] ** 2 if vector else side**2 for side in SIDES]
    widths = np.add(sizes, [0, *sizes[:-1]])
    counts = np.ceil(gigabytes * 1e9 / 8 / (widths @ [64, 8, 1])).astype(int) * np.array([64, 8, 1])
    rng = np.random.default_rng(0)
    with Writer(path, {"name": "benchmark", "seed": 0, "identity": {}}) as writer:
        for level, count in enumerate(counts):
            edges = np.linspace(0, 1, SIDES[level] + 1)
            space = (
                {"sizes": {"i": sizes[0]}}
                if vector
                else {"meshes": {"i": mlmcx.Mesh.grid(edges, edges)}}
            )
            writer.define_level(level, Layout(2.0**-level, {"u": Quantity("i", "u")}, **space))
            rows = BATCH_VALUES // sizes[level]
            for start in range(0, count, rows):
                ids = np.arange(start, min(start + rows, count))
                shared = rng.standard_normal((ids.size, 1))
                fine, coarse = (
                    {"u": shared + 0.1 * 2.0**-k * rng.random((ids.size, sizes[k]))}
                    if k >= 0
                    else None
                    for k in (level, level - 1)
                )
                status = np.zeros(ids.size, np.int8)
                writer.add(Batch(level, ids, fine, coarse, np.full(ids.size, 4.0**level), status))
                writer.checkpoint()
    return counts.tolist()


def touch(levels):
    """Load every chunk and keep one number of each."""
    arrays = [level[name].data for level in levels for name in ("u", "u_coarse") if name in level]
    return [a.map_blocks(lambda block: block[:1, :1].copy(), chunks=(1, 1)) for a in arrays]


JOBS = {
    "read with xarray.open_zarr": lambda a: touch(
        xr.open_zarr(a.path, group=f"level_{level}") for level in range(len(SIDES))
    ),
    "read with Archive.levels": lambda a: touch(a.levels),
    "mean": lambda a: a.mean("u"),
    "variance": lambda a: a.variance("u"),
    "standard_error": lambda a: a.standard_error("u"),
    "level_statistics, rates, error": lambda a: (
        a.level_statistics("u"),
        a.rates("u"),
        a.error("u"),
    ),
    "mean of an integral": lambda a: a.integral("total", "u").mean("total"),
    "quantiles along a profile": lambda a: a.profile("line", "u", (0, 0.5), (1, 0.5)).quantile(
        "line", [0.05, 0.95]
    ),
    "kurtosis": lambda a: a.kurtosis("u"),
    "quantiles": lambda a: a.quantile("u", [0.05, 0.95]),
}
NEEDS_A_MESH = ("mean of an integral", "quantiles along a profile")
PROLONGS_SAMPLES = ("kurtosis", "quantiles")


def measure(path, job):
    """Wall time, CPU time and peak memory in bytes."""
    archive = mlmcx.open(path)
    archive.select(samples=2).mean("u").compute()  # loads modules and warms malloc, for all alike
    wall, cpu = time.perf_counter(), time.process_time()
    dask.compute(JOBS[job](archive))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return time.perf_counter() - wall, time.process_time() - cpu, peak


def in_fresh_process(function, *args):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gigabytes", type=float, default=1.0)
    parser.add_argument("--vector", action="store_true", help="one length on all levels, no mesh")
    parser.add_argument(
        "--all", action="store_true", help="also kurtosis and quantiles of the field"
    )
    parser.add_argument("--folder", help="where to put the archive, which is removed afterwards")
    options = parser.parse_args()
    skipped = NEEDS_A_MESH * options.vector + PROLONGS_SAMPLES * (not options.all)
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        path = Path(folder, "benchmark.zarr")
        counts = in_fresh_process(write, path, options.gigabytes, options.vector)
        size = sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
        results = {job: in_fresh_process(measure, path, job) for job in JOBS if job not in skipped}
    print(f"{size / 1e9:.2f} GB on disk, samples {counts}\n")
    print("| job | seconds | CPU seconds | speed / open_zarr | speed / Archive.levels | peak MB |")
    print("|---|---|---|---|---|---|")
    reads = [wall for wall, _, _ in list(results.values())[:2]]
    for job, (wall, cpu, peak) in results.items():
        speeds = " | ".join(f"{read / wall:.2f}" for read in reads)
        print(f"| {job} | {wall:.2f} | {cpu:.2f} | {speeds} | {peak / 1e6:.0f} |")


if __name__ == "__main__":
    main()
