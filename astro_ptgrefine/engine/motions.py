"""Proper motions: every measurement of a star is brought to the middle epoch of the frames."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Index, Mask, Reference
from ..core.matches import Matches
from ..core.segments import medians, total
from ..core.sphere import Array, dot, normalized
from ..core.survey import Survey

_ENOUGH_KNOWN = 5  # motions on a frame, to tell what its unknown ones are like
_FASTEST_SHARE = 0.05  # of the stars, which say little about the rest
# A drift that all stars share is to count as an error of about a third of its size at most, so
# each star with no known motion is given this many times the variance that would just cancel.
_SHARED_DRIFT_FACTOR = 10


@dataclass(frozen=True)
class Motions:
    """What is known of the stars' motions. Arrays over entries follow the reference."""

    reference: Reference  # moved to the middle epoch
    years: Array  # (frames,): after the middle epoch; zero where not known
    motion: Array  # (entries, 3): per year; zero where not known
    is_known: Mask  # (entries,)
    age: Array  # (entries,): years from the entry's own epoch to the middle epoch
    variance: Array  # (entries,): of `motion` per axis, or `typical_variance` where not known
    typical_variance: float  # per axis, of the known motions about zero

    @property
    def epoch_variance(self) -> Array:
        """(entries,): what the move to the middle epoch adds to the variance per axis."""
        return self.variance * self.age**2


def motions_of(survey: Survey) -> Motions:
    """Without both motions and dates, no star moves."""
    reference, epoch = survey.reference, survey.frames.epoch
    is_known = np.isfinite(reference.motion[:, 0] + reference.epoch) & np.isfinite(epoch).any()
    motion, zeros = np.where(is_known[:, None], reference.motion, 0.0), np.zeros(len(reference))
    if not is_known.any():
        return Motions(reference, np.zeros(epoch.size), motion, is_known, zeros, zeros, 0.0)
    middle = np.nanmedian(epoch)
    age = middle - reference.epoch
    age = np.where(np.isfinite(age), age, np.median(age[is_known]))
    speed2 = dot(motion, motion)[is_known]
    typical = float(np.minimum(speed2, np.quantile(speed2, 1 - _FASTEST_SHARE)).mean() / 2)
    return Motions(
        replace(reference, vector=normalized(reference.vector + motion * age[:, None])),
        np.nan_to_num(epoch - middle),
        motion,
        is_known,
        age,
        np.where(is_known, np.nan_to_num(reference.motion_variance), typical),
        typical,
    )


def drift(
    motions: Motions, detection_frame: Index, matches: Matches
) -> tuple[Array | float, Array | float]:
    """What brings each measurement to the middle epoch, and the variance that this adds.

    The step is ``-motion * years``. The variance is ``motion_variance * span**2``, where the span
    is the time from the median date of the star's detections.

    Returns
    -------
    step : (rows, 3) ndarray, or 0 if no star moves
    variance : (rows,) ndarray, or 0
    """
    if not motions.is_known.any():
        return 0.0, 0.0
    star, source, n_detections = matches.star, matches.source, detection_frame.size
    seen = source < n_detections
    frame = detection_frame[np.where(seen, source, source[matches.first][star])]
    entry = np.maximum(source[matches.last] - n_detections, -1)[star]
    known = motions.is_known[entry] & (entry >= 0)
    motion = motions.motion[entry] * known[:, None]

    years = np.where(seen, motions.years[frame], -motions.age[entry])
    span = years - medians(star[seen], years[seen], matches.n_stars)[star]
    unknown = _variance_of_unknown(motions, frame[seen], motion[seen], known[seen])[frame]
    # Reference stars with no known motion may be a cluster of which none has one. Their errors
    # would then not average out, so together they count as one star.
    fellows = total(frame, ~seen & ~known, motions.years.size)[frame]
    unknown += motions.typical_variance * ~seen * fellows
    variance = np.where(known, motions.variance[entry], unknown) * span**2
    return -motion * (years * seen)[:, None], variance


def _variance_of_unknown(motions: Motions, frame: Index, motion: Array, known: Mask) -> Array:
    """(frames,): the variance to assume for an unknown motion, from (rows, 3) known ones.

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
