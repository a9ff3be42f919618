"""Shapes of four neighbouring stars, which no turn, scale or mirror changes.

The two stars that are furthest apart, A and B, are put at -1 and +1 in the complex plane. The
places of the other two are then the code of the quad (after Lang et al. 2010, AJ 139, 1782).
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from ...core.arrays import Index, Mask, Rows
from ...core.pairs import Plane, quick_tree, squared
from ...core.sphere import Array

_TOLERANCE = (
    0.025  # of a code: half a pixel in a quad of 40, or a lens's change of scale across one
)
_MOST_ALIKE = 3  # for one quad, which bounds the work on a grid
# The six ways to choose A and B, each followed by the other two.
_ORDERS = np.array([[a, b, *({0, 1, 2, 3} - {a, b})] for a, b in combinations(range(4), 2)])


@dataclass(frozen=True)
class Quads(Rows):
    """Each is turned and mirrored so that its code has a positive sum, in both parts."""

    ends: Index  # (n, 2): the stars A and B
    code: Array  # (n, 4): x and y of the left one of the other two, and of the right one
    is_mirrored: Mask

    @classmethod
    def of(cls, z: Plane, neighbours: int) -> Self:
        """Of each point with any three of its nearest ``neighbours``."""
        if z.size < 4:
            return cls(np.zeros((0, 2), np.intp), np.zeros((0, 4)), np.zeros(0, bool))
        points = np.column_stack([z.real, z.imag])
        near = quick_tree(points).query(points, min(neighbours + 1, z.size))[1]
        choices = [(0, *three) for three in combinations(range(1, near.shape[1]), 3)]
        stars = np.sort(near[:, choices].reshape(-1, 4), axis=1)
        stars = stars[np.unique(stars @ z.size ** np.arange(4), return_index=True)[1]]
        length2 = squared(z[stars[:, _ORDERS[:, 0]]] - z[stars[:, _ORDERS[:, 1]]])
        stars = np.take_along_axis(stars, _ORDERS[length2.argmax(axis=1)], axis=1)
        stars = stars[length2.min(axis=1) > 0]

        a, b = z[stars[:, :1]], z[stars[:, 1:2]]
        inner = (2 * z[stars[:, 2:]] - a - b) / (b - a)
        is_reversed = inner.sum(axis=1).real < 0
        inner[is_reversed] *= -1
        is_mirrored = inner.sum(axis=1).imag < 0
        inner[is_mirrored] = inner[is_mirrored].conj()
        ends = np.where(is_reversed[:, None], stars[:, 1::-1], stars[:, :2])
        return cls(ends, np.sort(inner, axis=1).view(float), is_mirrored)


def alike(quads: Quads, codes: KDTree) -> tuple[Index, Index, Array]:
    """Pairs of a quad and a code of the tree that agree, and how closely: under 1."""
    distance, nearest = codes.query(quads.code, _MOST_ALIKE, distance_upper_bound=_TOLERANCE)
    is_found = np.isfinite(distance)
    return np.nonzero(is_found)[0], nearest[is_found], distance[is_found] / _TOLERANCE
