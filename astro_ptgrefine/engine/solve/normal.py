"""The normal equations of all frames together, with the stars' positions eliminated.

Measurement i has a residual r_i from its star s, a weight W_i and derivatives J_i by the unknowns.
With C_s = inv(sum of the W_i of s) and G_s = sum of W_i J_i over s, the step x solves

    (sum_i J_i.T W_i J_i - sum_s G_s.T C_s G_s + prior weights) x = -sum_i J_i.T W_i r_i + priors.

A star that moves has five parameters in place of two. With their derivatives B_i, C_s is their
covariance and G_s is the sum of B_i.T W_i J_i.

The unknowns are the values of the model's blocks, the mean motions if stars move, and last the
parameters of the retained stars: the few that so many frames see that eliminating them would fill
the matrix. Those are scaled so that such a star's own block is the identity.
"""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...core.arrays import Detections, Index, Mask
from ...core.segments import pieces, total
from ...core.sphere import Array
from ...core.tracks import as_matrices
from .blocks import Points
from .cholesky import Cholesky, SparsityPattern
from .dissection import Branch, dissect
from .model import Model
from .residuals import Residuals
from .tracks import MeanMotions, TrackResiduals

# A star is retained if it is seen more often than this, and than a quarter of the stars of its
# groups, for every two parameters that it has. These and the next two only decide the speed.
_LEAST_RETAINED_DEPTH, _RETAINED_SHARE = 24, 0.25
_FEW_FRAMES = 8  # an owner of no more is ordered by its place on the sky, like a group
_DENSE_SHARE = 0.15  # of a matrix that is filled, over which dense products are quicker
_STARS_AT_ONCE = 2000  # in a dense product, which bounds its memory
# A prior this much weaker than the data still keeps a floating mosaic factorable.
_WEAKEST_PRIOR = 1e-11


class _Columns(NamedTuple):
    """One kind of unknown, against the measurements."""

    transposed: sparse.bsr_array
    weighted: sparse.bsr_array


class _Products(NamedTuple):
    """The blocks of the matrix, for each kind of unknown or pair of kinds."""

    direct: list[list[sparse.bsr_array]]
    through: list[list[sparse.bsr_array]]  # what eliminating the stars takes from `direct`
    retained: list[sparse.bsr_array]


class NormalEquations:
    """The equations for a step from ``model``, without the priors.

    Attributes
    ----------
    rhs : (model's unknowns + mean motions,) ndarray
    own_information : list of (owners, size, size) ndarray
        For each block, ``sum J.T W J`` of each owner: what its stars tell if all else is exact.
    mean_motions : MeanMotions or None
        Only if the stars move. Their prior is in the equations.
    """

    def __init__(self, model: Model, detections: Detections, residuals: Residuals) -> None:
        self.origin = model
        self.mean_motions = None
        if isinstance(residuals, TrackResiduals):
            self.mean_motions = MeanMotions.of(residuals)
        self.rhs, products = _assemble(model, detections, residuals, self.mean_motions)
        self.own_information = [
            _diagonal_blocks(products.direct[i][i], *block.values.shape)
            for i, block in enumerate(model.blocks)
        ]
        diagonal = [np.einsum("oii->oi", own).ravel() for own in self.own_information]
        self._weakest = _WEAKEST_PRIOR * np.concatenate(diagonal)
        self.n_retained_unknowns = products.retained[0].shape[0]
        self._pattern = _pattern(model, *products)

    def prior_weight(self, prior_variance: Array) -> Array:
        """Return the inverse variances, or the least that rounding errors do not swamp."""
        return np.maximum(1 / prior_variance, self._weakest)

    def factor(self, prior_weight: Array) -> Cholesky:
        """Return the factor, with these weights of the model's unknowns added to the diagonal."""
        of_means = np.zeros(self.rhs.size - prior_weight.size)
        of_retained = np.ones(self.n_retained_unknowns)
        return Cholesky(self._pattern, np.concatenate([prior_weight, of_means, of_retained]))

    @property
    def n_unknowns(self) -> int:
        return self._pattern.order.size


def _assemble(
    model: Model, detections: Detections, residuals: Residuals, means: MeanMotions | None
) -> tuple[Array, _Products]:
    """Return the right-hand side, and the sums that make up the matrix."""
    matches = residuals.matches
    rows = np.flatnonzero(matches.source < len(detections))
    kinds = _columns(model, detections, residuals, rows)
    pull = residuals.pull.take(rows, 1).T.ravel()
    rhs = np.concatenate([-(kind.transposed @ pull) for kind in kinds])
    direct = [[a.transposed @ b.weighted for b in kinds] for a in kinds]

    star, group = matches.star[rows], model.pointing.owner[detections.frame[matches.source[rows]]]
    is_retained = _stars_to_retain(star, group, matches.n_stars, residuals.n_parameters)
    eliminated, retained = (
        [_sum_by_star(residuals, rows, chosen) @ kind.weighted for kind in kinds]
        for chosen in (~is_retained, is_retained)
    )
    kinds.clear()  # the largest arrays of a large run
    if means is not None:
        rhs = np.append(rhs, means.rhs)
        nothing = [sparse.bsr_array((means.rhs.size, block.shape[1])) for block in direct[0]]
        direct.append([*nothing, sparse.bsr_array(means.own, blocksize=means.own.shape)])
        population, n_populations = means.priors.population, means.rhs.size // 3
        for blocks, chosen in ((eliminated, ~is_retained), (retained, is_retained)):
            blocks.append(_one_per_row(means.by_star[chosen], population[chosen], n_populations))
    return rhs, _Products(direct, [[_gram(a, b) for b in eliminated] for a in eliminated], retained)


def _columns(
    model: Model, detections: Detections, residuals: Residuals, rows: Index
) -> list[_Columns]:
    """Return J.T and W J of each block of the model, for these rows of the matches."""
    star, source = residuals.matches.star[rows], residuals.matches.source[rows]
    frame = detections.frame[source]
    designs = [np.empty((rows.size, 2, block.values.shape[1])) for block in model.blocks]
    weighted = [np.empty_like(design) for design in designs]
    for part in pieces(rows.size):
        # Derivatives are taken at one place for all the detections of a star. Turning or
        # shrinking the whole mosaic then changes no residual, so noise cannot drive either.
        east, north, position = (
            v.take(star[part], 0) for v in (residuals.east, residuals.north, residuals.position)
        )
        points = Points(frame[part], detections.pixel.take(source[part], 0), position, source[part])
        if model.corrections:
            step = model.in_pixels(frame[part], east, north, residuals.measured[:, rows[part]])
            points = points._replace(pixel=model.pixels_short_of(points, step))
        weight = np.ascontiguousarray(as_matrices(residuals.weight.take(rows[part], 1).T))
        for block, design, product in zip(model.blocks, designs, weighted, strict=True):
            design[part] = block.design(model, points, east, north)
            np.matmul(weight, design[part], out=product[part])
    columns = []
    for block, design, product in zip(model.blocks, designs, weighted, strict=True):
        layout = block.owner[frame], len(block.values)
        columns.append(_Columns(_one_per_row(design, *layout).T, _one_per_row(product, *layout)))
    return columns


def _stars_to_retain(star: Index, group: Index, n_stars: int, n_parameters: int) -> Mask:
    """Return the (stars,) that are cheaper to keep as unknowns than to eliminate.

    Eliminating a star costs its depth squared, and keeping it costs its frames' star count.
    """
    depth = np.bincount(star, minlength=n_stars)
    stars_per_group = total(star, np.bincount(group)[group], n_stars) / np.maximum(depth, 1)
    least_depth = np.maximum(_LEAST_RETAINED_DEPTH, _RETAINED_SHARE * stars_per_group)
    return depth > least_depth * n_parameters / 2


def _one_per_row(blocks: Array, column: Index, count: int) -> sparse.bsr_array:
    """Return a matrix of ``count`` block columns, with one of (n, j, k) blocks in each row."""
    shape = (blocks.shape[1] * len(blocks), count * blocks.shape[2])
    return sparse.bsr_array((blocks, column, np.arange(len(blocks) + 1)), shape)


def _sum_by_star(residuals: Residuals, rows: Index, chosen: Mask) -> sparse.bsr_array:
    """Return the matrix that applies ``R B.T`` to these rows and sums them by chosen star."""
    star = residuals.matches.star[rows]
    used = np.flatnonzero(chosen[star])
    ends = np.cumsum(np.bincount(star, minlength=chosen.size)[chosen])
    blocks = residuals.star_roots(rows[used])
    shape = (blocks.shape[1] * ends.size, 2 * star.size)
    return sparse.bsr_array((blocks, used, np.append(0, ends)), shape)


def _gram(a: sparse.bsr_array, b: sparse.bsr_array) -> sparse.bsr_array:
    """Return ``a.T @ b``, by dense arithmetic where most frames see most stars."""
    if a.nnz < _DENSE_SHARE * a.shape[0] * a.shape[1] or not a.nnz:
        return a.T @ b
    product, height, width = np.zeros((a.shape[1], b.shape[1])), a.blocksize[1], b.blocksize[1]
    for first in range(0, a.indptr.size - 1, _STARS_AT_ONCE):
        left = _dense_rows(a, first)
        product += left.T @ (left if a is b else _dense_rows(b, first))
    blocks = product.reshape(len(product) // height, height, -1, width).swapaxes(1, 2)
    row, column = np.nonzero(blocks.any(axis=(2, 3)))
    ends = np.searchsorted(row, np.arange(len(blocks) + 1))
    return sparse.bsr_array((blocks[row, column], column, ends), product.shape)


def _dense_rows(matrix: sparse.bsr_array, first: int) -> Array:
    """Return up to `_STARS_AT_ONCE` block rows, from ``first``, as a (rows, columns) array."""
    ends, (height, width) = matrix.indptr[first : first + _STARS_AT_ONCE + 1], matrix.blocksize
    blocks = slice(ends[0], ends[-1])
    block_row = np.repeat(np.arange(ends.size - 1), np.diff(ends))
    dense = np.zeros((ends.size - 1, height, matrix.shape[1] // width, width))
    dense[block_row, :, matrix.indices[blocks]] = matrix.data[blocks]
    return dense.reshape(-1, matrix.shape[1])


def _block_rows(matrix: sparse.bsr_array) -> Index:
    return np.repeat(np.arange(matrix.indptr.size - 1), np.diff(matrix.indptr))


def _diagonal_blocks(matrix: sparse.bsr_array, count: int, size: int) -> Array:
    blocks = np.zeros((count, size, size))
    if matrix.nnz:
        blocks[matrix.indices] = matrix.data
    return blocks


def _entries(matrix: sparse.bsr_array, row: int, column: int) -> tuple[Index, Index, Array]:
    """Return the entries on and under the diagonal, with the matrix put at this row and column."""
    height, width = matrix.blocksize
    top, left = row + height * _block_rows(matrix), column + width * matrix.indices
    blocks = np.flatnonzero(top >= left)
    i, j = np.indices((height, width), np.int32).reshape(2, -1)
    rows, columns = (
        (corner[blocks, None].astype(np.int32) + step).ravel()
        for corner, step in [(top, i), (left, j)]
    )
    keep = rows >= columns
    return rows[keep], columns[keep], matrix.data.take(blocks, 0).ravel()[keep]


def _pattern(
    model: Model,
    direct: list[list[sparse.bsr_array]],
    through: list[list[sparse.bsr_array]],
    retained: list[sparse.bsr_array],
) -> SparsityPattern:
    """Return the whole matrix, ordered for elimination."""
    *offsets, retained_offset = np.cumsum([0, *(block.shape[1] for block in retained)]).tolist()
    parts = []
    for i, row in enumerate(offsets):
        parts += [_entries(retained[i], retained_offset, row)]
        for j, column in enumerate(offsets[: i + 1]):
            parts += [_entries(block, row, column) for block in (direct[i][j], -through[i][j])]

    # The nodes of the matrix's graph are the owners of each block, the mean motions as one, and the
    # retained stars.
    blocks, per_star = model.blocks, retained[0].blocksize[0]
    counts, sizes = zip(*(block.values.shape for block in blocks), strict=True)
    *first_node, means_node = np.cumsum([0, *counts]).tolist()
    n_means = retained_offset - int(np.dot(counts, sizes))
    n_stars = retained[0].shape[0] // per_star
    size = np.repeat([*sizes, n_means, per_star], [*counts, 1, n_stars])
    edges = []
    for i, top in enumerate(first_node):
        joins = [(retained[i], means_node + 1, top)]
        joins += [(through[i][j], top, first_node[j]) for j in range(i + 1)]
        edges += [(a + _block_rows(matrix), b + matrix.indices) for matrix, a, b in joins]
    # A frame's errors need the inverse between any two of its owners, stars or no stars.
    for j, i in combinations(range(len(blocks)), 2):
        later, earlier = (model.unknowns[k][blocks[k].owner] for k in (i, j))
        for pair in (later, earlier[:, :1]), (later[:, :1], earlier):
            ends: Any = np.array(np.broadcast_arrays(*pair), np.int32).reshape(2, -1)
            parts.append((ends[0], ends[1], np.zeros(ends.shape[1])))
        edges.append((first_node[i] + blocks[i].owner, first_node[j] + blocks[j].owner))

    # An owner of many frames may touch everything, as the mean motions do. Those come last.
    positions, is_last = [model.pointing.axes[:, 2]], np.arange(size.size) == means_node
    for block, first in zip(model.corrections, first_node[1:], strict=True):
        is_shared = np.bincount(block.owner) > _FEW_FRAMES
        is_last[first : first + is_shared.size] = is_shared
        one_frame = np.unique(block.owner, return_index=True)[1]
        positions.append(model.frames.centre[one_frame[~is_shared]])
    rows, columns, values = (np.concatenate(values) for values in zip(*parts, strict=True))
    tree = _order(np.concatenate(positions), np.hstack(edges), is_last)
    return SparsityPattern(rows, columns, values, tree, size)


def _order(position: Array, edges: Index, is_last: Mask) -> list[Branch]:
    """Dissect the graph of (2, n) edges, and put the nodes that ``is_last`` marks after it."""
    nodes, number = np.flatnonzero(~is_last), np.cumsum(~is_last) - 1
    high, low = edges[:, (edges[0] > edges[1]) & ~is_last[edges].any(axis=0)]
    tree = dissect(position, number[low], number[high], nodes.size)
    tree = [Branch(nodes[some], children) for some, children in tree]
    return [*tree, Branch(np.flatnonzero(is_last), [len(tree) - 1])]
