"""The built-in solver on users' cases: each level's cost and variance, and its gain on OpenFOAM.

    python benchmarks/any_case.py [CASE ...] [--samples 32] [--solves 3] [--even]

A CASE is a folder, the name of one of OpenFOAM's simpleFoam examples, or `dome`. The default is
pitzDaily, backwardFacingStep2D, airFoil2D and dome. Each gets the usual agglomerated levels,
and a frozen random eddy viscosity of variance 0.1.

Costs are CPU times of one solve, from the noise to the stored quantities. A level's variance is
that of its correction to `u`, as a share of the variance of `u`. On simpleFoam's level that is the
share left by the built-in solver. The gain is the work of plain Monte Carlo in simpleFoam over that
of the levels, (sum sqrt(V_l C_l))^2, for the same error in the mean of `u` and of the loads,
from the best first level. A 3-D case gets levels that are merged for its main quantity, unless
`--even` is given. simpleFoam's solves, their times and failures are kept in mlmcx's cache.
"""

import argparse
import hashlib
import os
import sys
import tomllib
from pathlib import Path

import numpy as np
from dome import make_dome
from threadpoolctl import threadpool_limits

from mlmcx._cache import cache_folder, cached
from mlmcx._errors import SampleFailure
from mlmcx._meshes.transfer import prolongation
from mlmcx._model import Values
from mlmcx._proposal.openfoam import propose_study
from mlmcx._rans.level import RansLevel, Stage
from mlmcx._rans.model import RansModel
from mlmcx._sampling.evaluate import cpu_seconds
from mlmcx._study_file import study_from_tables

EXAMPLES = Path(os.environ.get("FOAM_TUTORIALS", "/usr/share/doc/openfoam-examples/examples"))
DRAG = "drag_coefficient"
LOADS = ("lift_coefficient", DRAG)
# A fifth of the walls' extent. They are fixed, so that simpleFoam's solves stay of use.
LENGTHS = {
    "pitzDaily": (0.062, 0.01),
    "backwardFacingStep2D": (0.41, 0.023),
    "airFoil2D": (12, 11),
    "hill_re5600_sst": (1.8, 0.61),
    "curved_step_re13700": (4.5, 1.9),
    "dome": (1.1, 0.27, 0.27),
}


def folder(case: str) -> Path:
    if Path(case).is_dir():
        return Path(case).resolve()
    if case == "dome":
        return make_dome(cache_folder() / "dome")
    return EXAMPLES / "incompressible" / "simpleFoam" / case


def title(case: Path) -> str:
    return case.parent.name if case.name in ("case", "solved") else case.name


def solve(stage: Stage, sample: int) -> Values:
    """The quantities of one sample, with its ``seconds``. All levels draw the same noise."""
    start = cpu_seconds()
    drawn = stage.input(stage.input.noise(np.random.default_rng(sample)))
    return {**stage.flow.solve(drawn.nu_t, drawn.tau).quantities, "seconds": cpu_seconds() - start}


def kept_solve(stage: Stage, sample: int) -> Values:
    """The same from the cache, by the baseline and the input. A failure is kept too."""

    def attempt() -> dict:
        try:
            return dict(solve(stage, sample))
        except SampleFailure as error:
            return {"failure": str(error)}

    nu_t = stage.input(stage.input.noise(np.random.default_rng(sample))).nu_t
    found = cached("any-case", key_of(stage, nu_t), attempt)
    if "failure" in found:
        raise SampleFailure(str(found["failure"]))
    return found


def key_of(stage: Stage, nu_t: np.ndarray) -> dict[str, str]:
    numbers = np.concatenate([stage.flow.baseline.quantities["u"], nu_t]).astype("<f4")
    return {"input": hashlib.sha256(numbers.tobytes()).hexdigest()}


def samples_of(level: RansLevel, count: int) -> dict[int, Values]:
    """The first ``count`` samples that can be solved, of twice as many at most."""
    dear, found = level.layout.attrs["solver"] == "openfoam", {}
    level.warm_up()
    for sample in range(2 * count):
        try:
            found[sample] = (kept_solve if dear else solve)(level.stages[-1], sample)
        except SampleFailure as error:
            print(f"Sample {sample} failed: {error}", file=sys.stderr)
        if len(found) == count:
            break
    return found


def variance(levels: list[RansLevel], results: list[dict], name: str, *, alone: bool) -> float:
    """That of the last level's quantity ``alone``, or of its correction."""
    layout, dim = levels[-1].layout, levels[-1].layout.quantities[name].dim
    used = [k for k in results[-1] if alone or k in results[-2]]
    values = np.array([results[-1][k][name] for k in used])
    if not alone:
        coarse = np.array([results[-2][k][name] for k in used])
        if dim:
            coarse = coarse @ prolongation(levels[-2].layout.meshes[dim], layout.meshes[dim]).T
        values = values - coarse
    return np.average(values.var(axis=0, ddof=1), weights=dim and layout.meshes[dim].volume)


def model_of(case: Path, solver: str, *, even: bool = False) -> RansModel:
    tables = tomllib.loads(propose_study(case, Path("study.toml"), solver))
    if even:
        tables["case"].pop("merge_for", None)
    tables["closure"] = {"kind": "rev", "variance": 0.1}
    if lengths := LENGTHS.get(title(case)):
        kept = {key: x for key, x in tables["field"].items() if key in ("periodic", "interpolate")}
        tables["field"] = {"lengths": dict(zip("xyz", lengths, strict=False)), **kept}
    # The levels and the noise that the pilot chose are for the proposed closure.
    tables = {key: x for key, x in tables.items() if key not in ("noise", "control_variate")}
    tables["sampling"] = {"quantity": tables["sampling"]["quantity"]}
    return study_from_tables(tables, source=str(case), folder=Path()).model


def compare(case: Path, samples: int, solves: int, *, even: bool) -> tuple[list[str], str]:
    """A row for each level, and one for the case."""
    model = model_of(case, "openfoam", even=even)
    levels, results, variances, costs, rows = [], [], [], [], []
    level = None
    for number in range(model.exact_level + 1):
        level = model.prepare(number, level)
        count = solves if number == model.exact_level else samples
        found = samples_of(level, count)
        if not levels and len(found) < count and number < model.exact_level - 1:
            print(f"Level {number} is left out: most of its samples fail.", file=sys.stderr)
            continue
        levels.append(level)
        results.append(found)
        variances.append(variance(levels, results, "u", alone=len(levels) == 1))
        costs.append(np.mean([values["seconds"] for values in results[-1].values()]))
        cells, solver = len(levels[-1].layout.meshes["cell"]), levels[-1].layout.attrs["solver"]
        solved = f"{len(results[-1])} of {max(results[-1]) + 1}"
        rows.append(f"| {title(case)} | {solver} | {cells} | {solved} ")

    def whole(name: str) -> float:
        return variance(levels[:-1], results[:-1], name, alone=True)

    shares = np.array(variances) / whole("u")
    rows = [f"{r}| {c:.3g} | {v:.2g} " for r, c, v in zip(rows, costs, shares, strict=True)]
    for k in range(len(rows)):
        drag = np.nan
        if DRAG in levels[0].layout.quantities:
            drag = variance(levels[: k + 1], results[: k + 1], DRAG, alone=not k) / whole(DRAG)
        rows[k] += f"| {drag:.2g} |"

    def gain(name: str) -> float:
        def root_of_work(k: int, *, alone: bool) -> float:
            cost = costs[k] + (0 if alone else costs[k - 1])
            return np.sqrt(cost * variance(levels[: k + 1], results[: k + 1], name, alone=alone))

        above = [root_of_work(k, alone=False) for k in range(1, len(levels))]
        works = [root_of_work(k, alone=True) + sum(above[k:]) for k in range(len(above))]
        return costs[-1] * whole(name) / min(works) ** 2

    names = [name for name in ("u", *LOADS) if name in levels[-1].layout.quantities]
    left = (
        f"{n[:4]} {100 * variance(levels, results, n, alone=False) / whole(n):.2g}%" for n in names
    )
    ratio = costs[-1] / costs[-2]
    gains = ", ".join(f"{name[:4]} {gain(name):.0f}" for name in names)
    return rows, f"| {title(case)} | {', '.join(left)} | {ratio:.0f} | {gains} |"


def table(*headings: str) -> None:
    print(f"\n| {' | '.join(headings)} |\n|---|" + "---:|" * (len(headings) - 1), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("cases", nargs="*", metavar="CASE")
    parser.add_argument("--samples", type=int, default=32, help="on each built-in level")
    parser.add_argument("--solves", type=int, default=3, help="by simpleFoam")
    parser.add_argument("--even", action="store_true", help="merge all cells alike")
    options = parser.parse_args()
    usual = ["pitzDaily", "backwardFacingStep2D", "airFoil2D", "dome"]
    table("case", "solver", "cells", "solved", "CPU a solve, s", "variance of u", "of drag")
    totals = []
    with threadpool_limits(1):
        for case in options.cases or usual:
            rows, total = compare(folder(case), options.samples, options.solves, even=options.even)
            print("\n".join(rows), flush=True)
            totals.append(total)
    table("case", "variance left", "a solve is cheaper by", "less work for equal error")
    print("\n".join(totals))


if __name__ == "__main__":
    main()
