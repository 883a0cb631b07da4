"""The numeric half of the direct solver: block LU of the fronts that ``dissection`` planned.

A front is column-major, and its pivots go in panels of LANES. With the panel's block A,

    [A  B]
    [C  D]   ->   stored: inverse(A), C, X = -inverse(A) B;   left: D + C X.

Each is stored as vectors in the order that the substitutions read them. There is no pivoting.
"""

import numpy as np

from mlmcx._builtin.dissection import (
    ENTRIES,
    FACTORS,
    FIRST,
    PARENT,
    PIVOTS,
    PLACE,
    RUNS,
    SIZE,
    STRIDE,
    UNKNOWNS,
)
from mlmcx._builtin.lanes import (
    FLUSH,
    LANES,
    axpy,
    full,
    gemm,
    item,
    load,
    splice,
    store,
    swap_mode,
)
from mlmcx._jit import bare_kernel
from mlmcx._types import Floats, Ints

# A large front is updated once for this many pivots, so that BLAS is not bound by memory.
_BLOCK = 8 * LANES


@bare_kernel
def factor(
    fronts: Ints,
    entries: np.ndarray,
    runs: np.ndarray,
    m: int,
    coefficients: Floats,
    work: np.ndarray,
    lu: np.ndarray,
) -> int:
    """Fill ``lu``, in its own precision. Return the number of negative pivots."""
    zero, mode = full(work, 0.0), swap_mode(FLUSH)
    negative = 0
    for f in range(len(fronts) - 1):
        front, following = fronts[f], fronts[f + 1]
        pivots, size, stride, place = front[PIVOTS], front[SIZE], front[STRIDE], front[PLACE]
        if f == 0 or fronts[f - 1, PARENT] != f:
            for i in range(size * stride // LANES):
                store(work, place + i * LANES, zero)
        for a in range(m):
            for b in range(m):
                for e in range(front[ENTRIES], following[ENTRIES]):
                    to = np.uint64(place + item(entries, 2 * e + 1) + b * stride + a)
                    work[to] += item(coefficients, item(entries, 2 * e) + a * m + b)

        at = front[FACTORS]
        for start in range(0, pivots, LANES):
            stop = min(start + LANES, pivots)
            width, panel, inverse = stop - start, place + start * stride, at
            for c in range(width):
                store(lu, at, splice(0, width, load(work, panel + c * stride + start), zero))
                at += LANES
            for p in range(width):  # Gauss-Jordan, in place.
                pivot = item(lu, inverse + p * LANES + p)
                negative += pivot < 0
                scaled = splice(p, p + 1, full(lu, 1.0), load(lu, inverse + p * LANES))
                scaled = axpy(1 / pivot, scaled, zero)
                opposite = axpy(-1.0, scaled, zero)
                for c in range(width):
                    to = inverse + c * LANES
                    cleared = splice(p, p + 1, zero, load(lu, to))
                    store(lu, to, axpy(item(lu, to + p), opposite, cleared))
                store(lu, inverse + p * LANES, scaled)
            for row in range(stop, size, LANES):
                for c in range(width):
                    store(lu, at, splice(0, size - row, load(work, panel + c * stride + row), zero))
                    at += LANES
            for c in range(stop, size):
                to, x = place + c * stride + start, zero
                for p in range(width):
                    x = axpy(-item(work, to + p), load(lu, inverse + p * LANES), x)
                store(lu, at, x)
                store(work, to, splice(0, width, x, load(work, to)))
                at += LANES

            first = start - start % _BLOCK
            last = min(first + _BLOCK, pivots)
            near, far = place + stop * stride, place + last * stride
            if stop < last:
                gemm(
                    work,
                    stride,
                    size - stop,
                    last - stop,
                    width,
                    panel + stop,
                    near + start,
                    near + stop,
                )
                gemm(
                    work,
                    stride,
                    last - stop,
                    size - last,
                    width,
                    panel + stop,
                    far + start,
                    far + stop,
                )
            else:
                left = place + first * stride + last
                gemm(
                    work,
                    stride,
                    size - last,
                    size - last,
                    last - first,
                    left,
                    far + first,
                    far + last,
                )

        parent = fronts[front[PARENT]]
        target, step = parent[PLACE], parent[STRIDE]
        for i in range(front[FIRST] * parent[SIZE] * step // LANES):
            store(work, target + i * LANES, zero)
        for columns in range(3 * front[RUNS], 3 * following[RUNS], 3):
            for rows in range(3 * front[RUNS], 3 * following[RUNS], 3):
                source = place + item(runs, columns) * stride + item(runs, rows)
                to = target + item(runs, columns + 1) * step + item(runs, rows + 1)
                length = item(runs, rows + 2)
                for c in range(item(runs, columns + 2)):
                    update = splice(0, length, load(work, source + c * stride), zero)
                    store(work, to + c * step, axpy(1.0, update, load(work, to + c * step)))
    swap_mode(mode)
    return negative


@bare_kernel
def substitute(
    fronts: Ints, unknowns: np.ndarray, lu: np.ndarray, work: np.ndarray, x: Floats
) -> None:
    """Turn the right-hand side in ``x`` into the solution."""
    zero, mode = full(work, 0.0), swap_mode(FLUSH)
    for f in range(len(fronts) - 1):
        front = fronts[f]
        pivots, size, listed, at = front[PIVOTS], front[SIZE], front[UNKNOWNS], front[FACTORS]
        for i in range(size):
            work[i] = x[item(unknowns, listed + i)]
        for start in range(0, pivots, LANES):
            stop = min(start + LANES, pivots)
            y = zero
            for p in range(start, stop):
                y = axpy(item(work, p), load(lu, at), y)
                at += LANES
            store(work, start, splice(0, stop - start, y, load(work, start)))
            for row in range(stop, size, LANES):
                y = load(work, row)
                for p in range(start, stop):
                    y = axpy(-item(work, p), load(lu, at), y)
                    at += LANES
                store(work, row, y)
            at += LANES * (size - stop)
        for i in range(size):
            x[item(unknowns, listed + i)] = work[i]

    for f in range(len(fronts) - 2, -1, -1):
        front = fronts[f]
        pivots, size, listed = front[PIVOTS], front[SIZE], front[UNKNOWNS]
        at = fronts[f + 1, FACTORS]
        for i in range(size):
            work[i] = x[item(unknowns, listed + i)]
        for start in range((pivots - 1) // LANES * LANES, -1, -LANES):
            stop = min(start + LANES, pivots)
            y, other = load(work, start), zero  # Two sums, so that neither waits for the other.
            for c in range(size - 1, stop - 1, -1):
                at -= LANES
                y, other = other, axpy(item(work, c), load(lu, at), y)
            store(work, start, axpy(1.0, y, other))
            at -= LANES * (stop - start) * (1 - (stop - size) // LANES)
        for i in range(pivots):
            x[item(unknowns, listed + i)] = work[i]
    swap_mode(mode)
