"""Voting for the offset between the two lists of stars that a trial compares.

Every pair of a probe and a target votes for its offset, at each of a series of twists. Many trials
are run at once, so the lists of all of them lie end to end.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...core.arrays import Index, Mask, Rows
from ...core.pairs import Plane
from ...core.segments import place_in_run, where_highest
from ...core.sphere import Array

_MOST_STARS = 20_000  # in one list, which bounds the memory of a vote
# Accidental votes allowed in a box of 2 x 2 cells, for a shorter list of this many stars. A true
# offset of such lists has ten votes or more, which a Poisson count of this mean does not reach.
CHANCE_VOTES, TYPICAL_LIST = 0.7, 40
_LEAST_CHANCE_VOTES = 0.04  # so that two or three true votes stand out
_LEAST_CELL_SIGMAS = 2.5  # a box then holds most of the votes of a true offset
_FEWEST_CELLS, _MOST_CELLS = 12, 400  # in the radius: the first sharpens, the second bounds memory
# Turns that are tried on each side of zero: at least the first, and up to the second while the
# votes times the turns stay under this budget.
_TURNS, _VOTE_BUDGET = (12, 80), 100_000
_TIE_BREAK = 0.1  # votes, across the whole range: among equals the smallest offset wins


@dataclass(frozen=True)
class StarList(Rows):
    """Stars in the plane of their trial: sorted by trial, and then brightest first."""

    trial: Index
    source: Index
    z: Plane
    variance: Array  # per axis

    def sizes(self, n_trials: int) -> Index:
        return np.bincount(self.trial, minlength=n_trials)

    def of_trials(self, trials: slice) -> tuple[Self, int]:
        """Return the lists of consecutive trials, renumbered from zero, and their first row."""
        first, stop = np.searchsorted(self.trial, [trials.start, trials.stop])
        some = self.take(np.arange(first, stop))
        return replace(some, trial=some.trial - trials.start), int(first)

    def brightest(self, wanted: Array, n_against: Index, is_ranked: Mask | bool) -> Self:
        """Return the first ``wanted`` of each list, or more if the other side is short.

        The other side has ``n_against`` stars, and the product of the lengths stays within
        ``wanted**2``. A list that is not ranked by brightness is taken whole. All three arguments
        are (trials,).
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
        """Return how far the largest twist moves the furthest probe."""
        return self.twist * self.lever


@dataclass(frozen=True)
class Votes(Rows):
    """Pairs of a probe and a target, sorted by trial."""

    trial: Index
    probe: Index
    target: Index
    z: Plane  # of the probe
    offset: Plane  # from the probe to the target


def vote_cell_size(scope: Scope, n_probes: Index, n_targets: Index, sigma: Array) -> Array:
    """Choose the bin width of the histogram of offsets, for each trial.

    Unrelated stars put on average ``n_probes * target_density * (2 * cell)**2`` votes in a box of
    2 x 2 cells. The cell is the largest that keeps this within a budget, so that the true offset
    stands out and few turns need be tried. The budget grows with the shorter list, as the votes of
    a true offset do.

    Parameters
    ----------
    n_probes, n_targets : (trials,) ndarray
    sigma : (trials,) ndarray
        The typical error of a pair's offset, per axis.
    """
    length = np.minimum(n_probes, n_targets) / TYPICAL_LIST
    most = np.maximum(CHANCE_VOTES, length)
    budget = np.clip(CHANCE_VOTES * length**1.5, _LEAST_CHANCE_VOTES, most)
    cell = np.sqrt(budget / (4 * np.maximum(n_probes, 1) * scope.density[:, 1]))
    cell = np.minimum(cell, np.maximum(scope.swing, scope.radius / _FEWEST_CELLS))
    return np.maximum(cell, np.maximum(_LEAST_CELL_SIGMAS * sigma, scope.radius / _MOST_CELLS))


def find_peaks(votes: Votes, scope: Scope, cell: Array, longest: Array) -> tuple[Plane, Plane]:
    """Return the (trials,) shift and turn that gather the most votes in a box of 2 x 2 cells.

    Each vote is scored by the four cells nearest to ``offset - turn * z``, and the shift is that
    of the best vote. From one turn to the next, the furthest probe moves by two cells.

    Parameters
    ----------
    cell : (trials,) ndarray
    longest : (trials,) ndarray
        No offset is longer.
    """
    n_trials, n_votes = len(scope), np.bincount(votes.trial, minlength=len(scope))
    step = 2 * cell / scope.lever
    affordable = np.clip(_VOTE_BUDGET // (n_votes + 1), *_TURNS)
    n_steps = np.minimum(np.ceil(scope.twist / step - 0.5), affordable) * (n_votes > 1)
    step = np.maximum(step, scope.twist / (n_steps + 0.5))

    # The histograms of all trials lie end to end, each a square about its `middle`.
    extent = longest + scope.swing
    half = (np.ceil(extent / cell).astype(np.intp) + 3) * (n_votes > 0)
    width = 2 * half + 1
    middle = np.cumsum(width**2) - width**2 + half * width + half
    histogram = np.zeros(int((width**2).sum()), np.int32)

    best, (shift, turn) = np.zeros(n_trials), np.zeros((2, n_trials), complex)
    for taken in sorted(range(-int(n_steps.max()), int(n_steps.max()) + 1), key=abs):
        rows, tried = np.flatnonzero((n_steps >= abs(taken))[votes.trial]), 1j * taken * step
        trial = votes.trial[rows]
        moved = votes.offset[rows] - tried[trial] * votes.z[rows]
        x, y, row = moved.real / cell[trial], moved.imag / cell[trial], width[trial]
        cells = middle[trial] + np.rint(y).astype(np.intp) * row + np.rint(x).astype(np.intp)
        np.add.at(histogram, cells, np.int32(1))
        corner = middle[trial] + np.floor(y).astype(np.intp) * row + np.floor(x).astype(np.intp)
        count = sum(histogram[corner + side] for side in (0, 1, row, row + 1))
        histogram[cells] = 0
        score = count - _TIE_BREAK * np.abs(moved) / extent[trial]
        top = where_highest(trial, score, n_trials)
        won = np.flatnonzero(top >= 0)
        won = won[score[top[won]] > best[won]]
        best[won], shift[won], turn[won] = score[top[won]], moved[top[won]], tried[won]
    return shift, turn
