"""A value for every unknown, and how those values move a detection on the sky.

A detection is moved by each correction on the detector in turn, and then by its group's pointing.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...core.arrays import Frames, Index
from ...core.sphere import Array, dot
from ...core.survey import Survey
from .blocks import ParameterBlock, PixelCorrection, Points
from .distortion import Distortion
from .pointing import Pointing

CORRECTIONS: list[type[PixelCorrection]] = [Distortion]

_GENTLE = 0.003  # of a frame's half-width: smaller values change the size of a pixel by under 1%


@dataclass(frozen=True)
class Model:
    """The blocks of parameters of one mosaic. The unknowns are their values, end to end."""

    frames: Frames
    pointing: Pointing
    corrections: tuple[PixelCorrection, ...]

    @property
    def blocks(self) -> tuple[ParameterBlock, ...]:
        return self.pointing, *self.corrections

    @property
    def distortion(self) -> Distortion | None:
        return next((one for one in self.corrections if isinstance(one, Distortion)), None)

    @property
    def values(self) -> Array:
        """Return the (unknowns,) values of all blocks."""
        return np.concatenate([block.values.ravel() for block in self.blocks])

    @cached_property
    def unknowns(self) -> list[Index]:
        """Return, for each block, the (owners, size) places of its values among the unknowns."""
        places, first = [], 0
        for block in self.blocks:
            places.append(first + np.arange(block.values.size).reshape(block.values.shape))
            first += block.values.size
        return places

    @property
    def n_free_coefficients(self) -> int:
        """Return how many values of the corrections are not held at zero."""
        return sum(int(np.count_nonzero(block.sigma)) for block in self.corrections)

    @cached_property
    def frame_centres(self) -> Array:
        """Return the (frames, 3) directions of the middle of each frame."""
        frames = self.frames
        return self.place(Points(np.arange(len(frames)), frames.bounds.mean(axis=1), frames.centre))

    def with_values(self, values: Array) -> Self:
        """Return the model with other (unknowns,) values."""
        of_pointing, *others = (values[places] for places in self.unknowns)
        corrections = (b.with_values(own) for b, own in zip(self.corrections, others, strict=True))
        return type(self)(self.frames, self.pointing.with_values(of_pointing), tuple(corrections))

    def starting_from(self, other: "Model") -> Self:
        """Return the model with the values that another of the same frames has for its blocks."""
        theirs = {type(block): block for block in other.corrections}
        corrections = tuple(b.starting_from(theirs.get(type(b), b)) for b in self.corrections)
        pointing = self.pointing.starting_from(other.pointing)
        return replace(self, pointing=pointing, corrections=corrections)

    def place(self, points: Points) -> Array:
        """Return the (n, 3) directions of points whose vectors are those of the input WCS."""
        for block in (*self.corrections, self.pointing):
            points = points._replace(vector=block.apply(self.frames, points))
        return points.vector

    def pixels_short_of(self, points: Points, step: Array) -> Array:
        """Return the (n, 2) pixels that the corrections leave an (n, 2) step short of points."""

        def displacement(pixel: Array) -> Array:
            moved = points._replace(pixel=pixel)
            return np.sum([block.displacement(moved) for block in self.corrections], axis=0)

        found = points.pixel - step
        largest = max(np.abs(block.values).max() for block in self.corrections)
        if largest > _GENTLE * self.frames.size.max(axis=1).min() / 2:
            target = found + displacement(points.pixel)
            for _ in range(2):
                found = target - displacement(found)
        return found

    def per_pixel(self, frame: Index, east: Array, north: Array) -> Array:
        """Return the (n, 2, 2) steps along ``east`` and ``north`` for a pixel in x and in y."""
        jacobian, centre = (array.take(frame, 0) for array in self._turned_frames)
        cosine = dot(np.cross(east, north), centre)
        return np.stack([east, north], axis=1) @ jacobian * cosine[:, None, None]

    def in_pixels(self, frame: Index, east: Array, north: Array, offset: Array) -> Array:
        """Return the (n, 2) steps in x and y that make (2, n) offsets east and north."""
        (ex, ey), (nx, ny) = self.per_pixel(frame, east, north).transpose(1, 2, 0)
        step = np.array([ny * offset[0] - ey * offset[1], ex * offset[1] - nx * offset[0]])
        return (step / (ex * ny - ey * nx)).T

    @cached_property
    def _turned_frames(self) -> tuple[Array, Array]:
        """Return each frame's (3, 2) steps for a pixel, and its centre, after its group's terms."""
        pointing, frames = self.pointing, self.frames
        rotation = (pointing.rotation @ pointing.stretch)[pointing.owner]
        centre = np.einsum("fij,fj->fi", rotation, frames.centre)
        return rotation @ frames.jacobian.transpose(0, 2, 1), centre


def initial_model(survey: Survey) -> Model:
    """Return the model that leaves every frame where it is."""
    corrections = (kind.of(survey) for kind in CORRECTIONS)
    return Model(survey.frames, Pointing.of(survey), tuple(filter(None, corrections)))
