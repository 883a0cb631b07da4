"""Linear systems with one stencil at every node of a rectangular grid."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from itertools import product

import numpy as np
from threadpoolctl import ThreadpoolController

from mlmcx._numerics.dissection import FACTORS, SIZE, Dissection, plan
from mlmcx._numerics.multifrontal import factor, substitute, substitute_many
from mlmcx._numerics.simd import LANES
from mlmcx._types import Floats

Offsets = Sequence[tuple[int, int]]

_BLAS = ThreadpoolController().select(user_api="blas")
_FEWEST_TOGETHER = 4  # Fewer right-hand sides are solved sooner one by one.


def box(radius: int) -> Offsets:
    """All offsets up to ``radius`` along each index, in C order."""
    line = range(-radius, radius + 1)
    return [(i, j) for i in line for j in line]


def diamond(radius: int) -> Offsets:
    """The offsets within ``radius`` steps, in C order: 5 points for 1, and 13 for 2."""
    return [(i, j) for i, j in box(radius) if abs(i) + abs(j) <= radius]


class Pattern:
    """A pattern of coupling, and the symbolic work that all its matrices share."""

    def __init__(self, planned: Dissection, nodes: int, blocks: int, unknowns: int) -> None:
        self.unknowns, self.size = unknowns, nodes * unknowns
        self._plan, self._blocks = planned, blocks
        # Fresh memory costs more in page faults than a factorisation, so it is handed on.
        self._spare: dict[bool, list[tuple[np.ndarray, np.ndarray]]] = {False: [], True: []}

    def factor(self, coefficients: Floats, *, single: bool = False) -> "Factors":
        """LU factors, without pivoting. Single precision is for a preconditioner."""
        if coefficients.size != self._blocks * self.unknowns**2:
            raise ValueError(f"Coefficients of shape {coefficients.shape} do not fit the stencil.")
        return Factors(self, coefficients.ravel(), single)


class Stencil(Pattern):
    """The same coupling at every node of a grid.

    ``coefficients[i, j, s, a, b]`` is the weight in equation a of node (i, j) on unknown b of the
    node at ``offsets[s]`` from it. With one unknown a node the last two axes may be left out.
    Weights on nodes outside the grid are ignored. ``periodic`` applies to i.
    """

    def __init__(
        self, shape: tuple[int, int], offsets: Offsets, *, unknowns: int = 1, periodic: bool = False
    ) -> None:
        if set(offsets) != {(-i, -j) for i, j in offsets}:
            raise ValueError("A stencil must hold the opposite of each of its offsets.")
        self.shape, self.offsets, self.periodic = shape, offsets, periodic
        self.centre = list(offsets).index((0, 0))
        di, dj = np.array(offsets).T
        self._reach = max(int(di.max()), 1), max(int(dj.max()), 1)
        planned = plan(self._neighbours(), self._reach, unknowns, periodic=periodic)
        nodes = shape[0] * shape[1]
        super().__init__(planned, nodes, nodes * len(offsets), unknowns)

    def jacobian(
        self, residual: Callable[[Floats], Floats], x: Floats, steps: Floats | float
    ) -> Floats:
        """The coefficients of d residual / dx, by forward differences of sizes ``steps``.

        Nodes that share no equation are moved together.
        """
        (ni, nj), m = self.shape, self.unknowns
        pi, pj = 2 * self._reach[0] + 1, 2 * self._reach[1] + 1
        if self.periodic:
            pi = next((p for p in range(pi, ni) if ni % p == 0), ni)
        step = np.broadcast_to(steps, x.shape).reshape(ni, nj, m)
        base = residual(x).reshape(ni, nj, m).copy()
        out = np.zeros((ni, nj, len(self.offsets), m, m))
        for ci, cj, b in product(range(pi), range(pj), range(m)):
            moved = x.reshape(ni, nj, m).copy()
            moved[ci::pi, cj::pj, b] += step[ci::pi, cj::pj, b]
            change = residual(moved.reshape(x.shape)).reshape(ni, nj, m) - base
            for s, (di, dj) in enumerate(self.offsets):
                rows = np.s_[(ci - di) % pi :: pi, (cj - dj) % pj :: pj]
                out[(*rows, s, slice(None), b)] = change[rows]
        neighbours = self._neighbours()
        out /= step.reshape(-1, m)[neighbours][..., None, :]
        out[neighbours < 0] = 0
        return out

    def _neighbours(self) -> np.ndarray:
        (ni, nj), (di, dj) = self.shape, np.array(self.offsets).T
        i, j = np.arange(ni)[:, None, None] + di, np.arange(nj)[:, None] + dj
        if self.periodic:
            i %= ni
        return np.where((i >= 0) & (i < ni) & (j >= 0) & (j < nj), i * nj + j, -1)


class Factors:
    """A factorised matrix. ``sign`` is that of its determinant."""

    def __init__(self, stencil: Pattern, coefficients: Floats, single: bool) -> None:
        self._size, self._spare = stencil.size, stencil._spare[single]
        self._fronts, self._unknowns, entries, runs, work = stencil._plan
        try:
            self._work, self._lu = self._spare.pop()
        except IndexError:
            self._work, self._lu = (_aligned(n, single) for n in (work, self._fronts[-1, FACTORS]))
        m = stencil.unknowns
        # With threads, BLAS rounds differently and is slower on blocks of this size.
        threaded = any(library.num_threads != 1 for library in _BLAS.lib_controllers)
        with _BLAS.limit(limits=1) if threaded else nullcontext():
            negative = factor(self._fronts, entries, runs, m, coefficients, self._work, self._lu)
        self.sign = -1 if negative % 2 else 1

    def solve(self, b: Floats) -> Floats:
        """The solution for one right-hand side, in the same shape."""
        if b.size != self._size:
            raise ValueError(f"A right-hand side of shape {b.shape} does not fit the stencil.")
        x = b.copy()
        substitute(self._fronts, self._unknowns, self._lu, self._work, x.ravel())
        return x

    def solve_many(self, stack: Floats) -> Floats:
        """The solutions for a stack of right-hand sides, which share each pass over the factors."""
        rows = stack.reshape(len(stack), self._size)
        found, single = np.empty(rows.shape), self._lu.dtype == np.float32
        work = _aligned(LANES * (self._fronts[:, SIZE].max() + 2 * LANES), single)
        work = work[: work.size // LANES * LANES]
        for start in range(0, len(rows), LANES):
            part = rows[start : start + LANES]
            if len(part) < _FEWEST_TOGETHER:
                found[start:] = [self.solve(np.asarray(b, float)) for b in part]
                continue
            x = _aligned(LANES * self._size, single)[: LANES * self._size].reshape(-1, LANES)
            x[:, : len(part)] = part.T
            substitute_many(self._fronts, self._unknowns, self._lu, work, x.ravel())
            found[start : start + LANES] = x[:, : len(part)].T
        return found.reshape(stack.shape)

    def __del__(self) -> None:
        if hasattr(self, "_lu"):
            self._spare.append((self._work, self._lu))


def _aligned(size: int, single: bool) -> np.ndarray:
    """Zeros that start on a cache line."""
    array = np.zeros(size + LANES, np.float32 if single else np.float64)
    return array[-array.ctypes.data % 64 // array.itemsize :]
