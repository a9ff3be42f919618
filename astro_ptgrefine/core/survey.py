"""The input of the engine: frames, their detections, a reference and the options."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .arrays import Detections, Frames, Index, Mask, Reference, Rows
from .matches import Matches
from .segments import by_appearance, highest, places, ranges, total
from .sphere import Array, normalized

# The terms of a group's correction are a shift east, a shift north, a twist east of north, a scale
# and two skews. Each fit uses the first few.
TERMS = {"shift": 2, "rigid": 3, "similarity": 4, "affine": 6}
TWIST, SCALE = 2, 3
# The blocks of a detector's polynomial, with the order of each. The first two are its place in its
# camera. The radial term is the one cubic that a lens has, for when there are too few stars to fit
# them all.
DISTORTION_BLOCKS = {
    "shift": 0,
    "twist": 1,
    "scale": 1,
    "skew": 1,
    "2": 2,
    "radial": 3,
    "3": 3,
    "4": 4,
    "5": 5,
}
BLOCK_ORDER = np.array(list(DISTORTION_BLOCKS.values()))
SCALE_BLOCK, SKEW_BLOCK, RADIAL = map(list(DISTORTION_BLOCKS).index, ["scale", "skew", "radial"])
HIGHEST_DEGREE = 5

_SEARCH_SHARE = 0.37  # of a frame's side: a quarter along both axes at once, and a little more
_WIDEST_SEARCH = 0.3  # radians, beyond which the search's flat sky fails


@dataclass(frozen=True)
class Settings:
    """The options that hold for all frames."""

    n_terms: int = TERMS["rigid"]
    distortion: int | None = None
    search_radius: float | None = None
    absolute: bool = False  # whether a reference was given
    reference_only: bool = False
    flux_tolerance: float | None = None
    robust: bool = True
    chooses_model: bool = False  # whether the data may call for more terms than those above


@dataclass(frozen=True)
class FrameOptions(Rows):
    """The options that may differ from frame to frame."""

    index: Index  # in the user's list
    group: Index  # frames of one group move as one
    detector: Index
    prior: Array  # (n, 3): sigma east, north and in twist; NaN where none was given
    is_anchor: Mask
    is_guessed: Mask  # its WCS is not its own, but comes from hints or from the quad search
    observer: Array  # (n, 3): in au from the barycentre; NaN for a frame that has no date
    most_degree: Index  # of a polynomial that may be chosen for it; -1 for none at all
    # (n, blocks): the prior sigma in pixels of its detector's coefficients, zero for the blocks
    # that are left out. NaN unless the polynomial was chosen from the data.
    block_sigma: Array


@dataclass(frozen=True)
class Survey:
    frames: Frames
    options: FrameOptions
    detections: Detections
    reference: Reference
    settings: Settings
    matches: Matches | None = None  # the user's own

    @cached_property
    def n_groups(self) -> int:
        return int(self.options.group.max()) + 1

    @cached_property
    def counts(self) -> Index:
        """Return the number of detections of each frame."""
        return np.bincount(self.detections.frame, minlength=len(self.frames))

    @cached_property
    def first_detection(self) -> Index:
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def search_radius(self) -> Array:
        """Return the largest pointing error to look for, for each frame."""
        if self.settings.search_radius is not None:
            return np.full(len(self.frames), self.settings.search_radius)
        return default_search_radius(self.frames)

    @property
    def has_chosen_polynomial(self) -> bool:
        return bool(np.isfinite(self.options.block_sigma[:1]).any())

    def group_maximum(self, values: Array) -> Array:
        """Return the largest known value among each group's frames, or NaN."""
        known = np.where(np.isnan(values), -np.inf, values)
        largest = highest(self.options.group, known, self.n_groups)
        return np.where(np.isfinite(largest), largest, np.nan)

    def group_total(self, values: Array | Index | Mask) -> Array:
        """Return the sum over each group's frames."""
        return total(self.options.group, values, self.n_groups)

    def with_frames(self, frames: Index, keep: Mask | None = None) -> Self:
        """Return a survey of these frames in this order, with the detections ``keep`` marks."""
        frame, rows = ranges(self.first_detection[frames], self.counts[frames])
        if keep is not None:
            frame, rows = frame[keep[rows]], rows[keep[rows]]
        options = self.options.take(frames)
        group, detector = by_appearance(options.group), by_appearance(options.detector)
        return self._with_sources(
            rows,
            None,
            frames=self.frames.take(frames),
            options=replace(options, group=group, detector=detector),
            detections=replace(self.detections.take(rows), frame=frame),
        )

    def with_groups(self, group: Index) -> Self:
        """Return the same frames, grouped by other (frames,) labels."""
        return replace(self, options=replace(self.options, group=by_appearance(group)))

    def with_detections(self, rows: Index) -> Self:
        return self._with_sources(rows, None, detections=self.detections.take(rows))

    def with_reference(self, rows: Index) -> Self:
        every = np.arange(len(self.detections))
        return self._with_sources(every, rows, reference=self.reference.take(rows))

    def _with_sources(self, detections: Index, reference: Index | None, /, **changes: Any) -> Self:
        """Apply changes that keep these rows (None: all), and renumber the matches to suit."""
        if self.matches is None:
            return replace(self, **changes)
        old, n_seen = self.matches.source, len(self.detections)
        entry = old - n_seen if reference is None else places(reference, old - n_seen)
        entry = np.where(entry < 0, -1, detections.size + entry)
        new = np.where(old < n_seen, places(detections, old), entry)
        matches = Matches.of(self.matches.star[new >= 0], new[new >= 0])
        return replace(self, matches=matches, **changes)


def default_search_radius(frames: Frames) -> Array:
    return np.minimum(_SEARCH_SHARE * frames.size.max(axis=1) * frames.pixel_scale, _WIDEST_SEARCH)


def group_centres(frames: Frames, group: Index) -> Array:
    """Return the (groups, 3) mean direction of each group's frames."""
    return normalized(total(group, frames.centre))
