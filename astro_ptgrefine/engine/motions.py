"""What the input says of how stars move: the dates, and the reference's motions and parallaxes.

With these, every measurement of a star is brought to the middle epoch of the frames, as seen from
their mean place. The rest of a star's motion is fitted if the frames span enough time; see
solve/tracks.py. Otherwise it is only allowed for, by `drift`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.arrays import Index, Mask, Reference
from ..core.ellipses import mean_variance
from ..core.matches import Matches
from ..core.segments import medians, total
from ..core.sphere import Array, dot, normalized
from ..core.survey import Survey
from ..core.tracks import MAS

DRIFT = 20 * MAS  # a year: that of a near cluster, or of a field's faster stars
# Motions are fitted if that drift, over the span of the dates, is this share of a good centroid's
# error. That is the error of this quantile of the detections, or these pixels if none is given.
_NOTICED_SHARE, _GOOD_QUANTILE, _GOOD_PIXELS = 0.5, 0.1, 0.02
_ENOUGH_KNOWN = 5  # motions on a frame, to tell what its unknown ones are like
_FASTEST_SHARE = 0.05  # of the stars, which say little about the rest
# A drift that all stars share is to count as an error of about a third of its size at most, so
# each star with no known motion is given this many times the variance that would just cancel.
_SHARED_DRIFT_FACTOR = 10


@dataclass(frozen=True)
class Motions:
    """What is known of the stars' motions. Arrays over entries follow the reference."""

    least_span: float  # the years over which motions show; infinite if they are not to be fitted
    reference: Reference  # moved to the middle epoch, and seen from `viewpoint`
    years: Array  # (frames,): after the middle epoch; zero where not known
    viewpoint: Array  # (3,): the observers' mean place, in au from the barycentre
    observer: Array  # (frames, 3): from there; zero where not known
    motion: Array  # (entries, 3): per year; zero where not known
    is_known: Mask  # (entries,)
    age: Array  # (entries,): years from the entry's own epoch to the middle epoch
    variance: Array  # (entries,): of `motion` per axis, or `typical_variance` where not known
    typical_variance: float  # per axis, of the known motions about zero
    parallax: Array  # (entries,): zero where not known
    has_parallax: Mask  # (entries,)
    parallax_variance: Array  # (entries,): zero where not known

    @cached_property
    def are_fitted(self) -> bool:
        return self.show_between(np.ones(self.years.size, bool))

    def show_between(self, frames: Mask) -> bool:
        """Return whether these frames span enough time for motions to show."""
        return bool(frames.any() and np.ptp(self.years[frames]) > self.least_span)

    @property
    def epoch_variance(self) -> Array:
        """Return the (entries,) variance per axis that the move to the middle epoch adds."""
        return self.variance * self.age**2 + self.parallax_variance / 2

    def steps(self, entry: Index, frame: Index) -> Array:
        """Return (n, 3) steps from where `reference` has entries to where these frames see them."""
        step = self.motion.take(entry, 0) * self.years[frame, None]
        if self.has_parallax.any() and self.observer.any():
            vector, observer = self.reference.vector.take(entry, 0), self.observer.take(frame, 0)
            step += parallax_step(vector, self.parallax[entry], observer)
        return step

    @staticmethod
    def of_entries(marks: Mask, entry: Index) -> Mask:
        """Return the (entries,) marks of some entries, with False for an entry of -1."""
        return np.append(marks, False)[entry]


class Timeline(NamedTuple):
    """When and from where each of some matches was measured, as in `Motions`."""

    entry: Index  # (stars,): in the reference, or -1
    years: Array  # (rows,)
    observer: Array  # (rows, 3)


def parallax_step(vector: Array, parallax: Array, observer: Array) -> Array:
    """Return the (n, 3) shifts of (n, 3) directions as the observer moves by (n, 3) or (3,) au."""
    return parallax[:, None] * (vector * dot(vector, observer)[:, None] - observer)


def motions_of(survey: Survey) -> Motions:
    """Return what the survey says of its stars' motions. Without dates, no star moves."""
    reference, epoch = survey.reference, survey.frames.epoch
    is_dated = np.isfinite(epoch)
    middle = np.median(epoch[is_dated]) if is_dated.any() else np.nan
    viewpoint = survey.options.observer[is_dated].sum(axis=0) / max(is_dated.sum(), 1)
    years, age = np.nan_to_num(epoch - middle), middle - reference.epoch

    is_known = np.isfinite(reference.motion[:, 0] + age)
    has_parallax = np.isfinite(reference.parallax) & is_dated.any()
    motion = np.where(is_known[:, None], reference.motion, 0.0)
    parallax = np.where(has_parallax, reference.parallax, 0.0)
    usual_age = typical = 0.0
    if is_known.any():
        usual_age, speed2 = np.median(age[is_known]), dot(motion, motion)[is_known]
        typical = float(np.minimum(speed2, np.quantile(speed2, 1 - _FASTEST_SHARE)).mean() / 2)
    age = np.where(np.isfinite(age), age, usual_age)
    if is_known.any() or has_parallax.any():
        step = motion * age[:, None] + parallax_step(reference.vector, parallax, viewpoint)
        reference = replace(reference, vector=normalized(reference.vector + step))
    return Motions(
        _least_span(survey) if years.any() else np.inf,
        reference,
        years,
        viewpoint,
        np.nan_to_num(survey.options.observer - viewpoint),
        motion,
        is_known,
        age,
        np.where(is_known, np.nan_to_num(reference.motion_variance), typical),
        typical,
        parallax,
        has_parallax,
        reference.parallax_variance * has_parallax,
    )


def _least_span(survey: Survey) -> float:
    if survey.settings.reference_only or not survey.settings.robust:
        return np.inf
    variance = mean_variance(survey.detections.ellipse)
    good = _GOOD_PIXELS * survey.frames.pixel_scale.min()
    if (stated := variance[variance > 0]).size:
        good = np.sqrt(np.quantile(stated, _GOOD_QUANTILE))
    return float(_NOTICED_SHARE * good / DRIFT)


def _entries(matches: Matches, n_detections: int) -> Index:
    """Return the (stars,) reference entry of each star, or -1."""
    return np.maximum(matches.source[matches.last] - n_detections, -1)


def timeline(motions: Motions, detection_frame: Index, matches: Matches) -> Timeline:
    """Return when and from where each row of the matches was measured.

    An entry counts as measured from the barycentre, at its own epoch.
    """
    seen = matches.source < detection_frame.size
    frame, entry = detection_frame[matches.source[seen]], _entries(matches, detection_frame.size)
    years, observer = np.empty(len(matches)), np.empty((len(matches), 3))
    years[seen], years[~seen] = motions.years[frame], -motions.age[entry[entry >= 0]]
    observer[seen], observer[~seen] = motions.observer[frame], -motions.viewpoint
    return Timeline(entry, years, observer)


def known_steps(motions: Motions, detection_frame: Index, matches: Matches) -> Array | float:
    """Return the (rows, 3) step of each detection from the middle epoch by the reference, or 0."""
    if not (motions.years.any() and (motions.is_known.any() or motions.has_parallax.any())):
        return 0.0
    entry = _entries(matches, detection_frame.size)[matches.star]
    rows = np.flatnonzero((entry >= 0) & (matches.source < detection_frame.size))
    step = np.zeros((len(matches), 3))
    step[rows] = motions.steps(entry[rows], detection_frame[matches.source[rows]])
    return step


def drift(motions: Motions, detection_frame: Index, matches: Matches) -> Array | float:
    """Return the (rows,) variance that unfitted motions add to each measurement, or 0.

    It is ``motion_variance * span**2``, where the span is the time from the median date of the
    star's detections. An entry also has the variance of its parallax, shared between the axes.
    """
    if motions.are_fitted or not motions.is_known.any():
        return 0.0
    star, source, n_detections = matches.star, matches.source, detection_frame.size
    seen = source < n_detections
    frame = detection_frame[np.where(seen, source, source[matches.first][star])]
    entry = _entries(matches, n_detections)[star]
    known = motions.of_entries(motions.is_known, entry)
    motion = motions.motion[entry] * known[:, None]

    years = np.where(seen, motions.years[frame], -motions.age[entry])
    span = years - medians(star[seen], years[seen], matches.n_stars)[star]
    unknown = _variance_of_unknown(motions, frame[seen], motion[seen], known[seen])[frame]
    # Reference stars with no known motion may be a cluster of which none has one. Their errors
    # would then not average out, so together they count as one star.
    fellows = total(frame, ~seen & ~known, motions.years.size)[frame]
    unknown += motions.typical_variance * ~seen * fellows
    of_parallax = motions.parallax_variance[entry] / 2 * ~seen
    return np.where(known, motions.variance[entry], unknown) * span**2 + of_parallax


def _variance_of_unknown(motions: Motions, frame: Index, motion: Array, known: Mask) -> Array:
    """Return the (frames,) variance to assume for an unknown motion, from (rows, 3) known ones.

    A drift ``d`` that the frame's stars share does not average out over its ``n`` stars of unknown
    motion, so each gets a variance in proportion to ``n * d**2``.
    """
    n_frames = motions.years.size
    n_known, n_unknown = total(frame, known, n_frames), total(frame, ~known, n_frames)
    divisor = np.maximum(n_known, 1)
    mean = total(frame, motion, n_frames) / divisor[:, None]
    mean_square = total(frame, dot(motion, motion), n_frames) / divisor
    shared2 = np.maximum(dot(mean, mean) - mean_square / divisor, 0)
    overall = motions.motion[motions.is_known].mean(axis=0)
    shared2 = np.where(n_known >= _ENOUGH_KNOWN, shared2, dot(overall, overall))
    return motions.typical_variance + _SHARED_DRIFT_FACTOR * n_unknown * shared2
