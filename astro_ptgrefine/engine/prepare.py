"""Putting a survey in an order that does not depend on the order of the input."""

from dataclasses import replace

import numpy as np

from ..core.arrays import Detections, Index, Mask
from ..core.ellipses import mean_variance
from ..core.segments import place_in_run, scrambled, total
from ..core.sphere import Array
from ..core.survey import Survey

REPEAT_PIXELS = 0.25  # nothing resolves two sources this close: they are one row, repeated
_FURTHEST_PIXEL = 1e7  # a position beyond this is a value that stands for none
_SANE_PIXELS = 1e-9, 1e4  # an error outside these stands for one that is not known
_SAME_BRIGHTNESS = 0.01  # the difference in log flux under which two sources count as equal


def canonical(survey: Survey, brightest: int | None) -> Survey:
    """Return the survey sorted by position, without unusable or repeated rows or off-sky frames.

    Only the ``brightest`` detections of each frame are kept. With the user's own matches, every
    row that has a position is usable.
    """
    seen, has_matches = survey.detections, survey.matches is not None
    rows = np.flatnonzero(seen.usable | (has_matches & np.isfinite(seen.vector[:, 0])))
    rows = rows[np.abs(seen.pixel[rows]).max(axis=1) < _FURTHEST_PIXEL]
    rows = rows[_by_frame_and_x(seen.take(rows))]
    if not has_matches:
        rows = rows[~_repeats(seen.frame[rows], seen.pixel[rows])]
    survey = _without_absurd_errors(survey.with_detections(rows))
    seen, frames = survey.detections, survey.frames
    keep = None if brightest is None else brightness_rank(seen)[0] < brightest
    fingerprint = total(seen.frame, seen.pixel @ [1.0, np.e], len(frames))
    order = np.lexsort((np.nan_to_num(frames.epoch), fingerprint, *frames.centre.T))
    return survey.with_frames(order[np.isfinite(frames.area + frames.centre[:, 0])[order]], keep)


def _without_absurd_errors(survey: Survey) -> Survey:
    seen = survey.detections
    pixels2 = mean_variance(seen.ellipse) / survey.frames.pixel_scale[seen.frame] ** 2
    if not (absurd := (pixels2 < _SANE_PIXELS[0] ** 2) | (pixels2 > _SANE_PIXELS[1] ** 2)).any():
        return survey
    ellipse = np.where(absurd[:, None], np.nan, seen.ellipse)
    return replace(survey, detections=replace(seen, ellipse=ellipse))


def _by_frame_and_x(seen: Detections) -> Index:
    x = seen.pixel[:, 0]
    key = seen.frame + 0.5 + np.arctan(x / 1000) / 4  # one key sorts far faster than two
    order = np.argsort(key)
    if (np.diff(key[order]) == 0).any():
        variance = mean_variance(seen.ellipse)
        order = np.lexsort((variance, -seen.flux, seen.pixel[:, 1], x, seen.frame))
    return order


def _repeats(frame: Index, pixel: Array) -> Mask:
    """Return which rows, sorted by frame and x, lie on an earlier row."""
    repeats, rows = np.zeros(frame.size, bool), np.arange(frame.size)
    x, y = pixel.T
    for lag in range(1, frame.size):
        rows = rows[rows >= lag]
        rows = rows[(x[rows] - x[rows - lag] < REPEAT_PIXELS) & (frame[rows] == frame[rows - lag])]
        if not rows.size:
            break
        distance = np.hypot(x[rows] - x[rows - lag], y[rows] - y[rows - lag])
        repeats[rows[distance < REPEAT_PIXELS]] = True
    return repeats


def brightness_rank(seen: Detections) -> tuple[Index, bool]:
    """Return each detection's rank in its frame, and whether the ranks go by brightness.

    The brightest has rank 0. A frame without fluxes is ranked by its errors. Equals are ranked
    without regard to position.
    """
    has_flux = total(seen.frame, np.isfinite(seen.flux)) > 0
    with np.errstate(divide="ignore"):
        merit = np.where(has_flux[seen.frame], seen.flux, 1 / mean_variance(seen.ellipse))
    merit = np.log(np.where(merit > 0, np.minimum(merit, 1e300), 1e-300))  # within +-1000
    tie_break = 1e-4 * scrambled(1024)[(seen.pixel[:, 0] * 977).astype(np.intp) % 1024]
    order = np.argsort(2000.0 * seen.frame - merit - tie_break)
    rank = np.empty(len(seen), np.intp)
    rank[order] = place_in_run(seen.frame[order])
    varies = np.abs(np.diff(merit)) > _SAME_BRIGHTNESS
    return rank, bool(varies.size and varies.mean() > 0.5)
