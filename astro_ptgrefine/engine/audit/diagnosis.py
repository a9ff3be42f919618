"""Measuring why a frame did not lock, so that its status can name the remedy that fits."""

from dataclasses import replace

import numpy as np

from ...core.arrays import Index, Mask
from ...core.segments import place_in_run
from ...core.sphere import Array
from ..outcome import Diagnosis, Misplacement, Verdict, is_refined
from ..problem import Problem
from ..search.boxes import Boxes
from ..search.find import groups_of, sky_for_stated_range
from ..search.lists import StarList
from ..search.neighbours import foreign_neighbours
from ..search.schedule import search_stated_range
from ..search.shapes import find_similarity
from ..state import State
from .bonds import frame_boxes
from .plan import Plan

_UNEXPLAINED = [Verdict.NO_OVERLAP, Verdict.NO_MATCH, Verdict.MISSES_REFERENCE, Verdict.CONFLICTS]
_NARROWER = (1 / 4, 1 / 16, 1 / 64)  # shares of the search radius that are tried
_FRAMES_TRIED = 3  # of one set or group, the richest first
# Shapes are compared for this many stars of a frame. A list in no order of brightness is taken
# whole, up to this many to a frame.
_DEPTH, _MOST_DEPTH = 25, 100
_REACH = 2.0  # in frame radii: reference stars this near are compared


def diagnose(problem: Problem, state: State, plan: Plan, verdict: Index) -> dict[int, Diagnosis]:
    """For each frame that its (groups,) verdict leaves alone, by its index in the user's list."""
    survey, group = problem.survey, problem.survey.options.group
    left = np.flatnonzero(~is_refined(verdict)[group])
    if not left.size or survey.matches is not None:
        return {}
    boxes, unexplained = frame_boxes(problem, state), np.isin(verdict, _UNEXPLAINED)
    partner = _partners(problem, state, boxes, unexplained[group], is_refined(verdict)[group])
    on_partner = np.where(partner >= 0, survey.counts[partner], 0)
    n_counterparts = np.maximum(
        survey.group_total(problem.references_near), survey.group_maximum(on_partner)
    )
    n_sources = survey.group_total(survey.counts)
    misplacements = _misplacements(problem, state, boxes, unexplained[group], partner)
    is_placed = np.isin(state.group_set, list(misplacements))
    safe_radius = _safe_radii(problem, state, plan, (verdict == Verdict.NO_MATCH) & ~is_placed)
    return {
        int(survey.options.index[frame]): Diagnosis(
            problem.search_radius[own],
            problem.twist_range[own],
            int(n_sources[own]),
            int(n_counterparts[own]),
            plan.distance[own],
            misplacements.get(state.group_set[own]),
            safe_radius[own],
        )
        for frame, own in zip(left, group[left], strict=True)
    }


def _partners(problem: Problem, state: State, boxes: Boxes, asking: Mask, refined: Mask) -> Index:
    """(frames,): the frame of another set that each overlaps most, refined if possible; or -1."""
    survey, partner = problem.survey, np.full(asking.size, -1)
    if survey.settings.reference_only:
        return partner
    frame_set, has_sources = state.group_set[survey.options.group], survey.counts > 0
    # Each frame asks as a set of its own, so that every one of them gets an answer.
    for offered, label in [
        (has_sources & refined, np.where(refined, 0, 1 + np.arange(asking.size))),
        (has_sources, frame_set),
    ]:
        if (still_asking := asking & (partner < 0)).any():
            a, b = foreign_neighbours(boxes, label, still_asking, offered, survey.search_radius, 1)
            partner[a] = b
    return partner


def _misplacements(
    problem: Problem, state: State, boxes: Boxes, asking: Mask, partner: Index
) -> dict[int, Misplacement]:
    """For the sets of the asking frames, how they would match the reference or their partners."""
    survey, found = problem.survey, {}
    frame_set, frames = state.group_set[survey.options.group], np.flatnonzero(asking)
    frames = frames[np.lexsort((-survey.counts[frames], partner[frames] < 0, frame_set[frames]))]
    variance = state.matching_variance(problem)
    for frame in frames[place_in_run(frame_set[frames]) < _FRAMES_TRIED]:
        for other in dict.fromkeys([-1, partner[frame]]):
            if frame_set[frame] not in found:
                box = boxes.take(np.array([frame]))
                if misplaced := _compare_shapes(problem, state, variance, box, frame, other):
                    found[frame_set[frame]] = misplaced
    return found


def _compare_shapes(
    problem: Problem, state: State, variance: Array, box: Boxes, frame: int, other: int
) -> Misplacement | None:
    """Compare one frame, whose footprint is ``box``, with another or with the reference (-1)."""
    survey, radius = problem.survey, float(box.radius[0])
    if other < 0:
        entries = np.array(
            problem.reference_tree.query_ball_point(box.centre[0], _REACH * radius), np.intp
        )
        key, is_ranked = problem.reference_brightness
        theirs = problem.n_detections + entries[np.argsort(key[entries])]
        # The reference may end anywhere, so its area is taken from its density on the frame.
        n_frames = max(theirs.size / max(problem.references_near[frame], 1), 1)
    else:
        theirs, is_ranked = _brightest_first(problem, other), problem.brightness[1]
        n_frames = max(survey.frames.area[other] / survey.frames.area[frame], 1)
    depth = _DEPTH if is_ranked and problem.brightness[1] else theirs.size / n_frames
    depth = np.clip(depth, _DEPTH, _MOST_DEPTH)

    def as_list(source: Index) -> StarList:
        trial = np.zeros(source.size, np.intp)
        return StarList(trial, source, box.project(trial, state.vectors[source]), variance[source])

    own = _brightest_first(problem, frame)[: int(depth if problem.brightness[1] else _MOST_DEPTH)]
    found = find_similarity(as_list(own), as_list(theirs[: int(depth * n_frames) + 1]), radius)
    if found is None:
        return None
    against = -1 if other < 0 else int(survey.options.index[other])
    turn, scale = abs(float(np.angle(found.factor))), abs(found.factor)
    return Misplacement(against, abs(found.shift), turn, scale, found.is_mirrored)


def _brightest_first(problem: Problem, frame: int) -> Index:
    """A frame's detections, with those that may be fixed on the detector last."""
    rows = problem.survey.first_detection[frame] + np.arange(problem.survey.counts[frame])
    return rows[np.lexsort((problem.brightness[0][rows], problem.fixed_pattern.suspect[rows]))]


def _safe_radii(problem: Problem, state: State, plan: Plan, asking: Mask) -> Array:
    """(groups,): the widest of some smaller search radii with which each would lock, or NaN."""
    radius = np.full(asking.size, np.nan)
    if not asking.any():
        return radius
    usable = ~plan.distrusted & ~state.exposed
    sky, groups = (
        sky_for_stated_range(problem, state, usable),
        groups_of(problem, state, usable),
    )
    no_prior = np.full_like(groups.variance, np.nan)
    for share in _NARROWER:
        wanted, narrower = asking & np.isnan(radius), share * problem.search_radius
        tried = replace(groups, wanted=wanted, search_radius=narrower, variance=no_prior)
        links = search_stated_range(sky, tried, only_very_few=False)
        ends = problem.source_group[np.append(links.first, links.second)]
        radius = np.where(wanted & np.isin(np.arange(asking.size), ends), narrower, radius)
    return radius
