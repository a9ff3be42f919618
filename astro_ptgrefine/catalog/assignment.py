"""One-to-one pairing with the largest total gain."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from ..core.arrays import Index
from ..core.overlaps import join_labels
from ..core.sphere import Array

# SciPy's solver is quadratic in its rows, so independent contests reach it in batches.
_EDGES_AT_ONCE = 2000


def assign(row: Index, column: Index, gain: Array) -> Index:
    """The chosen edges. Rows are sorted, edges are distinct, and gains are positive."""
    if not row.size:
        return row
    row = np.cumsum(np.diff(row, prepend=row[0]) > 0)
    column = np.unique(column, return_inverse=True)[1]
    favourite = best_of_each(row, gain)
    contested = favourite[np.bincount(column[favourite])[column[favourite]] > 1]
    if not contested.size:
        return favourite

    rows = row[-1] + 1
    contest = join_labels(np.arange(rows + column.max() + 1), row, rows + column)[row]
    is_open = np.isin(contest, contest[contested])
    edges = np.flatnonzero(is_open)
    edges = edges[np.argsort(contest[edges], kind="stable")]
    starts = np.flatnonzero(np.diff(contest[edges])) + 1
    cuts = starts[np.diff(starts // _EDGES_AT_ONCE, prepend=0) > 0]
    solved = [e[_solve(row[e], column[e], gain[e])] for e in np.split(edges, cuts)]
    return np.concatenate([favourite[~is_open[favourite]], *solved])


def best_of_each(row: Index, gain: Array) -> Index:
    """The edge with the highest gain in each run of equal rows."""
    is_first = np.diff(row, prepend=-1) > 0
    highest = np.maximum.reduceat(gain, np.flatnonzero(is_first))
    best = np.flatnonzero(gain == highest[np.cumsum(is_first) - 1])
    return best[np.diff(row[best], prepend=-1) > 0]


def _solve(row: Index, column: Index, gain: Array) -> Index:
    row, column = (np.unique(ends, return_inverse=True)[1] for ends in (row, column))
    alone = np.arange(row.max() + 1)  # a private column lets each row stay unpaired
    ends = np.r_[row, alone], np.r_[column, column.max() + 1 + alone]
    # Whole numbers, because the solver can cycle on rounding errors.
    cost = np.round(100 * (gain.max() + 1 - np.r_[gain, np.zeros(alone.size)]))
    graph = csr_array((cost, tuple(end.astype(np.int32) for end in ends)))
    return np.flatnonzero(min_weight_full_bipartite_matching(graph)[1][row] == column)
