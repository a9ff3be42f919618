"""Counting the sources that could have had a counterpart, to find what a solution leaves unmatched.

A wrong model still matches the stars of a patch or a strip. It shows as a region in which far
fewer sources match than in the rest, as errors that had to be widened, or as very few matches.
The frame is cut into cells, and the reference and the other frames are counted apart.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import entr

from ...core.arrays import Index, Mask
from ...core.ellipses import mean_variance
from ...core.pairs import quick_tree
from ...core.segments import highest, total
from ...core.sphere import Array, dot
from ..match.gates import WIDEST_GATE
from ..problem import Problem
from ..solve.noise import initial_noise
from ..state import TIED, State

CELLS = 4  # along each side of a frame
_NEAREST_FRAMES = 3  # that are asked whether a source lies on them, besides its own
_NEAREST_SOURCES = 4  # that are asked whether they could be a source's counterpart, with itself
_USUAL_QUANTILE = 0.99  # of the variances, so that a few huge errors do not widen every look-up
# A region is unmatched if its share of matches is under this part of that of the rest. Nebulae,
# vignetting and shallower neighbours often halve the share, so less would give false alarms.
_CONTRAST = 0.25
# The log likelihood ratio of two shares over one, beyond the log of the number of frames: that
# which is worth another search, and that which the user is told of. Chance gives the first about
# once in 30 mosaics, and the second once in 3,000.
_WORTH_A_SEARCH, _WORTH_A_REMARK = 4.0, 9.0
_COMMON_SHARE = 0.4  # of the frames of a detector
# Fewer matches than this cannot show a region. They are too few if under this share.
_FEW_MATCHES, _LOW_SHARE = 25, 0.7
_FEWEST_SOURCES = 3  # sources, matched or missed, that mean anything: one or two may be chance
_SURE_COUNT = 5  # a cell that should have so many sources has none under once in 100 times
# Errors are those of a misfit if they are this many times the stated ones, and over these pixels.
_MISFIT_FACTOR, _MISFIT_PIXELS = 3.0, 0.3


def _regions() -> Mask:
    """Return (regions, cells) masks: the rectangles at each corner, and all that lies outside each.

    The last two are the rim of the frame, and its four corners.
    """
    row, column = np.indices((CELLS, CELLS)).reshape(2, -1)
    strips = np.array(
        [[side <= k for k in range(CELLS)] for side in (row, CELLS - 1 - row)]
        + [[side <= k for k in range(CELLS)] for side in (column, CELLS - 1 - column)]
    ).reshape(2, -1, CELLS**2)
    rectangles = (strips[0, :, None] & strips[1]).reshape(-1, CELLS**2)
    is_outer = [np.isin(side, [0, CELLS - 1]) for side in (row, column)]
    every = np.vstack([rectangles, ~rectangles, np.any(is_outer, 0), np.all(is_outer, 0)])
    return np.unique(every[every.any(axis=1) & ~every.all(axis=1)], axis=0)


_REGIONS = _regions()


class _Counts(NamedTuple):
    """Each array is (frames, cells), with the cells row by row."""

    matched: Array
    possible: Array


@dataclass(frozen=True)
class Census:
    """What a solution leaves unexplained on each frame that it has matched."""

    is_unexplained: Mask  # (frames,): so much that another solution is worth seeking
    is_unmatched: Mask  # (frames, CELLS, CELLS), by y and x: where stars surely fail to match

    @classmethod
    def of(cls, problem: Problem, state: State) -> Self:
        """Return the census of the matches of a state."""
        survey, group = problem.survey, problem.survey.options.group
        is_connected = state.is_connected[group]
        if state.solution is None or survey.matches is not None:
            return cls(np.zeros(group.size, bool), np.zeros((group.size, CELLS, CELLS), bool))
        is_missed = ~np.append(state.is_hot_pixel, np.zeros(len(survey.reference), bool))
        is_unexplained, is_unmatched = _judge(_count(problem, state, is_missed), group, state)
        if is_unexplained.any():  # it takes time to tell which were left out only as ambiguous
            is_missed &= ~_have_neighbours(problem, state)
            is_unexplained, is_unmatched = _judge(_count(problem, state, is_missed), group, state)
        is_unexplained |= _have_misfit(problem, state)
        is_unmatched &= is_connected[:, None]
        # A fault that many frames of a detector show is also in those whose stars cannot show it.
        detector, shows = survey.options.detector, is_unmatched.sum(axis=1) > 0
        n_showing = total(detector, shows)
        is_common = (n_showing > 1) & (n_showing > _COMMON_SHARE * total(detector, is_connected))
        is_unmatched[is_common[detector] & is_connected & ~shows] = True
        return cls(is_unexplained & is_connected, is_unmatched.reshape(-1, CELLS, CELLS))


def _judge(every: list[_Counts], group: Index, state: State) -> tuple[Mask, Mask]:
    """Return the (frames,) that are unexplained, and the (frames, cells) that are unmatched."""
    is_unexplained = np.zeros(group.size, bool)
    is_unmatched = np.zeros((group.size, CELLS**2), bool)
    of_chip, n_matched = np.zeros((2, group.size))
    for counts in every:
        of_region, region = _worst_regions(counts)
        n_matched += counts.matched.sum(axis=1)
        of_chip += _against_other_chips(counts, group)
        is_unmatched |= region & (of_region > _WORTH_A_REMARK)[:, None]
        is_unexplained |= (of_region > _WORTH_A_SEARCH) | _have_few_matches(counts, group)
    # A chip is one test where a region is the worst of many, so it needs less evidence.
    is_blind = of_chip - np.log(group.size) > _WORTH_A_SEARCH
    is_blind &= n_matched < _CONTRAST * (total(group, n_matched) / np.bincount(group))[group]
    if state.is_tied:  # chips that are wrong alike match each other, but not the reference
        is_blind |= _against_other_chips(every[-1], group) - np.log(group.size) > _WORTH_A_REMARK
    is_unmatched[is_blind] = True
    return is_unexplained | is_blind, is_unmatched


def _have_neighbours(problem: Problem, state: State) -> Mask:
    """Return the unmatched (sources,) that have a source of another list within their errors."""
    rows, frame = np.flatnonzero(~state.is_matched), problem.source_frame
    variance, found = state.matching_variance(problem), np.zeros(frame.size, bool)
    reach = np.sqrt(2 * WIDEST_GATE * np.quantile(variance, _USUAL_QUANTILE))
    tree = quick_tree(state.vectors)
    distance, other = tree.query(state.vectors[rows], _NEAREST_SOURCES, distance_upper_bound=reach)
    other = np.minimum(other, frame.size - 1)  # the tree's mark for none
    is_near = distance**2 < WIDEST_GATE * (variance[rows, None] + variance[other])
    found[rows] = (is_near & (frame[other] != frame[rows, None])).any(axis=1)
    return found


def _count(problem: Problem, state: State, is_missed: Mask) -> list[_Counts]:
    """Return the counts against the other frames, and against the reference if any frame is tied.

    Of the unmatched sources, only those that the (sources,) ``is_missed`` marks are counted.
    """
    survey, matches, n = problem.survey, state.matches, problem.n_detections
    frames, frame = survey.frames, survey.detections.frame
    place = (survey.detections.pixel - frames.bounds[frame, 0]) / frames.size[frame]
    cell = _cell(frame, place)

    def per_cell(cells: Index, weight: Array | Mask) -> Array:
        return total(cells, weight, len(frames) * CELLS**2).reshape(len(frames), -1)

    is_seen, is_listed = matches.source < n, matches.source[matches.last] >= n
    in_frames, in_reference = np.zeros((2, n), bool)
    in_frames[matches.source[is_seen & (matches.size - is_listed > 1)[matches.star]]] = True
    in_reference[matches.source[is_seen & is_listed[matches.star]]] = True
    footprints, group = _Footprints(problem, state, place), survey.options.group
    with_reference, counts = per_cell(cell, in_reference), []

    if survey.n_groups > 1 and not survey.settings.reference_only:
        rows = np.flatnonzero(~in_frames & is_missed[:n])
        row, other, place = footprints.under(state.vectors.take(rows, 0))
        own, component = frame[rows[row]], state.component[group]
        could_match = (group[own] != group[other]) & (component[own] == component[other])
        # A chip that matches nothing is itself at fault, and not the frames that lie over it.
        n_matched = total(frame, in_frames | in_reference, len(frames))
        could_match &= n_matched[other] >= _FEWEST_SOURCES
        # A frame that is shallower or masked there has counterparts for only a share of them.
        n_sources = per_cell(cell, ~state.is_hot_pixel)
        density = (n_sources / frames.area[:, None]).ravel()
        share = np.minimum(density[_cell(other, place)] / density[cell[rows[row]]], 1)
        share[_near_masks(n_sources).ravel()[_cell(other, place)]] = 0
        n_covered, n_likely = (
            per_cell(cell[rows], highest(row, weight * could_match, rows.size, 0.0))
            for weight in (1.0, share)
        )
        matched = per_cell(cell, in_frames)
        possible = (matched + n_covered) * n_likely / np.maximum(n_covered, 1)
        # Where the reference matches, the other frame is the wrong one: the cell counts as usual.
        per_match = possible.sum(axis=1) / np.maximum(matched.sum(axis=1), 1)
        as_usual = np.minimum(possible, matched * per_match[:, None])
        possible = np.where(with_reference >= _FEWEST_SOURCES, as_usual, possible)
        counts.append(_counts_of(matched, possible, group))
    if state.is_tied:
        entries = n + np.flatnonzero(~state.is_matched[n:] & is_missed[n:])
        _, under, place = footprints.under(state.vectors[entries])
        is_tied = (state.component == TIED)[group]
        # A star that has no detections round it may be masked, or too faint.
        spare = per_cell(cell, ~in_reference & ~state.is_hot_pixel)
        missed = np.minimum(per_cell(_cell(under, place), is_tied[under]), spare)
        counts.append(_counts_of(with_reference, with_reference + missed, group))
    return counts


def _near_masks(n_sources: Array) -> Mask:
    """Return the (frames, cells) that are empty beyond chance, and those next to them."""
    is_masked = (n_sources == 0) & (n_sources.mean(axis=1, keepdims=True) > _SURE_COUNT)
    place = np.indices((CELLS, CELLS)).reshape(2, -1, 1)
    are_adjacent = (np.abs(place - place.mT) <= 1).all(axis=0)
    return is_masked @ are_adjacent


def _counts_of(matched: Array, possible: Array, group: Index) -> _Counts:
    """Return the counts, with no more possible in a cell than is usual, or than the best matches.

    A patch of false sources, as on a galaxy, then does not pass for stars that fail to match.
    """
    best = highest(group, matched.max(axis=1), group.max() + 1)[group]
    most = np.maximum(np.maximum(best, 1), np.median(possible, axis=1))
    return _Counts(matched, np.maximum(np.minimum(possible, most[:, None]), matched))


class _Footprints:
    """The parts of the frames that have detections, as a solution has them but for distortions."""

    def __init__(self, problem: Problem, state: State, place: Array) -> None:
        """Lay them out from the (detections, 2) places, which run from 0 to 1 along each side."""
        frames, pointing = problem.survey.frames, state.model.pointing
        moved = (pointing.rotation @ pointing.stretch)[pointing.owner]
        sides = frames.jacobian * frames.size[:, :, None]
        # The columns are the sides and the centre, so the inverse gives gnomonic coordinates.
        self._to_frame = np.linalg.inv(moved @ np.hstack([sides, frames.centre[:, None]]).mT)
        frame = problem.survey.detections.frame
        self._low, self._high = (
            sign * np.column_stack([highest(frame, sign * axis, len(frames)) for axis in place.T])
            for sign in (-1, 1)
        )
        self._tree = quick_tree(state.model.frame_centres)

    def under(self, vector: Array) -> tuple[Index, Index, Array]:
        """Return pairs of one of (n, 3) directions and a frame under it, and (pairs, 2) places."""
        k = np.arange(min(_NEAREST_FRAMES + 1, self._tree.n)) + 1
        frame = self._tree.query(vector, k)[1].ravel()
        row = np.repeat(np.arange(len(vector)), k.size)
        local = dot(self._to_frame.take(frame, 0), vector.take(row, 0)[:, None])
        place = local[:, :2] / local[:, 2:] + 0.5
        is_within = (place > self._low.take(frame, 0)) & (place < self._high.take(frame, 0))
        is_on = is_within[:, 0] & is_within[:, 1] & (local[:, 2] > 0)
        return row[is_on], frame[is_on], place[is_on]


def _cell(frame: Index, place: Array) -> Index:
    """Return the cell, numbered through all frames, of (n, 2) places from 0 to 1."""
    column, row = np.clip(place * CELLS, 0, CELLS - 1).astype(np.intp).T
    return (frame * CELLS + row) * CELLS + column


def _worst_regions(counts: _Counts) -> tuple[Array, Mask]:
    """Return each frame's (frames,) evidence for an unmatched region, and its (frames, cells)."""
    evidence, region = np.zeros(len(counts.matched)), np.zeros(counts.matched.shape, bool)
    rows = np.flatnonzero((counts.possible - counts.matched).sum(axis=1) >= _FEWEST_SOURCES)
    if rows.size:
        whole = _Counts(*(count[rows].sum(axis=1, keepdims=True) for count in counts))
        each = _contrast(_Counts(*(count[rows] @ _REGIONS.T for count in counts)), whole)
        evidence[rows] = each.max(axis=1) - np.log(evidence.size)
        region[rows] = _REGIONS[each.argmax(axis=1)]
    return evidence, region


def _against_other_chips(counts: _Counts, group: Index) -> Array:
    """Return the (frames,) evidence that a chip matches less than the rest of its group."""
    own = _Counts(*(count.sum(axis=1) for count in counts))
    return _contrast(own, _Counts(*(total(group, count)[group] for count in own)))


def _contrast(part: _Counts, whole: _Counts) -> Array:
    """Return the log likelihood ratio of a low share of matches in a part, over one share for all.

    Both are binomial, and it is zero unless the part's share is far under that of the rest.
    """

    def surprise(counts: _Counts) -> Array:
        share = np.clip(counts.matched / np.maximum(counts.possible, 1e-9), 0, 1)
        return counts.possible * (entr(share) + entr(1 - share))

    rest = _Counts(whole.matched - part.matched, whole.possible - part.possible)
    is_low = part.matched * rest.possible < _CONTRAST * rest.matched * part.possible
    return is_low * (surprise(whole) - surprise(part) - surprise(rest))


def _have_few_matches(counts: _Counts, group: Index) -> Mask:
    """Return the frames whose groups have too few matches to show a region, and miss many."""
    matched, possible = (total(group, count.sum(axis=1))[group] for count in counts)
    is_low = (matched < _LOW_SHARE * possible) & (possible - matched >= _FEWEST_SOURCES)
    return is_low & (matched < _FEW_MATCHES)


def _have_misfit(problem: Problem, state: State) -> Mask:
    """Return the frames whose errors, or those of their reference stars, were widened very far."""
    survey, matches, n_frames = problem.survey, state.matches, len(problem.survey.frames)
    if state.noise.is_as_given:
        return np.zeros(n_frames, bool)
    stated = initial_noise(problem, may_shrink=False)
    frame = problem.source_frame[matches.source]
    is_entry = frame == n_frames
    # An entry counts for the frame of its star's first detection.
    label = np.where(is_entry, n_frames + frame[matches.first][matches.star], frame)
    count = np.maximum(np.bincount(label, minlength=2 * n_frames), 1)
    used, given = (
        total(label, mean_variance(noise.ellipse.take(matches.source, 0)), 2 * n_frames) / count
        for noise in (state.noise, stated)
    )
    least = np.tile(_MISFIT_PIXELS * survey.frames.pixel_scale, 2) ** 2
    return (used > np.maximum(_MISFIT_FACTOR**2 * given, least)).reshape(2, -1).any(axis=0)
