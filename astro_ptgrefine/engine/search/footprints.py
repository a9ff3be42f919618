"""Rectangular footprints on the sky, and the pairs of them that are worth comparing."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...core.arrays import Frames, Index, Mask, Rows
from ...core.pairs import Plane, as_plane, quick_tree
from ...core.segments import highest, place_in_run, renumbered, scrambled, where_highest
from ...core.sphere import Array, dot, norm, normalized
from ...core.survey import group_centres

_PER_PAIR_OF_COMPONENTS = 6  # if the largest overlaps do not match, smaller ones will not
# Across each of the first few splits, this many neighbours are candidates; after that only one.
_FIRST_SPLITS, _NEAREST = 3, 3


@dataclass(frozen=True)
class Boxes(Rows):
    centre: Array  # (n, 3)
    axes: Array  # (n, 2, 3): orthonormal, and of the same handedness in every box
    half: Array  # (n, 2): half the width and the height

    @classmethod
    def around(cls, frames: Frames, group: Index) -> Self:
        """Return for each group the box that holds its frames, along the rows of the largest."""
        centre = group_centres(frames, group)
        along = frames.jacobian[where_highest(group, frames.area, len(centre)), 0]
        first = normalized(along - dot(along, centre)[:, None] * centre)
        axes = np.stack([first, np.cross(centre, first)], axis=1)
        extent = np.abs(np.einsum("fij,fcj->fci", axes[group], frames.corners)).max(axis=1)
        return cls(
            centre, axes, np.column_stack([highest(group, e, len(centre)) for e in extent.T])
        )

    @property
    def radius(self) -> Array:
        return np.hypot(*self.half.T)

    @property
    def chord(self) -> Array:
        """Return the straight-line distance from the centre to a corner, as a k-d tree uses."""
        return 2 * np.sin(np.arcsin(np.minimum(self.radius, 1)) / 2)

    @property
    def area(self) -> Array:
        return 4 * self.half.prod(axis=1)

    def grown(self, margin: Array) -> "Boxes":
        return Boxes(self.centre, self.axes, self.half + margin[:, None])

    def rotated(self, rotation: Array) -> "Boxes":
        """Return the boxes, each rotated by one of (n, 3, 3) matrices."""
        centre = np.einsum("nij,nj->ni", rotation, self.centre)
        return Boxes(centre, self.axes @ rotation.transpose(0, 2, 1), self.half)

    def project(self, box: Index, vector: Array) -> Plane:
        """Return the positions of (n, 3) directions in the planes of the boxes ``box``."""
        return as_plane(np.einsum("nij,nj->ni", self.axes.take(box, 0), vector))

    def holds(self, box: Index, z: Plane) -> Mask:
        return (np.abs(z.real) < self.half[:, 0][box]) & (np.abs(z.imag) < self.half[:, 1][box])


def foreign_neighbours(
    boxes: Boxes, box_component: Index, asking: Mask, offered: Mask, margin: Array, most: int
) -> tuple[Index, Index]:
    """Return pairs of an asking box and an offered box of another component that it overlaps.

    Each bit of the component labels splits the boxes in two, and the nearest across each split are
    candidates. That finds the boxes of other components even in a deep stack.

    Parameters
    ----------
    box_component, asking, offered, margin : (boxes,) ndarray
        Boxes also count as overlapping across a gap of the asking one's margin.
    most : int
        The number of pairs kept for each asking box, largest overlap first.
    """
    n = len(boxes)
    box_component = renumbered(box_component)
    box_component = np.argsort(scrambled(box_component.max() + 1))[box_component]
    size_class = np.log2(boxes.radius / boxes.radius.min()).astype(int)
    found = [np.zeros(0, np.intp)]
    for bit in range(int(box_component.max()).bit_length()):
        side = (box_component >> bit) & 1
        for half, size in np.ndindex(2, size_class.max() + 1):
            there = np.flatnonzero(offered & (side == half) & (size_class == size))
            here = np.flatnonzero(asking & (side != half))
            if here.size and there.size:
                k = np.arange(min(there.size, _NEAREST if bit < _FIRST_SPLITS else 1)) + 1
                nearest = quick_tree(boxes.centre[there]).query(boxes.centre[here], k)[1]
                found.append((n * here[:, None] + there[nearest]).ravel())
    a, b = np.divmod(np.unique(np.concatenate(found)), n)

    overlap = _overlap(boxes, a, b, margin[a])
    a, b, overlap = a[overlap > 0], b[overlap > 0], overlap[overlap > 0]
    for key, limit in [
        (a, most),
        (box_component[a] * n + box_component[b], _PER_PAIR_OF_COMPONENTS),
    ]:
        order = np.lexsort((-overlap, key))
        overlap[order[place_in_run(key[order]) >= limit]] = 0
    return a[overlap > 0], b[overlap > 0]


def _overlap(boxes: Boxes, a: Index, b: Index, margin: Array) -> Array:
    """Return each pair's overlap, from 1 for concentric boxes to 0 for those that cannot touch."""
    z = boxes.project(a, boxes.centre[b])
    cosines = np.abs(np.einsum("nik,njk->nij", boxes.axes[a], boxes.axes[b]))
    room = boxes.half[a] + np.einsum("nij,nj->ni", cosines, boxes.half[b]) + margin[:, None]
    overlap = np.prod(np.maximum(1 - np.abs([z.real, z.imag]) / room.T, 0), axis=0)
    reach = boxes.radius[a] + boxes.radius[b] + margin
    return overlap * (norm(boxes.centre[b] - boxes.centre[a]) < reach)
