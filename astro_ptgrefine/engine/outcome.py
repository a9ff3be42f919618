"""What the engine found, frame by frame."""

from dataclasses import dataclass, field
from enum import IntEnum, auto
from typing import Self

import numpy as np

from ..core.arrays import Index, Mask, Rows
from ..core.sphere import Array, dot
from ..core.survey import BLOCK_ORDER, DISTORTION_BLOCKS, TERMS
from .solve.model import Model
from .solve.uncertainty import Covariance

_MOST_NAMED = 5  # frames in one sentence


class StatusCode(IntEnum):
    """What became of a frame. docs/status.rst explains each code to the user."""

    # Refined:
    TIED = auto()  # to the reference
    RELATIVE = auto()  # to other frames only
    ANCHOR = auto()
    # Left alone:
    NOWHERE = auto()  # its WCS gives no position
    NO_SOURCES = auto()
    NO_OVERLAP = auto()
    ONE_GROUP = auto()  # it overlaps only frames that move with it
    NO_MATCH = auto()
    AMBIGUOUS = auto()
    MISSES_REFERENCE = auto()
    CONFLICTS = (
        auto()
    )  # its connected component lies on one that stands, and shares no stars with it
    NO_GIVEN_MATCH = auto()
    UNSETTLED = auto()  # its matches kept changing, or kept failing verification
    INEXPRESSIBLE = auto()  # its WCS cannot take the correction
    FAILED = auto()  # the arithmetic of its mosaic


def is_refined(status_code: Index) -> Mask:
    return status_code <= StatusCode.ANCHOR


def named_frames(index: Index) -> str:
    """Return words such as "frames 2, 5 and 7", or only their number if there are many."""
    *others, last = map(str, np.sort(index))
    if len(others) >= _MOST_NAMED:
        return f"{index.size} frames"
    return f"frames {', '.join(others)} and {last}" if others else f"frame {last}"


@dataclass(frozen=True)
class Diagnosis:
    """What was measured of a frame that is left alone."""

    search_radius: float = np.nan
    twist_range: float = np.nan
    n_sources: int = 0  # of its whole group
    n_counterparts: int = 0  # reference stars on it, or sources of the frame that it overlaps most
    distance: float = np.nan  # to a competing solution
    safe_radius: float = np.nan  # a smaller search_radius, with which it would match
    error: str = ""


@dataclass(frozen=True)
class FrameOutcome(Rows):
    index: Index  # in the user's list
    status_code: Index
    mosaic: Index  # the lowest index among the frames that touch and are connected to it
    rotation: Array  # (n, 3, 3)
    centre: Array  # (n, 3)
    up: Array  # (n, 3): the direction of the y axis at the centre
    variance: Array  # (n, 3): east, north and in twist
    n_fitted: Index  # the terms that its group was given
    n_terms: Index  # of those, how many its matches support
    blocks: Mask  # (n, blocks): those of its detector's polynomial that were fitted
    n_sources: Index
    n_relative: Index
    n_absolute: Index
    rms_before: Array
    rms_after: Array
    error_scale: Array
    pattern: Array  # (n, 2): the rms of the residual pattern, and of its curved part
    misses_reference: Mask  # it is tied through other frames, though it has reference stars
    weak_part: (
        Index  # the lowest index in its part of a mosaic, if only weak edges hold that; else -1
    )
    converged: Mask
    score: Array  # its share of that of its mosaic
    is_unexplained: Mask  # so much is left unmatched that another solution is worth seeking
    max_variance: Array  # over both axes, at the worst place on the frame
    good_part: Array  # (n, 2, 2): the lowest and highest pixel of that, if not all is good; or NaN
    has_unmatched_part: Mask  # its stars surely fail to match on some or all of it
    own_offset: Array  # from its group, for a chip that was given one; or NaN
    group_offset: Array  # of its stars from where its group puts them, if significant; or zero

    @property
    def degree(self) -> Index:
        """Return the degree of each correction: 0 for a rotation, and 1 for other linear maps."""
        of_detector = (self.blocks * np.maximum(BLOCK_ORDER, 1)).max(axis=1)
        return np.maximum(of_detector, self.n_fitted > TERMS["rigid"])

    @property
    def turn(self) -> Array:
        """Return the angle of each frame's rotation about its centre, from 0 to pi."""
        r = self.rotation
        sine = dot(r[:, [2, 0, 1], [1, 2, 0]] - r[:, [1, 2, 0], [2, 0, 1]], self.centre)
        return np.abs(np.arctan2(sine, np.trace(r, axis1=1, axis2=2) - 1))

    @property
    def moves(self) -> Mask:
        """Return the frames that get a new WCS. An anchor does only if it has a polynomial."""
        return is_refined(self.status_code) & (
            (self.status_code != StatusCode.ANCHOR) | self.blocks.any(axis=1)
        )

    @classmethod
    def left_alone(cls, index: Index, status_code: StatusCode) -> Self:
        def unknown(*shape: int) -> Array:
            return np.full((index.size, *shape), np.nan)

        return cls(
            index=index,
            status_code=np.full(index.size, status_code),
            mosaic=index.copy(),
            rotation=unknown(3, 3),
            centre=unknown(3),
            up=unknown(3),
            variance=unknown(3),
            n_fitted=np.zeros_like(index),
            n_terms=np.zeros_like(index),
            blocks=np.zeros((index.size, len(DISTORTION_BLOCKS)), bool),
            n_sources=np.zeros_like(index),
            n_relative=np.zeros_like(index),
            n_absolute=np.zeros_like(index),
            rms_before=unknown(),
            rms_after=unknown(),
            error_scale=unknown(),
            pattern=np.zeros((index.size, 2)),
            misses_reference=np.zeros(index.size, bool),
            weak_part=np.full(index.size, -1),
            converged=np.ones(index.size, bool),
            score=np.zeros(index.size),
            is_unexplained=np.zeros(index.size, bool),
            max_variance=unknown(),
            good_part=unknown(2, 2),
            has_unmatched_part=np.zeros(index.size, bool),
            own_offset=unknown(),
            group_offset=np.zeros(index.size),
        )


@dataclass(frozen=True)
class MatchOutcome(Rows):
    star: Index
    frame: Index  # in the user's list, or -1 for the reference
    row: Index
    before: Array  # (n, 2): east and north of the star's other measurements
    after: Array
    error: Array

    @classmethod
    def empty(cls) -> Self:
        none, no_offsets = np.zeros(0, np.intp), np.zeros((0, 2))
        return cls(none, none, none, no_offsets, no_offsets, np.zeros(0))


@dataclass(frozen=True)
class Outcome:
    """What was found for one mosaic."""

    frames: FrameOutcome
    diagnoses: dict[int, Diagnosis]  # by index in the user's list
    matches: MatchOutcome = field(default_factory=MatchOutcome.empty)
    chi2: float = 0.0
    dof: int = 0
    covariance: Covariance | None = None
    model: Model | None = None  # where a rotation is not the whole correction
    is_final: bool = True  # or else the search made an early exit
    history: tuple[str, ...] = ()  # the reason for each revision
    is_matched: Mask | None = None  # (detections,): even on frames that are not refined
