"""Which frames hang together, by their footprints: quadrilaterals of great circles."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from .arrays import Frames, Index, Mask, Rows
from .segments import by_appearance, linked_sets
from .sphere import Array, dot, norm

_NEIGHBOURS = 4
# Four corners do not outline a frame whose radius is over 60 degrees: it may touch anything.
_ALL_SKY_CHORD = 1.0
_PAIRS_AT_ONCE = 20_000


@dataclass(frozen=True)
class _Blocks(Rows):
    """Runs of like frames, each described by its first frame."""

    first: Index
    radius: Array  # every footprint lies this near to the centre of the first frame
    margin: Array  # and this near to its footprint


def label_mosaics(frames: Frames, *, margin: Array | float = 0.0) -> Index:
    """Number the connected sets of frames from zero, in order of first appearance.

    Each footprint is grown by its ``margin`` in radians, so two frames are joined across a gap
    of up to the sum of their margins. A frame with no position is a set by itself.
    """
    margins = np.nan_to_num(np.broadcast_to(np.asarray(margin, float), len(frames)))
    placed = np.flatnonzero(np.isfinite(frames.corners.sum(axis=(1, 2)) + frames.centre[:, 0]))
    labels = len(frames) + np.arange(len(frames))
    if placed.size > 1:
        # Frames of like place, size and roll become neighbours in this order.
        placed = placed[KDTree(frames.corners[placed].reshape(-1, 12), leafsize=2).indices]
        labels[placed] = _Footprints(frames.take(placed), margins[placed]).label()
    return by_appearance(labels)


def join_labels(labels: Index, a: Index, b: Index) -> Index:
    """Labels after linking item ``a[i]`` with item ``b[i]``. Labels are below their count."""
    return linked_sets(labels[a], labels[b], labels.size)[labels]


def edge_normals(frames: Frames) -> Array:
    """The outward unit normals of each frame's four edges, (n, 4, 3)."""
    normals = np.cross(frames.corners, np.roll(frames.corners, -1, axis=1) - frames.corners)
    normals /= np.maximum(norm(normals), np.finfo(float).tiny)[..., None]
    return np.where(dot(normals, frames.centre[:, None])[..., None] > 0, -normals, normals)


class _Footprints:
    def __init__(self, frames: Frames, margin: Array) -> None:
        all_sky = frames.radius > _ALL_SKY_CHORD
        margin = np.where(all_sky, 2.0, margin)
        self.centre, self.corners = frames.centre, frames.corners
        self.normals = edge_normals(frames)
        self.singles = _Blocks(np.arange(len(frames)), frames.radius + margin, margin)

    def label(self) -> Index:
        """Descend a tree of blocks, dropping pairs that are apart or already connected.

        Overlapping pairs are never listed, since a stack of k frames has k squared of them.
        """
        labels = self._join_nearest()
        if not labels.any():
            return labels
        levels = [self.singles]
        while len(levels[-1]) > 1:
            levels.append(self._pair_up(levels[-1]))
        a, b = np.zeros((2, 1), np.intp)
        for blocks in reversed(levels[:-1]):
            a = np.add.outer(2 * a, [0, 0, 1, 1]).ravel()
            b = np.add.outer(2 * b, [0, 1, 0, 1]).ravel()
            keep = (a <= b) & (b < len(blocks))
            a, b = a[keep], b[keep]
            low, high = (f.reduceat(labels, blocks.first) for f in (np.minimum, np.maximum))
            keep = (low[a] != high[b]) | (high[a] != low[b])
            a, b = a[keep], b[keep]
            near, touch = self._compare(blocks, a, b)
            labels = join_labels(labels, blocks.first[a[touch]], blocks.first[b[touch]])
            a, b = a[near], b[near]
        return labels

    def _join_nearest(self) -> Index:
        """A cheap first pass, which is all that most mosaics need."""
        index = self.singles.first
        points = self.centre + 1e-15 * index[:, None]  # a tree cannot split equal points
        nearest = KDTree(points).query(points, min(_NEIGHBOURS + 1, index.size))[1][:, 1:]
        a, b = np.repeat(index, nearest.shape[1]), nearest.ravel()
        touch = self._compare(self.singles, a, b)[1]
        return join_labels(index, a[touch], b[touch])

    def _pair_up(self, blocks: _Blocks) -> _Blocks:
        left = blocks.take(np.arange(0, len(blocks), 2))
        right = blocks.take(np.minimum(np.arange(1, len(blocks) + 1, 2), len(blocks) - 1))
        apart = norm(self.centre[right.first] - self.centre[left.first])
        moved = norm(self.corners[right.first] - self.corners[left.first]).max(axis=1)
        return _Blocks(
            left.first,
            np.maximum(left.radius, right.radius + apart),
            np.maximum(left.margin, right.margin + moved),
        )

    def _compare(self, blocks: _Blocks, a: Index, b: Index) -> tuple[Mask, Mask]:
        """Whether two blocks may touch, and whether their first frames do."""
        i, j = blocks.first[a], blocks.first[b]
        apart = norm(self.centre.take(i, 0) - self.centre.take(j, 0))
        near = apart <= blocks.radius[a] + blocks.radius[b]
        touch = apart <= self.singles.radius[i] + self.singles.radius[j]
        candidates = np.flatnonzero(near)
        for start in range(0, candidates.size, _PAIRS_AT_ONCE):
            k = candidates[start : start + _PAIRS_AT_ONCE]
            gap = np.maximum(self._beyond_edge(i[k], j[k]), self._beyond_edge(j[k], i[k]))
            near[k] = gap <= blocks.margin[a[k]] + blocks.margin[b[k]]
            touch[k] &= gap <= self.singles.margin[i[k]] + self.singles.margin[j[k]]
        return near, touch

    def _beyond_edge(self, i: Index, j: Index) -> Array:
        """How far all of frame j lies outside one edge of frame i (the separating-axis test)."""
        heights = self.normals.take(i, 0) @ self.corners.take(j, 0).transpose(0, 2, 1)
        return np.ascontiguousarray(heights.T).min(axis=0).max(axis=0)
