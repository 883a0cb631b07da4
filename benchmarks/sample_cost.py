"""CPU time per sample on each level, from the noise to the stored quantities, and its split.

python benchmarks/sample_cost.py [STUDY ...] [--levels 5] [--seconds 3]

A sample above level 0 is a pair. Its time includes every solve on the levels below.
"""

import argparse
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from mlmcx._rans.level import RansLevel
from mlmcx._sampling.evaluate import Call, assemble, evaluate
from mlmcx._storage.writer import Writer
from mlmcx._study_file import load_study

PARTS = ("fields", "closure", "solve", "storage", "engine")
spent: Counter[str] = Counter()


def timed(part: str, function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Any) -> Any:
        start = time.process_time()
        try:
            return function(*args)
        finally:
            spent[part] += time.process_time() - start

    return call


def instrument(level: RansLevel) -> None:
    """Time the finest stage. The coarser ones are shared with the levels before."""
    stage = level.stages[-1]
    stage.input.noise = timed("fields", stage.input.noise)
    stage.input.synthesize = timed("fields", stage.input.synthesize)
    stage.input.perturb = timed("closure", stage.input.perturb)
    stage.flow.solve = timed("solve", stage.flow.solve)


def measure(level: RansLevel, index: int, writer: Writer, seconds: float) -> tuple[int, int, float]:
    """Sample and store in batches as a run does. Return samples, failures and CPU seconds."""
    spent.clear()
    done, failed, start = 0, 0, time.process_time()
    while done < 4 or time.process_time() - start < seconds:
        ids = done + np.arange(max(256 // 4**index, 1))
        outcomes = [evaluate(level, Call(0, index, int(sample), None)) for sample in ids]
        batch = assemble(index, ids, None, outcomes)
        timed("storage", writer.add)(batch)
        done, failed = done + ids.size, failed + np.count_nonzero(batch.status)
    timed("storage", writer.commit)()
    total = time.process_time() - start
    spent["engine"] = total - spent.total()
    return done, failed, total


def report(name: str, levels: int, seconds: float, folder: Path) -> None:
    study, level, cells, costs = load_study(name), None, [], []
    print(f"\n| {name} | cells | samples | failed | ms a sample |", " | ".join(PARTS), "|")
    print("|---" * (5 + len(PARTS)) + "|")
    with Writer(folder / "cost.zarr", study.record) as writer:
        for index in range(levels):
            level = study.model.prepare(index, level)
            level.warm_up()
            instrument(level)
            writer.define_level(index, level.layout)
            done, failed, total = measure(level, index, writer, seconds)
            cells.append(len(level.flow.meshes["cell"]))
            costs.append(1e3 * total / done)
            split = " | ".join(f"{spent[part] / total:.0%}" for part in PARTS)
            row = f"| level {index} | {cells[-1]} | {done} | {failed} | {costs[-1]:.3g} | {split} |"
            print(row, flush=True)
    if levels > 1:
        power = np.polyfit(np.log(cells), np.log(costs), 1)[0]
        print(f"\nCost grows as $\\mathrm{{cells}}^{{{power:.2f}}}$.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["duct-rrst-1", "duct-rrst-2"])
    parser.add_argument("--levels", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=3, help="CPU time for each level")
    options = parser.parse_args()
    for name in options.studies:
        with tempfile.TemporaryDirectory() as folder:
            report(name, options.levels, options.seconds, Path(folder))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
