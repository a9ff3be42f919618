"""The frames that are in place so far, and the charts on which lost ones are sought."""

from dataclasses import replace

import numpy as np

from ...core.arrays import Index, Mask, Reference
from ...core.ellipses import mean_variance
from ...core.pairs import as_plane, grid_cells, quick_tree
from ...core.segments import members, ranges, scrambled, where_highest
from ...core.sphere import Array, norm
from ...core.survey import Survey
from ..outcome import FrameOutcome, Outcome, Verdict, is_refined
from ..prepare import brightness_rank
from ..search.boxes import Boxes
from ..search.field import is_first_copy
from .chart import REACH, Chart, Stars
from .finder import Probes, find_seat
from .finds import REFERENCE, Find, Limits, lost_frames
from .seats import to_plane

_FEWEST_STARS = 4  # a quad
_USUAL_ERROR = 0.1  # pixels, for a source that has none
_COPY_PIXELS = 3.0  # sources of two frames that are this close are one star
_FRAMES_ACROSS = 2  # a width: of the frames that lie closer together, one is enough for a chart
_AMPLE_REFERENCE = 20  # stars that the frames nearby match, with which they would add nothing
_SAME_PLACE = 0.01  # of a frame's radius
_KEPT_CHARTS = 3


class Atlas:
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
        self._set = np.where(verdict == Verdict.TIED, REFERENCE, found.mosaic[index])
        self._centre = np.where(
            is_refined(verdict)[:, None], found.centre[index], survey.frames.centre
        )
        self._solved = {i: (o, k) for o in outcomes for k, i in enumerate(o.frames.index.tolist())}
        self._n_absolute = found.n_absolute[index]
        self._seated: dict[int, Find] = {}
        self._reference = _reference_chart(survey, bright)
        self._charts: dict[tuple[int, ...], Chart] = {}
        self._compared: set[tuple[int, ...]] = set()
        self._last_seed = REFERENCE

    def axes(self, group: int) -> Array:
        return np.vstack([self._boxes.axes[group], self._boxes.centre[group]])

    def was_searched(self, group: int) -> bool:
        """In full, by the usual search."""
        solved = self._solved.get(self.survey.options.index[self.members[group][0]])
        return solved is not None and solved[0].is_final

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
                against = REFERENCE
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
        found: list[tuple[int, tuple[int, ...]]] = [(REFERENCE, ())] * bool(
            len(self._reference.stars)
        )
        if not near.size or np.median(self._n_absolute[near]) >= _AMPLE_REFERENCE:
            return found
        labels, label = np.unique(self._set[near], return_inverse=True)
        is_held = (self._set[near] == REFERENCE) | survey.options.is_anchor[near]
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
        seen = survey.detections.take(rows)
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
            rows, variance, is_ranked = self._sources(np.array(frames))
            seen = self.survey.detections
            vector = seen.vector[rows]
            for frame in frames:
                own = seen.frame[rows] == frame
                vector[own] = self._placed(frame, seen.pixel[rows[own]], vector[own])
            stars = Stars(vector, variance, as_plane(seen.pixel[rows]))
            self._charts = dict(list(self._charts.items())[-_KEPT_CHARTS:])
            keep = np.flatnonzero(self._distinct(rows, vector))
            if is_ranked and len(frames) > 1:  # a source that is seen again is no hot pixel
                near = _COPY_PIXELS * self.survey.frames.pixel_scale[seen.frame[rows[keep]]]
                n_seen = quick_tree(vector).query_ball_point(vector[keep], near, return_length=True)
                keep = keep[np.argsort((keep + 1) / n_seen**2, kind="stable")]
            self._charts[frames] = Chart(stars.take(keep), is_ranked=is_ranked)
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
