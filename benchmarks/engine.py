"""The engine's overhead: the workers' share of time in the model, and growth with the count."""

import argparse
import tempfile
import time
from pathlib import Path

import psutil

import mlmcx


def timed(seconds):
    """A model that computes for that long, and returns when it began and ended."""

    def model(level, rng):
        began, clock = time.time(), time.thread_time()
        while time.thread_time() - clock < seconds:
            rng.random(200)
        return {"began": began, "ended": time.time()}, None

    return model


def trivial(level, rng):
    return rng.random(), None


def vectorised(level, rng, n):
    return rng.random(n), None


class Watch:
    """The driver's wall time, CPU time and peak memory from the first sample to the end."""

    def __init__(self):
        self.start = None
        self.peak = 0

    def __call__(self, progress):
        now = time.perf_counter(), time.process_time()
        if not progress.levels[0].done or self.start is None:
            self.start = now
        self.wall, self.cpu = now[0] - self.start[0], now[1] - self.start[1]
        self.peak = max(self.peak, psutil.Process().memory_info().rss)


def efficiency(folder, workers, seconds):
    print("| sample | samples | workers | time in the model | driver and scheduler, of a core |")
    print("|---|---|---|---|---|")
    for each in (0.0005, 0.005, 0.05):
        count, watch = round(workers * seconds / each), Watch()
        study = mlmcx.Study(timed(each))
        archive = study.run(folder / f"{each}", samples=[count], workers=workers, progress=watch)
        began, ended = (archive.levels[0][name].values for name in ("began", "ended"))
        share = (ended - began).sum() / (workers * (ended.max() - began.min()))
        load = watch.cpu / watch.wall
        print(f"| {1e3 * each:g} ms | {count} | {workers} | {share:.1%} | {load:.1%} |")


def growth(folder, workers, counts):
    print("| model | samples | time | per sample | driver's peak memory | files |")
    print("|---|---|---|---|---|---|")
    runs = [(mlmcx.Study(trivial), count) for count in counts]
    runs += [(mlmcx.Study(vectorised, vectorized=True), 10 * count) for count in counts]
    for study, count in runs:
        out, watch = folder / f"{study.name}-{count}", Watch()
        study.run(out, samples=[count], workers=workers, progress=watch)
        files = sum(path.is_file() for path in out.rglob("*"))
        print(
            f"| {study.name} | {count} | {watch.wall:.1f} s | {1e6 * watch.wall / count:.2f} µs "
            f"| {watch.peak / 1e6:.0f} MB | {files} |"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=10, help="length of an efficiency run")
    parser.add_argument("--counts", type=int, nargs="+", default=[10**5, 10**6])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        efficiency(Path(scratch), options.workers, options.seconds)
        print()
        growth(Path(scratch), options.workers, options.counts)
