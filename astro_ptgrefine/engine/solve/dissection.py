"""An elimination order for the normal equations: nested dissection by position on the sky."""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Index, Mask
from ...core.sphere import Array

_LEAF_SIZE = 24  # nodes: under this, a dense block is quicker than another cut
_WIDEST_CUT = 0.45  # of the nodes: a wider separator saves no work


class Branch(NamedTuple):
    """Nodes that are eliminated together, after the branches ``children``."""

    nodes: Index
    children: list[int]


def dissect(position: Array, first: Index, second: Index, n_nodes: int) -> list[Branch]:
    """Return the branches in elimination order, the root last.

    Parameters
    ----------
    position : (placed nodes, 3) ndarray
    first, second : (edges,) ndarray
        The ends of each edge, with ``first < second``.
    n_nodes : int
        Nodes past ``len(position)`` are retained stars. They have no position and no edges among
        themselves, and each is eliminated after all its neighbours.
    """
    if not first.size:  # nothing is connected, so any order will do
        leaves = np.array_split(np.arange(n_nodes), -(-n_nodes // _LEAF_SIZE))
        return [*(Branch(nodes, []) for nodes in leaves), Branch(first, list(range(len(leaves))))]
    tree: list[Branch] = []

    def split(nodes: Index, i: Index, j: Index) -> int:
        n_placed = int(np.searchsorted(nodes, len(position)))
        children = []
        if n_placed > _LEAF_SIZE:
            right, cut = _bisect(position[nodes[:n_placed]], i, j, nodes.size)
            if cut[:n_placed].sum() < _WIDEST_CUT * n_placed:
                for side in (~right & ~cut, right & ~cut):
                    local, inside = np.cumsum(side) - 1, side[i] & side[j]
                    children.append(split(nodes[side], local[i[inside]], local[j[inside]]))
                nodes = nodes[cut]
        tree.append(Branch(nodes, children))
        return len(tree) - 1

    split(np.arange(n_nodes), first, second)
    return tree


def _bisect(position: Array, i: Index, j: Index, n_nodes: int) -> tuple[Mask, Mask]:
    """Halve across the longest axis, and return (nodes,) masks of the right half and the cut.

    Every edge (i, j) between the halves has an end in the cut.
    """
    n_placed = len(position)
    centred = position - position.mean(axis=0)
    along = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]
    right = np.zeros(n_nodes, bool)
    right[np.argpartition(along, n_placed // 2)[n_placed // 2 :]] = True
    right[j[(j >= n_placed) & right[i]]] = True

    crossing = right[i] != right[j]
    ends, to_retained = np.zeros(n_nodes, bool), crossing & (j >= n_placed)
    ends[i[crossing & ~to_retained]] = ends[j[crossing & ~to_retained]] = True
    cut = min(ends & right, ends & ~right, key=np.count_nonzero)
    cut[j[to_retained]] = True
    return right, cut
