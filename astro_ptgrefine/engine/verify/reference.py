"""Tests of whether a frame matches the reference stars that lie on it."""

import numpy as np
from scipy.special import bdtr, bdtrc

from ...core.arrays import Index, Mask
from ...core.pairs import ball_members, quick_tree, set_apart
from ...core.segments import total
from ...core.sphere import Array
from ..match.gates import WIDEST_GATE
from ..problem import Problem
from ..search.footprints import Boxes
from ..state import TIED, State

ENOUGH_STARS = 6  # on some frames, for a failure to match any of them to mean something
# A frame finds too few if, at this fraction of the share that the other frames find, chance would
# give so few this seldom. If the others find nearly all, that is none of five.
_LEAST_OF_SHARE, _TOO_FEW_CHANCE = 0.6, 0.02
_BY_CHANCE = 1e-4  # that unrelated sources give as many matches as show a frame to be right


def finds_too_few(found: Array | Index, possible: Array | Index, share: Array | float) -> Mask:
    """Return whether ``found`` of ``possible`` is far under the ``share`` that others find."""
    found, possible = np.minimum(found, possible).astype(int), possible.astype(int)
    return bdtr(found, possible, _LEAST_OF_SHARE * np.minimum(share, 1)) < _TOO_FEW_CHANCE


def missing_the_reference(problem: Problem, state: State, boxes: Boxes) -> Mask:
    """Return the (groups,) that are tied, but match the reference no better than by chance.

    Reference stars can be too faint or too bright for all frames alike, so each group is judged by
    the share that the others find. ``boxes`` are the footprints of the frames.
    """
    survey, matches, n_groups = problem.survey, state.matches, problem.survey.n_groups
    is_tied = state.component == TIED
    if not is_tied.any():
        return is_tied
    is_listed = (matches.source[matches.last] >= problem.n_detections)[matches.star]
    listed_group = problem.source_group[matches.source[is_listed]]
    found = np.bincount(listed_group, minlength=n_groups + 1)[:-1]
    n_sources = survey.group_total(survey.counts)
    near = problem.reference_tree.query_ball_point(
        boxes.centre, np.sqrt(boxes.area / np.pi), return_length=True
    )
    possible = np.minimum(survey.group_total(near), n_sources)
    share = found[found > 0].sum() / max(np.maximum(possible, found)[found > 0].sum(), 1)
    # Those counts are rough, so they only pick the groups that are worth a closer look.
    is_short = is_tied & (found < _LEAST_OF_SHARE * share * np.maximum(possible, 1))
    if not is_short.any():
        return is_short
    n_on, n_near, chance = _count_closely(problem, state, boxes, is_short[survey.options.group])
    by_chance = bdtrc(n_near.astype(int) - 1, n_on.astype(int), chance) > _BY_CHANCE
    return is_short & by_chance & finds_too_few(n_near, np.minimum(n_on, n_sources), share)


def _count_closely(
    problem: Problem, state: State, boxes: Boxes, chosen: Mask
) -> tuple[Array, Array, Array]:
    """Look for a detection at each reference star on the (frames,) ``chosen``.

    Unlike the matches, this counts a detection however many others are near.

    Returns
    -------
    Three (groups,) arrays: the stars on each group, those that have a detection within their gate,
    and the chance of that for each among unrelated sources.
    """
    assert state.solution
    survey, motions, frames = problem.survey, problem.motions, np.flatnonzero(chosen)
    ball, entry = ball_members(problem.reference_tree, boxes.centre[frames], boxes.chord[frames])
    frame = frames[ball]
    vector = motions.reference.vector[entry] + motions.steps(entry, frame)
    on = boxes.holds(frame, boxes.project(frame, vector)) & (survey.counts[frame] > 0)
    frame, entry, vector, group = frame[on], entry[on], vector[on], survey.options.group[frame[on]]

    rows = np.flatnonzero(chosen[survey.detections.frame])
    tree = quick_tree(set_apart(state.vectors[rows], survey.detections.frame[rows]))
    distance, nearest = tree.query(set_apart(vector, frame))
    variance = state.matching_variance(problem)
    variance = variance[rows[nearest]] + variance[problem.n_detections + entry]
    of_pointing = state.model.pointing.variance_at(state.solution.covariance, group, vector)
    gate2 = WIDEST_GATE * (variance + of_pointing)
    chance = -np.expm1(-np.pi * gate2 * problem.detection_density[frame])
    n_on, found, chance = (
        total(group, v, survey.n_groups) for v in (on[on], distance**2 < gate2, chance)
    )
    return n_on, found, chance / np.maximum(n_on, 1)


def references_on_components(problem: Problem, state: State, among: Mask) -> Index:
    """Return the (groups,) rough count of reference stars on the component of each of ``among``."""
    survey = problem.survey
    frames = np.flatnonzero(among[survey.options.group])
    tree = quick_tree(state.model.frame_centres[frames])
    distance, nearest = tree.query(problem.motions.reference.vector)
    under = frames[nearest][np.pi * distance**2 < survey.frames.area[frames[nearest]]]
    under_component = state.component[survey.options.group[under]]
    return np.bincount(under_component, minlength=state.n_loose_components + 1)[state.component]
