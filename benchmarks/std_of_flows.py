"""The standard deviation of the catalog's studies at their own counts, against plain Monte Carlo.

    python benchmarks/std_of_flows.py [--out FOLDER] [--reference 1000] [STUDY ...]

Each study is repeated 16 times on disjoint samples. The reference is the sample deviation of other
samples on the finest level. All are stored in FOLDER, so a second run computes none.
"""

import argparse
from pathlib import Path

import dask
import numpy as np

import mlmcx

COUNTS = {"hill": (128, 32, 8), "duct": (512, 64, 8)}
STUDIES = "hill-rev-1 hill-rev-2 hill-rrst-1 hill-rrst-2 duct-rrst-1 duct-rrst-2"
REPEATS = 16


def measure(pool, counts, quantity):
    others = pool.select(levels=[2], samples=slice(REPEATS * counts[2], None))
    exact, lazy = others.std(quantity).compute(), []
    for k in range(REPEATS):
        part = pool.select(samples=[slice(k * n, (k + 1) * n) for n in counts])
        found = part.std(quantity), part.standard_error(quantity, "std"), part.variance(quantity)
        lazy.append([estimate.data for estimate in found])
    std, error, variance = np.swapaxes(dask.compute(*lazy, scheduler="sync"), 0, 1)
    volume, exact = pool.mesh(quantity).volume, exact.values
    cells = []
    for estimate in std, np.sqrt(variance.clip(0)):
        miss = np.sqrt(np.mean((estimate - exact) ** 2 @ volume) / (exact**2 @ volume))
        cells += [f"{miss:.3f}", f"{np.mean(estimate < exact / 3):.2%}"]
    return [*cells, f"{np.mean(abs(std - exact) <= 1.96 * error):.0%}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", default=STUDIES.split(), metavar="STUDY")
    parser.add_argument("--out", type=Path, default=Path("std-pools"))
    parser.add_argument("--reference", type=int, default=1000)
    args = parser.parse_args()
    columns = "error of std | under a third | error of the sum's root | under a third | covered"
    print(f"| study | quantity | {columns} |")
    for name in args.studies:
        counts = COUNTS[name.partition("-")[0]]
        samples = (REPEATS * np.array(counts) + [0, 0, args.reference]).tolist()
        study = mlmcx.Study.load(name, seed=1)
        pool = study.run(args.out / f"{name}-pool.zarr", samples=samples, workers=0)
        for quantity in "u", "v", "tau_w":
            print(
                "|", " | ".join([name, quantity, *measure(pool, counts, quantity)]), "|", flush=True
            )


if __name__ == "__main__":
    main()
