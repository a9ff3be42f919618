"""The problem to solve, in an order that does not depend on the order of the input."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..core.arrays import Detections, Frames, Index, Mask, Reference, Rows
from ..core.pairs import quick_tree
from ..core.segments import (
    by_appearance,
    highest,
    place_in_run,
    ranges,
    renumbered,
    scrambled,
    total,
)
from ..core.sphere import Array, dot
from ..solving.stars import Matches, mean_variance

# A quarter of a frame along both axes at once, and a little more.
_SEARCH_SHARE = 0.37
_TWIN_PIXELS = 0.25  # nothing resolves two sources this close: they are one row, repeated


@dataclass(frozen=True)
class Settings:
    n_terms: int = 3
    distortion: int | None = None
    search_radius: float | None = None
    absolute: bool = False
    reference_only: bool = False
    flux_tolerance: float | None = None
    robust: bool = True


@dataclass(frozen=True)
class FrameOptions(Rows):
    index: Index  # in the user's list
    unit: Index
    detector: Index
    prior: Array  # (n, 3): sigma east, north and in twist
    is_anchor: Mask


@dataclass(frozen=True)
class Survey:
    frames: Frames
    options: FrameOptions
    detections: Detections
    reference: Reference
    settings: Settings
    matches: Matches | None = None  # the user's own

    @cached_property
    def n_units(self) -> int:
        return int(self.options.unit.max()) + 1

    @cached_property
    def counts(self) -> Index:
        return np.bincount(self.detections.frame, minlength=len(self.frames))

    @cached_property
    def search_radius(self) -> Array:
        if self.settings.search_radius is not None:
            return np.full(len(self.frames), self.settings.search_radius)
        return default_search_radius(self.frames)

    def unit_maximum(self, values: Array) -> Array:
        """The largest known value among each unit's frames, or NaN."""
        largest = highest(self.options.unit, np.nan_to_num(values, nan=-np.inf), self.n_units)
        return np.where(np.isfinite(largest), largest, np.nan)

    def subset(self, frames: Index, keep: Mask | None = None) -> "Survey":
        """These frames in this order, with the detections that ``keep`` marks."""
        first = np.cumsum(self.counts) - self.counts
        frame, rows = ranges(first[frames], self.counts[frames])
        if keep is not None:
            frame, rows = frame[keep[rows]], rows[keep[rows]]
        options = self.options.take(frames)
        unit, detector = by_appearance(options.unit), by_appearance(options.detector)
        return self._with(
            rows,
            np.arange(len(self.reference)),
            frames=self.frames.take(frames),
            options=replace(options, unit=unit, detector=detector),
            detections=replace(self.detections.take(rows), frame=frame),
        )

    def with_reference(self, rows: Index) -> "Survey":
        every = np.arange(len(self.detections))
        return self._with(every, rows, reference=self.reference.take(rows))

    def _with(self, detections: Index, reference: Index, /, **changes: Any) -> "Survey":
        matches = self.matches
        if matches is not None:
            kept = np.append(detections, len(self.detections) + reference)
            number = np.full(len(self.detections) + len(self.reference), -1)
            number[kept] = np.arange(kept.size)
            source = number[matches.source]
            matches = Matches.of(matches.star[source >= 0], source[source >= 0])
        return replace(self, matches=matches, **changes)


def default_search_radius(frames: Frames) -> Array:
    return np.minimum(_SEARCH_SHARE * frames.size.max(axis=1) * frames.pixel_scale, 0.3)


def canonical(survey: Survey, brightest: int | None) -> Survey:
    """Sorted by position, without unusable or repeated rows, nor frames that are nowhere."""
    seen, is_matched = survey.detections, survey.matches is not None
    rows = np.flatnonzero(seen.usable | (is_matched & np.isfinite(seen.vector[:, 0])))
    rows = rows[_order(seen.take(rows))]
    if not is_matched:
        rows = rows[~_repeats(seen.frame[rows], seen.pixel[rows])]
    survey = survey._with(rows, np.arange(len(survey.reference)), detections=seen.take(rows))
    seen, centre = survey.detections, survey.frames.centre
    keep = None if brightest is None else brightness_rank(seen)[0] < brightest
    content = total(seen.frame, seen.pixel @ [1.0, np.e], len(centre))
    frames = np.lexsort((np.nan_to_num(survey.frames.epoch), content, *centre.T))
    return survey.subset(frames[np.isfinite(survey.frames.area + centre[:, 0])[frames]], keep)


def _order(seen: Detections) -> Index:
    x = seen.pixel[:, 0]
    key = seen.frame + 0.5 + np.arctan(x / 1000) / 4
    order = np.argsort(key)
    if (np.diff(key[order]) == 0).any():
        order = np.lexsort(
            (mean_variance(seen.ellipse), -seen.flux, seen.pixel[:, 1], x, seen.frame)
        )
    return order


def _repeats(frame: Index, pixel: Array) -> Mask:
    """Marks the rows, sorted by frame and x, that lie on an earlier row."""
    repeats, rows = np.zeros(frame.size, bool), np.arange(frame.size)
    x, y = pixel.T
    for lag in range(1, frame.size):
        rows = rows[rows >= lag]
        rows = rows[(x[rows] - x[rows - lag] < _TWIN_PIXELS) & (frame[rows] == frame[rows - lag])]
        if not rows.size:
            break
        repeats[rows[np.hypot(x[rows] - x[rows - lag], y[rows] - y[rows - lag]) < _TWIN_PIXELS]] = (
            True
        )
    return repeats


def brightness_rank(seen: Detections) -> tuple[Index, bool]:
    """Each detection's place in its frame, by flux or else by error; and whether either tells."""
    has_flux = total(seen.frame, np.isfinite(seen.flux)) > 0
    with np.errstate(divide="ignore"):
        merit = np.where(has_flux[seen.frame], seen.flux, 1 / mean_variance(seen.ellipse))
    merit = np.log(np.where(merit > 0, np.minimum(merit, 1e300), 1e-300))
    tie_break = 1e-4 * scrambled(1024)[(seen.pixel[:, 0] * 977).astype(np.intp) % 1024]
    order = np.argsort(2000.0 * seen.frame - merit - tie_break)
    rank = np.empty(len(seen), np.intp)
    rank[order] = place_in_run(seen.frame[order])
    varies = np.abs(np.diff(merit)) > 0.01
    return rank, bool(varies.size and varies.mean() > 0.5)


def reference_nearby(survey: Survey, tree: KDTree) -> Survey:
    """With only the reference stars that a search can reach, sorted and without repeats."""
    frames, reference = survey.frames, survey.reference
    if survey.matches is not None:
        rows = np.unique(survey.matches.source) - len(survey.detections)
        return survey.with_reference(rows[rows >= 0])
    if not len(reference):
        return survey
    reach = 1.05 * frames.radius + 1.5 * survey.search_radius
    # One look-up serves all the frames on a spot.
    octave = np.floor(np.log2(reach))
    cells = np.column_stack([np.floor(frames.centre / 2 ** octave[:, None]), octave])
    _, first, spot = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    away = frames.centre - frames.centre[first][spot]
    radius = highest(renumbered(spot), reach + np.sqrt(dot(away, away)), first.size)
    near = np.zeros(len(reference), bool)
    for rows in tree.query_ball_point(frames.centre[first], radius, return_sorted=False):
        near[rows] = True
    rows = np.flatnonzero(near)
    rows = rows[np.argsort(reference.vector[rows] @ [1.0, np.e, np.pi], kind="stable")]
    twin = _TWIN_PIXELS * frames.pixel_scale.min()
    repeats = quick_tree(reference.vector[rows]).query_pairs(twin, output_type="ndarray")[:, 1]
    return survey.with_reference(np.delete(rows, repeats))
