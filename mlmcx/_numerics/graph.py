"""Linear systems on any graph, with a dense block for each pair of coupled nodes.

METIS orders the nodes by nested dissection (Karypis and Kumar, SIAM J. Sci. Comput. 20, 1998).
The chains of that order's elimination tree are the fronts (Liu, SIAM Review 34, 1992).
"""

import numpy as np
import pymetis
from scipy.sparse import csr_array

from mlmcx._jit import bare_kernel
from mlmcx._numerics.dissection import Front, front_members, plan_fronts, storage
from mlmcx._numerics.stencil import Pattern
from mlmcx._types import Ints

_LEAF = 16  # A subtree of at most this many unknowns is one front.
_OVERHEAD = 6  # Gathering and scattering an unknown of a front costs as much as this many factors.


class Graph(Pattern):
    """The pattern of a symmetric ``coupling``, which includes each node with itself.

    Coefficients have the shape (entry of the coupling, equation, unknown).
    """

    def __init__(self, coupling: csr_array, unknowns: int) -> None:
        counts, block = np.diff(coupling.indptr), unknowns**2
        filled = np.arange(counts.max()) < counts[:, None]
        neighbours = np.full(filled.shape, -1)
        neighbours[filled] = coupling.indices
        planned = plan_fronts(_fronts(neighbours, unknowns), neighbours, unknowns)
        planned.entries[:, 0] = block * (np.cumsum(filled) - 1)[planned.entries[:, 0] // block]
        super().__init__(planned, len(counts), len(coupling.indices), unknowns)


@bare_kernel
def _elimination_tree(coupled: Ints, roots: Ints, parents: Ints, sizes: Ints) -> None:
    """A node's parent is the first later one that it is coupled to once it is eliminated."""
    for node in range(len(coupled)):
        for s in range(coupled.shape[1]):
            earlier = coupled[node, s]
            while 0 <= earlier < node:
                above, roots[earlier] = roots[earlier], node
                if above < 0:
                    parents[earlier] = node
                    sizes[node] += sizes[earlier]
                earlier = above


def _fronts(neighbours: Ints, m: int) -> list[Front]:
    count = len(neighbours)
    others = (neighbours >= 0) & (neighbours != np.arange(count)[:, None])
    order = np.arange(count)
    if others.any():
        starts = np.concatenate([[0], np.cumsum(others.sum(axis=1))])
        graph = pymetis.CSRAdjacency(starts, neighbours[others])
        order = np.array(pymetis.nested_dissection(graph, options=pymetis.Options(seed=0))[0])
    coupled = np.append(np.argsort(order), -1)[neighbours[order]]
    parents, sizes = np.full(count, -1), np.ones(count, np.int64)
    _elimination_tree(coupled, np.full(count, -1), parents, sizes)

    # A node goes with its parent if it is the only child, or if they lie in a small subtree.
    joins = (parents >= 0) & ((sizes[parents] == sizes + 1) | (m * sizes[parents] <= _LEAF))
    heads = np.where(joins, parents, np.arange(count))
    while (heads != (further := heads[heads])).any():
        heads = further
    # Nodes that first meet the same subtree stand together, which makes long runs in each front.
    by_front = np.lexsort((np.where(coupled < 0, count, coupled).min(axis=1), heads))
    tops, starts = np.unique(heads[by_front], return_index=True)
    nodes = np.split(order[by_front], starts[1:])
    above = np.where(parents[tops] < 0, -1, np.searchsorted(tops, heads[parents[tops]]))
    return _amalgamate(_postorder(nodes, above.tolist()), neighbours, m)


def _postorder(nodes: list[Ints], parents: list[int | None]) -> list[Front]:
    """Fronts with each subtree together, children first. Those without a parent are left out."""
    children: list[list[int]] = [[] for _ in range(len(nodes) + 1)]
    for index, parent in enumerate(parents):
        if parent is not None:
            children[parent].append(index)
    visits, stack = [], [(root, 0) for root in children[-1]]
    while stack:
        visits.append(visit := stack.pop())
        stack += [(child, visit[1] + 1) for child in children[visit[0]]]
    place = {index: at for at, (index, _) in enumerate(reversed(visits))}
    return [
        Front(nodes[index], depth, [place[child] for child in children[index]])
        for index, depth in reversed(visits)
    ]


def _amalgamate(tree: list[Front], neighbours: Ints, m: int) -> list[Front]:
    """Merge each front into its parent where that makes the substitutions cheaper."""
    order = np.concatenate([front.nodes for front in tree])
    members = front_members(tree, np.append(np.argsort(order), -1)[neighbours[order]])
    nodes = [front.nodes for front in tree]
    rims = [len(own) - len(pivots) for own, pivots in zip(members, nodes, strict=True)]

    def cost(pivots: int, rim: int) -> int:
        return storage(m * pivots, m * (pivots + rim)) + _OVERHEAD * m * (pivots + rim)

    below = [list(front.children) for front in tree]
    parents: list[int | None] = [-1] * len(tree)
    for index, front in enumerate(tree):
        for child in sorted(front.children, key=lambda child: -rims[child]):
            own, theirs = len(nodes[index]), len(nodes[child])
            if cost(own + theirs, rims[index]) <= cost(own, rims[index]) + cost(
                theirs, rims[child]
            ):
                nodes[index] = np.concatenate([nodes[child], nodes[index]])
                below[index].remove(child)
                below[index] += below[child]
                parents[child] = None
        for child in below[index]:
            parents[child] = index
    return _postorder(nodes, parents)
