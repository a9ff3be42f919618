"""The plain arrays that pass from the input layer to the engine.

Directions are ICRS unit vectors, angles are radians and times are Julian years. An error ellipse
is a row of (east variance, north variance, covariance). NaN stands for "not known".
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from .sphere import Array, norm

Index = NDArray[np.intp]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Rows:
    """Arrays of one length, selected together."""

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def take(self, rows: Index | Mask) -> Self:
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return replace(self, **{f.name: getattr(self, f.name).take(rows, 0) for f in fields(self)})

    @classmethod
    def stacked(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


@dataclass(frozen=True)
class Frames(Rows):
    """Where each frame lies, by its input WCS."""

    centre: Array  # (n, 3)
    corners: Array  # (n, 4, 3), in order round the frame
    jacobian: Array  # (n, 2, 3): the step on the sky per pixel in x and in y, at the centre
    bounds: Array  # (n, 2, 2): the lowest and the highest (x, y)
    epoch: Array

    @cached_property
    def pixel_scale(self) -> Array:
        return np.sqrt(norm(np.cross(self.jacobian[:, 0], self.jacobian[:, 1])))

    @property
    def size(self) -> Array:
        """Width and height in pixels."""
        return self.bounds[:, 1] - self.bounds[:, 0]

    @cached_property
    def area(self) -> Array:
        return self.size.prod(axis=1) * self.pixel_scale**2

    @cached_property
    def radius(self) -> Array:
        """From the centre to the furthest corner."""
        return norm(self.corners - self.centre[:, None]).max(axis=1)


@dataclass(frozen=True)
class Detections(Rows):
    """The rows of all source tables, frame after frame."""

    frame: Index
    row: Index  # in the user's table
    pixel: Array  # (n, 2), 0-based
    vector: Array  # (n, 3), by the input WCS; NaN where the row has no position
    ellipse: Array  # (n, 3)
    flux: Array
    usable: Mask  # has a position, and its producer did not flag it as bad


@dataclass(frozen=True)
class Reference(Rows):
    """The reference stars that have a position."""

    row: Index  # in the user's table
    vector: Array  # (n, 3), at `epoch`
    ellipse: Array  # (n, 3)
    flux: Array
    epoch: Array
    motion: Array  # (n, 3), per year
    motion_variance: Array  # per axis; zero where a motion comes without an error
    parallax: Array
    parallax_variance: Array  # zero where a parallax comes without an error

    @classmethod
    def empty(cls) -> Self:
        one, three = np.zeros(0), np.zeros((0, 3))
        return cls(np.zeros(0, np.intp), three, three, one, one, three, one, one, one)
