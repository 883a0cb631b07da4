"""The numeric half of the direct solver: block LU of the fronts that ``dissection`` planned.

A front is column-major, and its pivots go in panels of LANES. With the panel's block A,

    [A  B]
    [C  D]   ->   stored: inverse(A), C, X = -inverse(A) B;   left: D + C X.

Each is stored as vectors in the order that the substitutions read them. There is no pivoting.
"""

import numpy as np

from mlmcx._jit import bare_kernel, inline
from mlmcx._numerics.dissection import (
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
from mlmcx._numerics.simd import (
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
    mode, negative = swap_mode(FLUSH), 0
    for f in range(len(fronts) - 1):
        front, following = fronts[f], fronts[f + 1]
        pivots, size, stride, place = front[PIVOTS], front[SIZE], front[STRIDE], front[PLACE]
        if f == 0 or fronts[f - 1, PARENT] != f:  # It has no children.
            _clear(work, place, size * stride)
        for a in range(m):
            for b in range(m):
                for e in range(front[ENTRIES], following[ENTRIES]):
                    to = np.uint64(place + item(entries, 2 * e + 1) + b * stride + a)
                    work[to] += item(coefficients, item(entries, 2 * e) + a * m + b)
        at = front[FACTORS]
        for start in range(0, pivots, LANES):
            width, corner = min(LANES, pivots - start), place + start * (stride + 1)
            negative += _invert(work, corner, stride, width, lu, at)
            at = _store_panel(work, corner, stride, width, size - start, lu, at)
            _update(work, place, stride, size, pivots, start)
        parent = fronts[front[PARENT]]
        _clear(work, parent[PLACE], front[FIRST] * parent[SIZE] * parent[STRIDE])
        own = runs[front[RUNS] : following[RUNS]]
        _extend(work, own, place, stride, parent[PLACE], parent[STRIDE])
    swap_mode(mode)
    return negative


@inline
def _clear(work: np.ndarray, place: int, count: int) -> None:
    for i in range(count // LANES):
        store(work, place + i * LANES, full(work, 0.0))


@inline
def _invert(work: np.ndarray, corner: int, stride: int, width: int, lu: np.ndarray, at: int) -> int:
    """Store inverse(A), by Gauss-Jordan elimination. Return the number of negative pivots."""
    zero, negative = full(lu, 0.0), 0
    for c in range(width):
        store(lu, at + c * LANES, splice(0, width, load(work, corner + c * stride), zero))
    for p in range(width):
        pivot = item(lu, at + p * LANES + p)
        negative += pivot < 0
        scaled = axpy(1 / pivot, splice(p, p + 1, full(lu, 1.0), load(lu, at + p * LANES)), zero)
        opposite = axpy(-1.0, scaled, zero)
        for c in range(width):
            to = at + c * LANES
            store(lu, to, axpy(item(lu, to + p), opposite, splice(p, p + 1, zero, load(lu, to))))
        store(lu, at + p * LANES, scaled)
    return negative


@inline
def _store_panel(
    work: np.ndarray, corner: int, stride: int, width: int, size: int, lu: np.ndarray, inverse: int
) -> int:
    """Store C and X after the inverse, and put X in the place of B. Return where they end."""
    zero, at = full(lu, 0.0), inverse + width * LANES
    for row in range(width, size, LANES):
        for c in range(width):
            store(lu, at, splice(0, size - row, load(work, corner + c * stride + row), zero))
            at += LANES
    for c in range(width, size):
        to, x = corner + c * stride, zero
        for p in range(width):
            x = axpy(-item(work, to + p), load(lu, inverse + p * LANES), x)
        store(lu, at, x)
        store(work, to, splice(0, width, x, load(work, to)))
        at += LANES
    return at


@inline
def _update(work: np.ndarray, place: int, stride: int, size: int, pivots: int, start: int) -> None:
    """``D += C X``: in the rows and columns of the block at once, elsewhere when the block ends."""
    first = start - start % _BLOCK
    stop, last = start + LANES, min(first + _BLOCK, pivots)
    near, far = place + stop * stride, place + last * stride
    if stop < last:
        c = place + start * stride + stop
        gemm(work, stride, size - stop, last - stop, LANES, c, near + start, near + stop)
        gemm(work, stride, last - stop, size - last, LANES, c, far + start, far + stop)
    else:
        c = place + first * stride + last
        gemm(work, stride, size - last, size - last, last - first, c, far + first, far + last)


@inline
def _extend(
    work: np.ndarray, runs: np.ndarray, place: int, stride: int, target: int, step: int
) -> None:
    """Add what is left of a front to its parent, which starts at ``target``."""
    zero = full(work, 0.0)
    for columns in range(0, runs.size, 3):
        for rows in range(0, runs.size, 3):
            source = place + item(runs, columns) * stride + item(runs, rows)
            to = target + item(runs, columns + 1) * step + item(runs, rows + 1)
            length = item(runs, rows + 2)
            for c in range(item(runs, columns + 2)):
                update = splice(0, length, load(work, source + c * stride), zero)
                store(work, to + c * step, axpy(1.0, update, load(work, to + c * step)))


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


@bare_kernel
def substitute_many(
    fronts: Ints, unknowns: np.ndarray, lu: np.ndarray, work: np.ndarray, x: np.ndarray
) -> None:
    """The same for LANES right-hand sides, the columns of ``x``, in one pass over the factors.

    ``work`` has a vector for each unknown of the largest front, and 2 LANES more.
    """
    zero, mode, spare = full(work, 0.0), swap_mode(FLUSH), work.size // LANES - LANES
    for f in range(len(fronts) - 1):
        front = fronts[f]
        pivots, size, listed, at = front[PIVOTS], front[SIZE], front[UNKNOWNS], front[FACTORS]
        for i in range(size):
            store(work, LANES * i, load(x, LANES * np.int64(item(unknowns, listed + i))))
        for start in range(0, pivots, LANES):
            width = min(LANES, pivots - start)
            for p in range(width):
                store(work, LANES * (spare + p), load(work, LANES * (start + p)))
                store(work, LANES * (start + p), zero)
            at = _add_panel(1.0, lu, at, width, width, work, spare, start)
            for row in range(start + width, size, LANES):
                at = _add_panel(-1.0, lu, at, min(LANES, size - row), width, work, start, row)
            at += LANES * (size - start - width)
        for i in range(size):
            store(x, LANES * np.int64(item(unknowns, listed + i)), load(work, LANES * i))

    for f in range(len(fronts) - 2, -1, -1):
        front = fronts[f]
        pivots, size, listed = front[PIVOTS], front[SIZE], front[UNKNOWNS]
        at = fronts[f + 1, FACTORS]
        for i in range(size):
            store(work, LANES * i, load(x, LANES * np.int64(item(unknowns, listed + i))))
        for start in range((pivots - 1) // LANES * LANES, -1, -LANES):
            stop = min(start + LANES, pivots)
            at -= LANES * (size - stop)
            _add_panel(1.0, lu, at, stop - start, size - stop, work, stop, start)
            at -= LANES * (stop - start) * (1 - (stop - size) // LANES)
        for i in range(pivots):
            store(x, LANES * np.int64(item(unknowns, listed + i)), load(work, LANES * i))
    swap_mode(mode)


@inline
def _add_panel(
    sign: float,
    lu: np.ndarray,
    at: int,
    rows: int,
    columns: int,
    work: np.ndarray,
    source: int,
    target: int,
) -> int:
    """Add a stored panel, times the vectors from ``source`` on, to those from ``target`` on.

    Rows go four at a time, as a panel is padded with zeros. Return where it ends.
    """
    for row in range(0, rows, 4):
        a = b = c = d = full(work, 0.0)
        for column in range(columns):
            x, entry = load(work, LANES * (source + column)), at + LANES * column + row
            a, b = axpy(item(lu, entry), x, a), axpy(item(lu, entry + 1), x, b)
            c, d = axpy(item(lu, entry + 2), x, c), axpy(item(lu, entry + 3), x, d)
        to = LANES * (target + row)
        store(work, to, axpy(sign, a, load(work, to)))
        store(work, to + LANES, axpy(sign, b, load(work, to + LANES)))
        store(work, to + 2 * LANES, axpy(sign, c, load(work, to + 2 * LANES)))
        store(work, to + 3 * LANES, axpy(sign, d, load(work, to + 3 * LANES)))
    return at + LANES * columns
