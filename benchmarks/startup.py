"""What authenticating the local workers adds to the start of a run."""

import argparse
import os
import statistics
import time

from mlmcx._clusters.local import local_pool


def start(tls):
    """Wall seconds until a first task has run, and CPU seconds of all processes until the end."""
    wall, cpu = time.perf_counter(), sum(os.times()[:4])
    with local_pool(2, dashboard=False, tls=tls) as pool:
        pool.client.submit(abs, -1).result()
        wall = time.perf_counter() - wall
    return wall, sum(os.times()[:4]) - cpu


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=9)
    rounds = [(start(False), start(True)) for _ in range(parser.parse_args().repeats)]
    print("| connection | wall seconds | CPU seconds |\n|---|--:|--:|")
    for name, runs in zip(("TCP", "TLS"), zip(*rounds, strict=True), strict=True):
        wall, cpu = map(statistics.median, zip(*runs, strict=True))
        print(f"| {name} | {wall:.2f} | {cpu:.2f} |")


if __name__ == "__main__":
    main()
