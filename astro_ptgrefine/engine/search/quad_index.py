"""An index of the stars whose positions are known, by their quads, for placing lost frames.

A quad is the shape of four neighbouring stars, which no rotation, scale or mirror changes. The two
stars that are furthest apart, A and B, are put at -1 and +1 in the complex plane. The positions of
the other two are then the code of the quad (after Lang et al. 2010, AJ 139, 1782).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from ...core.arrays import Index, Mask, Rows
from ...core.pairs import Plane, quick_tree, squared
from ...core.sphere import Array, east_north, norm, normalized

_TOLERANCE = (
    0.025  # of a code: half a pixel in a quad of 40, or a lens's change of scale across one
)
_MOST_ALIKE = 3  # for one quad, which bounds the work on a grid
# The six ways to choose A and B, each followed by the other two.
_ORDERS = np.array([[a, b, *({0, 1, 2, 3} - {a, b})] for a, b in combinations(range(4), 2)])

REACH = 1.5  # frame widths: the furthest shift, which is a width along both axes and a little more
_MARGIN = 0.4  # widths more, so that the middle of a frame at that shift has stars round it
_CELLS_ACROSS = 2  # a width: frames in one cell share their quads
_MOST_STARS = 8000  # in one set of quads, which bounds the time
_KEPT = 16  # sets of quads


@dataclass(frozen=True)
class Quads(Rows):
    """Quads, each turned and mirrored so that the x and the y of its code have positive sums."""

    ends: Index  # (n, 2): the stars A and B
    code: Array  # (n, 4): x and y of the left one of the other two, and of the right one
    is_mirrored: Mask

    @classmethod
    def of(cls, z: Plane, neighbours: int) -> Self:
        """Return the quads of each point with any three of its nearest ``neighbours``."""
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
    """Return the pairs of a quad and a code of the tree that agree, and their distances.

    A distance is a share of the tolerance, and so is under 1.
    """
    distance, nearest = codes.query(quads.code, _MOST_ALIKE, distance_upper_bound=_TOLERANCE)
    is_found = np.isfinite(distance)
    return np.nonzero(is_found)[0], nearest[is_found], distance[is_found] / _TOLERANCE


@dataclass(frozen=True)
class IndexStars(Rows):
    """The stars of a quad index, brightest first."""

    vector: Array  # (n, 3)
    variance: Array  # per axis
    pixel: Plane  # where a frame saw it; NaN for a reference star


@dataclass(frozen=True)
class Layer:
    """The quads of the stars down to some brightness."""

    quads: Quads
    codes: KDTree


class QuadIndex:
    def __init__(self, stars: IndexStars, *, is_ranked: bool) -> None:
        self.stars, self.is_ranked = stars, is_ranked
        self._layers: dict[tuple[float, ...], Layer] = {}

    @cached_property
    def _tree(self) -> KDTree:
        return quick_tree(self.stars.vector)

    def around(self, centre: Array, radius: float) -> Index:
        return np.array(self._tree.query_ball_point(centre, radius, return_sorted=True), np.intp)

    def n_frames(self, rows: Index, width: float) -> float:
        """Return about how many frames of this width the stars fill; an index may end anywhere."""
        vector = self.stars.vector[rows]
        spread2 = np.mean((vector - vector.mean(axis=0)) ** 2) * 3
        return max(6 * spread2 / width**2, 1.0)

    def layer(self, centre: Array, width: float, depth: float) -> Layer:
        """Return the quads within reach of a frame, with ``depth`` stars to the frame's area."""
        octave = round(4 * np.log2(width))
        width = 2 ** (octave / 4)
        cell = np.rint(centre * _CELLS_ACROSS / width)
        key = (octave, depth if self.is_ranked else 0, *cell)
        if key not in self._layers:
            if len(self._layers) == _KEPT:
                del self._layers[next(iter(self._layers))]
            self._layers[key] = self._make_layer(normalized(cell), width, depth)
        return self._layers[key]

    def _make_layer(self, centre: Array, width: float, depth: float) -> Layer:
        rows = self.around(centre, min((REACH + _MARGIN + 0.5 / _CELLS_ACROSS) * width, 1.4))
        n_frames = self.n_frames(rows, width) if rows.size else 1.0
        if self.is_ranked:
            rows = rows[: int(depth * n_frames)]
        if rows.size > _MOST_STARS:
            rows = rows[np.argsort(norm(self.stars.vector[rows] - centre))[:_MOST_STARS]]
        # A stereographic plane keeps the shapes of small things, however far out they lie.
        x, y, along = np.array([*east_north(centre), centre]) @ self.stars.vector[rows].T
        quads = Quads.of((x + 1j * y) / (1 + along), neighbours_for(rows.size / n_frames) - 1)
        return Layer(replace(quads, ends=rows[quads.ends]), quick_tree(quads.code))


def neighbours_for(depth: float) -> int:
    """Return how many neighbours a star forms quads with: more where a frame has few stars."""
    return 8 if depth <= 12 else 6 if depth <= 80 else 5
