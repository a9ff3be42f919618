"""What the search for lost frames is asked, and what it finds."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.arrays import Index, Mask
from ...core.sphere import Array
from ...core.survey import Survey
from ..outcome import FrameOutcome, Verdict, is_refined
from .seats import Misplacement, Seats, to_plane

_LOST = [Verdict.NO_OVERLAP, Verdict.NO_MATCH, Verdict.MISSES_REFERENCE, Verdict.CONFLICTS]
# A scale within this of the header's, or of that of the detector's other seats, is taken to be the
# same. A lock measures it too roughly to be kept, and the solution finds what is left.
SAME_SCALE = 0.004
# A fit that may not change the scale still locks with this error of it, and warns of the pattern.
BORNE_SCALE = 0.02
REFERENCE = -1  # in place of the number of a set, or of a frame


@dataclass(frozen=True)
class Limits:
    """What the user allows, for each frame of the survey."""

    shift: Array  # infinite for as far as is searched
    turn: Array  # a frame may be mirrored only if this is infinite
    may_scale: Mask

    def bar(self, frame: int, wrong: Misplacement) -> list[str]:
        """The kinds of fault in which a frame is beyond them."""
        is_barred = {
            "mirror": wrong.is_mirrored and np.isfinite(self.turn[frame]),
            "turn": wrong.turn > self.turn[frame] and not wrong.is_mirrored,
            "scale": abs(wrong.scale - 1) > BORNE_SCALE and not self.may_scale[frame],
            "shift": wrong.shift > self.shift[frame],
        }
        return [kind for kind, holds in is_barred.items() if holds]


class Find(NamedTuple):
    """Where one group belongs."""

    frames: Index  # in the user's list
    old_axes: Array  # (3, 3)
    seat: Seats
    against: int | None  # a frame that it matches, or -1 for the reference; None for a guess
    barred_by: list[str]  # see `Limits.bar`
    usual_radius: float  # of the search that it failed

    @property
    def is_allowed(self) -> bool:
        return not self.barred_by

    def place(self, vector: Array) -> Array:
        """(n, 3): the directions of points that the input WCS has at these."""
        return self.seat.place(to_plane(vector, self.old_axes))[0]

    @property
    def misplacement(self) -> Misplacement:
        return self.seat.misplacement(self.old_axes)


def lost_frames(survey: Survey, found: FrameOutcome) -> Mask:
    """(frames,) of the survey: those that may belong elsewhere. ``found`` is in the user's order.

    Frames that only agree with each other may all be wrong alike: if there is a reference that
    they miss, or an anchor that could not join them. And a thin bond may be false.
    """
    index, is_anchor = survey.options.index, survey.options.is_anchor
    verdict, label = found.verdict[index], found.mosaic[index]
    is_lost = np.isin(verdict, _LOST)
    if survey.settings.absolute or (is_anchor & is_lost).any():
        is_lost |= (
            is_refined(verdict) & (verdict != Verdict.TIED) & ~np.isin(label, label[is_anchor])
        )
    is_lost |= found.thin_part[index] >= 0
    return is_lost & ~(survey.group_total(is_anchor) > 0)[survey.options.group]
