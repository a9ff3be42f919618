"""The order of the trials: narrow at first, and wider only for what has not yet matched."""

from dataclasses import dataclass, replace
from enum import IntEnum, auto
from typing import NamedTuple, Self

import numpy as np

from ...core.arrays import Index, Mask, Rows
from ...core.matches import MatchedPairs
from ...core.pairs import grid_cells, set_apart
from ...core.segments import linked_sets, place_in_run, scrambled
from ...core.sphere import Array
from ..hot_pixels import Trust
from ..state import TIED
from .footprints import foreign_neighbours
from .offsets import CERTAIN
from .trials import Sky, Trials, run_trials


class _Level(NamedTuple):
    radius: float  # as a share of the search radius
    twist: float  # as a share of the range of twists
    depth: int  # the brightest stars of each group
    neighbours: int  # that each group is compared with


_WHOLE_RANGE = _Level(1, 1, 60, 4)
# In order of cost. Most frames match at the first.
_LEVELS = [
    _Level(1 / 16, 1 / 16, 40, 4),
    _Level(1 / 4, 1 / 4, 60, 4),
    _Level(1, 1 / 32, 40, 2),  # a bad slew, whose twist is still right
    _WHOLE_RANGE,
]
_DEEP_LEVELS = [
    _Level(1 / 16, 1 / 16, 1000, 2),  # the brightest are cosmic rays, or differ between bands
    _Level(1, 1, 300, 1),
]
_PRIOR_DEPTH = 200  # the range of a prior is so small that a deep list costs little

# A component is compared with the reference in this many boxes, spread over it. Then come fewer and
# larger ones, for a reference that has under a star to a frame: (times a group's side, groups that
# this needs).
_PATCHES, _PATCH_SIZES = 24, [(1, 1), (4, 2), (16, 16)]
_SAME_SPOT = 0.25  # of a box's half-width
_WIDEST_PATCH = 0.1  # radians, for the sky to be flat enough

_SHIFT_SIGMAS, _TWIST_SIGMAS = 5, 3  # of a prior, that are searched
# Only one trial looks where the prior says, so less evidence gives the same chance as CERTAIN.
WHERE_EXPECTED = 9.0
# A lone group needs these posterior odds. Its prior odds are those of the other groups having
# matched, up to this.
_LONE_ODDS, _MOST_PRIOR_ODDS = 3000, 15
# Where the user has stated a range, less evidence will do if one side, or both, have no more than
# this many stars. One star reaches it if a chance star would be in range under 1 time in 1,000, or
# under 1 time in 100 if the field holds nothing else.
VERY_FEW, _FEW_ON_ONE_SIDE, _FEW_ON_BOTH_SIDES = 3, np.log(400), np.log(40)


_COSTLY_SOURCES, _MOSTLY = 20, 0.7  # a group with fewer sources fails quickly


class MostlyLostError(Exception):
    """A search with `Effort.EARLY_EXIT` has given up, because most groups did not match at once."""


@dataclass(frozen=True)
class Groups(Rows):
    component: Index
    n_sources: Array
    wanted: Mask  # whether to search for it
    search_radius: Array
    twist_range: Array
    years: Array  # its date, from the middle epoch
    variance: Array  # (n, 2): of its present shift per axis, and twist; NaN if nothing is known

    @property
    def component_size(self) -> Index:
        """Return the number of groups in each group's component."""
        return np.bincount(self.component)[self.component]

    @property
    def is_connected(self) -> Mask:
        return (self.component_size > 1) | (self.component == TIED)


@dataclass(frozen=True)
class _Progress:
    """The progress of one search. The components that it joins are not moved until it ends."""

    pairs: MatchedPairs
    joined: Index  # for each component, the one that it is now part of; TIED stays TIED

    def after(self, sky: Sky, trials: Trials, depth: int) -> Self:
        if not len(trials):
            return self
        pairs, accepted = run_trials(sky, trials, depth)
        if not accepted.any():
            return self
        own = self.joined[trials.probe_component[accepted]]
        other = self.joined[trials.target_component[accepted]]
        joined = linked_sets(own, other, self.joined.size)[self.joined]
        return replace(self, pairs=MatchedPairs.joined([self.pairs, pairs]), joined=joined)

    def loose(self, groups: Groups) -> Mask:
        return groups.wanted & (self.joined[groups.component] != TIED)


class Effort(IntEnum):
    """How far one search goes. The deep levels cost most, and are worth running only once."""

    SHALLOW = auto()  # another search is to follow
    NOT_DEEP = auto()  # the deep levels have failed before
    EARLY_EXIT = auto()  # as UNTIL_FOUND, but gives up if most groups do not match at once
    UNTIL_FOUND = auto()  # deep only if nothing else matches
    WHOLE = auto()


def search(sky: Sky, groups: Groups, effort: Effort = Effort.WHOLE) -> MatchedPairs:
    """Return the pairs of one pass over the components not tied to the reference or each other."""
    progress = _Progress(MatchedPairs.joined(), np.arange(groups.component.max() + 1))
    if np.isfinite(groups.variance).any():
        # A large twist is tried first, since a match on one star would hide it for good.
        for any_twist in (True, False):
            progress = _where_expected(sky, groups, progress, any_twist)
    for level in _LEVELS:
        if level is _WHOLE_RANGE and effort is Effort.EARLY_EXIT:
            _give_up_if_mostly_lost(groups, progress)
        progress = _at_level(sky, groups, progress, level)
    if effort is Effort.WHOLE or not (effort <= Effort.NOT_DEEP or len(progress.pairs)):
        for level in _DEEP_LEVELS:
            progress = _at_level(sky, groups, progress, level)
    return progress.pairs


def search_deeply(sky: Sky, groups: Groups) -> MatchedPairs:
    """Return the pairs of one pass with long lists, which is cheap if the ranges are small."""
    progress = _Progress(MatchedPairs.joined(), np.arange(groups.component.max() + 1))
    return _at_level(sky, groups, progress, _DEEP_LEVELS[0]._replace(radius=1, twist=1)).pairs


def _give_up_if_mostly_lost(groups: Groups, progress: _Progress) -> None:
    """Raise `MostlyLostError` if most groups are rich in sources and still unmatched.

    The remaining levels, if they are to fail, cost more than the quad search.
    """
    joined = progress.joined[groups.component]
    is_alone = (np.bincount(joined)[joined] == 1) & (joined != TIED)
    is_rich = groups.n_sources >= _COSTLY_SOURCES
    if (is_alone & is_rich).sum() > max(_MOSTLY * len(groups), 1):
        raise MostlyLostError


def search_stated_range(sky: Sky, groups: Groups, *, only_very_few: bool) -> MatchedPairs:
    """Try each group once against the reference and once against its nearest neighbour.

    The user vouches for ``groups.search_radius`` or ``groups.variance``, so where there is only a
    star or two to match, that is enough if no other star is within range.
    """
    progress = _Progress(MatchedPairs.joined(), np.arange(groups.component.max() + 1))

    def tried(trials: Trials, n_theirs: Array, variance: Array) -> _Progress:
        n_sides = np.sum([trials.n_sources <= VERY_FEW, n_theirs <= VERY_FEW], axis=0)
        very_few = n_sides > 0
        trials = replace(
            trials,
            radius=np.fmin(_SHIFT_SIGMAS * np.sqrt(variance), trials.radius),
            shift_variance=variance,
            needed=np.array([CERTAIN, _FEW_ON_ONE_SIDE, _FEW_ON_BOTH_SIDES])[n_sides],
            must_be_alone=very_few,
        )
        return progress.after(sky, trials.take(very_few | (not only_very_few)), _WHOLE_RANGE.depth)

    variance, problem = groups.variance[:, 0], sky.problem
    n_references = problem.survey.group_total(problem.references_near)
    own = np.flatnonzero(progress.loose(groups) & (len(problem.survey.reference) > 0))
    trials = _trials(sky, groups, own, np.full(own.size, TIED), _WHOLE_RANGE)
    progress = tried(trials, n_references[own], variance[own])
    a, b = _neighbours(sky, groups, progress, 0, 1)
    trials = _between_groups(sky, groups, a, b, _WHOLE_RANGE)
    return tried(trials, groups.n_sources[b], variance[a] + variance[b]).pairs


def _at_level(sky: Sky, groups: Groups, progress: _Progress, level: _Level) -> _Progress:
    """Search against the reference, then against neighbours while that joins components."""
    met_tied = np.zeros(len(groups), bool)
    for side, least_groups in _PATCH_SIZES:
        own = _patch_centres(sky, groups, progress, side, least_groups)
        if not own.size:
            break
        met_tied[own] |= side == 1
        trials = _trials(sky, groups, own, np.full(own.size, TIED), level, side)
        progress = progress.after(sky, trials, level.depth)
    tried = np.zeros(0, np.intp)
    while True:
        a, b = _neighbours(sky, groups, progress, level.radius, level.neighbours)
        pair_key = np.minimum(a, b) * len(groups) + np.maximum(a, b)
        pair, first = np.unique(pair_key, return_index=True)
        new = first[~np.isin(pair, tried)]
        tried, before = np.append(tried, pair), progress
        # A trial takes all the stars of the other component, and TIED includes the reference.
        new = new[~(met_tied[a[new]] & (groups.component[b[new]] == TIED))]
        key = a[new] * (len(groups) + 1) + groups.component[b[new]]
        new = new[np.sort(np.unique(key, return_index=True)[1])]
        if not new.size:
            return progress
        trials = _between_groups(sky, groups, a[new], b[new], level)
        if (progress := progress.after(sky, trials, level.depth)) is before:
            return progress


def _where_expected(sky: Sky, groups: Groups, progress: _Progress, any_twist: bool) -> _Progress:
    """Search close to where its prior puts each group, where a star or two can be enough."""
    is_connected, has_stars = groups.is_connected, groups.n_sources > 0
    odds = is_connected[has_stars].sum() / max((~is_connected & has_stars).sum(), 1)
    for_lone = min(np.log(_LONE_ODDS / np.clip(odds, 1e-9, _MOST_PRIOR_ODDS)), WHERE_EXPECTED)

    def narrowed(own: Index, trials: Trials, variance: Array) -> Trials:
        shift, twist = variance.T
        trials = replace(
            trials,
            radius=np.minimum(_SHIFT_SIGMAS * np.sqrt(shift), trials.radius),
            twist=np.minimum(np.inf if any_twist else _TWIST_SIGMAS * np.sqrt(twist), trials.twist),
            shift_variance=shift,
            # An unusual twist is less likely beforehand, so it needs one more nat.
            needed=np.where(is_connected[own], WHERE_EXPECTED, for_lone) + any_twist,
        )
        return trials.take(np.isfinite(shift + twist) & ~(is_connected[own] & any_twist))

    for side, least_groups in _PATCH_SIZES:
        own = _patch_centres(sky, groups, progress, side, least_groups)
        if not own.size:
            break
        trials = _trials(sky, groups, own, np.full(own.size, TIED), _WHOLE_RANGE, side)
        progress = progress.after(sky, narrowed(own, trials, groups.variance[own]), _PRIOR_DEPTH)
    a, b = _neighbours(sky, groups, progress, 0, 1)
    untried = (groups.component[b] != TIED) & ~is_connected[a]
    a, b = a[untried], b[untried]
    trials = _trials(sky, groups, a, groups.component[b], _WHOLE_RANGE)
    variance = groups.variance[a] + groups.variance[b]
    return progress.after(sky, narrowed(a, trials, variance), _PRIOR_DEPTH)


def _patch_centres(
    sky: Sky, groups: Groups, progress: _Progress, side: int, least_groups: int
) -> Index:
    """Return the groups at which loose components meet the reference, in boxes of this side."""
    # The levels of trust in between differ only in which detections may match each other.
    if not len(sky.reference.stars) or sky.trust not in (Trust.NONE, Trust.FULL):
        return np.zeros(0, np.intp)
    # Components that have just been joined wait until they are solved, and then count as one.
    is_waiting = (np.bincount(progress.joined)[progress.joined] > 1)[groups.component]
    own = np.flatnonzero(
        progress.loose(groups) & ~is_waiting & (groups.component_size >= least_groups)
    )
    if own.size:  # of a component's groups that lie on one spot, one is enough
        boxes, label = sky.group_boxes.take(own), groups.component[own]
        cell = grid_cells(set_apart(boxes.centre, label), _SAME_SPOT * boxes.half.min(axis=1))
        own = own[np.sort(np.unique(cell, return_index=True)[1])]
    own = own[np.lexsort((scrambled(own.size), groups.component[own]))]
    return own[place_in_run(groups.component[own]) < max(_PATCHES // side, 2)]


def _neighbours(
    sky: Sky, groups: Groups, progress: _Progress, radius_share: float, most: int
) -> tuple[Index, Index]:
    """Return pairs of a loose group and a group of another component within its reach."""
    joined = progress.joined[groups.component]
    size = np.bincount(joined)
    # The largest component need not ask, since its neighbours find it.
    asking = progress.loose(groups) & ((joined != size.argmax()) | (size[joined] == 1))
    if sky.problem.survey.settings.reference_only or not asking.any():
        return np.zeros(0, np.intp), np.zeros(0, np.intp)
    margin = radius_share * groups.search_radius
    return foreign_neighbours(sky.group_boxes, joined, asking, groups.n_sources > 0, margin, most)


def _between_groups(sky: Sky, groups: Groups, a: Index, b: Index, level: _Level) -> Trials:
    trials = _trials(sky, groups, a, groups.component[b], level)
    return replace(trials, target_group=np.where(groups.component_size[b] == 1, b, -1))


def _trials(
    sky: Sky, groups: Groups, own: Index, target_component: Index, level: _Level, side: int = 1
) -> Trials:
    """Return trials in the boxes of the ``own`` groups, widened ``side`` times."""
    boxes = sky.group_boxes.take(own)
    half = np.minimum(side * boxes.half, np.maximum(_WIDEST_PATCH, boxes.half))
    return Trials(
        probe_component=groups.component[own],
        target_component=target_component,
        centre=boxes.centre,
        axes=boxes.axes,
        half=half,
        n_groups=(half / boxes.half).prod(axis=1),
        n_sources=groups.n_sources[own],
        target_group=np.full(own.size, -1),
        radius=level.radius * groups.search_radius[own],
        twist=level.twist * groups.twist_range[own],
        shift_variance=np.full(own.size, np.nan),
        years=groups.years[own],
        needed=np.full(own.size, CERTAIN),
        must_be_alone=np.zeros(own.size, bool),
    )
