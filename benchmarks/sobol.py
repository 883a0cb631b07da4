"""Sobol noise against random noise: the work for the same true error, on three levels.

    python benchmarks/sobol.py [STUDY ...] [--seeds 3] [--seconds 60]

A STUDY is a catalog study, a case's folder or one of simpleFoam's examples. The default is
duct-rrst-1, hill-rev-1 with one baseline, hill-rrst-1, and pitzDaily as `mlmcx init` proposes it.

Each level is sampled as a run samples it, for several seeds of 8 replicates. The true error of the
mean over n points is their scatter, for each power of two n, as a root mean square over the field.
Levels are independent, so this gives the error of any choice of counts. The accuracy asked for is
what random noise reaches in --seconds of CPU time at its best counts. Work is the CPU time to draw
and solve, and for Sobol noise also to find its directions. The last column also subtracts the
linear response along the leading directions, at the price of their tangent solves on each level.

Each seed's samples and times are kept in mlmcx's cache. --again does without it.
"""

import argparse
import os
import tomllib
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from time import process_time

import numpy as np
from threadpoolctl import threadpool_limits

from mlmcx._cache import Arrays, cached
from mlmcx._flows.case.propose import propose_study
from mlmcx._meshes.transfer import prolongation
from mlmcx._rans.directions import leading_responses
from mlmcx._rans.level import RansLevel
from mlmcx._rans.response import Response
from mlmcx._sampling.noise import Normals
from mlmcx._sobol import REPLICATES
from mlmcx._study_file import catalog, study_from_tables

EXAMPLES = Path(os.environ.get("FOAM_TUTORIALS", "/usr/share/doc/openfoam-examples/examples"))
POINTS = {"flow": (1024, 128, 32), "case": (128, 32, 8)}  # of one replicate, on each level
CONTROLS = 8, 32, 128  # numbers of directions whose linear response is subtracted


@dataclass
class Measured:
    """One level. ``errors[statistic, controls][k]`` is the squared error of 8 * 2^k samples."""

    variances: dict[str, float]
    errors: dict[tuple[str, int], np.ndarray]
    random_cost: float
    sobol_cost: float
    tangent_cost: float


def prepared(name: str) -> tuple[list[RansLevel], str, tuple[int, ...]]:
    """Three levels, the quantity, and the points of a replicate on each level."""
    if name in catalog():
        tables = tomllib.loads(catalog()[name].read_text())
        tables["flow"] |= {"baseline_level": 2} if name == "hill-rev-1" else {}
    else:
        case = Path(name) if Path(name).is_dir() else EXAMPLES / "incompressible/simpleFoam" / name
        tables = tomllib.loads(propose_study(case.resolve(), Path("study.toml"), "builtin"))
    model = study_from_tables(tables | {"noise": "sobol"}, source=name, folder=Path()).model
    model = model if model.exact_level is None else model.with_levels(3)
    levels: list[RansLevel] = []
    for number in range(3):
        levels.append(model.prepare(number, levels[-1] if levels else None))
        levels[-1].warm_up()
    return levels, tables["sampling"]["quantity"], POINTS["flow" if name in catalog() else "case"]


def sampled(level: RansLevel, number: int, seed: int, count: int, quantity: str) -> Arrays:
    """Both members of each sample, its leading coordinates, and the CPU time of each part."""
    pairs, coordinates, seconds = [], [], np.zeros(3)
    random = Normals(level.noise.dimension)
    for sample in range(count):
        times = [process_time()]
        random(seed, number, sample)
        times.append(process_time())
        z = level.noise(seed, number, sample)
        times.append(process_time())
        pairs.append([values[quantity] for values in level.sample(z) if values])
        seconds += np.diff([*times, process_time()]) / count
        coordinates.append(level.noise.directions @ z)
    names = zip(("fine", "coarse"), zip(*pairs, strict=True), strict=False)
    members = {name: np.array(rows, np.float32) for name, rows in names}
    return {**members, "coordinates": np.array(coordinates), "seconds": seconds}


def squared_errors(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From terms (replicate, point, cell). Every aligned block of 2^k points is a Sobol net."""
    means, found = terms - terms.mean(axis=(0, 1)), []
    while means.size:
        found.append((means**2).mean(axis=(0, 1)) @ weights)
        means = (means[:, : means.shape[1] - 1 : 2] + means[:, 1::2]) / 2
    return (np.array(found) + found[-1] / (len(terms) - 1)) / REPLICATES


def measure(levels: list[RansLevel], number: int, runs: list[Arrays], quantity: str) -> Measured:
    level = levels[number]
    mesh = level.layout.meshes["cell"]
    weights = mesh.volume / mesh.volume.sum()

    def by_replicate(name: str) -> np.ndarray:
        rows = [run[name].reshape(-1, REPLICATES, run[name].shape[1]) for run in runs]
        return np.concatenate(rows, axis=1).swapaxes(0, 1)

    start = process_time()
    responses = [Response(level.stages[-1]).tangent(level.noise.directions, [quantity])[quantity]]
    tangent_cost = (process_time() - start) / len(responses[0])
    members, coordinates = [by_replicate("fine")], by_replicate("coordinates").astype(np.float32)
    if number:
        lift = prolongation(levels[number - 1].layout.meshes["cell"], mesh)
        below = Response(level.stages[-2]).tangent(level.noise.directions, [quantity])[quantity]
        responses.append(below @ lift.T)
        members.append(np.array([rows @ lift.T for rows in by_replicate("coarse")], np.float32))
    members = [member - member.mean(axis=(0, 1), dtype=float).astype("f") for member in members]
    errors = {}
    for k, (statistic, power) in product((0, *CONTROLS), {"mean": 1, "variance": 2}.items()):
        terms = sum(
            sign * (member**power - (coordinates[..., :k] @ response[:k].astype("f")) ** power)
            for sign, member, response in zip((1, -1), members, responses, strict=False)
        )
        errors[statistic, k] = squared_errors(terms, weights)
    random, sobol, solve = np.mean([run["seconds"] for run in runs], axis=0)
    variances = {name: REPLICATES * errors[name, 0][0] for name in ("mean", "variance")}
    return Measured(variances, errors, random + solve, sobol + solve, tangent_cost)


def best_counts(levels: list[Measured], statistic: str, controls: int) -> np.ndarray:
    """Rows of work, squared error and whether it was measured, where no less work does as well.

    Beyond the largest count that was measured, the error is taken to fall as with random noise.
    """
    choices = []
    for level in levels:
        errors = level.errors[statistic, controls]
        longer = enumerate([*errors, *(errors[-1] / 2.0 ** np.arange(1, 6))])
        choices.append(
            [(level.sobol_cost * REPLICATES * 2**k, e, k < len(errors)) for k, e in longer]
        )
    rows = np.array(list(product(*choices)))
    table = np.column_stack([rows[..., :2].sum(axis=1), rows[..., 2].all(axis=1)])
    table = table[np.argsort(table[:, 0])]
    return table[table[:, 1] == np.minimum.accumulate(table[:, 1])]


def work_for(table: np.ndarray, squared_error: float) -> float:
    work, error = np.log(table[::-1, :2].T)
    return float(np.exp(np.interp(np.log(squared_error), error, work)))


def compare(name: str, seeds: int, seconds: float, again: bool) -> tuple[list[str], list[str]]:
    """Rows for the study's two statistics, and for its levels."""
    levels, quantity, points = prepared(name)
    start = process_time()
    leading_responses(levels[0].stages[0])
    setup, measured, title = process_time() - start, [], Path(name).name
    for number, (level, n) in enumerate(zip(levels, points, strict=True)):
        runs = []
        for seed in range(seeds):
            task = level, number, seed, REPLICATES * n, quantity
            key = {
                "study": name,
                "task": task[1:],
                "directions": f"{level.noise.directions.sum():.6f}",
            }
            runs.append(
                sampled(*task) if again else cached("sobol", key, lambda t=task: sampled(*t))
            )
        measured.append(measure(levels, number, runs, quantity))
    rows = []
    for statistic in "mean", "variance":
        root = sum(np.sqrt(level.variances[statistic] * level.random_cost) for level in measured)
        goal, table = root**2 / seconds, best_counts(measured, statistic, 0)
        work = setup + work_for(table, goal)
        controlled = setup + min(
            work_for(best_counts(measured, statistic, k), goal)
            + sum(
                min(k, len(levels[0].noise.directions)) * level.tangent_cost for level in measured
            )
            for k in CONTROLS
        )
        fitted = table[(table[:, 2] > 0) & (table[:, 0] > 3 * table[0, 0])]
        exponent = -2 * np.polyfit(np.log(fitted[:, 1]), np.log(fitted[:, 0]), 1)[0]
        rows.append(
            f"| {title} | {statistic} of `{quantity}` | {goal**0.5:.1e} | {work:.1f} s | "
            f"{seconds / work:.1f} | {exponent:.2f} | {seconds / controlled:.1f} |"
        )
    gains = [
        f"| {title} | {number} | {1e3 * level.sobol_cost:.1f} ms | {REPLICATES * n} | "
        + " | ".join(
            f"{level.variances[s] / (REPLICATES * n) / level.errors[s, 0][-1]:.1f}"
            for s in ("mean", "variance")
        )
        + (" | |" if number else f" | {setup:.2f} s |")
        for number, (level, n) in enumerate(zip(measured, points, strict=True))
    ]
    return rows, gains


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    default = ["duct-rrst-1", "hill-rev-1", "hill-rrst-1", "pitzDaily"]
    parser.add_argument("studies", nargs="*", default=default)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=60.0)
    parser.add_argument("--again", action="store_true")
    options, gains = parser.parse_args(), []
    print("| study | statistic | error | Sobol's work | gain | exponent | gain with the response |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for name in options.studies:
        with threadpool_limits(1):
            rows, own = compare(name, options.seeds, options.seconds, options.again)
        print(*rows, sep="\n", flush=True)
        gains += own
    print("\n| study | level | a sample | samples | gain, mean | gain, variance | directions |")
    print("|---|--:|--:|--:|--:|--:|--:|", *gains, sep="\n")


if __name__ == "__main__":
    main()
