"""Rectangles on the sky, each with a plane of its own."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...core.arrays import Frames, Index, Mask, Rows
from ...core.pairs import Plane, as_plane
from ...core.segments import highest, where_highest
from ...core.sphere import Array, dot, normalized
from ...core.survey import group_centres


@dataclass(frozen=True)
class Boxes(Rows):
    centre: Array  # (n, 3)
    axes: Array  # (n, 2, 3): orthonormal, and of the same handedness in every box
    half: Array  # (n, 2): half the width and the height

    @classmethod
    def around(cls, frames: Frames, group: Index) -> Self:
        """For each group, the box that holds its frames, along the rows of the largest."""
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
        """The straight distance from the centre to a corner, as a tree of directions measures."""
        return 2 * np.sin(np.arcsin(np.minimum(self.radius, 1)) / 2)

    @property
    def area(self) -> Array:
        return 4 * self.half.prod(axis=1)

    def grown(self, margin: Array) -> "Boxes":
        return Boxes(self.centre, self.axes, self.half + margin[:, None])

    def rotated(self, rotation: Array) -> "Boxes":
        """Each by one of (n, 3, 3) matrices."""
        centre = np.einsum("nij,nj->ni", rotation, self.centre)
        return Boxes(centre, self.axes @ rotation.transpose(0, 2, 1), self.half)

    def project(self, box: Index, vector: Array) -> Plane:
        """The places of (n, 3) directions in the planes of these boxes."""
        return as_plane(np.einsum("nij,nj->ni", self.axes.take(box, 0), vector))

    def holds(self, box: Index, z: Plane) -> Mask:
        return (np.abs(z.real) < self.half[:, 0][box]) & (np.abs(z.imag) < self.half[:, 1][box])
