"""The eigenspace envelope and the closure's band against DNS and LES, by coverage and width.

    python benchmarks/bounds.py --dns FOLDER [--out FOLDER]

The data are not shipped. `examples/reproduce_paper.py --help` names the files for the built-in
flows, and docs/default-spread.md the folders of the two solved cases. Those get the study that
`mlmcx init --solver builtin` proposes. Every reference point counts the same.
Archives and bounds are stored in --out, so a second run solves only the last table again.
"""

import argparse
import runpy
import tomllib
from pathlib import Path

import numpy as np
import tomli_w

import mlmcx
from mlmcx._estimators.queries import queries
from mlmcx._proposal.openfoam import propose_study
from mlmcx._report.envelope import Envelope
from mlmcx._report.estimates import estimate
from mlmcx._report.reference import compare
from mlmcx._storage.bounds import read_bounds, write_bounds

ROOT = Path(__file__).parents[1]
MODERATIONS = (1, 0.05), (1, 0.1), (1, 0.25), (1, 1), (0.1, 1)
# By a solved case's folder: its data, and its bulk velocity over theirs.
CASES = {"curved_step_re13700": ("cbfs.csv", 1), "hill_re5600_sst": ("dns.csv", 0.99417)}


def studies(dns, out):
    """Each study's name and file, and its data by quantity."""
    paper = runpy.run_path(str(ROOT / "examples" / "reproduce_paper.py"))
    found = paper["read_dns"](dns)
    hill, duct = (
        {q: data for source, q, data in found[paper[flow]] if source != "Balakumar"}
        for flow in ("HILL", "DUCT")
    )
    for name in ("hill-rev-1", "hill-rrst-2") if hill else ():
        yield name, name, hill
    if duct:
        tables = tomllib.loads((ROOT / "catalogs" / "duct-rrst-1.toml").read_text())
        tables["flow"]["reynolds"] = 2205
        (file := out / "duct-rrst-1-re2205.toml").write_text(tomli_w.dumps(tables))
        yield file.stem, file, duct
    for name, (table, scale) in CASES.items():
        file = out / f"{name}.toml"
        file.write_text(propose_study(dns / name / "case", file, "builtin"))
        data = mlmcx.plot.read_reference(dns / name / table)
        yield name, file, dict.fromkeys("uv", data.assign(u=scale * data.u, v=scale * data.v))


def of_envelope(bounds, quantity, data):
    low, high = Envelope.of(bounds, quantity).at(data)
    return f"{np.mean((low <= data.values) & (data.values <= high)):.0%}, {np.mean(high - low):.2g}"


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dns", type=Path, required=True)
    parser.add_argument("--out", type=Path, default=Path("bounds-benchmark"))
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    compared = {}
    row("study", "quantity", "envelope", "1 std", "2 std", "band as wide as the envelope")
    for name, file, references in studies(args.dns, args.out):
        study, path = mlmcx.Study.load(file), args.out / f"{name}-bounds.zarr"
        archive = queries(study.run(args.out / f"{name}.zarr", workers=0))
        if not path.exists():
            write_bounds(study.bounds(workers=0), path)
        bounds = read_bounds(path)
        for quantity, reference in references.items():
            compared[name, quantity] = data = compare(estimate(archive, quantity), reference)
            low, high = Envelope.of(bounds, quantity).at(data)
            alike = np.mean(high - low) / (2 * data.std.mean())
            bands = (
                f"{np.mean(data.gap <= k * data.std):.0%}, {2 * k * data.std.mean():.2g}"
                for k in (1, 2, alike)
            )
            row(name, quantity, of_envelope(bounds, quantity, data), *bands)
    if ("hill-rev-1", "u") in compared:
        print()
        row("delta", "blending", "u", "reattachment", "drag over the baseline's")
        for delta, blending in MODERATIONS:
            bounds = mlmcx.Study.load("hill-rev-1").bounds(delta=delta, blending=blending)
            drag = bounds.pressure_gradient / bounds.pressure_gradient.sel(perturbation="baseline")
            spans = (f"{x.min():.2f} to {x.max():.2f}" for x in (bounds.reattachment, drag))
            row(delta, blending, of_envelope(bounds, "u", compared["hill-rev-1", "u"]), *spans)


if __name__ == "__main__":
    main()
