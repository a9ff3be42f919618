"""Placements: where a group of frames lies, relative to where its input WCS has it.

The quad search takes the lost frames and the user's `Limits`, and returns a `Placement` for each
group that it finds.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ...core.arrays import Index, Mask, Rows
from ...core.pairs import Plane
from ...core.sphere import Array, norm, normalized
from ...core.survey import Survey
from ..outcome import FrameOutcome, StatusCode, is_refined

_LOST = [
    StatusCode.NO_OVERLAP,
    StatusCode.NO_MATCH,
    StatusCode.MISSES_REFERENCE,
    StatusCode.CONFLICTS,
    StatusCode.UNSETTLED,
]
# A scale within this of the header's, or of the detector's other placements, is taken to be the
# same. The search measures it too roughly to keep, and the solution fits what is left.
SAME_SCALE = 0.004
# A fit that may not change the scale still matches with this scale error, and warns of the pattern.
BORNE_SCALE = 0.02
REFERENCE = -1  # in place of the label of a component, or of a frame


class Misplacement(NamedTuple):
    """How a frame's WCS has to change for its stars to match."""

    shift: float
    turn: float  # radians, from 0 to pi; of no meaning if mirrored
    scale: float  # the true pixel scale over the stated one
    is_mirrored: bool


@dataclass(frozen=True)
class Similarities(Rows):
    """Transforms that mirror and scale a group's tangent plane, and lay it in a new one.

    That is exact for a camera with a TAN projection, however wide its field.
    """

    scale: Array
    is_mirrored: Mask
    axes: Array  # (n, 3, 3): the x axis, the y axis and the centre of the new plane

    @classmethod
    def through(cls, z: Plane, vector: Array, is_mirrored: Mask) -> Self:
        """Return the transforms that put (n, 2) points on (n, 2, 3) directions."""
        z, chord = np.where(is_mirrored[:, None], z.conj(), z), norm(vector[:, 0] - vector[:, 1])
        scale = chord / np.abs(z[:, 0] - z[:, 1])
        for _ in range(4):
            own = from_plane(np.minimum(scale, 1e3)[:, None] * z)
            scale = scale * chord / norm(own[:, 0] - own[:, 1])
        own = from_plane(scale[:, None] * z)
        return cls(scale, is_mirrored, _triad(own).transpose(0, 2, 1) @ _triad(vector))

    def flat(self, z: Plane) -> Plane:
        """Return the (transforms, n) positions of (n,) points in the new planes."""
        mirrored: Plane = np.where(self.is_mirrored[:, None], z.conj(), z)
        return mirrored * self.scale[:, None]

    def place(self, z: Plane) -> Array:
        """Return the (transforms, n, 3) directions at which each transform puts (n,) points."""
        return from_plane(self.flat(z)) @ self.axes

    def misplacement(self, old_axes: Array) -> Misplacement:
        """Return how the first transform moves a group whose (3, 3) axes were ``old_axes``."""
        local = self.axes[0] @ old_axes.T
        turn = np.arctan2(local[0, 1] - local[1, 0], local[0, 0] + local[1, 1])
        shift = norm(self.axes[0, 2] - old_axes[2])
        return Misplacement(
            float(shift), abs(float(turn)), float(self.scale[0]), bool(self.is_mirrored[0])
        )


def to_plane(vector: Array, axes: Array) -> Plane:
    """Return the gnomonic projection of (n, 3) directions on the plane of (3, 3) axes."""
    x, y, along = axes @ vector.T
    return (x + 1j * y) / along


def from_plane(z: Plane) -> Array:
    return normalized(np.stack([z.real, z.imag, np.ones(z.shape)], axis=-1))


def _triad(pair: Array) -> Array:
    """Return (n, 3, 3) orthonormal rows that are fixed to each of (n, 2, 3) direction pairs."""
    along, between = normalized(pair[:, 0] - pair[:, 1]), normalized(pair[:, 0] + pair[:, 1])
    return np.stack([along, np.cross(between, along), between], axis=1)


@dataclass(frozen=True)
class Limits:
    """What the user allows, for each frame of the survey."""

    shift: Array  # infinite for as far as is searched
    turn: Array  # a frame may be mirrored only if this is infinite
    may_scale: Mask

    def bar(self, frame: int, wrong: Misplacement) -> list[str]:
        """Return the kinds of misplacement in which a frame exceeds the limits."""
        is_barred = {
            "mirror": wrong.is_mirrored and np.isfinite(self.turn[frame]),
            "turn": wrong.turn > self.turn[frame] and not wrong.is_mirrored,
            "scale": abs(wrong.scale - 1) > BORNE_SCALE and not self.may_scale[frame],
            "shift": wrong.shift > self.shift[frame],
        }
        return [kind for kind, holds in is_barred.items() if holds]


class Placement(NamedTuple):
    """Where one group belongs."""

    frames: Index  # in the user's list
    old_axes: Array  # (3, 3)
    transform: Similarities
    against: int | None  # a frame that it matches, or -1 for the reference; None for a guess
    barred_by: list[str]  # see `Limits.bar`
    usual_radius: float  # of the search that it failed

    @property
    def is_allowed(self) -> bool:
        return not self.barred_by

    def place(self, vector: Array) -> Array:
        """Return the new (n, 3) directions of points that the input WCS puts at ``vector``."""
        return self.transform.place(to_plane(vector, self.old_axes))[0]

    @property
    def misplacement(self) -> Misplacement:
        return self.transform.misplacement(self.old_axes)


def frames_to_seek(survey: Survey, found: FrameOutcome) -> Mask:
    """Return the (frames,) of the survey that are lost, or that leave much unexplained."""
    index, group = survey.options.index, survey.options.group
    is_unexplained = survey.group_total(found.is_unexplained[index]) > 0
    is_held = survey.group_total(found.status_code[index] == StatusCode.ANCHOR) > 0
    return lost_frames(survey, found) | (is_unexplained & ~is_held)[group]


def lost_frames(survey: Survey, found: FrameOutcome) -> Mask:
    """Return the (frames,) of the survey that may belong elsewhere.

    Frames that only agree with each other may all be wrong alike, if they miss the reference or an
    anchor could not join them. A weak edge may also be false. ``found`` is in the user's order.
    """
    index, is_anchor = survey.options.index, survey.options.is_anchor
    status_code, label = found.status_code[index], found.mosaic[index]
    is_lost = np.isin(status_code, _LOST)
    if survey.settings.absolute or (is_anchor & is_lost).any():
        is_lost |= (
            is_refined(status_code)
            & (status_code != StatusCode.TIED)
            & ~np.isin(label, label[is_anchor])
        )
    is_lost |= found.weak_part[index] >= 0
    return is_lost & ~(survey.group_total(is_anchor) > 0)[survey.options.group]
