"""Fit the spread that `init` proposes, and judge it on flows that the fit did not see.

python benchmarks/default_spread.py DATA STEP

DATA is the folder of published data that docs/default-spread.md lists, and STEP is OpenFOAM's
example backwardFacingStep2D, solved. The search uses the linear response, and each fit is then
judged by nonlinear solves. Results are kept in mlmcx's cache.
"""

import argparse
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from reference_flows import reference_flows
from threadpoolctl import threadpool_limits

from mlmcx._cache import cached
from mlmcx._closures.settings import RevSettings, RrstSettings
from mlmcx._closures.tensors import realizable
from mlmcx._errors import SampleFailure
from mlmcx._fields.settings import FieldSettings
from mlmcx._flows.case.spread import bounded, mixing_length, stretched
from mlmcx._rans.inputs import RandomInput

AIM = 0.9  # the mean coverage that a fit asks of the flows that it sees
MULTIPLES = (2, 4, 8, 16)  # of the mixing length, across the flow
STRENGTHS = {"rev": np.arange(1, 41) / 20, "rrst": np.arange(1, 71) / 100}
LINEAR_AT = {"rev": 1.0, "rrst": 0.4}
LINEAR_SAMPLES, SAMPLES = 64, 100


class Rule(NamedTuple):
    """A ``multiple`` of None stands for lengths of a fifth of the domain."""

    kind: str
    strength: float
    multiple: int | None

    def __str__(self):
        return f"{self.kind.upper()} {self.strength:g}; {self.multiple}"


class Band(NamedTuple):
    """The mean less the truth, the standard deviation, and the area, at the truth's points."""

    error: np.ndarray
    std: np.ndarray
    area: np.ndarray

    def rms(self, values):
        return np.sqrt(np.average(values**2, weights=self.area))

    @property
    def coverage(self):
        return np.average(abs(self.error) <= 2 * self.std, weights=self.area)

    @property
    def score(self):
        """The interval score of two deviations over the RMS error: the width, plus the misses.

        Gneiting and Raftery, J. Am. Stat. Assoc. 102 (2007).
        """
        missed = np.maximum(abs(self.error) - 2 * self.std, 0)
        score = np.average(4 * self.std + 2 / (1 - AIM) * missed, weights=self.area)
        return score / self.rms(self.error)


def closure_of(flow):
    return "rrst" if flow.family == "ducts" else "rev"


@cache
def lengths_of(flow, multiple):
    extent = {axis: high - low for axis, (low, high) in flow.solver.domain().items()}
    if multiple is None:
        return bounded({axis: size / 5 for axis, size in extent.items()}, extent)
    baseline, mesh = flow.finest.baseline, flow.finest.meshes["cell"]
    across = multiple * mixing_length(mesh.volume, baseline.nu_t, baseline.stress)
    return stretched(across, "x", extent)


def random_input(flow, level, rule):
    mesh, domain, baseline = level.meshes["cell"], flow.solver.domain(), level.baseline
    field = FieldSettings(lengths=lengths_of(flow, rule.multiple), periodic=tuple(mesh.period))
    if rule.kind == "rev":
        closure = RevSettings(kind="rev", variance=rule.strength)
    else:
        closure = RrstSettings(kind="rrst", dispersion=rule.strength, implicit=True)
    stress, strength = realizable(baseline.stress)[0], np.full(len(mesh), rule.strength)
    generator = field.resolved(domain).build(domain)
    return RandomInput(0, mesh, generator, closure, baseline.nu_t, stress, strength)


def stored(flow, rule, samples, compute):
    key = [flow.name, flow.solver.revision, rule, lengths_of(flow, rule.multiple), samples]
    return cached("default-spread", {"key": key, "method": compute.__name__}, compute)


@cache
def derivative(flow):
    solution = None
    for level in flow.levels:
        solution = level.solve(level.baseline.nu_t, None, solution)
    return level.linearise(level.baseline.nu_t, None, solution)


@cache
def unit_response(flow, kind, multiple):
    rule = Rule(kind, LINEAR_AT[kind], multiple)

    def linear():
        draw, rng = random_input(flow, flow.levels[-1], rule), np.random.default_rng(0)
        z = np.array([draw.synthesize(draw.noise(rng)) for _ in range(LINEAR_SAMPLES)])
        inputs = draw.perturb.derivative(0 * z[0]).tangent(z)
        changes = derivative(flow).tangent(*inputs, ["u"])["u"].reshape(len(z), -1)
        std = np.sqrt(np.mean(flow.at_points(changes) ** 2, axis=0))
        return {"error": flow.baseline_error("u"), "std": std, "area": flow.truth["da"]}

    return Band(**stored(flow, rule, LINEAR_SAMPLES, linear))


def linear_band(flow, rule):
    unit, ratio = (
        unit_response(flow, rule.kind, rule.multiple),
        rule.strength / LINEAR_AT[rule.kind],
    )
    return unit._replace(std=unit.std * (np.sqrt(ratio) if rule.kind == "rev" else ratio))


@cache
def linear_measure(flow, rule, name):
    return getattr(linear_band(flow, rule), name)


def solved_bands(flow, rule):
    """The bands of u and v from nonlinear solves, and how many of those failed."""

    def nonlinear():
        draws, solved = [random_input(flow, level, rule) for level in flow.levels], []
        for sample in range(SAMPLES):
            noise, solution = draws[-1].noise(np.random.default_rng([1, sample])), None
            for level, draw in zip(flow.levels, draws, strict=True):
                drawn, coarser, solution = draw(noise), solution, None
                with suppress(SampleFailure):
                    solution = level.solve(drawn.nu_t, drawn.tau, coarser)
            solved += [solution.quantities] if solution else []
        found = {"failed": SAMPLES - len(solved), "area": flow.truth["da"]}
        for name in "uv":
            baseline = flow.levels[-1].baseline.quantities[name]
            changes = flow.at_points([values[name] - baseline for values in solved])
            found[name] = flow.baseline_error(name) + changes.mean(0), changes.std(0, ddof=1)
        return found

    found = stored(flow, rule, SAMPLES, nonlinear)
    return Band(*found["u"], found["area"]), Band(*found["v"], found["area"]), int(found["failed"])


def by_family(flows, values):
    """The mean in which each family counts the same, however many flows it has."""
    families = [flow.family for flow in flows]
    return np.average(values, weights=[1 / families.count(family) for family in families])


def fit(kind, flows):
    """For each length the least strength that reaches the aim, and of those the best score.

    A closure is fitted on the flows that it is proposed for, or on all if there are none.
    """
    flows = [flow for flow in flows if closure_of(flow) == kind] or flows

    def mean(rule, measure):
        return by_family(flows, [linear_measure(flow, rule, measure) for flow in flows])

    def weakest(multiple):
        rules = [Rule(kind, float(strength), multiple) for strength in STRENGTHS[kind]]
        return next((rule for rule in rules if mean(rule, "coverage") >= AIM), rules[-1])

    return min(map(weakest, MULTIPLES), key=lambda rule: mean(rule, "score"))


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def judge(flows, title, same):
    """Judge each flow by the fit to those that are not the ``same``."""
    print(f"\n{title}\n")
    row("flow", "rule", "u held", "RMS std", "RMS error", "v held", "failed")
    held = []
    for flow in flows:
        rule = fit(closure_of(flow), [other for other in flows if not same(flow, other)])
        u, v, failed = solved_bands(flow, rule)
        sizes = (f"{u.rms(values):.3f}" for values in (u.std, u.error))
        row(flow.name, rule, f"{u.coverage:.0%}", *sizes, f"{v.coverage:.0%}", failed)
        held.append(u.coverage)
    print(
        f"least {min(held):.1%}, mean {np.mean(held):.1%}, by family {by_family(flows, held):.1%}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("step", type=Path)
    options = parser.parse_args()
    flows = reference_flows(options.data, options.step)
    rules = {kind: fit(kind, flows) for kind in STRENGTHS}
    print("Fitted on all flows (strength; mixing lengths):", *rules.values(), sep="\n  ")
    print("\nShare of u held, by the linear response\n")
    row("flow", "the rule", "lengths a fifth of the domain", "those and REV 0.1")
    for flow in flows:
        rule = rules[closure_of(flow)]
        others = rule, rule._replace(multiple=None), Rule("rev", 0.1, None)
        row(flow.name, *(f"{linear_band(flow, other).coverage:.0%}" for other in others))
    judge(flows, "Its family left out", lambda a, b: a.family == b.family)
    judge(flows, "The flow left out", lambda a, b: a.source == b.source)
    judge(flows, "Nothing left out", lambda a, b: False)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
