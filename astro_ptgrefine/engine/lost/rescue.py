"""Seats for all the lost frames of a survey: on the reference, or on frames that are in place."""

import logging
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Index, Mask, Reference
from ...core.ellipses import mean_variance
from ...core.pairs import as_plane, grid_cells
from ...core.segments import members, ranges, scrambled, where_highest
from ...core.sphere import Array, norm
from ...core.survey import Survey
from ..fixed_pattern import find_fixed_pattern
from ..outcome import FrameOutcome, Outcome, Verdict, is_refined
from ..prepare import brightness_rank
from ..problem import DEFAULT_TWIST_RANGE
from ..search.boxes import Boxes
from ..search.field import is_first_copy
from .chart import REACH, Chart, Stars
from .finder import Probes, find_seat
from .seats import Misplacement, Seats, to_plane

log = logging.getLogger(__name__)

_LOST = [Verdict.NO_OVERLAP, Verdict.NO_MATCH, Verdict.MISSES_REFERENCE, Verdict.CONFLICTS]
_FEWEST_STARS = 4  # a quad
_USUAL_ERROR = 0.1  # pixels, for a source that has none
_COPY_PIXELS = 3.0  # sources of two frames that are this close are one star
_FRAMES_ACROSS = 2  # a width: of the frames that lie closer together, one is enough for a chart
_TRIES_OF_A_SET = 3  # frames of a set that stands by itself: if these find nothing, none will
# A scale within this of the header's, or of that of the detector's other seats, is taken to be the
# same. A lock measures it too roughly to be kept, and the solution finds what is left.
SAME_SCALE = 0.004
_SAME_PLACE = 0.01  # of a frame's radius
_REFERENCE = -1  # in place of the number of a set, or of a frame


@dataclass(frozen=True)
class Limits:
    """What the user allows, for each frame of the survey."""

    shift: Array  # infinite for as far as is searched
    turn: Array  # a frame may be mirrored only if this is infinite
    may_scale: Mask

    def bar(self, frame: int, wrong: Misplacement) -> list[str]:
        """The kinds of fault in which a frame is beyond them."""
        is_barred = {
            "mirror": wrong.is_mirrored and np.isfinite(self.turn[frame]),
            "turn": wrong.turn > self.turn[frame] and not wrong.is_mirrored,
            "scale": abs(wrong.scale - 1) > SAME_SCALE and not self.may_scale[frame],
            "shift": wrong.shift > self.shift[frame],
        }
        return [kind for kind, holds in is_barred.items() if holds]


class Find(NamedTuple):
    """Where one group belongs."""

    frames: Index  # in the user's list
    old_axes: Array  # (3, 3)
    seat: Seats
    against: int | None  # a frame that it matches, or -1 for the reference; None for a guess
    barred_by: list[str]  # see `Limits.bar`
    usual_radius: float  # of the search that it failed

    @property
    def is_allowed(self) -> bool:
        return not self.barred_by

    def place(self, vector: Array) -> Array:
        """(n, 3): the directions of points that the input WCS has at these."""
        return self.seat.place(to_plane(vector, self.old_axes))[0]

    @property
    def misplacement(self) -> Misplacement:
        return self.seat.misplacement(self.old_axes)


def lost_frames(survey: Survey, found: FrameOutcome) -> Mask:
    """(frames,) of the survey: those that may belong elsewhere. ``found`` is in the user's order.

    Frames that only agree with each other may all be wrong alike: if there is a reference that
    they miss, or an anchor that could not join them. And a thin bond may be false.
    """
    index, is_anchor = survey.options.index, survey.options.is_anchor
    verdict, label = found.verdict[index], found.mosaic[index]
    is_lost = np.isin(verdict, _LOST)
    if survey.settings.absolute or (is_anchor & is_lost).any():
        is_lost |= (
            is_refined(verdict) & (verdict != Verdict.TIED) & ~np.isin(label, label[is_anchor])
        )
    is_lost |= found.thin_part[index] >= 0
    return is_lost & ~(survey.group_total(is_anchor) > 0)[survey.options.group]


def rescue(
    survey: Survey, found: FrameOutcome, outcomes: list[Outcome], bright: Reference, limits: Limits
) -> list[Find]:
    """Seats for the lost groups that are out of the usual search's range.

    Groups are taken in the user's order, and each that is found becomes a chart for the next.
    ``bright`` has the reference stars round them.
    """
    atlas = _Atlas(survey, found, outcomes, bright)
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
    finds = _with_shared_scales(survey, finds, first)
    log.debug("found %d of %d lost groups", len(finds), len(waiting))
    # One that is found where the usual search has put it stays there.
    far = {g: find for g, find in finds.items() if _is_far(find) and not atlas.confirms(g, find)}
    failed = [g for g in waiting if g not in finds and atlas.is_alone(g)]
    return [*far.values(), *_guesses(atlas, far, failed, limits)]


def _is_far(find: Find) -> bool:
    """Whether it is out of the usual search's range, or so near the edge that a seat helps."""
    wrong = find.misplacement
    is_turned = wrong.is_mirrored or wrong.turn > DEFAULT_TWIST_RANGE / 2
    return bool(
        is_turned or abs(wrong.scale - 1) > SAME_SCALE or wrong.shift > find.usual_radius / 2
    )


def _with_shared_scales(survey: Survey, finds: dict[int, Find], first: Index) -> dict[int, Find]:
    """With the scales that are nearly 1, or nearly alike, made the same."""
    groups = np.array(list(finds), np.intp)
    scale = np.array([find.seat.scale[0] for find in finds.values()])
    pixel = survey.frames.pixel_scale[first[groups]]
    true, is_open = scale * pixel, np.abs(scale - 1) > SAME_SCALE
    scale[~is_open] = 1
    while is_open.any():
        middle = np.quantile(true[is_open], 0.5, method="lower")
        is_alike = is_open & (np.abs(true / middle - 1) < SAME_SCALE)
        scale[is_alike], is_open = middle / pixel[is_alike], is_open & ~is_alike
    return {
        group: find._replace(seat=replace(find.seat, scale=own[None]))
        for (group, find), own in zip(finds.items(), scale, strict=True)
    }


def _guesses(
    atlas: "_Atlas", far: dict[int, Find], failed: list[int], limits: Limits
) -> list[Find]:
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


class _Atlas:
    """The frames that are in place so far, in sets, and the charts that they give."""

    def __init__(
        self, survey: Survey, found: FrameOutcome, outcomes: list[Outcome], bright: Reference
    ) -> None:
        self.survey, index = survey, survey.options.index
        self.members = members(survey.options.group)
        self._boxes = Boxes.around(survey.frames, survey.options.group)
        verdict = found.verdict[index]
        # Of the refined frames, those that are right or wrong together.
        thin = found.thin_part[index]
        self.old_set = np.where(
            is_refined(verdict), np.where(thin < 0, found.mosaic[index], thin), -1
        )
        self._is_placed = (
            is_refined(verdict) & ~lost_frames(survey, found) | survey.options.is_anchor
        )
        self._set = np.where(verdict == Verdict.TIED, _REFERENCE, found.mosaic[index])
        self._centre = np.where(
            is_refined(verdict)[:, None], found.centre[index], survey.frames.centre
        )
        self._solved = {i: (o, k) for o in outcomes for k, i in enumerate(o.frames.index.tolist())}
        self._is_hot = _hot_pixels(survey, np.flatnonzero(lost_frames(survey, found)))
        self._seated: dict[int, Find] = {}
        self._reference = _reference_chart(survey, bright)
        self._charts: dict[tuple[int, ...], Chart] = {}
        self._compared: set[tuple[int, ...]] = set()
        self._last_seed = _REFERENCE

    def axes(self, group: int) -> Array:
        return np.vstack([self._boxes.axes[group], self._boxes.centre[group]])

    def is_alone(self, group: int) -> bool:
        """Whether a group was not refined, and no other has been laid on it."""
        frames = self.members[group]
        is_fellow = self._is_placed & (self._set == self._set[frames[0]])
        has_company = self._is_placed[frames[0]] and is_fellow.sum() > frames.size
        return bool(self.old_set[frames[0]] < 0 and not has_company)

    def confirms(self, group: int, find: Find) -> bool:
        """Whether a group was refined, and to about this place."""
        frame, frames = self.members[group][0], self.survey.frames
        if self.old_set[frame] < 0:
            return False
        corners = frames.corners[frame]
        apart = norm(find.place(corners) - self._as_solved(frame, None, corners))
        return bool(apart.max() < _SAME_PLACE * frames.radius[frame])

    def search(self, group: int, limits: Limits) -> Find | None:
        """With no reference, a group that is not found starts a set of its own."""
        frames, options = self.members[group], self.survey.options
        is_seed = self._is_placed[frames[0]] and not self.is_alone(group)
        if is_seed or self.survey.counts[frames].sum() < _FEWEST_STARS:
            return None
        probes = self._probes(group)
        reach = max(REACH * probes.width, np.nan_to_num(limits.shift[frames[0]], posinf=0))
        for label, charted in self._to_compare(probes, frames):
            if (key := (group, *charted)) in self._compared:
                continue
            self._compared.add(key)
            chart = self._chart(charted) if charted else self._reference
            if seat := find_seat(probes, chart, reach):
                against = _REFERENCE
                if charted:
                    apart = norm(self._centre[list(charted)] - seat.axes[0, 2])
                    against = int(options.index[charted[apart.argmin()]])
                barred_by = limits.bar(frames[0], seat.misplacement(probes.axes))
                radius = self.survey.search_radius[frames[0]]
                find = Find(options.index[frames], probes.axes, seat, against, barred_by, radius)
                if find.is_allowed:
                    self._seated |= dict.fromkeys(frames.tolist(), find)
                    self._centre[frames] = find.place(self.survey.frames.centre[frames])
                    self._is_placed[frames], self._set[frames] = True, label
                return find
        if not self.survey.settings.absolute and self.old_set[frames[0]] < 0:
            self._last_seed = options.index[frames[0]]
            self._is_placed[frames], self._set[frames] = True, self._last_seed
        return None

    def _to_compare(self, probes: Probes, own: Index) -> list[tuple[int, tuple[int, ...]]]:
        """Sets with the frames to chart for each: none for the reference itself.

        They are the reference, the best set nearby, and the one that was started last.
        """
        survey, side = self.survey, probes.width / _FRAMES_ACROSS
        is_near = norm(self._centre - probes.axes[2]) < REACH * probes.width + survey.frames.radius
        is_near &= self._is_placed & (survey.counts >= _FEWEST_STARS)
        is_near &= (self._set != self._set[own[0]]) | ~self._is_placed[own[0]]
        near = np.flatnonzero(is_near & (not survey.settings.reference_only))
        found: list[tuple[int, tuple[int, ...]]] = [(_REFERENCE, ())] * bool(
            len(self._reference.stars)
        )
        if not near.size:
            return found
        labels, label = np.unique(self._set[near], return_inverse=True)
        is_held = (self._set[near] == _REFERENCE) | survey.options.is_anchor[near]
        merit = np.bincount(label, 1.0 + near.size * is_held)
        best = labels[merit.argmax()]
        for one in dict.fromkeys([best, self._last_seed]):
            frames = near[self._set[near] == one]
            if frames.size:
                cell = grid_cells(self._centre[frames], np.full(frames.size, side / 2))
                richest = where_highest(cell, survey.counts[frames], cell.max() + 1)
                found.append((int(one), tuple(np.sort(frames[richest]).tolist())))
        return found

    def _sources(self, frames: Index) -> tuple[Index, Array, bool]:
        """Their detections, brightest first; the variances; and whether that order holds."""
        survey = self.survey
        rows = ranges(survey.first_detection[frames], survey.counts[frames])[1]
        seen = survey.detections.take(rows := rows[~self._is_hot[rows]])
        place, is_ranked = brightness_rank(replace(seen, frame=np.searchsorted(frames, seen.frame)))
        order = np.argsort((place + 1) / survey.frames.area[seen.frame], kind="stable")
        usual = (_USUAL_ERROR * survey.frames.pixel_scale[seen.frame]) ** 2
        variance = mean_variance(seen.ellipse)
        return rows[order], np.where(variance > 0, variance, usual)[order], is_ranked

    def _probes(self, group: int) -> Probes:
        (rows, variance, is_ranked), axes = self._sources(self.members[group]), self.axes(group)
        seen, half = self.survey.detections, self._boxes.half[group]
        if self.members[group].size > 1:
            keep = self._distinct(rows, seen.vector[rows])
            rows, variance = rows[keep], variance[keep]
        z, in_plane = to_plane(seen.vector[rows], axes), half / np.sqrt(max(1 - half @ half, 0.05))
        return Probes(z, variance, as_plane(seen.pixel[rows]), is_ranked, axes, in_plane)

    def _distinct(self, rows: Index, vector: Array) -> Mask:
        frame = self.survey.detections.frame[rows]
        return is_first_copy(vector, frame, _COPY_PIXELS * self.survey.frames.pixel_scale[frame])

    def _chart(self, frames: tuple[int, ...]) -> Chart:
        if frames not in self._charts:
            (rows, variance, is_ranked), seen = (
                self._sources(np.array(frames)),
                self.survey.detections,
            )
            vector = seen.vector[rows]
            for frame in frames:
                own = seen.frame[rows] == frame
                vector[own] = self._placed(frame, seen.pixel[rows[own]], vector[own])
            stars = Stars(vector, variance, as_plane(seen.pixel[rows]))
            self._charts = dict(list(self._charts.items())[-3:])
            self._charts[frames] = Chart(
                stars.take(self._distinct(rows, vector)), is_ranked=is_ranked
            )
        return self._charts[frames]

    def _placed(self, frame: int, pixel: Array, vector: Array) -> Array:
        if frame in self._seated:
            return self._seated[frame].place(vector)
        if self.old_set[frame] < 0:
            return vector
        return self._as_solved(frame, pixel, vector)

    def _as_solved(self, frame: int, pixel: Array | None, vector: Array) -> Array:
        outcome, own = self._solved[self.survey.options.index[frame]]
        if outcome.model is None:
            return vector @ outcome.frames.rotation[own].T
        return outcome.model.place(np.full(len(vector), own), pixel, vector)


def _hot_pixels(survey: Survey, frames: Index) -> Mask:
    """(detections,): those of these frames that repeat on the detector more exactly than stars."""
    is_hot = np.zeros(len(survey.detections), bool)
    rows = ranges(survey.first_detection[frames], survey.counts[frames])[1]
    is_hot[rows] = find_fixed_pattern(survey.with_frames(frames)).is_hot
    return is_hot


def _reference_chart(survey: Survey, stars: Reference) -> Chart:
    """At the middle date of the frames."""
    dates = survey.frames.epoch[np.isfinite(survey.frames.epoch)]
    years = (np.median(dates) if dates.size else np.nan) - stars.epoch
    vector = stars.vector + np.nan_to_num(stars.motion * years[:, None])
    known = stars.flux[np.isfinite(stars.flux)]
    is_ranked = bool(known.size > len(stars) / 2 and np.ptp(known) > 0)
    order = np.argsort(-stars.flux if is_ranked else scrambled(len(stars)))
    variance = np.fmax(mean_variance(stars.ellipse), 1e-4 * survey.frames.pixel_scale.min() ** 2)
    chart = Stars(vector, variance, np.full(len(stars), np.nan + 0j))
    return Chart(chart.take(order), is_ranked=is_ranked)
