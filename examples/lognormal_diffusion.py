"""Pressure in a random porous square: -div(exp(Z) grad p) = 0, with p = 1 at x = 0, 0 at x = 1."""

from functools import cache

import numpy as np
from scipy.linalg import solveh_banded

import mlmcx

FIELD = mlmcx.GaussianField({"x": (0, 1), "y": (0, 1)}, lengths=0.4)


@cache
def mesh(level):
    edges = np.linspace(0, 1, 4 * 2**level + 1)
    return mlmcx.Mesh.grid(edges, edges)


def solve(z):
    """Finite volumes, with harmonic means on the faces and no flow through y = 0 and y = 1."""
    n = round(z.size**0.5)
    k = np.exp(z).reshape(n, n)
    east, north, inlet, outlet = np.zeros((4, n, n))
    east[:-1] = 2 / (1 / k[:-1] + 1 / k[1:])
    north[:, :-1] = 2 / (1 / k[:, :-1] + 1 / k[:, 1:])
    inlet[0], outlet[-1] = 2 * k[0], 2 * k[-1]
    diagonal = east + np.roll(east, 1, 0) + north + np.roll(north, 1, 1) + inlet + outlet
    bands = np.zeros((n + 1, n * n))
    bands[0], bands[1], bands[n] = diagonal.ravel(), -north.ravel(), -east.ravel()
    p = solveh_banded(bands, inlet.ravel(), lower=True)
    return {"p": p, "flux": outlet.ravel() @ p}


def darcy(level, rng):
    fine, coarse = FIELD.sample(level, rng, mesh(level), mesh(level - 1) if level else None)
    return solve(fine), solve(coarse) if level else None


study = mlmcx.Study(darcy, meshes=mesh, max_levels=6)

if __name__ == "__main__":
    archive = study.run("lognormal-diffusion.zarr", tolerance={"p": 0.005, "flux": 0.02})
    print(archive.level_statistics("p").to_pandas()[["samples", "mean", "variance"]])
    flux, error = float(archive.mean("flux")), float(archive.error("flux").total)
    print(f"mean flux {flux:.3f} +- {error:.3f}")
    mlmcx.plot.overview(archive).savefig("lognormal-diffusion.png")
