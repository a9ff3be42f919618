"""The stars known so far, and the selection of those that a job compares."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from ..core.arrays import Frames, Index, Mask, Rows
from ..core.pairs import Plane, quick_tree, set_apart
from ..core.segments import highest, where_highest
from ..core.sphere import Array, dot, normalized

TIED = 0  # the label of the frames that are tied to the reference


@dataclass(frozen=True)
class Stars(Rows):
    source: Index  # the detection or reference star that stands for it
    vector: Array
    variance: Array
    label: Index  # of its set of aligned frames
    rank: Array  # lowest for the stars that other lists most likely have too
    pixel: Plane  # NaN for a reference star
    jitter: Array  # the variance of that
    flux: Array  # NaN for a reference star
    motion: Array


@dataclass(frozen=True)
class Boxes(Rows):
    """Rectangles on the sky."""

    centre: Array
    axes: Array  # (n, 2, 3), orthonormal and of the same handedness in every box
    half: Array  # (n, 2)

    @classmethod
    def around(cls, frames: Frames, unit: Index, centre: Array) -> "Boxes":
        """For each unit, the box that holds its frames, along the rows of one of them."""
        along = frames.jacobian[where_highest(unit, frames.area, len(centre)), 0]
        first = normalized(along - dot(along, centre)[:, None] * centre)
        axes = np.stack([first, np.cross(centre, first)], axis=1)
        extent = np.abs(np.einsum("fij,fcj->fci", axes[unit], frames.corners)).max(axis=1)
        return cls(centre, axes, np.column_stack([highest(unit, e, len(centre)) for e in extent.T]))

    @property
    def radius(self) -> Array:
        return np.hypot(*self.half.T)

    @property
    def area(self) -> Array:
        return 4 * self.half.prod(axis=1)

    def grown(self, margin: Array) -> "Boxes":
        return Boxes(self.centre, self.axes, self.half + margin[:, None])

    def project(self, box: Index, vector: Array) -> Plane:
        xy = np.einsum("nij,nj->ni", self.axes.take(box, 0), vector)
        return np.ascontiguousarray(xy).view(complex)[:, 0]

    def holds(self, box: Index, z: Plane) -> Mask:
        return (np.abs(z.real) < self.half[:, 0][box]) & (np.abs(z.imag) < self.half[:, 1][box])


class Field:
    """Stars that can be looked up by place and label. They come back in order of rank."""

    def __init__(self, stars: Stars, *, ranked: bool) -> None:
        self.stars = stars.take(np.argsort(stars.rank))
        self.ranked = ranked
        self._tree = quick_tree(set_apart(self.stars.vector, self.stars.label))

    def count(self, boxes: Boxes, label: Index) -> Index:
        """An upper limit on the stars in each box."""
        centre = set_apart(boxes.centre, label)
        return self._tree.query_ball_point(centre, self._chord(boxes), return_length=True)

    def inside(self, boxes: Boxes, label: Index, years: Array) -> tuple[Index, Index, Plane]:
        """The box, the star and its place in the box, after ``years`` of motion."""
        centre = set_apart(boxes.centre, label)
        found = self._tree.query_ball_point(centre, self._chord(boxes), return_sorted=True)
        box = np.repeat(np.arange(len(boxes)), [len(rows) for rows in found])
        star = np.fromiter(chain.from_iterable(found), np.intp, box.size)
        vector = self.stars.vector.take(star, 0)
        if years.any():
            vector += self.stars.motion.take(star, 0) * years[box, None]
        z = boxes.project(box, vector)
        keep = boxes.holds(box, z)
        return box[keep], star[keep], z[keep]

    @staticmethod
    def _chord(boxes: Boxes) -> Array:
        return 2 * np.sin(np.arcsin(np.minimum(boxes.radius, 1)) / 2)
