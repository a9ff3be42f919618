"""What an alignment found, frame by frame."""

from dataclasses import dataclass
from enum import IntEnum, auto
from typing import Self

import numpy as np

from ..core.arrays import Index, Mask, Rows
from ..core.sphere import Array
from ..solving.model import Model
from ..solving.uncertainty import Covariance


class Verdict(IntEnum):
    TIED = auto()
    RELATIVE = auto()
    ANCHOR = auto()
    NOWHERE = auto()
    NO_SOURCES = auto()
    NO_OVERLAP = auto()
    NO_MATCH = auto()
    MISSES_REFERENCE = auto()
    NO_GIVEN_MATCH = auto()
    LEAVES_GROUP = auto()
    INEXPRESSIBLE = auto()


def is_refined(verdict: Index) -> Mask:
    return verdict <= Verdict.ANCHOR


@dataclass(frozen=True)
class FrameOutcome(Rows):
    index: Index  # in the user's list
    verdict: Index
    mosaic: Index  # the lowest index in its connected set
    rotation: Array
    centre: Array
    up: Array  # the direction of the y axis at the centre
    variance: Array  # (n, 3): east, north and in twist
    n_terms: Index  # that its matches support
    n_sources: Index
    n_relative: Index
    n_absolute: Index
    rms_before: Array
    rms_after: Array
    error_scale: Array
    pattern: Array  # (n, 2): the rms of the residual pattern, and of its curved part
    search: Array  # (n, 2): the radius and twist that were searched
    disagreement: Array  # with its group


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
    frames: FrameOutcome
    matches: MatchOutcome
    chi2: float = 0.0
    dof: int = 0
    covariance: Covariance | None = None
    model: Model | None = None  # where a rotation is not the whole correction
