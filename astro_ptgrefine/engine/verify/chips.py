"""Whether the chips of a group agree, judged by solving each of them alone."""

import numpy as np

from ...core.arrays import Index, Mask
from ...core.segments import highest, ranges, total, where_highest
from ...core.sphere import Array, dot, norm
from ..problem import Problem
from ..solve.allowance import displacement_variance
from ..solve.model import Model
from ..state import State
from .reference import finds_too_few

# Two chips disagree by this many sigma and this many pixels. Less is left to the error bars.
_SIGNIFICANT, _LEAST_PIXELS = 4.0, 0.25
_VAGUEST_LEADER = 3  # times the variance of the group's best chip


def odd_chips(problem: Problem, state: State) -> Mask:
    """Return the (frames,) chips that are displaced, or match far less than their fellows."""
    survey, group = problem.survey, problem.survey.options.group
    if state.solution is None or not survey.settings.robust or survey.n_groups == group.size:
        return np.zeros(group.size, bool)
    is_odd = displacement_variance(problem, state) > 0
    every, listed = _match_counts(problem, state)
    for found, possible in (every, survey.counts), (listed, problem.references_near):
        possible = np.maximum(np.minimum(possible, survey.counts), found)
        best_share = highest(group, found / (possible + 1), survey.n_groups)[group]
        is_odd |= finds_too_few(found, possible, best_share)
    return is_odd & ((np.bincount(group) > 1) & state.solution.active)[group]


def to_try_alone(problem: Problem, state: State, is_odd: Mask) -> list[Mask]:
    """Return the (frames,) chips to solve by themselves: many, and else only the odd ones.

    The odd ones may be too few, as any group may hide a misplaced chip unless a distortion has
    taken up its place. But a mosaic may fall apart when all its chips are set free.
    """
    survey, group = problem.survey, problem.survey.options.group
    is_tried = survey.group_total(is_odd) > 0 if state.model.distortion else state.is_connected
    return [(is_tried & (np.bincount(group) > 1))[group], is_odd]


def can_compare(group: Index, alone: Problem, state: State) -> bool:
    """Return whether the chips of each of the (frames,) groups that match alone are connected."""
    own_group = alone.survey.options.group
    has_matches = state.is_connected[own_group]
    return not are_torn(group[has_matches], state.component[own_group][has_matches]).any()


def is_systematic(group: Index, disagrees: Mask) -> bool:
    """Return whether most exposures have chips out of place, which is then no accident of one."""
    return bool(2 * (total(group, disagrees) > 0).sum() > (np.bincount(group) > 1).sum())


def are_torn(group: Index, component: Index) -> Mask:
    """Return the frames of the groups that lie in several components. All are (frames,)."""
    n_groups = group.max(initial=0) + 1
    return (highest(group, component, n_groups) > -highest(group, -component, n_groups))[group]


def own_offsets(users_group: Index, model: Model) -> Array:
    """Return how far each chip that was set free lies from where its group puts it; else NaN.

    The largest part of each of the user's (frames,) groups counts as the group.
    """
    group, centre = model.pointing.owner, model.frames.centre
    size = np.bincount(group)[group]
    leader = where_highest(users_group, size, users_group.max() + 1)[users_group]
    free = np.flatnonzero(group != group[leader])
    here, there = (model.pointing.place(frame, centre[free]) for frame in (free, leader[free]))
    offset = np.full(group.size, np.nan)
    offset[free] = norm(here - there)
    return offset


def disagreement(group: Index, problem: Problem, state: State) -> Array:
    """Return how far each frame lies from most of its group, or zero if it agrees.

    ``group`` has the groups to compare within, and the ``problem`` has their chips set free.
    """
    frames, own_group = problem.survey.frames, problem.survey.options.group
    if state.solution is None:
        return np.zeros(len(frames))
    # Only chips that matches connect can be compared, so each such part of a group has its leader.
    model, parts = state.model, np.column_stack([group, state.component[own_group]])
    group = np.unique(parts, axis=0, return_inverse=True)[1].ravel()
    n_groups = group.max() + 1
    chips = np.flatnonzero(state.solution.active[own_group])
    chips = chips[np.argsort(group[chips], kind="stable")]
    size = np.bincount(group[chips])
    a, b = (chips[k] for k in ranges((np.cumsum(size) - size)[group[chips]], size[group[chips]]))

    # For each pair: the centre and corners of chip b, by the solutions for chip a and for itself.
    points = np.concatenate([frames.centre[:, None], frames.corners], axis=1)[b].reshape(-1, 3)
    there, here = (model.pointing.place(np.repeat(chip, 5), points) for chip in (a, b))
    covariance = state.solution.local_covariance
    of_a, of_b = (
        model.pointing.variance_at(covariance, np.repeat(own_group[chip], 5), here)
        for chip in (a, b)
    )
    variance = (of_a + of_b).reshape(-1, 5)
    apart2 = dot(there - here, there - here).reshape(-1, 5)
    least2 = np.maximum(
        2 * _SIGNIFICANT**2 * variance, (_LEAST_PIXELS * frames.pixel_scale[b, None]) ** 2
    )
    differs = np.any(apart2 > least2, axis=1)

    # The chip that most others agree with leads, and among equals the one nearest to its input WCS.
    # A vague solution agrees with everything, so it may not lead.
    vagueness = total(a, variance.mean(axis=1), len(frames))[chips]
    may_lead = (
        vagueness < _VAGUEST_LEADER * -highest(group[chips], -vagueness, n_groups)[group[chips]]
    )
    company = total(a, ~differs, len(frames))[chips]
    moved = norm(model.pointing.place(chips, frames.centre[chips]) - frames.centre[chips])
    merit = size.max(initial=0) * may_lead + company - moved
    leader = np.append(chips, -1)[where_highest(group[chips], merit, n_groups)]
    led = differs & (a == leader[group[a]])
    return total(b[led], np.sqrt(apart2[led].mean(axis=1)), len(frames))


def _match_counts(problem: Problem, state: State) -> tuple[Index, Index]:
    """Return the (frames,) counts of all matches, and of those that have a reference star."""
    matches, n_frames = state.matches, len(problem.survey.frames)
    frame = problem.source_frame[matches.source]
    is_listed = (frame[matches.last] == n_frames)[matches.star]
    every, listed = (np.bincount(f, minlength=n_frames + 1)[:-1] for f in (frame, frame[is_listed]))
    return every, listed
