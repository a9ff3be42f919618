"""Match the detections of each mosaic by itself."""

from functools import partial
from typing import Any

import numpy as np

from ..core.arrays import Detections, Frames, Index
from ..core.overlaps import edge_normals, label_mosaics
from ..core.sphere import Array, dot
from ..core.tasks import run_tasks
from .errors import Measurements, Variances, estimate_variances, guess_missing
from .motions.linking import Dates, link_moving
from .objects import Members
from .partition import partition

# Eq. 12 joins out to some 7 sigma, so stated variances stand if they are too small by less than
# this factor. But the excess adds up, and would split an object of more detections than _DEEP.
_TOLERATED = 4.0
_DEEP = 30


def link_detections(
    frames: Frames,
    detections: Detections,
    radius: float,
    floor: float | None,
    executor: Any,
    progress: bool,
    observer: Array | None = None,
) -> tuple[Index, Members]:
    """The mosaic of each frame, and the object of each detection. All must have a position.

    With the (frames, 3) ``observer``, objects may move.
    """
    frame, ellipse = detections.frame, _with_floor(detections.ellipse, floor)
    mosaic = label_mosaics(frames, margin=_overhang(frames, detections))
    variance, pixel_area = ellipse[:, :2].mean(axis=1), frames.pixel_scale[frame] ** 2
    density = np.bincount(frame, minlength=len(frames)) / frames.area
    data = Measurements(
        frame, detections.vector, variance, detections.flux, pixel_area, density[frame]
    )

    # The detections of a frame that overlaps no other are objects as they stand.
    labels = np.arange(len(data))
    best, matching = variance.copy(), guess_missing(variance, pixel_area)
    shared = np.flatnonzero(np.bincount(mosaic)[mosaic[frame]] > 1)
    shared = shared[np.argsort(mosaic[frame[shared]], kind="stable")]
    pieces = np.split(shared, np.flatnonzero(np.diff(mosaic[frame[shared]])) + 1)
    pieces = sorted((rows for rows in pieces if rows.size), key=len, reverse=True)

    def dates_of(own: Index) -> Dates | None:
        if (
            observer is None
            or np.unique(frames.epoch[own][np.isfinite(frames.epoch[own])]).size < 2
        ):
            return None
        return Dates(frames.epoch[own], observer[own], frames.area[own])

    results = run_tasks(
        partial(_match_mosaic, radius=radius, trust_errors=floor is not None),
        ((data.take(rows), dates_of(frame[rows])) for rows in pieces),
        executor=executor,
        progress=progress,
        label="Matching mosaics",
    )
    for rows, (first, variances) in zip(pieces, results, strict=True):
        labels[rows], best[rows], matching[rows] = rows[first], *variances

    ellipse = np.where(
        np.isnan(variance)[:, None], best[:, None] * [1, 1, 0], ellipse * (best / variance)[:, None]
    )
    object_id = np.unique(labels, return_inverse=True)[1]
    return mosaic, Members(
        object_id, frame, detections.vector, ellipse, matching, detections.flux, detections.usable
    )


def _match_mosaic(
    task: tuple[Measurements, Dates | None], radius: float, trust_errors: bool
) -> tuple[Index, Variances]:
    """The first detection of each one's object, and the variances that were adopted."""
    data, dates = task
    moving = None if dates is None else link_moving(data, dates, radius, trust_errors)
    labels, variances = moving or _link_still(data, radius, trust_errors)
    return np.unique(labels, return_index=True)[1][labels], variances


def _link_still(data: Measurements, radius: float, trust_errors: bool) -> tuple[Index, Variances]:
    if trust_errors and np.isfinite(data.variance).all():
        best = enlarged = data.variance
    else:
        best, enlarged = estimate_variances(data)
    matching = np.where(enlarged <= _TOLERATED * data.variance, data.variance, enlarged)
    labels = partition(data.vector, matching, data.frame, radius)
    if np.any(matching < enlarged) and np.bincount(labels).max() > _DEEP:
        matching = enlarged
        labels = partition(data.vector, matching, data.frame, radius)
    return labels, Variances(best, matching)


def _with_floor(ellipse: Array, floor: float | None) -> Array:
    is_known = np.isfinite(ellipse.sum(axis=1)) & (ellipse[:, :2].min(axis=1) > 0)
    if floor:
        return np.where(is_known[:, None], ellipse, 0) + floor**2 * np.array([1, 1, 0])
    return np.where(is_known[:, None], ellipse, np.nan)


def _overhang(frames: Frames, detections: Detections) -> Array:
    """A margin that takes in a pixel, and any sources that distortion puts beyond the edges."""
    beyond = np.zeros(len(frames))
    for normal in edge_normals(frames).transpose(1, 0, 2):
        height = dot(normal.take(detections.frame, 0), detections.vector)
        np.fmax.at(beyond, detections.frame, height)
    return beyond + frames.pixel_scale
