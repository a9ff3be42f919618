"""Do the frames that overlap share stars? Two sets that should and do not cannot both be right."""

import numpy as np

from ...core.arrays import Index, Mask
from ...core.segments import ranges, total
from ...core.sphere import Array
from ..problem import Problem
from ..search.boxes import Boxes
from ..search.neighbours import foreign_neighbours
from ..state import TIED, State
from .bonds import frame_boxes

# Of the smaller frame's half-width. The input WCS may be wrong about an overlap as thin as this.
_DOUBTFUL_EDGE = 0.2
_NEIGHBOURS = 4
# Stars that each of two frames has on the other. If four in five are usually found again, to miss
# them all has a chance under 1 in 500.
_ENOUGH_SHARED = 4


def conflicting(problem: Problem, state: State, among: Mask) -> Mask:
    """(groups,): those of ``among`` whose set lies on a better set, and shares no stars with it.

    The best is the one with the reference or the anchor, then the one with most frames, then with
    most matches.
    """
    options = problem.survey.options
    frame_set, takes_part = state.group_set[options.group], among[options.group]
    if np.unique(frame_set[takes_part]).size < 2:
        return np.zeros(among.size, bool)
    boxes, no_margin = frame_boxes(problem, state), np.zeros(frame_set.size)
    a, b = foreign_neighbours(boxes, frame_set, takes_part, takes_part, no_margin, _NEIGHBOURS)
    could_share = np.minimum(
        _stars_on(problem, state, boxes, a, b), _stars_on(problem, state, boxes, b, a)
    )
    a, b = (frame_set[end[could_share >= _ENOUGH_SHARED]] for end in (a, b))

    n_sets = state.n_loose_sets + 1
    is_held = np.isin(np.arange(n_sets), [TIED, *frame_set[options.is_anchor]])
    group = problem.source_group[state.matches.source]
    n_matches = np.bincount(np.append(state.group_set, TIED)[group], minlength=n_sets)
    order = np.lexsort((n_matches, np.bincount(frame_set, minlength=n_sets), is_held))[::-1]
    stands, loses = np.zeros((2, n_sets), bool)
    for one in order[np.isin(order, [a, b])]:
        loses[one] = stands[b[a == one]].any() or stands[a[b == one]].any()
        stands[one] = not loses[one]
    return loses[state.group_set] & among


def _stars_on(problem: Problem, state: State, boxes: Boxes, own: Index, other: Index) -> Array:
    """For pairs of frames, about how many stars of the first lie well within the second."""
    survey = problem.survey
    is_matched = state.is_matched
    edge = _DOUBTFUL_EDGE * np.minimum(boxes.half[own], boxes.half[other]).min(axis=1)
    inner = boxes.take(other).grown(-edge)
    pair, source = ranges(survey.first_detection[own], survey.counts[own])
    is_on = ~state.exposed[source] & inner.holds(pair, inner.project(pair, state.vectors[source]))
    # A source that nothing confirms may be a cosmic ray. It counts by the share that are confirmed.
    share = total(pair, is_matched[source], own.size) / np.maximum(survey.counts[own], 1)
    return total(pair, is_on * np.where(is_matched[source], 1, share[pair]), own.size)
