"""Measuring why a frame did not lock, so that its status can name the remedy that fits."""

from dataclasses import replace

import numpy as np

from ...core.arrays import Index, Mask
from ...core.sphere import Array
from ..outcome import Diagnosis, Verdict, is_refined
from ..problem import Problem
from ..search.boxes import Boxes
from ..search.find import groups_of, sky_for_stated_range
from ..search.neighbours import foreign_neighbours
from ..search.schedule import search_stated_range
from ..state import State
from .bonds import frame_boxes
from .plan import Plan

_UNEXPLAINED = [Verdict.NO_OVERLAP, Verdict.NO_MATCH, Verdict.MISSES_REFERENCE, Verdict.CONFLICTS]
_NARROWER = (1 / 4, 1 / 16, 1 / 64)  # shares of the search radius that are tried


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
    safe_radius = _safe_radii(problem, state, plan, verdict == Verdict.NO_MATCH)
    return {
        int(survey.options.index[frame]): Diagnosis(
            problem.search_radius[own],
            problem.twist_range[own],
            int(n_sources[own]),
            int(n_counterparts[own]),
            plan.distance[own],
            safe_radius=safe_radius[own],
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
