"""Pairs of nearby points."""

from itertools import chain

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .arrays import Index
from .segments import highest, ranges
from .sphere import Array

Plane = NDArray[np.complex128]  # points in a plane, as x + iy

_MOST_STRIPS = 1024  # on each side of a plane's origin, so that its keys keep their digits
_LONG_LIST = 500  # points with one label: for fewer, one look-up is quicker than three
# Large odd numbers, which spread the cells of a grid evenly over 64 bits.
_HASH = np.array([0x1E3779B97F4A7C15, 0x42B2AE3D27D4EB4F, 0x165667B19E3779F9])


def quick_tree(points: Array) -> KDTree:
    """A tree that is fast to build, for a single pass."""
    return KDTree(points, leafsize=24, balanced_tree=False, compact_nodes=False)


def set_apart(vectors: Array, label: Index) -> Array:
    """Unit vectors (n, 3), moved so that those with different labels are never neighbours."""
    return vectors + 4.0 * np.column_stack([label % 32, label // 32 % 32, label // 1024])


def ball_members(tree: KDTree, centre: Array, radius: Array) -> tuple[Index, Index]:
    """The ball and the point, sorted in that order, for each point of the tree in each ball."""
    found = tree.query_ball_point(centre, radius, return_sorted=True)
    ball = np.repeat(np.arange(len(centre)), [len(rows) for rows in found])
    return ball, np.fromiter(chain.from_iterable(found), np.intp, ball.size)


def grid_cells(points: Array, least_side: Array) -> Index:
    """Consecutive labels for the cubes that (n, 3) points lie in.

    A point's cube has a side of one to two times its ``least_side``. Points that ask for cubes of
    different sizes do not share one.
    """
    octave = np.ceil(np.log2(least_side))
    cell = np.floor(points / 2 ** octave[:, None]).astype(np.int64)
    return np.unique(cell @ _HASH + octave.astype(np.int64), return_inverse=True)[1]


def window_pairs(
    label_a: Index, a: Plane, label_b: Index, b: Plane, radius: Array
) -> tuple[Index, Index]:
    """The pairs from ``a`` and ``b`` that share a label and lie within its radius, sorted by a."""
    # The planes of the labels are laid end to end along one axis, and searched along that. Those of
    # long lists are first cut into strips as high as the radius, so that few pairs are far apart.
    reach = highest(np.append(label_a, label_b), np.abs(np.append(a, b)), radius.size, 0.0)
    height = np.maximum(radius, reach / _MOST_STRIPS) * 1.001  # a margin for rounding
    za, zb = a / height[label_a], b / height[label_b]
    span = 2 * np.ceil((reach / height).max(initial=0)) + 4
    is_long = np.bincount(label_b).max(initial=0) > _LONG_LIST
    key_a, key_b = (
        (span * label + np.floor(z.imag) * is_long) * span + z.real
        for label, z in ((label_a, za), (label_b, zb))
    )
    order, strips = np.argsort(key_b), np.array([-1, 0, 1] if is_long else [0])
    in_strips = (key_a[:, None] + span * strips).ravel()
    low, high = (np.searchsorted(key_b[order], in_strips + side) for side in (-1, 1))
    strip, j = ranges(low, high - low)
    i, j = strip // strips.size, order[j]
    near = squared(b[j] - a[i]) < (radius**2)[label_a][i]
    return i[near], j[near]


def close_pairs(points: Array, reach2: Array) -> tuple[Index, Index]:
    """The pairs of (n, 3) points whose squared distance is under the sum of their ``reach2``.

    Points of long reach are searched by themselves, so that they do not slow the rest.
    """
    tier = np.ceil(np.log(np.maximum(reach2 / (8 * np.median(reach2)), 1)) / np.log(16))
    found: list[tuple[Index, Index]] = []
    finer: list[tuple[Index, KDTree]] = []
    for level in np.unique(tier):
        rows = np.flatnonzero(tier == level)
        tree, radius = quick_tree(points.take(rows, 0)), np.sqrt(2 * reach2[rows].max())
        i, j = tree.query_pairs(radius, output_type="ndarray").T
        found.append((rows[i], rows[j]))
        for other_rows, other in finer:
            across = tree.sparse_distance_matrix(other, radius, output_type="ndarray")
            found.append((rows[across["i"]], other_rows[across["j"]]))
        finer.append((rows, tree))
    i, j = (np.concatenate(side) for side in zip(*found, strict=True))
    near = sum((x[i] - x[j]) ** 2 for x in np.ascontiguousarray(points.T)) < reach2[i] + reach2[j]
    return i[near], j[near]


def as_plane(xy: Array) -> Plane:
    """(n, 2) coordinates as x + iy."""
    return np.ascontiguousarray(xy).view(complex)[:, 0]


def squared(z: Plane) -> Array:
    return z.real**2 + z.imag**2
