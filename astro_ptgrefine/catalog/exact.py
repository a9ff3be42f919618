"""The best of all partitions of small groups, by dynamic programming over their subsets."""

from functools import cache

import numpy as np

from ..core.arrays import Index
from ..core.sphere import Array, dot
from .bayes import Points

_GROUPS_AT_ONCE = 2000


def partition_exactly(points: Points, frame: Index, members: Index) -> Index:
    """The first member of each member's object. A row of ``members`` is a group."""
    leaders = np.empty_like(members)
    for start in range(0, len(members), _GROUPS_AT_ONCE):
        chunk = members[start : start + _GROUPS_AT_ONCE]
        scores = _subset_scores(points.vector[chunk], points.weight[chunk], frame[chunk])
        leaders[start : start + len(chunk)] = np.take_along_axis(chunk, _best(scores), axis=1)
    return leaders


def _membership(size: int) -> Array:
    """Row s says who is in subset s: the bits of s."""
    return (np.arange(2**size)[:, None] >> np.arange(size) & 1).astype(float)


def _subset_scores(vector: Array, weight: Array, frame: Index) -> Array:
    """ln B of every subset (rows) of every group (columns); -inf if it has a frame twice."""
    inside = _membership(weight.shape[1])[1:]
    offset = vector - vector[:, :1]
    total = inside @ weight.T
    moment2 = sum((inside @ (weight * offset[..., axis]).T) ** 2 for axis in range(3))
    chi2 = inside @ (weight * dot(offset, offset)).T - moment2 / total
    scores = inside @ np.log(2 * weight).T - np.log(2 * total) - chi2 / 2
    i, j = np.triu_indices(weight.shape[1], 1)
    scores[(inside[:, i] * inside[:, j]) @ (frame[:, i] == frame[:, j]).T > 0] = -np.inf
    return np.concatenate([np.zeros((1, len(weight))), scores])


@cache
def _first_objects(subset: int) -> Index:
    """The subsets of ``subset`` that have its first member."""
    parts = np.arange(subset + 1)
    return parts[(parts & subset == parts) & (parts & (subset & -subset) > 0)]


def _best(scores: Array) -> Index:
    subsets, groups = scores.shape
    best, first_object = np.zeros_like(scores), np.zeros(scores.shape, np.intp)
    for subset in range(1, subsets):
        parts = _first_objects(subset)
        totals = scores[parts] + best[subset ^ parts]
        best[subset], first_object[subset] = totals.max(axis=0), parts[totals.argmax(axis=0)]

    inside = _membership(subsets.bit_length() - 1).astype(np.intp)
    leaders = np.zeros((groups, inside.shape[1]), np.intp)
    left = np.full(groups, subsets - 1)
    while left.any():
        part = first_object[left, np.arange(groups)]
        leaders += inside[part] * inside[part].argmax(axis=1, keepdims=True)
        left ^= part
    return leaders
