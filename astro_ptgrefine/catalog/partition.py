"""Detections into objects: friends-of-friends, then chain breaking by the Bayes factor."""

import numpy as np
from scipy.spatial import KDTree

from ..core.arrays import Index, Mask
from ..core.overlaps import join_labels
from ..core.segments import renumbered
from ..core.sphere import Array
from .bayes import Points, half_chi2, joining_gain, nearest
from .exact import partition_exactly
from .search import improve, merge_frames

EXACT_SIZE = 8
_LINKED_AT_ONCE = 50_000


def partition(vector: Array, variance: Array, frame: Index, radius: float = np.inf) -> Index:
    """An object number for each detection. No object has two detections of one frame."""
    # Every search is quicker when neighbours on the sky are neighbours in memory.
    order = KDTree(vector, leafsize=64, balanced_tree=False, compact_nodes=False).indices
    points = Points(vector, 1 / variance, np.ones(len(vector))).take(order)
    labels = np.empty(len(points), np.intp)
    labels[order] = _partition(points, frame[order], radius)
    return labels


def _partition(points: Points, frame: Index, radius: float) -> Index:
    group = link_friends(points, frame, radius)
    size = np.bincount(group)[group]
    unsettled = ~_is_one_object(points, frame, group)[group]
    labels = group.copy()

    for count in np.unique(size[unsettled & (size <= EXACT_SIZE)]):
        rows = np.flatnonzero(unsettled & (size == count))
        members = rows[np.argsort(group[rows], kind="stable")].reshape(-1, count)
        labels[members] = len(points) + partition_exactly(points, frame, members)

    large = size > EXACT_SIZE
    if (rows := np.flatnonzero(large & unsettled)).size:
        first = merge_frames(points.take(rows), frame[rows], group[rows], radius)
        labels[rows] = labels.max() + 1 + first
    if (rows := np.flatnonzero(large)).size:
        better = improve(points.take(rows), frame[rows], labels[rows], radius)
        labels[rows] = labels.max() + 1 + better
    return renumbered(labels)


def link_friends(points: Points, frame: Index, radius: float) -> Index:
    """Groups, in which friends are detections of two frames that eq. 12 would join if alone.

    Only the nearest few are linked, so a star seen k times costs k and not k squared. That can
    cut a group only into pieces larger than EXACT_SIZE, and the search sees those all together.
    """
    tree, reach = KDTree(points.vector, balanced_tree=False), points.reach(radius)
    group = np.arange(len(points))
    step = max(_LINKED_AT_ONCE, len(points) // 10)
    for start in range(0, len(points), step):
        i, j, distance2 = nearest(points.vector[start : start + step], tree, EXACT_SIZE + 1, reach)
        i += start
        friends = frame[i] != frame[j]
        friends &= joining_gain(distance2, points.weight[i], points.weight[j]) > 0
        group = join_labels(group, i[friends], j[friends])
    return renumbered(group)


def _is_one_object(points: Points, frame: Index, group: Index) -> Mask:
    """Whether a group has no frame twice and is too tight to gain from a split.

    A split gains at most half of chi^2 and costs at least the logarithm of the lowest weight.
    For a large group it is enough to look like one star, since the search goes over it again.
    """
    size = np.bincount(group)
    lowest = np.full(size.size, np.inf)
    np.minimum.at(lowest, group, points.weight)
    limit = np.where(size > EXACT_SIZE, size + 3 * np.sqrt(size), 0)
    tight = half_chi2(points, group) < np.maximum(np.log(lowest), limit)
    frames = frame.max() + 1
    slots = np.sort(group * frames + frame)
    tight[slots[1:][np.diff(slots) == 0] // frames] = False
    return tight | (size == 1)
