"""What the error bars must cover beyond the covariance of the solution."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Index, Mask
from ...core.segments import highest, total, where_highest
from ...core.sphere import Array, dot
from ...core.survey import SCALE, TWIST
from ..problem import Problem
from ..state import TIED, State

_DISPLACED_CHI2 = 14  # of a chip's mean offset: chance gives it once in 1,000
# A group follows a displaced chip up to half way, and takes the other chips along.
_DRAGGED_SHARE = 0.5
_COVERED_SIGMAS = 4  # a twist within this many sigma of its prior needs no more allowance


@dataclass(frozen=True)
class Allowance:
    """Errors that the matches cannot show. Triples are east, north and twist."""

    shared: Array  # (terms, terms): the covariance of the offset that all groups share
    own: Array  # (frames, 3): variance that each frame has by itself
    pivot: Index  # (frames,): a group in the middle of each frame's component
    component_sigma: Array  # (frames, 3): the error of that component as a whole, at its pivot


def allowance_for(problem: Problem, state: State, pattern: Array, is_anchor: Mask) -> Allowance:
    """Return the errors to add to the covariance of the solution.

    ``pattern`` is the variance of the pattern in each frame's residuals. It and ``is_anchor`` are
    (frames,).
    """
    survey, component = problem.survey, state.component
    settings, group = survey.settings, survey.options.group
    if pattern.any() and (settings.n_terms > SCALE or state.model.distortion):
        pattern = pattern * _extrapolation(problem, state)
    systematic = pattern + displacement_variance(problem, state)
    if survey.matches is None and not settings.absolute:
        # Whole pixels hide a small offset completely, and leave no residuals.
        systematic = systematic + problem.rounding_variance / np.maximum(survey.counts, 1)
    # An error that moves stars by this much may be a twist, at their rms distance from the centre.
    twist = systematic / (survey.frames.area / 6) + _unseen_twist_variance(problem, state)[group]
    own = np.column_stack([systematic, systematic, twist]) * ~is_anchor[:, None]

    # Unless priors were given, only the search range bounds a component that misses the reference.
    centre = state.model.pointing.axes[:, 2]
    centrality = dot(centre, total(component, centre)[component])
    pivot = where_highest(component, centrality, component.max() + 1)[component]
    radius, floats = survey.search_radius, settings.absolute & (component != TIED)[group]
    component_sigma = np.column_stack([radius, radius, problem.twist_range[group]]) / 2
    component_sigma *= floats[:, None] & np.isnan(survey.options.prior)
    return Allowance(state.priors.shared_covariance, own, pivot[group], component_sigma)


def _extrapolation(problem: Problem, state: State) -> Array:
    """Return the (frames,) factor on a curved pattern's variance, from the stars to the middle.

    It is d**4, for a middle that lies d times their rms spread from their mean.
    """
    frames, seen = problem.survey.frames, problem.survey.detections
    source = np.flatnonzero(state.is_matched[: problem.n_detections])
    frame, n = seen.frame[source], len(frames)
    place = seen.pixel[source] - frames.bounds.mean(axis=1)[frame]
    count = np.maximum(np.bincount(frame, minlength=n), 1)[:, None]
    mean, square = (total(frame, place**power, n) / count for power in (1, 2))
    # One more star, anywhere on the frame, keeps a few stars from seeming to have no spread.
    spread2 = square - mean**2 + frames.size**2 / 12 / count
    return np.maximum((mean**2 / spread2).sum(axis=1), 1) ** 2


def _unseen_twist_variance(problem: Problem, state: State) -> Array:
    """Return the (groups,) extra variance of twists that rest on a learned prior, not on stars.

    By Laplace's rule, n groups leave a chance of 1 / (n + 2) that the next is unlike them all. Its
    twist may then be as large as its stars, or the search range, allow.
    """
    assert state.solution
    priors, n_groups = state.priors, problem.survey.n_groups
    if problem.survey.settings.n_terms <= TWIST or not problem.survey.settings.robust:
        return np.zeros(n_groups)
    weight = state.solution.prior_weight[:, TWIST]
    from_stars = 1 / state.solution.variance[:, TWIST] - weight
    unseen = 1 / np.maximum(from_stars, problem.twist_range**-2) - _COVERED_SIGMAS**2 / weight
    is_learned = ~priors.is_given[:, TWIST] & ~priors.held[:, TWIST]
    return np.maximum(unseen, 0) * is_learned / (n_groups + 2)


def displacement_variance(problem: Problem, state: State) -> Array:
    """Return the (frames,) squared mean residual of the chips of a group, where significant."""
    survey, n_frames = problem.survey, len(problem.survey.frames)
    if state.solution is None or survey.n_groups == n_frames or not survey.settings.robust:
        return np.zeros(n_frames)
    residuals, group = state.solution.residuals, survey.options.group
    frame = problem.source_frame[residuals.matches.source]
    weight = total(frame, residuals.freedom / residuals.variance, n_frames + 1)[:-1] + 1e-30
    offset = total(frame, residuals.pull.T, n_frames + 1)[:-1] / weight[:, None]
    offset2 = dot(offset, offset)
    offset2 *= (offset2 * weight > _DISPLACED_CHI2) & (np.bincount(group) > 1)[group]
    return offset2 + _DRAGGED_SHARE**2 * highest(group, offset2, survey.n_groups)[group]
