"""Seats for all the lost frames of a survey: on the reference, or on frames that are in place."""

import logging
from dataclasses import replace

import numpy as np

from ...core.arrays import Index, Reference
from ...core.survey import Survey
from ..outcome import FrameOutcome, Outcome, is_refined
from ..problem import DEFAULT_TWIST_RANGE
from .atlas import Atlas
from .finds import BORNE_SCALE, SAME_SCALE, Find, Limits, lost_frames
from .seats import Seats

log = logging.getLogger(__name__)

_TRIES_OF_A_SET = 3  # frames of a set that stands by itself: if these find nothing, none will


def rescue(
    survey: Survey, found: FrameOutcome, outcomes: list[Outcome], bright: Reference, limits: Limits
) -> list[Find]:
    """Seats for the lost groups that are out of the usual search's range.

    Groups are taken in the user's order, and each that is found becomes a chart for the next.
    ``bright`` has the reference stars round them.
    """
    atlas = Atlas(survey, found, outcomes, bright)
    is_lost = survey.group_total(lost_frames(survey, found)) > 0
    first = np.array([frames[0] for frames in atlas.members])
    # Frames that have a WCS of their own come first, so that the others are laid on them.
    order = np.lexsort((survey.options.index[first], survey.options.is_guessed[first]))
    waiting, finds = order[is_lost[order]].tolist(), dict[int, Find]()
    for _ in range(2):  # those that fail may fit on one that is found later
        n_found, tries = len(finds), dict[int, int]()
        for group in [group for group in waiting if group not in finds]:
            if (own_set := atlas.old_set[first[group]]) >= 0:
                tries[own_set] = tries.get(own_set, 0) + 1
                if tries[own_set] > _TRIES_OF_A_SET:
                    continue
            if find := atlas.search(group, limits):
                finds[group] = find
                if not atlas.confirms(group, find):
                    tries[own_set] = -len(waiting)
        if len(finds) == n_found:
            break
    finds = _with_shared_scales(survey, finds, first, limits)
    log.debug("found %d of %d lost groups", len(finds), len(waiting))
    # No seat is needed where the usual search has put a group, or is still to look for it.
    far = {
        group: find
        for group, find in finds.items()
        if not atlas.confirms(group, find) and (_is_far(find) or atlas.was_searched(group))
    }
    failed = [g for g in waiting if g not in finds and atlas.is_alone(g)]
    new = [*far.values(), *_guesses(atlas, far, failed, limits)]
    return new + _turned_already(atlas, found, far) if any(f.is_allowed for f in new) else new


def _turned_already(atlas: Atlas, found: FrameOutcome, far: dict[int, Find]) -> list[Find]:
    """Groups that locked through a chain of small twists, which need not hold a second time."""
    survey, finds = atlas.survey, []
    is_turned = is_refined(found.verdict) & (found.turn > DEFAULT_TWIST_RANGE / 2)
    for group in set(survey.options.group[is_turned[survey.options.index]].tolist()) - set(far):
        frames, axes = atlas.members[group], atlas.axes(group)
        index = survey.options.index[frames]
        if is_turned[index].all():
            seat = Seats(np.ones(1), np.zeros(1, bool), axes @ found.rotation[index[:1]].mT)
            finds.append(Find(index, axes, seat, None, [], survey.search_radius[frames[0]]))
    return finds


def _is_far(find: Find) -> bool:
    """Whether it is out of the usual search's range, or so near the edge that a seat helps."""
    wrong = find.misplacement
    is_turned = wrong.is_mirrored or wrong.turn > DEFAULT_TWIST_RANGE / 2
    return bool(
        is_turned or abs(wrong.scale - 1) > SAME_SCALE or wrong.shift > find.usual_radius / 2
    )


def _with_shared_scales(
    survey: Survey, finds: dict[int, Find], first: Index, limits: Limits
) -> dict[int, Find]:
    """With the scales that are nearly 1, or nearly alike, made the same."""
    groups = np.array(list(finds), np.intp)
    scale = np.array([find.seat.scale[0] for find in finds.values()])
    pixel = survey.frames.pixel_scale[first[groups]]
    true, is_open = scale * pixel, np.abs(scale - 1) > SAME_SCALE
    is_open &= limits.may_scale[first[groups]] | (np.abs(scale - 1) > BORNE_SCALE)
    scale[~is_open] = 1
    while is_open.any():
        middle = np.quantile(true[is_open], 0.5, method="lower")
        is_alike = is_open & (np.abs(true / middle - 1) < SAME_SCALE)
        scale[is_alike], is_open = middle / pixel[is_alike], is_open & ~is_alike
    return {
        group: find._replace(seat=replace(find.seat, scale=own[None]))
        for (group, find), own in zip(finds.items(), scale, strict=True)
    }


def _guesses(atlas: Atlas, far: dict[int, Find], failed: list[int], limits: Limits) -> list[Find]:
    """A group that was not found may be wrong as the nearest one of its detector in the list is."""
    options, guesses = atlas.survey.options, []
    known = np.array([group for group, find in far.items() if find.is_allowed], np.intp)
    known_frame = np.array([atlas.members[group][0] for group in known], np.intp)
    for group in failed:
        frame = atlas.members[group][0]
        apart = np.abs(options.index[known_frame] - options.index[frame]).astype(float)
        apart[options.detector[known_frame] != options.detector[frame]] = np.inf
        if np.isfinite(apart).any():
            like, axes = far[known[apart.argmin()]], atlas.axes(group)
            seat = replace(like.seat, axes=like.seat.axes @ like.old_axes.T @ axes)
            if not limits.bar(frame, seat.misplacement(axes)):
                index = options.index[atlas.members[group]]
                guesses.append(Find(index, axes, seat, None, [], like.usual_radius))
    return guesses
