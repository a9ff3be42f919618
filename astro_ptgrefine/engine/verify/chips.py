"""Do the chips of a group agree? Each is also solved alone, to see where its own stars put it."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Index, Mask
from ...core.matches import MatchedPairs, Matches
from ...core.pairs import quick_tree
from ...core.segments import highest, ranges, total, where_highest
from ...core.sphere import Array, dot, norm
from ...core.survey import Survey
from ..problem import Problem
from ..solve.allowance import displacement_variance
from ..state import State
from .reference import ENOUGH_STARS, finds_too_few

# Two chips disagree by this many sigma and this many pixels. Less is left to the error bars.
_SIGNIFICANT, _LEAST_PIXELS = 4.0, 0.25
# Two chips meet only through other frames, whose errors add to what each has against exact stars.
_THROUGH_OTHERS = 6
_VAGUEST_LEADER = 3  # times the variance of the group's best chip
_NEAREST_FRAMES = 4  # that are asked whether they cover a source
_INNER_SHARE = 0.8  # of a frame's area: a circle this large lies nearly all within a square
_NEXT_TO_NOTHING = 0.15  # of the matches that are expected


@dataclass(frozen=True)
class Review:
    """What solving the chips by themselves has shown."""

    leaves: Mask  # (frames,): those that disagree with their groups
    distance: Array  # (frames,): by how much; NaN for one that matches nothing
    misled: bool  # some agree with each other, but not with the solution for their group
    alone: State | None  # that solution

    def blames_the_camera(self, survey: Survey) -> bool:
        """Whether most exposures have chips out of place, which is then no accident of one."""
        has_chips = np.bincount(survey.options.group) > 1
        is_split = survey.group_total(self.distance > 0) > 0
        return self.misled or 2 * is_split.sum() > has_chips.sum()


def compare(grouped: tuple[Problem, State], free: tuple[Problem, State], tried: Mask) -> Review:
    """The solution with the user's groups, against that with the ``tried`` frames set free."""
    distance = disagreement(grouped[0].survey.options.group, *free)
    matches_alone = free[1].is_connected[free[0].survey.options.group]
    leaves = (distance > 0) | tried & should_have_matched(*grouped, matches_alone)
    together, alone = (_match_counts(*solved)[0] for solved in (grouped, free))
    misled = bool(((alone >= 2 * together + ENOUGH_STARS) & ~leaves).any())
    return Review(
        leaves, np.where(distance, distance, np.nan), misled, replace(free[1], factored=None)
    )


def set_free(survey: Survey, chips: Mask, *, emptied: bool = False) -> Survey:
    """With each of these frames in a group of its own, and if ``emptied`` without detections."""
    every = np.arange(chips.size)
    group = np.where(chips, survey.n_groups + every, survey.options.group)
    keep = ~chips[survey.detections.frame] if emptied else None
    return replace(survey, options=replace(survey.options, group=group)).with_frames(every, keep)


def to_try_alone(problem: Problem, state: State) -> Mask:
    """(frames,): the chips to solve by themselves."""
    survey, group = problem.survey, problem.survey.options.group
    if state.solution is None or not survey.settings.robust:
        return np.zeros(group.size, bool)
    is_chip = (np.bincount(group) > 1)[group] & state.solution.active[group]
    if survey.settings.distortion is None:
        return is_chip
    # A distortion takes up a chip's usual place, so only chips that still do not fit are tried.
    is_odd = displacement_variance(problem, state) > 0
    for found in _match_counts(problem, state):
        best_share = highest(group, found / (survey.counts + 1), survey.n_groups)[group]
        is_odd |= finds_too_few(found, survey.counts, best_share)
    return is_chip & is_odd


def disagreement(group: Index, problem: Problem, state: State) -> Array:
    """(frames,): for the chips that part from the majority of their group, by how much; else zero.

    ``group`` has the user's groups. The ``problem`` and its ``state`` have the chips set free.
    """
    frames, own_group, n_groups = (
        problem.survey.frames,
        problem.survey.options.group,
        group.max() + 1,
    )
    if state.solution is None:
        return np.zeros(len(frames))
    model, frame_component = state.model, state.component[own_group]
    chips = np.flatnonzero(state.solution.active[own_group])
    chips = chips[np.argsort(group[chips], kind="stable")]
    size = np.bincount(group[chips])
    a, b = (chips[k] for k in ranges((np.cumsum(size) - size)[group[chips]], size[group[chips]]))

    # For each pair: the centre and corners of chip b, by the solutions for chip a and for itself.
    points = np.concatenate([frames.centre[:, None], frames.corners], axis=1)[b].reshape(-1, 3)
    there, here = (model.pointing.place(np.repeat(chip, 5), points) for chip in (a, b))
    variance = np.add(*(_variance_at(state, np.repeat(own_group[f], 5), here) for f in (a, b)))
    variance, apart2 = (
        variance.reshape(-1, 5),
        dot(there - here, there - here).reshape(-1, 5),
    )
    least2 = np.maximum(
        2 * _SIGNIFICANT**2 * variance, (_LEAST_PIXELS * frames.pixel_scale[b, None]) ** 2
    )
    comparable = frame_component[a] == frame_component[b]
    differs = comparable & (apart2 > least2).any(axis=1)

    # The chip that most others agree with leads, and among equals the one nearest to its input WCS.
    # A vague solution agrees with everything, so it may not lead.
    vagueness = total(a, variance.mean(axis=1), len(frames))[chips]
    may_lead = (
        vagueness < _VAGUEST_LEADER * -highest(group[chips], -vagueness, n_groups)[group[chips]]
    )
    company = total(a, comparable & ~differs, len(frames))[chips]
    moved = norm(model.pointing.place(chips, frames.centre[chips]) - frames.centre[chips])
    merit = size.max(initial=0) * may_lead + company - moved
    leader = np.append(chips, -1)[where_highest(group[chips], merit, n_groups)]
    led = differs & (a == leader[group[a]])
    return total(b[led], np.sqrt(apart2[led].mean(axis=1)), len(frames))


def _variance_at(state: State, group: Index, position: Array) -> Array:
    """The variance per axis of (n, 3) points against a chip nearby."""
    assert state.solution
    covariances = state.solution.covariance, _THROUGH_OTHERS * state.solution.local_covariance
    return np.minimum(*(state.model.pointing.variance_at(c, group, position) for c in covariances))


def pairs_without(survey: Survey, review: Review) -> MatchedPairs:
    """The matches of the chips alone, for a survey in which those that leave have been emptied."""
    assert review.alone
    stays = np.append(~review.leaves[survey.detections.frame], np.ones(len(survey.reference), bool))
    matches = review.alone.matches.keeping(stays[review.alone.matches.source])
    return MatchedPairs.within(
        Matches(matches.star, (np.cumsum(stays, dtype=np.intp) - 1)[matches.source])
    )


def should_have_matched(problem: Problem, state: State, matches_alone: Mask) -> Mask:
    """(frames,): chips that match nothing, alone or in their group, though there is much to match.

    The ``problem`` and its ``state`` have the user's groups.
    """
    survey, n_frames = problem.survey, len(problem.survey.frames)
    frames, group, frame = survey.frames, survey.options.group, survey.detections.frame
    matched = _match_counts(problem, state)[0]
    good = np.flatnonzero(matches_alone & (matched > 0))
    if matches_alone.all() or not good.size or survey.matches is not None:
        return np.zeros(n_frames, bool)

    rows = np.flatnonzero(~matches_alone[frame])
    k = np.arange(min(good.size, _NEAREST_FRAMES)) + 1
    distance, nearest = quick_tree(frames.centre[good]).query(state.vectors[rows], k)
    is_covered = (np.pi * distance**2 < _INNER_SHARE * frames.area[good][nearest]).any(axis=1)
    listed = np.minimum(problem.references_near, survey.counts)
    possible = np.maximum(total(frame[rows], is_covered, n_frames), listed)
    n_sources = np.maximum(total(group, survey.counts * matches_alone), 1)
    expected = possible * (total(group, matched * matches_alone) / n_sources)[group]
    return ~matches_alone & (expected >= ENOUGH_STARS) & (matched <= _NEXT_TO_NOTHING * expected)


def _match_counts(problem: Problem, state: State) -> tuple[Index, Index]:
    """(frames,): the matches of each, and those among them that have a reference star."""
    matches, n_frames = state.matches, len(problem.survey.frames)
    frame = problem.source_frame[matches.source]
    is_listed = (frame[matches.last] == n_frames)[matches.star]
    every, listed = (np.bincount(f, minlength=n_frames + 1)[:-1] for f in (frame, frame[is_listed]))
    return every, listed
