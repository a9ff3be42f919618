"""The Bayes factor of Budavari & Lubow (2012, eq. 12), in natural logarithms.

For one object of n detections with weights w = 1 / sigma^2 that sum to W, it is

    ln B = (n - 1) ln 2 + sum(ln w) - ln W - chi^2 / 2,

where chi^2 is taken about the weighted mean. That form needs no sum over pairs.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..core.arrays import Index, Mask, Rows
from ..core.sphere import Array, dot

# Eq. 12 never joins two detections that are more than this many sigma apart.
_REACH = 10.0
# Unit vectors are at most 2 apart, so a fourth coordinate in steps of this separates sets.
_LAYER_STEP = 10.0


@dataclass(frozen=True)
class Points(Rows):
    """Detections, or the weighted means of sets of them."""

    vector: Array
    weight: Array
    count: Array  # of detections

    def merged(self, labels: Index) -> "Points":
        """The mean of each set. Labels run from zero without gaps."""
        weight = np.bincount(labels, self.weight).astype(float)
        sums = [np.bincount(labels, self.weight * axis) for axis in self.vector.T]
        vector = np.column_stack(sums) / weight[:, None]
        return Points(vector, weight, np.bincount(labels, self.count).astype(float))

    def reach(self, radius: float) -> float:
        """How far apart two of these can be and still be joined."""
        return min(radius, _REACH * np.sqrt(2 / self.weight.min()), 2.0)


def squared_distance(a: Array, b: Array) -> Array:
    step = a - b
    return dot(step, step)


def half_chi2(points: Points, labels: Index) -> Array:
    means = points.merged(labels).vector.take(labels, 0)
    return np.bincount(labels, points.weight * squared_distance(points.vector, means)) / 2


def log_bayes(points: Points, labels: Index) -> Array:
    """For each set: one object, against as many objects as detections."""
    evidence = np.bincount(labels, np.log(2 * points.weight))
    evidence = evidence - np.log(2 * np.bincount(labels, points.weight))
    return np.where(np.bincount(labels) > 1, evidence - half_chi2(points, labels), 0.0)


def joining_gain(distance2: Array, weight_a: Array, weight_b: Array) -> Array:
    """The rise in ln B when two objects become one."""
    weight = weight_a * weight_b / (weight_a + weight_b)
    return np.log(2 * weight) - weight * distance2 / 2


def layered(vectors: Array, layer: Index) -> Array:
    """Coordinates in which only points of one layer are near each other."""
    return np.column_stack([vectors, _LAYER_STEP * layer])


def nearest(queries: Array, targets: Any, count: int, reach: float) -> tuple[Index, Index, Array]:
    """Up to ``count`` targets within reach of each query, nearest first, and squared distances.

    ``targets`` are points, or a tree of them.
    """
    tree = targets if isinstance(targets, KDTree) else KDTree(targets, balanced_tree=False)
    distance, target = tree.query(queries, range(1, count + 1), distance_upper_bound=reach)
    found = np.isfinite(distance)
    return np.nonzero(found)[0], target[found], distance[found] ** 2


def is_among(keys: Index, ordered: Index) -> Mask:
    """`numpy.isin` for a sorted array that is not empty, and several times quicker."""
    return ordered[np.searchsorted(ordered, keys, "right") - 1] == keys
