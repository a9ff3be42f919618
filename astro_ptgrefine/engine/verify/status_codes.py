"""The status code of each group once no more attempts will be made, and why a frame failed.

Two components that overlap and share no stars cannot both be right, so the lesser is marked as
conflicting. A frame that did not match gets a `Diagnosis`, so that its status can name a remedy.
"""

from dataclasses import replace

import numpy as np

from ...core.arrays import Index, Mask
from ...core.overlaps import label_mosaics
from ...core.segments import ranges, total
from ...core.sphere import Array
from ..hypothesis import Exclusions
from ..outcome import Diagnosis, StatusCode, is_refined
from ..problem import Problem
from ..search.footprints import Boxes, foreign_neighbours
from ..search.near import groups_of, sky_for_stated_range
from ..search.schedule import search_stated_range
from ..state import TIED, State
from .edges import frame_boxes
from .reference import ENOUGH_STARS, references_on_components

# Of the smaller frame's half-width. The input WCS may be wrong about an overlap as thin as this.
_DOUBTFUL_EDGE = 0.2
_NEIGHBOURS = 4
# Stars that each of two frames has on the other. If four in five are usually found again, to miss
# them all has a chance under 1 in 500.
_ENOUGH_SHARED = 4
_UNEXPLAINED = [
    StatusCode.NO_OVERLAP,
    StatusCode.NO_MATCH,
    StatusCode.MISSES_REFERENCE,
    StatusCode.CONFLICTS,
]
_NARROWER = (1 / 4, 1 / 16, 1 / 64)  # shares of the search radius that are tried


def status_codes(problem: Problem, state: State, exclusions: Exclusions) -> Index:
    """Return the (groups,) status codes. Anchors are not yet marked."""
    survey, is_connected = problem.survey, state.is_connected
    status_code = np.where(state.component == TIED, StatusCode.TIED, StatusCode.RELATIVE)
    if survey.matches is not None:
        return np.where(is_connected, status_code, StatusCode.NO_GIVEN_MATCH)
    floats = is_connected & (state.component != TIED)
    if floats.any() and len(survey.reference):
        has_stars = references_on_components(problem, state, floats) >= ENOUGH_STARS
        status_code[floats & has_stars] = StatusCode.MISSES_REFERENCE
    if not is_connected.all():
        why_not = np.where(exclusions.reason > 0, exclusions.reason, _why_unmatched(problem))
        status_code = np.where(is_connected, status_code, why_not)
    status_code[conflicting(problem, state, is_refined(status_code))] = StatusCode.CONFLICTS
    return status_code


def _why_unmatched(problem: Problem) -> Index:
    """Return the (groups,) status code that each group would get for having no match."""
    survey, group = problem.survey, problem.survey.options.group
    mosaic, has_sources = label_mosaics(survey.frames), survey.counts > 0
    n_frames = np.bincount(mosaic[has_sources], minlength=mosaic.size)[mosaic]
    mosaics_of_groups = np.unique(np.array([mosaic, group])[:, has_sources], axis=1)[0]
    n_groups = np.bincount(mosaics_of_groups, minlength=mosaic.size)[mosaic]

    def in_group(holds: Mask) -> Mask:
        return survey.group_total(holds) > 0

    may_match_frames = not survey.settings.reference_only
    has_counterparts = (problem.references_near > 0) | (n_groups > 1) & may_match_frames
    reasons = {
        StatusCode.NO_SOURCES: ~in_group(has_sources),
        StatusCode.NO_MATCH: in_group(has_counterparts),
        StatusCode.ONE_GROUP: in_group(n_frames > 1) & (not survey.settings.absolute),
    }
    return np.select(list(reasons.values()), list(reasons), StatusCode.NO_OVERLAP)


def conflicting(problem: Problem, state: State, among: Mask) -> Mask:
    """Return the (groups,) of ``among`` whose component overlaps a better one but shares no stars.

    The best is the one with the reference or the anchor, then the one with most frames, then the
    one with most matches.
    """
    options = problem.survey.options
    frame_component, takes_part = state.component[options.group], among[options.group]
    if np.unique(frame_component[takes_part]).size < 2:
        return np.zeros(among.size, bool)
    boxes, no_margin = frame_boxes(problem, state), np.zeros(frame_component.size)
    a, b = foreign_neighbours(
        boxes, frame_component, takes_part, takes_part, no_margin, _NEIGHBOURS
    )
    could_share = np.minimum(
        _stars_on(problem, state, boxes, a, b), _stars_on(problem, state, boxes, b, a)
    )
    a, b = (frame_component[end[could_share >= _ENOUGH_SHARED]] for end in (a, b))

    n_components = state.n_loose_components + 1
    is_held = np.isin(np.arange(n_components), [TIED, *frame_component[options.is_anchor]])
    group = problem.source_group[state.matches.source]
    n_matches = np.bincount(np.append(state.component, TIED)[group], minlength=n_components)
    n_frames = np.bincount(frame_component, minlength=n_components)
    order = np.lexsort((n_matches, n_frames, is_held))[::-1]
    stands, loses = np.zeros((2, n_components), bool)
    for one in order[np.isin(order, [a, b])]:
        loses[one] = stands[b[a == one]].any() or stands[a[b == one]].any()
        stands[one] = not loses[one]
    return loses[state.component] & among


def _stars_on(problem: Problem, state: State, boxes: Boxes, own: Index, other: Index) -> Array:
    """Return for pairs of frames about how many stars of the first lie well within the second."""
    survey = problem.survey
    is_matched = state.is_matched
    border = _DOUBTFUL_EDGE * np.minimum(boxes.half[own], boxes.half[other]).min(axis=1)
    inner = boxes.take(other).grown(-border)
    pair, source = ranges(survey.first_detection[own], survey.counts[own])
    z = inner.project(pair, state.vectors[source])
    is_on = ~state.is_hot_pixel[source] & inner.holds(pair, z)
    # A source that nothing confirms may be a cosmic ray. It counts by the share that are confirmed.
    share = total(pair, is_matched[source], own.size) / np.maximum(survey.counts[own], 1)
    return total(pair, is_on * np.where(is_matched[source], 1, share[pair]), own.size)


def diagnose(
    problem: Problem, state: State, exclusions: Exclusions, status_code: Index
) -> dict[int, Diagnosis]:
    """Return a diagnosis of each frame that is not refined, by its index in the user's list.

    ``status_code`` is (groups,).
    """
    survey, group = problem.survey, problem.survey.options.group
    left = np.flatnonzero(~is_refined(status_code)[group])
    if not left.size or survey.matches is not None:
        return {}
    boxes, unexplained = frame_boxes(problem, state), np.isin(status_code, _UNEXPLAINED)
    partner = _partners(problem, state, boxes, unexplained[group], is_refined(status_code)[group])
    on_partner = np.where(partner >= 0, survey.counts[partner], 0)
    n_counterparts = np.maximum(
        survey.group_total(problem.references_near), survey.group_maximum(on_partner)
    )
    n_sources = survey.group_total(survey.counts)
    safe_radius = _safe_radii(problem, state, exclusions, status_code == StatusCode.NO_MATCH)
    return {
        int(survey.options.index[frame]): Diagnosis(
            problem.search_radius[own],
            problem.twist_range[own],
            int(n_sources[own]),
            int(n_counterparts[own]),
            exclusions.distance[own],
            safe_radius=safe_radius[own],
        )
        for frame, own in zip(left, group[left], strict=True)
    }


def _partners(problem: Problem, state: State, boxes: Boxes, asking: Mask, refined: Mask) -> Index:
    """Return the (frames,) frame of another component that each overlaps most, or -1.

    A refined frame is preferred.
    """
    survey, partner = problem.survey, np.full(asking.size, -1)
    if survey.settings.reference_only:
        return partner
    frame_component, has_sources = state.component[survey.options.group], survey.counts > 0
    # Each frame asks as a component of its own, so that every one of them gets an answer.
    for offered, label in [
        (has_sources & refined, np.where(refined, 0, 1 + np.arange(asking.size))),
        (has_sources, frame_component),
    ]:
        if (still_asking := asking & (partner < 0)).any():
            a, b = foreign_neighbours(boxes, label, still_asking, offered, survey.search_radius, 1)
            partner[a] = b
    return partner


def _safe_radii(problem: Problem, state: State, exclusions: Exclusions, asking: Mask) -> Array:
    """Return the (groups,) widest of some smaller search radii at which each matches, or NaN."""
    radius = np.full(asking.size, np.nan)
    if not asking.any():
        return radius
    usable = ~exclusions.detections & ~state.is_hot_pixel
    sky = sky_for_stated_range(problem, state, usable)
    groups = groups_of(problem, state, usable)
    no_prior = np.full_like(groups.variance, np.nan)
    for share in _NARROWER:
        wanted, narrower = asking & np.isnan(radius), share * problem.search_radius
        tried = replace(groups, wanted=wanted, search_radius=narrower, variance=no_prior)
        pairs = search_stated_range(sky, tried, only_very_few=False)
        ends = problem.source_group[np.append(pairs.first, pairs.second)]
        radius = np.where(wanted & np.isin(np.arange(asking.size), ends), narrower, radius)
    return radius
