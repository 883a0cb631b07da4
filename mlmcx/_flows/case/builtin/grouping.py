"""Choosing the cells that are merged.

Groups grow from corners of what is left of the mesh, one step along each direction. So hexahedra
end in regular blocks of two cells a side whatever their numbering and shape, and thin cells stay
stacked. Other cells end in compact groups of a similar size.
"""

import heapq
from collections import Counter
from itertools import count

import numpy as np

from mlmcx._flows.case.builtin.mesh import FaceMesh
from mlmcx._openfoam.geometry import norm, unit
from mlmcx._types import Ints

_PARALLEL = 0.85  # Faces whose normals have a larger cosine lead in the same direction.


def group_cells(mesh: FaceMesh, removable: np.ndarray, dimensions: int) -> Ints:
    """Number each cell's group. Cells join only across the inner faces that are ``removable``."""
    faces, size = mesh.inner, len(mesh)
    plain = np.flatnonzero(faces.seam == 0)
    # Largest first. Faces that differ by rounding alone keep their order, on any machine.
    plain = plain[np.argsort(-norm(faces.areas[plain]).astype(np.float32), kind="stable")]
    around: list[list[int]] = [[] for _ in range(size)]
    joinable: list[dict[int, int]] = [{} for _ in range(size)]
    lists = (values.tolist() for values in (faces.owner[plain], faces.neighbour[plain], plain))
    for a, b, face, allowed in zip(*lists, removable[plain].tolist(), strict=True):
        around[a].append(b)
        around[b].append(a)
        if allowed:
            joinable[a].setdefault(b, face)
            joinable[b].setdefault(a, face)
    normals = unit(faces.areas).tolist()
    groups, numbers = [-1] * size, count()

    def grow(seed: int) -> list[int]:
        members = [seed]
        taken: list[list[float]] = []
        for cell, face in joinable[seed].items():
            x, y, z = normals[face]
            new = all(abs(x * a + y * b + z * c) < _PARALLEL for a, b, c in taken)
            if groups[cell] < 0 and new and len(taken) < dimensions:
                members.append(cell)
                taken.append(normals[face])
        while len(members) < 2**dimensions:
            touching = Counter(c for member in members for c in joinable[member] if groups[c] < 0)
            corners = [c for c, shared in touching.items() if shared > 1 and c not in members]
            if not corners:
                break
            members += corners[: 2**dimensions - len(members)]
        return members

    # The next seed has the fewest free neighbours, and among those it lost one last.
    free, clock = [len(cells) for cells in around], count(-1, -1)
    first = min(range(size), key=free.__getitem__)
    front, unreached = [(free[first], 0, first)], iter(range(size))
    while (seed := heapq.heappop(front)[2] if front else next(unreached, -1)) >= 0:
        if groups[seed] >= 0:
            continue
        members = grow(seed)
        alone = len(members) == 1 and joinable[seed]
        number = groups[next(iter(joinable[seed]))] if alone else next(numbers)
        for cell in members:
            groups[cell] = number
        for cell in (cell for member in members for cell in around[member] if groups[cell] < 0):
            free[cell] -= 1
            heapq.heappush(front, (free[cell], next(clock), cell))
    # Numbered by their first cells, groups lie as close together in memory as those do.
    _, firsts, inverse = np.unique(groups, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[inverse]
