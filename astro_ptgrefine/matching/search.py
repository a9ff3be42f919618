"""The search for locks between sets of frames, tight at first and then wider."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Index, Mask, Rows
from ..core.segments import chunks, linked_sets, place_in_run, scrambled
from ..core.sphere import Array
from .field import TIED, Boxes
from .fixed_pattern import Trust
from .jobs import Comparison, Jobs, Links
from .neighbours import foreign_neighbours


class _Level(NamedTuple):
    radius: float  # as a share of the search radius
    twist: float  # as a share of the widest twist
    stars: int  # the brightest of each frame
    neighbours: int


_WHOLE_RANGE = _Level(1, 1, 60, 4)
_LEVELS = [
    _Level(1 / 16, 1 / 16, 40, 4),
    _Level(1 / 4, 1 / 4, 60, 4),
    _Level(1, 1 / 32, 40, 2),
    _WHOLE_RANGE,
    _Level(1 / 16, 1 / 16, 1000, 2),
    _Level(1, 1, 300, 1),
]
# Evidence, in nats. A frame takes part in some tens of jobs, and 1 / B is a loose bound.
_CERTAIN = 12.5
_WHERE_EXPECTED = 9.0  # for the one job that looks where the prior says
_LONE_ODDS = 3000  # posterior odds that admit a lone frame on a star or two
_MOST_PRIOR_ODDS = 15
_PATCHES = 24  # that stand for a set of aligned frames
_WIDEST_PATCH = 0.1


@dataclass(frozen=True)
class Units(Rows):
    label: Index
    sources: Array
    search_radius: Array
    widest_twist: Array
    wanted: Mask  # whether to search for it
    years: Array  # from the epoch of the reference
    variance: Array  # (n, 2): of the present shift per axis and twist; NaN if nothing is known

    @property
    def has_stars(self) -> Mask:
        return self.sources > 0


class Search:
    """One pass over the sets of frames that are not yet tied to the reference or to each other."""

    def __init__(self, comparison: Comparison, boxes: Boxes, units: Units) -> None:
        self._comparison, self._boxes, self._units = comparison, boxes, units
        self._between_frames = comparison.between_frames
        self._set_size = np.bincount(units.label, minlength=1)
        self._merged = np.arange(self._set_size.size)
        self._found: list[Links] = []

    def run(self, *, scales: bool) -> Links:
        for any_twist in (True, False):
            for jobs in self._where_expected(any_twist):
                self._try(jobs, 200)
        for level in _LEVELS:
            for jobs in self._against_tied(level):
                self._try(jobs, level.stars)
            tried = np.zeros(0, np.intp)
            while self._between_frames:
                jobs, tried = self._against_neighbours(level, tried)
                if not self._try(jobs, level.stars):
                    break
        if scales:
            for jobs in self._against_tied(_WHOLE_RANGE):
                self._try(jobs, 100, scales=True)
            if self._between_frames:
                self._try(self._against_neighbours(_WHOLE_RANGE, tried[:0])[0], 100, scales=True)
        return Links.joined(self._found)

    def _try(self, jobs: Jobs, stars: int, *, scales: bool = False) -> bool:
        if not len(jobs):
            return False
        locked = np.zeros(len(jobs), bool)
        for part in chunks(self._comparison.cost(jobs), 4e5):
            chosen = jobs.take(np.arange(part.start, part.stop))
            links, locked[part] = self._comparison.run(chosen, stars, scales=scales)
            self._found.append(links)
        own, other = self._merged[jobs.label[locked]], self._merged[jobs.other[locked]]
        # Sets are numbered from their lowest member, so the tied set stays first.
        self._merged = linked_sets(own, other, self._merged.size)[self._merged]
        return bool(locked.any())

    def _loose(self) -> Mask:
        return self._units.wanted & (self._merged[self._units.label] != TIED)

    def _jobs(self, unit: Index, other: Index, level: _Level, reach: float = 1) -> Jobs:
        units, boxes = self._units, self._boxes
        half = boxes.half[unit]
        if reach > 1:
            half = np.minimum(reach * half, np.maximum(_WIDEST_PATCH, half))
        return Jobs(
            label=units.label[unit],
            other=other,
            centre=boxes.centre[unit],
            axes=boxes.axes[unit],
            half=half,
            frames=half.prod(axis=1) / boxes.half[unit].prod(axis=1),
            sources=units.sources[unit],
            limit=np.full(unit.size, -1),
            radius=level.radius * units.search_radius[unit],
            twist=level.twist * units.widest_twist[unit],
            expected=np.full(unit.size, np.nan),
            years=units.years[unit],
            needed=np.full(unit.size, _CERTAIN),
        )

    def _patches(self, level: _Level) -> Iterator[tuple[Index, Jobs]]:
        """Jobs against the tied set. A set of many frames is tried in patches of growing size."""
        label = self._units.label
        # Suspects cannot fake a lock to the reference, so these jobs trust them from the start.
        if self._comparison.reference is None or self._comparison.trust > Trust.NONE:
            return
        for reach, least_frames in [(1, 1), (4, 2), (16, 16)]:
            # Sets that have just merged wait until they are solved, and then count as one.
            waiting = np.bincount(self._merged)[self._merged] > 1
            large = self._set_size[label] >= least_frames
            unit = np.flatnonzero(self._loose() & ~waiting[label] & large)
            if not unit.size:
                return
            unit = unit[np.lexsort((scrambled(unit.size), label[unit]))]
            unit = unit[place_in_run(label[unit]) < max(_PATCHES // reach, 2)]
            yield unit, self._jobs(unit, np.full(unit.size, TIED), level, reach)

    def _against_tied(self, level: _Level) -> Iterator[Jobs]:
        return (jobs for _, jobs in self._patches(level))

    def _against_neighbours(self, level: _Level, tried: Index) -> tuple[Jobs, Index]:
        a, b = self._neighbours(level.radius, level.neighbours)
        key = np.minimum(a, b) * len(self._units) + np.maximum(a, b)
        key, first = np.unique(key, return_index=True)
        new = first[~np.isin(key, tried)]
        a, b, label = a[new], b[new], self._units.label
        jobs = self._jobs(a, label[b], level)
        limit = np.where(self._set_size[label[b]] == 1, b, -1)
        return replace(jobs, limit=limit), np.append(tried, key)

    def _neighbours(self, share: float, most: int) -> tuple[Index, Index]:
        units, label = self._units, self._merged[self._units.label]
        size = np.bincount(label)
        # The largest set need not ask: its neighbours ask for it.
        asking = self._loose() & ((label != size.argmax()) | (size[label] == 1))
        if not asking.any():
            return np.zeros(0, np.intp), np.zeros(0, np.intp)
        margin = share * units.search_radius
        return foreign_neighbours(self._boxes, label, asking, units.has_stars, margin, most)

    def _where_expected(self, any_twist: bool) -> Iterator[Jobs]:
        """Close to where its prior puts a frame, a star or two are evidence enough.

        A large twist is tried first, since a lock on one star would hide it for good.
        """
        units = self._units
        if np.isnan(units.variance).all():
            return
        aligned = (self._set_size[units.label] > 1) | (units.label == TIED)
        odds = aligned[units.has_stars].sum() / max((~aligned & units.has_stars).sum(), 1)
        lone = min(np.log(_LONE_ODDS / np.clip(odds, 1e-9, _MOST_PRIOR_ODDS)), _WHERE_EXPECTED)

        def narrowed(unit: Index, jobs: Jobs, variance: Array) -> Jobs:
            shift, twist = variance.T
            jobs = replace(
                jobs,
                radius=np.minimum(5 * np.sqrt(shift), jobs.radius),
                twist=np.minimum(np.inf if any_twist else 3 * np.sqrt(twist), jobs.twist),
                expected=shift,
                needed=np.where(aligned[unit], _WHERE_EXPECTED, lone) + any_twist,
            )
            return jobs.take(np.isfinite(shift + twist) & ~(aligned[unit] & any_twist))

        for unit, jobs in self._patches(_WHOLE_RANGE):
            yield narrowed(unit, jobs, units.variance[unit])
        if self._between_frames:
            a, b = self._neighbours(0, 1)
            untried = (units.label[b] != TIED) & ~aligned[a]
            a, b = a[untried], b[untried]
            yield narrowed(
                a,
                self._jobs(a, units.label[b], _WHOLE_RANGE),
                units.variance[a] + units.variance[b],
            )
