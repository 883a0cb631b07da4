"""Coverage of the 95% intervals of std, CDF and quantiles, on models whose answers are known.

    python benchmarks/distributions.py [--repeats 1000] [--samples 512,64,8] [--models NAME ...]

Each entry of a vector quantity is an independent repeat. The right answers come from plain Monte
Carlo on the finest level in NumPy, with four million samples.
"""

import argparse
import tempfile
from functools import partial

import dask
import numpy as np
from scipy.special import ndtr

import mlmcx


def decay(h, z):
    return (1 - ndtr(z[0]) * h / 2) ** (4 / h)


# Each model is a function of the mesh width h = 2^-level and of standard normals z.
MODELS = {
    "normal": lambda h, z: z[0] * (1 + 0.1 * h) + 0.15 * h * z[1],
    "shifted": lambda h, z: z[0] * (1 + 0.1 * h) + 0.15 * h * z[1] + 2 * h,
    "scaled": lambda h, z: z[0] * (1.2 - h) + 0.05 * h * z[1],
    "noisy": lambda h, z: z[0] + 0.8 * h * z[1],
    "lognormal": lambda h, z: np.exp(0.5 * (z[0] * (1 - 0.2 * h) + 0.2 * h * z[1])),
    "rippled": lambda h, z: z[0] + 0.4 * (h - 0.25) * np.sin(3 * z[0]),
    "decay": decay,
    "square": lambda h, z: (z[0] + 0.2 * h * z[1] + 0.2 * h) ** 2,
    "excess": lambda h, z: np.maximum(decay(h, z) - 0.25, 0),
    "event": lambda h, z: 1.0 * (z[0] - 0.3 * h > 1.2816),
    "count": lambda h, z: np.floor(np.exp(1 + 0.5 * z[0] - 0.2 * h + 0.1 * h * z[1])),
    # The estimators were not tuned on those below.
    "deadband": lambda h, z: (
        np.sign(y := z[0] + 0.3 * h * z[1] + 0.2 * h) * np.maximum(abs(y) - 0.5, 0)
    ),
    "saturated": lambda h, z: np.minimum(0.7 + 0.2 * z[0] * (1 + 0.3 * h) + 0.03 * h * z[1], 1),
    "tenths": lambda h, z: np.round(0.4 * z[0] + 0.1 * h * (1 + z[1]), 1),
    "gumbel": lambda h, z: -np.log(-np.log(ndtr(z[0]))) * (1 - 0.2 * h) + 0.2 * h * z[1],
    "bimodal": lambda h, z: np.tanh(4 * (z[0] + 0.2 * h)) + 0.2 * z[1] + 0.05 * h * z[2],
    "speed": lambda h, z: np.hypot(z[0] + 0.3 * h, z[1] * (1 - 0.2 * h) + 0.1 * h * z[2]),
    "student": lambda h, z: (z[0] + 0.2 * h * z[2]) * np.exp(0.3 * z[1] * (1 - 0.3 * h)),
}
PROBABILITIES = np.array([0.01, 0.1, 0.5, 0.9, 0.99])


def pairs(model, repeats, level, rng, n):
    z = rng.standard_normal((3, n, repeats))
    return model(2.0**-level, z), model(2.0 ** (1 - level), z) if level else None


def measure(model, samples, repeats, folder, size=4_000_000):
    """By statistic, the estimates' misses and their standard errors, of shape (..., repeat)."""
    many = model(2.0 ** (1 - len(samples)), np.random.default_rng(1).standard_normal((3, size)))
    quantiles = np.quantile(many, PROBABILITIES, method="inverted_cdf")
    exact = {
        "std": ((), many.std()),
        "cdf": ((quantiles,), np.c_[[np.mean(many <= t) for t in quantiles]]),
        "quantile": ((PROBABILITIES,), np.c_[quantiles]),
    }
    study = mlmcx.Study(partial(pairs, model, repeats), name="coverage", vectorized=True, block=64)
    archive = study.run(folder, samples=samples, workers=0)
    (results,) = dask.compute(
        {
            name: (getattr(archive, name)("q", *args), archive.standard_error("q", name, *args))
            for name, (args, _) in exact.items()
        },
        scheduler="sync",
    )
    return {
        name: (value.values - exact[name][1], error.values)
        for name, (value, error) in results.items()
    }


def coverage(miss, error):
    return np.atleast_1d((np.abs(miss) <= 1.96 * error).mean(axis=-1))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=1000)
    parser.add_argument("--samples", default="512,64,8")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    args = parser.parse_args()
    samples = [int(count) for count in args.samples.split(",")]
    print("Coverage in %, and the median standard error over the true RMS error.")
    print(f"CDF and quantiles are at the probabilities {PROBABILITIES.tolist()}.\n")
    for name in args.models:
        with tempfile.TemporaryDirectory() as folder:
            results = measure(MODELS[name], samples, args.repeats, f"{folder}/a.zarr")
        for statistic, (miss, error) in results.items():
            rms = np.atleast_1d(np.sqrt(np.mean(miss**2, axis=-1)))
            with np.errstate(all="ignore"):
                widths = np.median(error, axis=-1) / rms
            cells = zip(coverage(miss, error), widths, rms, strict=True)
            row = "  ".join(f"{100 * c:5.1f} {w:4.1f} ({e:7.2g})" for c, w, e in cells)
            print(f"{name:12}{statistic:9}{row}", flush=True)


if __name__ == "__main__":
    main()
