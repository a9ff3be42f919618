"""A chart: stars whose places are known, with their quads, for lost frames to be compared with."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ...core.arrays import Index, Rows
from ...core.pairs import Plane, quick_tree
from ...core.sphere import Array, east_north, norm, normalized
from .quads import Quads

REACH = 1.5  # frame widths: the furthest shift, which is a width along both axes and a little more
_MARGIN = 0.4  # widths more, so that the middle of a frame at that shift has stars round it
_CELLS_ACROSS = 2  # a width: frames in one cell share their quads
_MOST_STARS = 8000  # in one set of quads, which bounds the time
_KEPT = 16  # sets of quads


@dataclass(frozen=True)
class Stars(Rows):
    """The brightest first."""

    vector: Array  # (n, 3)
    variance: Array  # per axis
    pixel: Plane  # where a frame saw it; NaN for a reference star


@dataclass(frozen=True)
class Layer:
    """The quads of the stars down to some brightness."""

    quads: Quads
    codes: KDTree


class Chart:
    def __init__(self, stars: Stars, *, is_ranked: bool) -> None:
        self.stars, self.is_ranked = stars, is_ranked
        self._layers: dict[tuple[float, ...], Layer] = {}

    @cached_property
    def _tree(self) -> KDTree:
        return quick_tree(self.stars.vector)

    def around(self, centre: Array, radius: float) -> Index:
        return np.array(self._tree.query_ball_point(centre, radius, return_sorted=True), np.intp)

    def n_frames(self, rows: Index, width: float) -> float:
        """About how many frames of this width the stars fill: a chart may end anywhere."""
        vector = self.stars.vector[rows]
        spread2 = np.mean((vector - vector.mean(axis=0)) ** 2) * 3
        return max(6 * spread2 / width**2, 1.0)

    def layer(self, centre: Array, width: float, depth: float) -> Layer:
        """Within reach of a frame of this centre and width, with ``depth`` stars to its area."""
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
    """With which a star forms quads. The fewer stars a frame has, the more each must form."""
    return 8 if depth <= 12 else 6 if depth <= 80 else 5
