"""The near search, which looks for matches around the current position of each frame."""

from dataclasses import replace

import numpy as np

from ...core.arrays import Mask
from ...core.matches import MatchedPairs
from ...core.segments import total
from ...core.sphere import Array
from ...core.survey import TWIST, default_search_radius
from ..hot_pixels import Trust
from ..problem import Problem
from ..state import TIED, State, initial_state
from .field import frame_field, reference_field
from .footprints import Boxes
from .schedule import VERY_FEW, Effort, Groups, search, search_deeply, search_stated_range
from .trials import Sky

# A group with fewer sources may have no hot-pixel candidates even if it was not dithered.
_TOO_FEW_FOR_CANDIDATES = 6
_MOSTLY_CANDIDATES = 0.5
_AT_INPUT_PIXELS = 2.0  # within which an offset is that of the input WCS
_LEAST_SWING = 1e-3  # pixels at a corner, so that no range of twists is empty


def find_pairs(
    problem: Problem, state: State, excluded: Mask, effort: Effort = Effort.WHOLE
) -> MatchedPairs:
    """Return new matched pairs between components, ignoring the (detections,) ``excluded``.

    Searches are tried from the safest to the boldest, until one finds anything. With
    `Effort.EARLY_EXIT`, `MostlyLostError` is raised if most groups do not match at once.
    """
    survey, settings = problem.survey, problem.survey.settings
    usable = ~excluded & ~state.is_hot_pixel
    groups = groups_of(problem, state, usable)
    components = np.append(state.component[groups.wanted], [TIED][: len(survey.reference)])
    if np.unique(components).size < 2:
        return MatchedPairs.joined()
    sky = sky_of(problem, state, usable)
    # Frames that were not dithered match only at a later level of trust.
    is_candidate = problem.hot_pixel_candidates.is_candidate
    if effort is Effort.EARLY_EXIT and is_candidate.mean() > _MOSTLY_CANDIDATES:
        effort = Effort.UNTIL_FOUND
    for trust in _trusts(problem):
        wanted = groups.wanted if trust is Trust.NONE else _may_be_undithered(problem, groups)
        for radius in _radii(problem) if wanted.any() else []:
            chosen = replace(groups, wanted=wanted, search_radius=radius)
            if pairs := search(replace(sky, trust=trust), chosen, effort):
                return pairs
            if effort is Effort.SHALLOW:  # a bolder search must not come before a deeper one
                return pairs
            if effort is Effort.EARLY_EXIT:
                effort = Effort.UNTIL_FOUND

    has_prior = state.priors.is_given[:, :TWIST].all(axis=1)
    is_stated = groups.wanted & (has_prior | (settings.search_radius is not None))
    if not is_stated.any():
        return MatchedPairs.joined()
    variance = np.where(has_prior, (state.priors.spread[:, :TWIST] ** 2).mean(axis=1), np.nan)
    stated = replace(groups, wanted=is_stated, variance=np.column_stack([variance, variance]))
    return search_stated_range(
        sky_for_stated_range(problem, state, usable), stated, only_very_few=True
    )


def pairs_at_input_wcs(problem: Problem, state: State) -> MatchedPairs:
    """Return the pairs that beat chance where the input WCS have the frames, however faint.

    There are none if the matches of ``state`` already include most of them.
    """
    unmoved = replace(initial_state(problem), is_hot_pixel=state.is_hot_pixel)
    usable, survey = ~state.is_hot_pixel, problem.survey
    radius = _AT_INPUT_PIXELS * survey.group_maximum(survey.frames.pixel_scale)
    groups = replace(
        groups_of(problem, unmoved, usable),
        search_radius=np.minimum(radius, problem.search_radius),
        twist_range=radius / survey.group_maximum(survey.frames.radius),
    )
    pairs = search_deeply(sky_of(problem, unmoved, usable), groups)
    star = np.full(len(state.vectors), -1)
    star[state.matches.source] = state.matches.star
    is_known = (star[pairs.first] >= 0) & (star[pairs.first] == star[pairs.second])
    return pairs if 2 * is_known.sum() < len(pairs) else MatchedPairs.joined()


def sky_of(problem: Problem, state: State, usable: Mask) -> Sky:
    boxes = Boxes.around(problem.survey.frames, problem.survey.options.group)
    fields = frame_field(problem, state, usable), reference_field(problem, state)
    boxes = boxes.rotated(state.model.pointing.rotation)
    return Sky(problem, state.vectors, *fields, boxes, np.bincount(state.component), Trust.NONE)


def sky_for_stated_range(problem: Problem, state: State, usable: Mask) -> Sky:
    """Return the sky with only the brightest source of each group that has very few.

    The other sources of such a group may be noise.
    """
    survey = problem.survey
    has_more = (survey.group_total(survey.counts) > VERY_FEW)[problem.source_group[: usable.size]]
    sky = sky_of(problem, state, usable & (has_more | (problem.brightness[0] == 0)))
    return replace(sky, trust=Trust.FULL)


def groups_of(problem: Problem, state: State, usable: Mask) -> Groups:
    survey = problem.survey
    n_sources = total(problem.source_group[: usable.size], usable, survey.n_groups)
    return Groups(
        state.component,
        n_sources,
        n_sources > 0,
        problem.search_radius,
        problem.twist_range,
        survey.group_maximum(problem.motions.years),
        _pointing_variance(problem, state),
    )


def _radii(problem: Problem) -> list[Array]:
    """Return the search radii to try. The default is first, so a wide search cannot find less."""
    default = problem.survey.group_maximum(default_search_radius(problem.survey.frames))
    if (problem.search_radius <= default).all():
        return [problem.search_radius]
    return [np.minimum(default, problem.search_radius), problem.search_radius]


def _trusts(problem: Problem) -> list[Trust]:
    candidates = problem.hot_pixel_candidates
    if problem.survey.settings.reference_only or not candidates.is_candidate.any():
        return [Trust.NONE, Trust.FULL]
    # In whole pixels, stars coincide as closely as hot pixels do.
    return [t for t in Trust if not (t is Trust.NEARBY and candidates.whole_pixels.any())]


def _may_be_undithered(problem: Problem, groups: Groups) -> Mask:
    is_candidate = problem.hot_pixel_candidates.is_candidate
    n_candidates = total(problem.source_group[: is_candidate.size], is_candidate, len(groups))
    return groups.wanted & ((n_candidates > 0) | (groups.n_sources < _TOO_FEW_FOR_CANDIDATES))


def _pointing_variance(problem: Problem, state: State) -> Array:
    """Return the (groups, 2) variances of the shift per axis and of the twist; NaN if unknown."""
    survey, solution, variance = problem.survey, state.solution, state.priors.spread**2
    if solution is None:
        variance = np.where(state.priors.is_given[:, :1], variance, np.nan)
    else:
        variance = np.where(solution.active[:, None], solution.variance, variance)
    least_twist = survey.group_maximum(
        _LEAST_SWING * survey.frames.pixel_scale / survey.frames.radius
    )
    twist = variance[:, TWIST:].sum(axis=1) + least_twist**2
    return np.column_stack([variance[:, :TWIST].mean(axis=1), twist])
