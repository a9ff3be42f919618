"""A multifrontal Cholesky factor that also gives the diagonal blocks of the inverse.

The blocks come from the recurrence of Takahashi, Fagan & Chin, which visits only the entries of
the inverse that lie inside the fronts, and so costs about as much as the factorisation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from ...core.arrays import Index
from ...core.segments import ranges, total
from ...core.sphere import Array
from .dissection import Branch


@dataclass(frozen=True)
class _Front:
    own: slice  # the unknowns eliminated here, in elimination order
    later: Index  # the later unknowns that they touch
    children: list[tuple[int, Index]]  # each with the places of its `later` in this front
    entries: slice  # of the permuted upper triangle
    places: Any  # of those entries in this front, flattened


class SparsityPattern:
    """The layout of the fronts: all that depends on the matrix but not on the diagonal priors."""

    def __init__(
        self, row: Index, column: Index, data: Array, tree: list[Branch], node_size: Index
    ) -> None:
        """Lay out the fronts.

        Parameters
        ----------
        row, column, data : (entries,) ndarray
            The entries of one triangle of the matrix. Those that repeat are summed.
        tree : list of Branch
            The order of elimination, from `dissect`.
        node_size : (nodes,) ndarray
            How many consecutive unknowns each node stands for.
        """
        nodes = np.concatenate([branch.nodes for branch in tree])
        self.order = ranges((np.cumsum(node_size) - node_size)[nodes], node_size[nodes])[1]
        self.rank = np.argsort(self.order)
        rank: Any = self.rank.astype(np.int32)  # half the memory
        row, column = rank[row], rank[column]
        row, column = np.minimum(row, column), np.maximum(row, column)

        widths = [int(node_size[branch.nodes].sum()) for branch in tree]
        kind = np.min_scalar_type(len(tree))  # a narrow type gets a radix sort
        front_of = np.repeat(np.arange(len(tree), dtype=kind), widths)[row]
        by_front = np.argsort(front_of, kind="stable")
        row, column, self.data = row[by_front], column[by_front], data[by_front]
        ends = np.cumsum(np.bincount(front_of, minlength=len(tree)))

        self.fronts: list[_Front] = []
        place = np.empty(self.order.size, np.intp)
        start = first = 0
        for branch, width, last in zip(tree, widths, ends, strict=True):
            stop, columns = start + width, column[first:last]
            inherited = [self.fronts[child].later for child in branch.children]
            touched = np.zeros(self.order.size - start, bool)
            for unknowns in (columns, *inherited):
                touched[unknowns - start] = True
            later = stop + np.flatnonzero(touched[width:])
            size = width + later.size
            place[start:stop], place[later] = np.arange(width), np.arange(width, size)
            children = [(c, place[u]) for c, u in zip(branch.children, inherited, strict=True)]
            places = (place[row[first:last]] * size + place[columns]).astype(np.uint32)
            self.fronts.append(
                _Front(slice(start, stop), later, children, slice(first, last), places)
            )
            start, first = stop, last


class Cholesky:
    """The factor of the pattern's matrix plus ``diag(diagonal)``.

    A front is a dense matrix ``[[A, B], [B.T, D]]`` whose first rows are eliminated. With
    ``A = L L.T`` it keeps ``whiten = inv(L)`` and ``coupling = inv(L) B``, and passes
    ``D - coupling.T coupling`` on to its parent.
    """

    def __init__(self, pattern: SparsityPattern, diagonal: Array) -> None:
        self._fronts, self._order, self._rank = pattern.fronts, pattern.order, pattern.rank
        self._factors: list[tuple[Array, Array]] = []
        diagonal = diagonal[self._order]
        updates: dict[int, Array] = {}
        for number, front in enumerate(self._fronts):
            width = front.own.stop - front.own.start
            size = width + front.later.size
            flat = total(front.places, pattern.data[front.entries], size * size)
            flat[: width * (size + 1) : size + 1] += diagonal[front.own]
            for child, places in front.children:
                in_front = (places[:, None] * size + places).ravel()
                np.add.at(flat, in_front, updates.pop(child).ravel())
            dense = flat.reshape(size, size)  # only its upper triangle is whole
            whiten = _inverse_factor(dense[:width, :width])
            coupling = _times(whiten, dense[:width, width:])
            updates[number] = _less_square(dense[width:, width:], coupling)
            self._factors.append((whiten, coupling))

    def solve(self, rhs: Array) -> Array:
        """Return ``inv(matrix) @ rhs``, for (unknowns,) or (unknowns, k) right-hand sides."""
        x = rhs.reshape(len(rhs), -1)[self._order]
        steps = list(zip(self._fronts, self._factors, strict=True))
        for front, (whiten, coupling) in steps:
            x[front.own] = _times(whiten, x[front.own])
            x[front.later] -= _times(coupling.T, x[front.own])
        for front, (whiten, coupling) in reversed(steps):
            x[front.own] = _times(whiten.T, x[front.own] - _times(coupling, x[front.later]))
        return x[self._rank].reshape(rhs.shape)

    @property
    def log_determinant(self) -> float:
        return float(-2 * sum(np.log(np.diag(whiten)).sum() for whiten, _ in self._factors))

    def inverse_blocks(self, count: int, size: int) -> Array:
        """Return the first (count, size, size) diagonal blocks of the inverse, each one node."""
        band = np.zeros((self._order.size, size))
        for front, whiten, half, _ in self._inverse_fronts():
            unknown = self._order[front.own]
            if (rows := np.flatnonzero(unknown < count * size)).size:
                left, right = (m.T[rows].reshape(-1, size, len(m)) for m in (whiten, half))
                band[unknown[rows]] = np.einsum("bik,bjk->bij", left, right).reshape(-1, size)
        return band[: count * size].reshape(count, size, size)

    def inverse_at(self, *blocks: tuple[Index, Index]) -> list[Array]:
        """Return blocks of the inverse, within a node or between two that the matrix joins.

        Each request has the (n, j) rows and the (n, k) columns of n blocks, and gives (n, j, k).
        """
        ranks = [
            np.broadcast_arrays(self._rank[rows][:, :, None], self._rank[columns][:, None])
            for rows, columns in blocks
        ]
        low, high = np.sort(np.hstack([np.reshape(pair, (2, -1)) for pair in ranks]), axis=0)
        order, values = np.argsort(low), np.empty(low.size)
        low, high = low[order], high[order]
        for front, whiten, half, pushed in self._inverse_fronts():
            own = front.own
            asked = slice(*np.searchsorted(low, [own.start, own.stop]))
            columns = np.searchsorted(np.r_[own, front.later], high[asked])
            own_rows = _times(whiten.T, np.hstack([half, -pushed]))
            values[order[asked]] = own_rows[low[asked] - own.start, columns]
        parts = np.split(values, np.cumsum([pair[0].size for pair in ranks])[:-1])
        return [part.reshape(pair[0].shape) for part, pair in zip(parts, ranks, strict=True)]

    def _inverse_fronts(self) -> Iterator[tuple[_Front, Array, Array, Array]]:
        """Yield each front, from the root down, with its ``whiten``, ``half`` and ``pushed``.

        With ``Z`` the inverse over a front's later unknowns, ``pushed = coupling Z`` and
        ``half = (I + pushed coupling.T) whiten``. The inverse over its own unknowns is then
        ``whiten.T half``, and that between the two is ``-whiten.T pushed``.
        """
        known = {len(self._fronts) - 1: np.empty((0, 0))}
        for number in reversed(range(len(self._fronts))):
            front, (whiten, coupling) = self._fronts[number], self._factors[number]
            outer = known.pop(number)
            pushed = _times(coupling, outer)
            middle = _times(pushed, coupling.T)
            middle.flat[:: len(middle) + 1] += 1
            half = _times(middle, whiten)
            yield front, whiten, half, pushed
            if front.children:
                inner, cross = _times(whiten.T, half), -_times(whiten.T, pushed)
                whole, own = np.empty((len(inner) + len(outer),) * 2), len(inner)
                whole[:own, :own], whole[:own, own:] = inner, cross
                whole[own:, :own], whole[own:, own:] = cross.T, outer
                for child, places in front.children:
                    known[child] = whole.take(places, 0).take(places, 1)


def _times(a: Array, b: Array) -> Array:
    """Return ``a @ b`` by SciPy's BLAS, since the threads of NumPy's would compete with it."""
    if not (a.size and b.size):
        return np.zeros((a.shape[0], b.shape[1]))
    (left, turn_left), (right, turn_right) = (
        (m, True) if m.flags.f_contiguous else (m.T, False) for m in (b, a)
    )
    return blas.dgemm(1.0, left, right, trans_a=turn_left, trans_b=turn_right).T


def _less_square(upper: Array, root: Array) -> Array:
    """Return the upper triangle of ``upper - root.T @ root``."""
    if not root.size:
        return upper
    return blas.dsyrk(-1.0, root.T, 1.0, upper.T, lower=True).T


def _inverse_factor(upper: Array) -> Array:
    """Return the inverse of the lower Cholesky factor."""
    if not upper.size:
        return np.empty((0, 0))
    factor, failed = lapack.dpotrf(upper.T, lower=True, clean=True)
    if failed:
        raise np.linalg.LinAlgError("The normal equations are not positive definite.")
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
