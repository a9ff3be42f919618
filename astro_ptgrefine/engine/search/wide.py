"""The quad search, which places lost frames on the reference or on frames already in place."""

import logging
from dataclasses import replace

import numpy as np

from ...core.arrays import Index, Mask, Reference
from ...core.ellipses import mean_variance
from ...core.pairs import as_plane, grid_cells, quick_tree
from ...core.segments import members, places, ranges, scrambled, where_highest
from ...core.sphere import Array, norm
from ...core.survey import Survey
from ..mosaics import touching
from ..outcome import FrameOutcome, Outcome, StatusCode, is_refined
from ..prepare import brightness_rank
from ..problem import DEFAULT_TWIST_RANGE
from ..solve.blocks import Points
from .field import is_first_copy
from .footprints import Boxes
from .placements import (
    BORNE_SCALE,
    REFERENCE,
    SAME_SCALE,
    Limits,
    Placement,
    Similarities,
    frames_to_seek,
    from_plane,
    to_plane,
)
from .quad_index import REACH, IndexStars, QuadIndex
from .quad_match import Probes, find_transform

log = logging.getLogger(__name__)

_FEWEST_STARS = 4  # a quad
_FEWEST_CONFIRMED = 8  # matched sources: fewer could not beat chance by themselves
_USUAL_ERROR = 0.1  # pixels, for a source that has none
_COPY_PIXELS = 3.0  # sources of two frames that are this close are one star
_FRAMES_ACROSS = 2  # a width: of the frames that lie closer together, one is enough to index
_AMPLE_REFERENCE = 20  # stars that the frames nearby match, with which they would add nothing
_SAME_PLACE = 0.01  # of a frame's radius
_KEPT_INDEXES = 3
_HALF_WAY = 0.7  # of a half-width: where a distortion has about its mean effect on the scale
_ALIKE_SCALE = 0.015  # a lens changes the scale by this much from one part of a frame to another
_TRIES_PER_COMPONENT = 3  # groups of a separate component: if these find nothing, none will


def place_lost_frames(
    survey: Survey, found: FrameOutcome, outcomes: list[Outcome], bright: Reference, limits: Limits
) -> list[Placement]:
    """Return placements for the lost groups that are out of the near search's range.

    Groups are taken in the user's order, and each that is found can be indexed for the next.
    ``bright`` has the reference stars round them.
    """
    placed = PlacedFrames(survey, found, outcomes, bright)
    is_lost = survey.group_total(frames_to_seek(survey, found)) > 0
    first = np.array([frames[0] for frames in placed.members])
    # Frames that have a WCS of their own come first, so that the others are laid on them.
    order = np.lexsort((survey.options.index[first], survey.options.is_guessed[first]))
    waiting, placements = order[is_lost[order]].tolist(), dict[int, Placement]()
    for _ in range(2):  # those that fail may fit on one that is found later
        n_found, tries = len(placements), dict[int, int]()
        for group in [group for group in waiting if group not in placements]:
            if (own_component := placed.old_component[first[group]]) >= 0:
                tries[own_component] = tries.get(own_component, 0) + 1
                if tries[own_component] > _TRIES_PER_COMPONENT:
                    continue
            if placement := placed.search(group, limits):
                placements[group] = placement
                if not placed.confirms(group, placement):
                    tries[own_component] = -len(waiting)
        if len(placements) == n_found:
            break
    log.debug("found %d of %d lost groups", len(placements), len(waiting))
    # Nothing new is needed where the near search has put a group, or is still to look for it.
    new = {
        group: placement
        for group, placement in placements.items()
        if not placed.confirms(group, placement)
        and (_is_far(placement) or placed.was_searched(group))
    }
    if not any(placement.is_allowed for placement in new.values()):
        return list(new.values())
    # Their mosaics will be solved afresh, and the frames already refined must not be lost.
    mosaic = touching(survey)[first]
    is_solved = np.isin(mosaic, mosaic[list(new)]) & (placed.old_component[first] >= 0)
    kept = {g: placed.as_solved(g) for g in np.flatnonzero(is_solved).tolist() if g not in new}
    every = _with_shared_scales(survey, kept | new, first, limits)
    new = {group: every[group] for group in new}
    failed = [g for g in waiting if g not in placements and placed.is_alone(g)]
    turned = [every[group] for group in kept if _is_reshaped(every[group])]
    return [*new.values(), *_guesses(placed, new, failed, limits), *turned]


class PlacedFrames:
    """The frames that are in place so far, by connected component, and their quad indexes."""

    def __init__(
        self, survey: Survey, found: FrameOutcome, outcomes: list[Outcome], bright: Reference
    ) -> None:
        self.survey, index = survey, survey.options.index
        self.members = members(survey.options.group)
        self._boxes = Boxes.around(survey.frames, survey.options.group)
        status_code = found.status_code[index]
        refined, mosaic, weak = is_refined(status_code), found.mosaic[index], found.weak_part[index]
        # Refined frames with one label are right or wrong together.
        self.old_component = np.where(refined, np.where(weak < 0, mosaic, weak), -1)
        self._is_placed = refined & ~frames_to_seek(survey, found) | survey.options.is_anchor
        self._component = np.where(status_code == StatusCode.TIED, REFERENCE, mosaic)
        self._centre = np.where(refined[:, None], found.centre[index], survey.frames.centre)
        self._solved = {i: (o, k) for o in outcomes for k, i in enumerate(o.frames.index.tolist())}
        self._n_absolute = found.n_absolute[index]
        self._is_matched = np.zeros(len(survey.detections), bool)
        for outcome in outcomes:
            if outcome.is_matched is not None:
                rows = self._rows(places(index, outcome.frames.index))
                self._is_matched[rows] = outcome.is_matched
        self._found: dict[int, Placement] = {}
        self._reference = _reference_index(survey, bright)
        self._indexes: dict[tuple[int, ...], QuadIndex] = {}
        self._compared: set[tuple[int, ...]] = set()
        self._last_seed = REFERENCE

    def axes(self, group: int) -> Array:
        return np.vstack([self._boxes.axes[group], self._boxes.centre[group]])

    def was_searched(self, group: int) -> bool:
        """Return whether the near search for a group was run in full."""
        solved = self._solved.get(self.survey.options.index[self.members[group][0]])
        return solved is not None and solved[0].is_final

    def is_alone(self, group: int) -> bool:
        """Return whether a group was not refined, and no other has been placed on it."""
        frames = self.members[group]
        is_fellow = self._is_placed & (self._component == self._component[frames[0]])
        has_company = self._is_placed[frames[0]] and is_fellow.sum() > frames.size
        return bool(self.old_component[frames[0]] < 0 and not has_company)

    def as_solved(self, group: int) -> Placement:
        """Return the placement that puts a refined group about where its solution has it."""
        frames, axes = self.members[group], self.axes(group)
        ends = _HALF_WAY * self._boxes.half[group, 0] * np.array([-1, 1 + 0j])
        vector = from_plane(ends) @ axes
        solved = self._as_solved(frames[0], vector, self._pixels(frames, vector))
        transform = Similarities.through(ends[None], solved[None], np.zeros(1, bool))
        index, radius = self.survey.options.index[frames], self.survey.search_radius[frames[0]]
        return Placement(index, axes, transform, None, [], radius)

    def _pixels(self, frames: Index, vector: Array) -> Array | None:
        """Return the rough pixels of (n, 3) directions by the input WCS; None for several chips."""
        if frames.size > 1:
            return None
        frame = self.survey.frames.take(frames)
        in_plane = vector / (vector @ frame.centre[0])[:, None] - frame.centre
        return frame.bounds[0].mean(axis=0) + in_plane @ np.linalg.pinv(frame.jacobian[0])

    def confirms(self, group: int, placement: Placement) -> bool:
        """Return whether a group was refined, and to about this placement."""
        frame, frames = self.members[group][0], self.survey.frames
        if self.old_component[frame] < 0:
            return False
        corners = frames.corners[frame]
        apart = norm(placement.place(corners) - self.as_solved(group).place(corners))
        return bool(apart.max() < _SAME_PLACE * frames.radius[frame])

    def search(self, group: int, limits: Limits) -> Placement | None:
        """Return the placement of a group, or None if it is not found.

        With no reference, a group that is not found starts a component of its own.
        """
        frames, options = self.members[group], self.survey.options
        is_seed = self._is_placed[frames[0]] and not self.is_alone(group)
        if is_seed or self.survey.counts[frames].sum() < _FEWEST_STARS:
            return None
        probes, *purer = self._probes(group)
        reach = max(REACH * probes.width, np.nan_to_num(limits.shift[frames[0]], posinf=0))
        for label, indexed in self._to_compare(probes, frames):
            if (key := (group, *indexed)) in self._compared:
                continue
            self._compared.add(key)
            quad_index = self._index_of(indexed) if indexed else self._reference
            found = (find_transform(some, quad_index, reach) for some in (*purer, probes))
            if transform := next(filter(None, found), None):
                against = REFERENCE
                if indexed:
                    apart = norm(self._centre[list(indexed)] - transform.axes[0, 2])
                    against = int(options.index[indexed[apart.argmin()]])
                barred_by = limits.bar(frames[0], transform.misplacement(probes.axes))
                radius = self.survey.search_radius[frames[0]]
                placement = Placement(
                    options.index[frames], probes.axes, transform, against, barred_by, radius
                )
                if placement.is_allowed:
                    self._found |= dict.fromkeys(frames.tolist(), placement)
                    self._centre[frames] = placement.place(self.survey.frames.centre[frames])
                    self._is_placed[frames], self._component[frames] = True, label
                return placement
        if not self.survey.settings.absolute and self.old_component[frames[0]] < 0:
            self._last_seed = options.index[frames[0]]
            self._is_placed[frames], self._component[frames] = True, self._last_seed
        return None

    def _to_compare(self, probes: Probes, own: Index) -> list[tuple[int, tuple[int, ...]]]:
        """Return the components to compare with, each with the frames to index.

        They are the reference (with no frames), the best component nearby, and the one that was
        started last.
        """
        survey, side = self.survey, probes.width / _FRAMES_ACROSS
        is_near = norm(self._centre - probes.axes[2]) < REACH * probes.width + survey.frames.radius
        is_near &= self._is_placed & (survey.counts >= _FEWEST_STARS)
        is_near &= (self._component != self._component[own[0]]) | ~self._is_placed[own[0]]
        near = np.flatnonzero(is_near & (not survey.settings.reference_only))
        found: list[tuple[int, tuple[int, ...]]] = []
        if len(self._reference.stars):
            found.append((REFERENCE, ()))
        if not near.size or np.median(self._n_absolute[near]) >= _AMPLE_REFERENCE:
            return found
        labels, label = np.unique(self._component[near], return_inverse=True)
        is_held = (self._component[near] == REFERENCE) | survey.options.is_anchor[near]
        merit = np.bincount(label, 1.0 + near.size * is_held)
        best = labels[merit.argmax()]
        for one in dict.fromkeys([best, self._last_seed]):
            frames = near[self._component[near] == one]
            if frames.size:
                cell = grid_cells(self._centre[frames], np.full(frames.size, side / 2))
                richest = where_highest(cell, survey.counts[frames], cell.max() + 1)
                found.append((int(one), tuple(np.sort(frames[richest]).tolist())))
        return found

    def _rows(self, frames: Index) -> Index:
        """Return the detections of these frames."""
        return ranges(self.survey.first_detection[frames], self.survey.counts[frames])[1]

    def _sources(self, frames: Index) -> tuple[Index, Array, bool]:
        """Return the detections of these frames, their variances, and whether they are ranked.

        Ranked detections come brightest first.
        """
        survey = self.survey
        rows = self._rows(frames)
        seen = survey.detections.take(rows)
        place, is_ranked = brightness_rank(replace(seen, frame=np.searchsorted(frames, seen.frame)))
        order = np.argsort((place + 1) / survey.frames.area[seen.frame], kind="stable")
        usual = (_USUAL_ERROR * survey.frames.pixel_scale[seen.frame]) ** 2
        variance = mean_variance(seen.ellipse)
        return rows[order], np.where(variance > 0, variance, usual)[order], is_ranked

    def _probes(self, group: int) -> list[Probes]:
        """Return all the sources of a group, and then those that matched, if most did not.

        A quad needs four true stars, which it seldom has among cosmic rays.
        """
        (rows, variance, is_ranked), axes = self._sources(self.members[group]), self.axes(group)
        seen, half = self.survey.detections, self._boxes.half[group]
        if self.members[group].size > 1:
            keep = self._distinct(rows, seen.vector[rows])
            rows, variance = rows[keep], variance[keep]
        z, in_plane = to_plane(seen.vector[rows], axes), half / np.sqrt(max(1 - half @ half, 0.05))
        pixel, choices = as_plane(seen.pixel[rows]), [np.ones(rows.size, bool)]
        if _FEWEST_CONFIRMED <= (is_matched := self._is_matched[rows]).sum() < rows.size / 2:
            choices.append(is_matched)
        return [Probes(z[k], variance[k], pixel[k], is_ranked, axes, in_plane) for k in choices]

    def _distinct(self, rows: Index, vector: Array) -> Mask:
        frame = self.survey.detections.frame[rows]
        return is_first_copy(vector, frame, _COPY_PIXELS * self.survey.frames.pixel_scale[frame])

    def _index_of(self, frames: tuple[int, ...]) -> QuadIndex:
        if frames not in self._indexes:
            rows, variance, is_ranked = self._sources(np.array(frames))
            seen = self.survey.detections
            vector = seen.vector[rows]
            for frame in frames:
                own = seen.frame[rows] == frame
                vector[own] = self._placed(frame, seen.pixel[rows[own]], vector[own])
            stars = IndexStars(vector, variance, as_plane(seen.pixel[rows]))
            self._indexes = dict(list(self._indexes.items())[-_KEPT_INDEXES:])
            keep = np.flatnonzero(self._distinct(rows, vector))
            if is_ranked and len(frames) > 1:  # a source that is seen again is no hot pixel
                near = _COPY_PIXELS * self.survey.frames.pixel_scale[seen.frame[rows[keep]]]
                n_seen = quick_tree(vector).query_ball_point(vector[keep], near, return_length=True)
                keep = keep[np.argsort((keep + 1) / n_seen**2, kind="stable")]
            self._indexes[frames] = QuadIndex(stars.take(keep), is_ranked=is_ranked)
        return self._indexes[frames]

    def _placed(self, frame: int, pixel: Array, vector: Array) -> Array:
        if frame in self._found:
            return self._found[frame].place(vector)
        if self.old_component[frame] < 0:
            return vector
        return self._as_solved(frame, vector, pixel)

    def _as_solved(self, frame: int, vector: Array, pixel: Array | None) -> Array:
        outcome, own = self._solved[self.survey.options.index[frame]]
        if outcome.model is None:
            return vector @ outcome.frames.rotation[own].T
        frames = np.full(len(vector), own)
        if pixel is None:
            return outcome.model.pointing.place(frames, vector)
        return outcome.model.place(Points(frames, pixel, vector))


def _reference_index(survey: Survey, stars: Reference) -> QuadIndex:
    """Return the quad index of the reference stars, at the median date of the frames."""
    dates = survey.frames.epoch[np.isfinite(survey.frames.epoch)]
    years = (np.median(dates) if dates.size else np.nan) - stars.epoch
    vector = stars.vector + np.nan_to_num(stars.motion * years[:, None])
    known = stars.flux[np.isfinite(stars.flux)]
    is_ranked = bool(known.size > len(stars) / 2 and np.ptp(known) > 0)
    order = np.argsort(-stars.flux if is_ranked else scrambled(len(stars)))
    variance = np.fmax(mean_variance(stars.ellipse), 1e-4 * survey.frames.pixel_scale.min() ** 2)
    index_stars = IndexStars(vector, variance, np.full(len(stars), np.nan + 0j))
    return QuadIndex(index_stars.take(order), is_ranked=is_ranked)


def _is_reshaped(placement: Placement) -> bool:
    """Return whether its turn or scale is beyond the near search's range, or near its limit."""
    wrong = placement.misplacement
    is_turned = wrong.is_mirrored or wrong.turn > DEFAULT_TWIST_RANGE / 2
    return is_turned or abs(wrong.scale - 1) > SAME_SCALE


def _is_far(placement: Placement) -> bool:
    """Return whether it is so far from the input WCS, in any way, that a new initial WCS helps."""
    return _is_reshaped(placement) or placement.misplacement.shift > placement.usual_radius / 2


def _with_shared_scales(
    survey: Survey, placements: dict[int, Placement], first: Index, limits: Limits
) -> dict[int, Placement]:
    """Return the placements with the scales that are nearly alike made the same, or made 1.

    Frames of one camera then start alike, and the model can give them one scale. ``first`` has a
    frame of each group.
    """
    frame = first[list(placements)]
    scale = np.array([placement.transform.scale[0] for placement in placements.values()])
    pixel, is_open = survey.frames.pixel_scale[frame], np.ones(frame.size, bool)
    true = scale * pixel
    while is_open.any():
        middle = np.quantile(true[is_open], 0.5, method="lower")
        is_alike = is_open & (np.abs(true / middle - 1) < _ALIKE_SCALE)
        scale[is_alike] = middle / pixel[is_alike]
        is_open &= ~is_alike
    scale[np.abs(scale - 1) < np.where(limits.may_scale[frame], SAME_SCALE, BORNE_SCALE)] = 1
    return {
        group: placement._replace(transform=replace(placement.transform, scale=own[None]))
        for (group, placement), own in zip(placements.items(), scale, strict=True)
    }


def _guesses(
    placed: PlacedFrames, far: dict[int, Placement], failed: list[int], limits: Limits
) -> list[Placement]:
    """Return guessed placements for the ``failed`` groups.

    Each is assumed to be misplaced like the group of its detector that is nearest in the user's
    list.
    """
    options, guesses = placed.survey.options, []
    known = np.array([group for group, placement in far.items() if placement.is_allowed], np.intp)
    known_frame = np.array([placed.members[group][0] for group in known], np.intp)
    for group in failed:
        frame = placed.members[group][0]
        apart = np.abs(options.index[known_frame] - options.index[frame]).astype(float)
        apart[options.detector[known_frame] != options.detector[frame]] = np.inf
        if np.isfinite(apart).any():
            like, axes = far[known[apart.argmin()]], placed.axes(group)
            transform = replace(like.transform, axes=like.transform.axes @ like.old_axes.T @ axes)
            if not limits.bar(frame, transform.misplacement(axes)):
                index = options.index[placed.members[group]]
                guesses.append(Placement(index, axes, transform, None, [], like.usual_radius))
    return guesses
