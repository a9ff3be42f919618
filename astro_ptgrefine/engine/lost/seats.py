"""A seat: where a group of frames lies, against where its input WCS has it."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ...core.arrays import Mask, Rows
from ...core.pairs import Plane
from ...core.sphere import Array, norm, normalized


class Misplacement(NamedTuple):
    """How a frame's WCS has to change for its stars to match."""

    shift: float
    turn: float  # radians, from 0 to pi; of no meaning if mirrored
    scale: float  # the true pixel scale over the stated one
    is_mirrored: bool


@dataclass(frozen=True)
class Seats(Rows):
    """A point z of a group's tangent plane is mirrored, scaled, and laid in a new tangent plane.

    That is exact for a camera with a TAN projection, however wide its field.
    """

    scale: Array
    is_mirrored: Mask
    axes: Array  # (n, 3, 3): the x axis, the y axis and the centre of the new plane

    @classmethod
    def through(cls, z: Plane, vector: Array, is_mirrored: Mask) -> Self:
        """Those that put (n, 2) points on (n, 2, 3) directions."""
        z, chord = np.where(is_mirrored[:, None], z.conj(), z), norm(vector[:, 0] - vector[:, 1])
        scale = chord / np.abs(z[:, 0] - z[:, 1])
        for _ in range(4):
            own = from_plane(np.minimum(scale, 1e3)[:, None] * z)
            scale = scale * chord / norm(own[:, 0] - own[:, 1])
        own = from_plane(scale[:, None] * z)
        return cls(scale, is_mirrored, _triad(own).transpose(0, 2, 1) @ _triad(vector))

    def flat(self, z: Plane) -> Plane:
        """(seats, n): the places of (n,) points in the new planes."""
        mirrored: Plane = np.where(self.is_mirrored[:, None], z.conj(), z)
        return mirrored * self.scale[:, None]

    def place(self, z: Plane) -> Array:
        """(seats, n, 3): where each seat puts (n,) points."""
        return from_plane(self.flat(z)) @ self.axes

    def misplacement(self, old_axes: Array) -> Misplacement:
        """Of the first seat, for a group whose (3, 3) axes were these."""
        local = self.axes[0] @ old_axes.T
        turn = np.arctan2(local[0, 1] - local[1, 0], local[0, 0] + local[1, 1])
        shift = norm(self.axes[0, 2] - old_axes[2])
        return Misplacement(
            float(shift), abs(float(turn)), float(self.scale[0]), bool(self.is_mirrored[0])
        )


def to_plane(vector: Array, axes: Array) -> Plane:
    """The gnomonic places of (n, 3) directions, in the plane of (3, 3) axes."""
    x, y, along = axes @ vector.T
    return (x + 1j * y) / along


def from_plane(z: Plane) -> Array:
    return normalized(np.stack([z.real, z.imag, np.ones(z.shape)], axis=-1))


def _triad(pair: Array) -> Array:
    """(n, 3, 3): orthonormal rows that are fixed to each of (n, 2, 3) pairs of directions."""
    along, between = normalized(pair[:, 0] - pair[:, 1]), normalized(pair[:, 0] + pair[:, 1])
    return np.stack([along, np.cross(between, along), between], axis=1)
