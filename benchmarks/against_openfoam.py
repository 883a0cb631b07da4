"""CPU time of the built-in solver and of tuned simpleFoam, for the same seeded inputs.

python benchmarks/against_openfoam.py [STUDY ...] [--levels 3] [--samples 3] [--tolerance 1e-6]

Each time is that of one level's solution, from the given nu_t and stress to the stored
quantities. The built-in solver climbs from level 0, and all of that climb is counted. OpenFOAM's
time includes starting simpleFoam and its files. The tolerance is OpenFOAM's iteration error; the
default is the loosest that a built-in solver works to. Baselines are not timed.
"""

import argparse

import numpy as np
from threadpoolctl import threadpool_limits

from mlmcx._closures.closure import Realization
from mlmcx._flow_solver import Solution
from mlmcx._rans.level import RansLevel
from mlmcx._sampling.evaluate import cpu_seconds
from mlmcx._sampling.noise import generator
from mlmcx._study_file import load_study, study_from_record


def draw(level: RansLevel, number: int, sample: int) -> list[Realization]:
    """The input on each mesh that the built-in solver visits, from coarse to fine."""
    noises = reversed(level.noises(generator(0, number, sample)))
    return [stage.input(noise) for stage, noise in zip(level.stages, noises, strict=True)]


def climb(level: RansLevel, inputs: list[Realization], sequenced: bool) -> Solution:
    solution = None
    for stage, drawn in list(zip(level.stages, inputs, strict=True))[0 if sequenced else -1 :]:
        solution = stage.flow.solve(drawn.nu_t, drawn.tau, solution)
    return solution


def compare(name: str, levels: int, samples: int, tolerance: float) -> None:
    study = load_study(name)
    tables = study.record["tables"]
    changes = {
        "flow": tables["flow"] | {"solver": "openfoam"},
        "openfoam": {"tolerance": tolerance},
    }
    builtin, openfoam = study.model, study_from_record({"tables": tables | changes}).model.solver
    ours = theirs = None
    for number in range(levels):
        ours, theirs = builtin.prepare(number, ours), openfoam.prepare(number, theirs)
        ours.warm_up()
        theirs.warm_up()
        volume, seconds, gaps = ours.flow.meshes["cell"].volume, np.zeros(2), []
        for sample in range(samples * 2 ** max(2 - number, 0)):
            inputs, repeats, start = draw(ours, number, sample), 0, cpu_seconds()
            while cpu_seconds() - start < 0.05:
                u, repeats = (
                    climb(ours, inputs, builtin.solver.sequenced).quantities["u"],
                    repeats + 1,
                )
            middle = cpu_seconds()
            other = theirs.solve(inputs[-1].nu_t, inputs[-1].tau).quantities["u"]
            seconds += (middle - start) / repeats, cpu_seconds() - middle
            gaps.append(np.sqrt((u - other) ** 2 @ volume / (u**2 @ volume)))
        fast, slow = seconds / len(gaps)
        print(
            f"| {name} | {number} | {len(volume)} | {len(gaps)} | {1e3 * fast:.3g} | {slow:.3g} "
            f"| {slow / fast:.0f} | {np.mean(gaps):.1e} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("studies", nargs="*", default=["duct-rrst-1", "hill-rev-1", "hill-rrst-1"])
    parser.add_argument("--levels", type=int, default=3)
    parser.add_argument("--samples", type=int, default=3, help="on level 2; doubled on each below")
    parser.add_argument("--tolerance", type=float, default=1e-6)
    options = parser.parse_args()
    print("| study | level | cells | samples | built-in, ms | OpenFOAM, s | ratio | gap in u |")
    print("|---|" + "---:|" * 7)
    with threadpool_limits(1):
        for name in options.studies:
            compare(name, options.levels, options.samples, options.tolerance)


if __name__ == "__main__":
    main()
