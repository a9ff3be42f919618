"""Proper motions: every measurement of a star is brought to one epoch."""

from dataclasses import replace

import numpy as np

from ..core.arrays import Index, Mask, Reference
from ..core.pairs import quick_tree
from ..core.segments import medians, total
from ..core.sphere import Array, dot, normalized
from ..matching.identification import identify
from ..solving.stars import Matches
from .survey import Survey

_MOST_ERAS = 40
_ENOUGH = 5  # known motions, to tell what the unknown ones of a frame are like


class Motions:
    """``reference`` is the survey's reference at the middle epoch of the frames."""

    def __init__(self, survey: Survey) -> None:
        reference, epoch = survey.reference, survey.frames.epoch
        self._frame, self._n_frames = survey.detections.frame, len(epoch)
        self._known = np.isfinite(reference.motion[:, 0] + reference.epoch)
        self.matter = bool(self._known.any() and np.isfinite(epoch).any())
        self.motion = np.where(self._known[:, None] & self.matter, reference.motion, 0.0)
        self.years, self.reference = np.zeros(len(epoch)), reference
        self.reference_doubt = np.zeros(len(reference))
        if not self.matter:
            return
        middle = np.nanmedian(epoch)
        self.years = np.nan_to_num(epoch - middle)
        age = middle - reference.epoch
        self._age = np.where(np.isfinite(age), age, np.median(age[self._known]))
        self._error2 = np.nan_to_num(reference.motion_variance)
        self._typical2 = _trimmed_mean(dot(self.motion, self.motion)[self._known]) / 2
        self.reference = _moved(reference, self.motion * self._age[:, None])
        self.reference_doubt = np.where(self._known, self._error2, self._typical2) * self._age**2
        self._negligible = 0.01 * survey.frames.pixel_scale.min()

    def drift(self, matches: Matches) -> tuple[Array | float, Array | float]:
        """The steps that bring these matches to the middle epoch, and the variance to add."""
        if not self.matter:
            return 0.0, 0.0
        star, source = matches.star, matches.source
        seen = source < self._frame.size
        frame = self._frame[np.where(seen, source, source[matches.first][star])]
        entry = np.full(matches.n_stars, -1)
        entry[star[~seen]] = source[~seen] - self._frame.size
        entry = entry[star]
        known = self._known[entry] & (entry >= 0)
        motion = self.motion[entry] * known[:, None]

        years = np.where(seen, self.years[frame], -self._age[entry])
        span = years - medians(star[seen], years[seen], matches.n_stars)[star]
        unknown2 = self._unknown_variance(frame[seen], motion[seen], known[seen])[frame]
        # A reference star of unknown motion may belong to a cluster of which none has a known one.
        unknown2 += self._typical2 * ~seen * total(frame, ~seen & ~known, self._n_frames)[frame]
        variance = np.where(known, self._error2[entry], unknown2) * span**2
        return -motion * (years * seen)[:, None], variance

    def _unknown_variance(self, frame: Index, motion: Array, known: Mask) -> Array:
        """Per frame. Motions that stars share do not average out, so they count once for all."""
        n = self._n_frames
        n_known, n_unknown = total(frame, known, n), total(frame, ~known, n)
        mean = total(frame, motion, n) / np.maximum(n_known, 1)[:, None]
        square = total(frame, dot(motion, motion), n) / np.maximum(n_known, 1)
        shared = np.maximum(dot(mean, mean) - square / np.maximum(n_known, 1), 0)
        overall = self.motion[self._known].mean(axis=0)
        shared = np.where(n_known >= _ENOUGH, shared, dot(overall, overall))
        return self._typical2 + 10 * n_unknown * shared

    def at_middle_epoch(
        self,
        rows: Index,
        vector: Array,
        variance: Array,
        slop: Array,
        density: Array,
        error2: Array,
    ) -> Array:
        """These detections, with those of stars of known motion moved to the middle epoch."""
        frame = self._frame[rows]
        years, fastest = self.years[frame], np.sqrt(dot(self.motion, self.motion).max(initial=0))
        if not self.matter or not rows.size or fastest * np.abs(years).max() < self._negligible:
            return vector
        width = max(np.sqrt(np.median(variance)) / fastest, np.ptp(years) / _MOST_ERAS)
        era, vector = np.floor(years / width), vector.copy()
        for one in np.unique(era):
            own = np.flatnonzero(era == one)
            then = self.reference.vector + self.motion * years[own].mean()
            star, entry = identify(
                quick_tree(then),
                error2 + dot(self.motion, self.motion) * years[own].var(),
                *(values[own] for values in (vector, variance, slop, density)),
                rival=frame[own],
            )
            vector[own[star]] -= self.motion[entry] * years[own[star], None]
        return vector


def _trimmed_mean(values: Array) -> float:
    """A few very fast stars say little about the rest."""
    return float(np.minimum(values, np.quantile(values, 0.95)).mean())


def _moved(reference: Reference, step: Array) -> Reference:
    return replace(reference, vector=normalized(reference.vector + step))
