"""Level variance and cost with each field generator, and with one baseline for all levels.

python benchmarks/generators.py [STUDY ...] [--levels 4] [--samples 200]
"""

import argparse
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from mlmcx._errors import SampleFailure
from mlmcx._meshes.transfer import prolongation
from mlmcx._rans.level import RansLevel
from mlmcx._sampling.noise import generator
from mlmcx._study_file import load_study, study_from_tables


def measure(level: RansLevel, quantity: str, samples: int) -> tuple[float, float]:
    """The volume-averaged variance of the correction, and CPU seconds a sample."""
    *below, mesh = (stage.flow.meshes["cell"] for stage in level.stages)
    up = prolongation(below[-1], mesh) if below else None
    level.warm_up()
    corrections, start = [], time.process_time()
    for sample in range(samples):
        try:
            fine, coarse = level.sample(generator(0, len(below), sample))
        except SampleFailure:
            continue
        corrections.append(fine[quantity] - (0 if coarse is None else up @ coarse[quantity]))
    seconds = (time.process_time() - start) / samples
    return np.average(np.var(corrections, axis=0, ddof=1), weights=mesh.volume), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["duct-rrst-1", "hill-rev-1", "hill-rrst-1"])
    parser.add_argument("--levels", type=int, default=4)
    parser.add_argument("--samples", type=int, default=200, help="a quarter of it above level 2")
    options = parser.parse_args()
    variants = {
        "Karhunen-Loeve": ("field", {"generator": "karhunen-loeve"}),
        "FFT": ("field", {"generator": "fft"}),
        "Karhunen-Loeve, finest baseline": ("flow", {"baseline_level": options.levels - 1}),
    }
    heads = [f"V{level}" for level in range(options.levels)]
    print("| study | variant |", " | ".join(heads), "| work for equal error |")
    print("|---" * (options.levels + 3) + "|")
    for name in options.studies:
        tables, works = load_study(name).record["tables"], []
        for label, (table, change) in variants.items():
            changed = {**tables, table: tables[table] | change}
            study = study_from_tables(changed, source=name, folder=Path())
            level, rows = None, []
            for index in range(options.levels):
                level = study.model.prepare(index, level)
                samples = options.samples // (4 if index > 2 else 1)
                rows.append(measure(level, study.sampling.quantity[0], samples))
            # With the best counts, the work for a given sampling error goes as (sum sqrt(V C))^2.
            works.append(sum(np.sqrt(variance * cost) for variance, cost in rows) ** 2)
            cells = " | ".join(f"{variance:.1e}" for variance, _ in rows)
            print(f"| {name} | {label} | {cells} | {works[-1] / works[0]:.2f} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
