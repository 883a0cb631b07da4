"""Wall time and memory of `mlmcx run`, from the command to the picture.

    python benchmarks/whole_studies.py [--workers 2] ["STUDY OPTION ..." ...]

It starts as a new installation does, with no compiled solver and no baseline. Each command runs
twice, into a new archive, and keeps what those before it have compiled and cached.
"""

import argparse
import os
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mlmcx

COMMANDS = "hill", "duct-rrst-1", "hill-rev-1", "duct-rrst-1 --levels 5", "hill-rev-1 --levels 5"


def measure(words, caches):
    """Wall seconds, the peak bytes of the largest process, and the counts."""
    with tempfile.TemporaryDirectory() as folder:
        out, log = Path(folder, "run.zarr"), Path(folder, "log")
        command = [sys.executable, "-m", "mlmcx", "run", *words, "--out", out]
        with log.open("w") as file:
            start = time.perf_counter()
            process = subprocess.Popen(command, env=os.environ | caches, stdout=file, stderr=file)
            _, status, usage = os.wait4(process.pid, 0)
            seconds = time.perf_counter() - start
        if status:
            sys.exit(log.read_text())
        counts = [level.sizes["sample"] for level in mlmcx.open(out).levels]
    return seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024), counts


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commands", nargs="*", default=COMMANDS)
    parser.add_argument("--workers", default="2")
    options = parser.parse_args()
    print("| command | samples | first run | baselines cached | largest process |")
    print("|---|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        caches = {"MLMCX_CACHE": f"{folder}/baselines", "NUMBA_CACHE_DIR": f"{folder}/compiled"}
        for command in options.commands:
            words = [*shlex.split(command), "--workers", options.workers]
            first, most, counts = measure(words, caches)
            again, later, _ = measure(words, caches)
            print(
                f"| `mlmcx run {command}` | {', '.join(map(str, counts))} | {first:.1f} s "
                f"| {again:.1f} s | {most / 1e9:.1f} GB; {later / 1e9:.1f} if cached |",
                flush=True,
            )


if __name__ == "__main__":
    main()
