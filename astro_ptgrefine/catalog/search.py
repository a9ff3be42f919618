"""A near-best partition of groups that are too large to try every one.

The score is eq. 12 times a prior of (n - 1)! for an object of n detections. Eq. 12 alone has no
preference between ways to share detections among a given number of objects. So if one cosmic
ray forces a second object beside a star, it would hand that object half of the star.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import betaln, gammaln

from ..core.arrays import Index, Mask
from ..core.overlaps import join_labels
from ..core.segments import renumbered
from ..core.sphere import Array
from .assignment import assign, best_of_each
from .bayes import Points, is_among, joining_gain, layered, nearest, squared_distance

_CANDIDATES = 4
_MAX_PASSES = 8


def merge_frames(points: Points, frame: Index, group: Index, radius: float) -> Index:
    """First objects: within each group match frames in pairs, then pairs of pairs, and so on.

    The two sides of a match share no frame, so no object ever gets one twice.
    """
    frames = frame.max() + 1
    slots, slot = np.unique(group * frames + frame, return_inverse=True)
    rank = slot - np.searchsorted(slots, group * frames)
    labels = np.arange(len(points))
    while rank.any():
        left, right = np.flatnonzero(rank % 2 == 0), np.flatnonzero(rank % 2)
        rank = rank // 2
        place = layered(points.vector, group * (rank.max() + 1) + rank)
        i, j, distance2 = nearest(place[right], place[left], _CANDIDATES, points.reach(radius))
        i, j = right[i], left[j]
        gain = joining_gain(distance2, points.weight[i], points.weight[j])
        gain -= betaln(points.count[i], points.count[j])
        i, j, gain = i[gain > 0], j[gain > 0], gain[gain > 0]
        chosen = assign(i, j, gain)
        into = np.arange(len(points))
        into[i[chosen]] = j[chosen]
        stays = into == np.arange(len(points))
        into = renumbered(into)
        points, labels, group, rank = points.merged(into), into[labels], group[stays], rank[stays]
    return labels


def improve(points: Points, frame: Index, labels: Index, radius: float) -> Index:
    """Move detections between objects until nothing changes, revisiting only where it did."""
    labels = labels.copy()
    active = np.arange(len(points))
    for _ in range(_MAX_PASSES):
        some, before = points.take(active), renumbered(labels[active])
        pooled, neighbours = _pool(some, frame[active], before, radius)
        after, changed, rivals = _reassign(some, frame[active], renumbered(pooled), radius)
        labels[active] = labels.max() + 1 + after
        member = np.empty(before.max() + 1, np.intp)
        member[before] = np.arange(active.size)
        a, b = np.concatenate([member[neighbours], rivals], axis=1)
        region = join_labels(before, a, b)
        active = active[np.isin(region, region[changed | (pooled != before)])]
        if not active.size:
            break
    return renumbered(labels)


def _pool(points: Points, frame: Index, labels: Index, radius: float) -> tuple[Index, Index]:
    """Let objects take over a smaller neighbour's detections in the frames where they have none.

    Also returns the pairs of objects that were near enough to consider.
    """
    objects = points.merged(labels)
    b, a, distance2 = nearest(objects.vector, objects.vector, _CANDIDATES, objects.reach(radius))
    n, weight = objects.count, objects.weight
    keep = (n[a] > n[b]) | ((n[a] == n[b]) & (a < b))
    keep &= joining_gain(distance2, weight[a] / n[a], weight[b] / n[b]) > 0
    a, b, distance2 = a[keep], b[keep], distance2[keep]
    neighbours = np.array([a, b])
    if not a.size:
        return labels, neighbours

    frames = frame.max() + 1
    slots = np.sort(labels * frames + frame)
    offered = csr_array((np.ones(labels.size, bool), (labels, frame)))[b].tocoo()
    clashes = is_among(a[offered.row] * frames + offered.col, slots)
    left = np.bincount(offered.row, clashes, a.size)
    moved = np.maximum(n[b] - left, 1)
    pair_weight = 1 / (1 / weight[a] + n[b] / (weight[b] * moved))
    gain = gammaln(n[a] + moved) - gammaln(n[a]) - gammaln(n[b]) - pair_weight * distance2 / 2
    gain += np.where(left > 0, gammaln(np.maximum(left, 1)), np.log(2 * pair_weight))
    # Where most frames hold both, they are two objects.
    good = np.flatnonzero((gain > 0) & (2 * left < n[b]))
    if not good.size:
        return labels, neighbours

    # An object takes part in one move at a time: its best.
    ends, moves = np.r_[a[good], b[good]], np.tile(good, 2)
    order = np.lexsort((moves, ends))
    votes = np.bincount(moves[order][best_of_each(ends[order], gain[moves[order]])])
    chosen = np.flatnonzero(votes == 2)
    into = np.arange(len(objects))
    into[b[chosen]] = a[chosen]
    return np.where(
        is_among(into[labels] * frames + frame, slots), labels, into[labels]
    ), neighbours


def _reassign(
    points: Points, frame: Index, labels: Index, radius: float
) -> tuple[Index, Mask, Index]:
    """Share out each frame's detections afresh among the objects that the other frames define.

    Returns the labels, who moved, and each detection paired with a member of its candidates.
    """
    objects = points.merged(labels)
    index = np.arange(len(points))
    # Two lone detections would only trade places; pooling joins those.
    shared = np.flatnonzero(objects.count > 1)
    i, j, _ = nearest(points.vector, objects.vector[shared], _CANDIDATES, points.reach(radius))
    j = shared[j]
    gain = _gain_without_own_frame(points, frame, labels, objects, i, j)
    i, j, gain = i[gain > 0], j[gain > 0], gain[gain > 0]
    chosen = assign(i, j * (frame.max() + 1) + frame[i], gain)
    after = len(objects) + index
    after[i[chosen]] = j[chosen]
    changed = np.where(after < len(objects), after != labels, objects.count[labels] > 1)
    member = np.empty(len(objects), np.intp)
    member[labels] = index
    return after, changed, np.array([i, member[j]])


def _gain_without_own_frame(
    points: Points, frame: Index, labels: Index, objects: Points, i: Index, j: Index
) -> Array:
    """The gain when detection i joins object j, less whatever j now has from that frame."""
    frames = frame.max() + 1
    slots, wanted = labels * frames + frame, j * frames + frame[i]
    order = np.argsort(slots)
    holder = order[np.minimum(np.searchsorted(slots[order], wanted), slots.size - 1)]
    is_held = slots[holder] == wanted
    held = points.weight[holder] * is_held
    rest = np.maximum(objects.weight[j] - held, 1e-12 * objects.weight[j])
    mean = objects.vector.take(j, 0)
    mean += (mean - points.vector.take(holder, 0)) * (held / rest)[:, None]
    distance2 = squared_distance(points.vector.take(i, 0), mean)
    return joining_gain(distance2, points.weight[i], rest) + np.log(objects.count[j] - is_held)
