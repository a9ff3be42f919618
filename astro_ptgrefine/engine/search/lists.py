"""The two lists of stars that a trial compares, and the offsets that it considers.

Many trials are run at once, so the lists of all of them lie end to end.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...core.arrays import Index, Mask, Rows
from ...core.pairs import Plane
from ...core.segments import place_in_run
from ...core.sphere import Array

_MOST_STARS = 20_000  # in one list, which bounds the memory of a vote


@dataclass(frozen=True)
class StarList(Rows):
    """Stars in the plane of their trial: sorted by trial, and then brightest first."""

    trial: Index
    source: Index
    z: Plane
    variance: Array  # per axis

    def sizes(self, n_trials: int) -> Index:
        return np.bincount(self.trial, minlength=n_trials)

    def of_trials(self, part: slice) -> tuple[Self, int]:
        """The lists of these consecutive trials, numbered from zero; and their first row here."""
        first, stop = np.searchsorted(self.trial, [part.start, part.stop])
        some = self.take(np.arange(first, stop))
        return replace(some, trial=some.trial - part.start), int(first)

    def brightest(self, wanted: Array, n_against: Index, is_ranked: Mask | bool) -> Self:
        """The first ``wanted`` of each list, or more if the other side has only ``n_against``.

        The product of the lengths stays within ``wanted**2``. A list that is in no order of
        brightness is taken whole. All three are (trials,).
        """
        limit = np.maximum(wanted, wanted**2 / np.maximum(n_against, 1))
        limit = np.where(is_ranked, np.minimum(limit, _MOST_STARS), _MOST_STARS) * (n_against > 0)
        return self.take(place_in_run(self.trial) < limit[self.trial])


@dataclass(frozen=True)
class Scope(Rows):
    """What each trial searches: a target lies at ``z + shift + turn * z`` from its probe at z.

    The imaginary part of the turn is the twist, and its real part the error of scale.
    """

    radius: Array  # of the shift
    twist: Array  # radians either way; a scale error of the same size is tolerated
    lever: Array  # from the centre of the plane to the furthest probe or corner
    shift_variance: Array  # per axis, by a prior; NaN for anywhere in the radius
    density: Array  # (trials, 2): of the probes and of the targets, per steradian

    @property
    def swing(self) -> Array:
        """How far the largest twist moves the furthest probe."""
        return self.twist * self.lever
