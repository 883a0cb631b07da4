"""The symbolic half of the direct solver: nested dissection of a rectangular grid.

Grid lines cut the grid in two, again and again. Each cut, and each box too small to cut, is a
*front*: a dense matrix over its own unknowns (the pivots) and those around its box (the rim).
Eliminating the pivots leaves a matrix over the rim, which is added to the parent's front. For N
unknowns that takes O(N^1.5) operations and O(N log N) memory (George, SIAM J. Numer. Anal. 10,
1973; Duff and Reid, ACM TOMS 9, 1983).
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mlmcx._numerics.simd import LANES
from mlmcx._types import Ints

_LEAF = 20  # A box of at most this many unknowns is not cut.

# Columns of Dissection.fronts. A front's unknowns, entries and runs end where the next row's begin.
PIVOTS, SIZE, STRIDE, PLACE, PARENT, FIRST, UNKNOWNS, ENTRIES, RUNS, FACTORS = range(10)


class Dissection(NamedTuple):
    """Where every number of a factorisation goes."""

    fronts: Ints
    """A row for each front, children first, and one to close. PLACE is its start in the work
    array, FACTORS that of its factors; FIRST marks the first child of a parent."""
    unknowns: np.ndarray
    """For each front its pivots, then its rim."""
    entries: np.ndarray
    """(start of a node's block in the coefficients, its start in the front)."""
    runs: np.ndarray
    """(row in the child, row in the parent, length) of at most LANES rows that stay together."""
    work: int


class Front(NamedTuple):
    """The nodes that one front eliminates, and its place in the tree."""

    nodes: Ints
    depth: int
    children: list[int]


def plan(neighbours: Ints, reach: tuple[int, int], m: int, *, periodic: bool) -> Dissection:
    """The plan for ``neighbours[i, j, s]``, which is -1 outside the grid, and m unknowns a node."""
    ni, nj, _ = neighbours.shape
    tree: list[Front] = []
    _dissect(np.arange(ni * nj).reshape(ni, nj), reach, _LEAF // m, periodic, 0, tree)
    return plan_fronts(tree, neighbours.reshape(ni * nj, -1), m)


def plan_fronts(tree: list[Front], neighbours: Ints, m: int) -> Dissection:
    """Plan for any fronts, children first. ``neighbours[node, s]`` is -1 where there is none."""
    order = np.concatenate([front.nodes for front in tree])
    rank = np.append(np.argsort(order), -1)
    coupled = rank[neighbours[order]]
    members = front_members(tree, coupled)

    fronts = np.zeros((len(tree) + 1, 10), np.int64)
    fronts[:-1, PIVOTS] = [m * front.nodes.size for front in tree]
    fronts[:-1, SIZE] = [m * nodes.size for nodes in members]
    fronts[:, STRIDE] = _whole(fronts[:, SIZE])
    fronts[:, PARENT] = -1
    for index, front in enumerate(tree):
        fronts[front.children, PARENT] = index
        fronts[front.children[:1], FIRST] = 1
    work = _place(fronts, np.array([front.depth for front in tree]))
    entries, counts = _entries(fronts, members, coupled, order, m)
    runs = [_runs(fronts, members, index, m) for index in range(len(tree))]
    fronts[1:, UNKNOWNS] = np.cumsum(fronts[:-1, SIZE])
    fronts[1:, ENTRIES] = np.cumsum(counts)
    fronts[1:, RUNS] = np.cumsum([len(rows) for rows in runs])
    fronts[1:, FACTORS] = np.cumsum([storage(*row) for row in fronts[:-1, :2].tolist()])
    unknowns = (m * order[np.concatenate(members), None] + np.arange(m)).astype(np.uint32)
    flat_runs = np.array([run for rows in runs for run in rows], np.int32).reshape(-1, 3)
    return Dissection(fronts, unknowns.ravel(), entries, flat_runs, work)


def _dissect(
    box: Ints, reach: tuple[int, int], leaf: int, ring: bool, depth: int, tree: list[Front]
) -> int:
    """Append the fronts of a box of nodes, a ring if its ends in i meet. Return the last one."""
    (ni, nj), (wi, wj) = box.shape, reach
    can_i, can_j = ni >= wi + 2, nj >= wj + 2
    if box.size <= leaf or not (can_i or can_j):
        cut, parts = box, []
    elif can_j and (not can_i or ni * wj < nj * wi * (1 + ring)):
        j = (nj - wj) // 2
        cut, parts = box[:, j : j + wj], [box[:, :j], box[:, j + wj :]]
    else:
        i = 0 if ring else (ni - wi) // 2
        cut, parts, ring = box[i : i + wi].T, [box[:i], box[i + wi :]], False
    children = [_dissect(part, reach, leaf, ring, depth + 1, tree) for part in parts if part.size]
    tree.append(Front(cut.ravel(), depth, children))
    return len(tree) - 1


def front_members(tree: list[Front], coupled: Ints) -> list[Ints]:
    """The nodes of each front, by rank in the order of elimination."""
    members: list[Ints] = []
    start = 0
    for front in tree:
        stop = start + front.nodes.size
        near = np.concatenate([coupled[start:stop].ravel(), *(members[c] for c in front.children)])
        members.append(np.concatenate([np.arange(start, stop), np.unique(near[near >= stop])]))
        start = stop
    return members


def _whole(count: Ints) -> Ints:
    return -(-count // LANES) * LANES


def _place(fronts: Ints, depth: Ints) -> int:
    """Give each depth one place in the work array, as only one front a depth is open at a time."""
    room = np.zeros(depth.max() + 1, np.int64)
    np.maximum.at(room, depth, fronts[:-1, SIZE] * fronts[:-1, STRIDE] + LANES)
    fronts[:-1, PLACE] = (np.cumsum(room) - room)[depth]
    return int(room.sum())


def _entries(
    fronts: Ints, members: list[Ints], coupled: Ints, order: Ints, m: int
) -> tuple[np.ndarray, Ints]:
    """A coefficient enters the front that first eliminates its row or its column."""
    nodes, points = coupled.shape
    rows, point = np.nonzero(coupled >= 0)
    columns = coupled[rows, point]
    owner = np.repeat(np.arange(len(members)), fronts[:-1, PIVOTS] // m)[np.minimum(rows, columns)]
    keys = np.concatenate([index * nodes + ranks for index, ranks in enumerate(members)])
    first = np.searchsorted(keys, np.arange(len(members)) * nodes)[owner]
    row, column = (np.searchsorted(keys, owner * nodes + r) - first for r in (rows, columns))
    source = (order[rows] * points + point) * m * m
    entries = np.column_stack([source, m * (column * fronts[owner, STRIDE] + row)])
    by_front = np.argsort(owner, kind="stable")
    return entries[by_front].astype(np.uint32), np.bincount(owner, minlength=len(members))


def _runs(fronts: Ints, members: list[Ints], index: int, m: int) -> list[tuple[int, int, int]]:
    pivots, parent = int(fronts[index, PIVOTS]), fronts[index, PARENT]
    rim = members[index][pivots // m :]
    if not rim.size:
        return []
    rows = np.searchsorted(members[parent], rim)
    breaks = [0, *(np.flatnonzero(rows[1:] != rows[:-1] + 1) + 1).tolist(), rim.size]
    return [
        (pivots + at, m * (int(rows[start]) - start) + at, min(LANES, m * stop - at))
        for start, stop in pairwise(breaks)
        for at in range(m * start, m * stop, LANES)
    ]


def storage(pivots: int, size: int) -> int:
    """The numbers that ``multifrontal.factor`` stores for one front."""
    total = 0
    for start in range(0, pivots, LANES):
        width = min(LANES, pivots - start)
        rest = size - start - width
        total += LANES * (width * (1 - -rest // LANES) + rest)
    return total
