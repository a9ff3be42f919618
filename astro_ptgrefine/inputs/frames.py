"""Source tables and their WCS, projected onto the sky."""

from collections.abc import Container, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from astropy.table import Table

from ..core.arrays import Detections, Frames, Mask
from ..core.segments import ranges
from ..core.sphere import Array, dot, east_north
from ..core.tracks import as_matrices
from ..wcs.adapters import AT_ONCE, FrameWCS, project_all, spare_memory, wrap_wcs
from .doubts import one_warning_per_doubt
from .options import frame_epochs
from .sources import Sources, is_one_table, read_sources

# The centre, the corners, and the ends of a short step along each axis, in units of the frame.
_CORNERS = [[0, 0], [1, 0], [1, 1], [0, 1]]
_STEP = 0.02
_STEPS = 0.5 + _STEP / 2 * np.array([[-1, 0], [0, -1], [1, 0], [0, 1]])
_LANDMARKS = np.concatenate([[[0.5, 0.5]], _CORNERS, _STEPS])


@dataclass(frozen=True)
class Observations:
    """The user's frames, checked. ``detections`` has every row of every table."""

    wcs: list[FrameWCS]
    tables: list[Table]
    frames: Frames
    detections: Detections
    cubes: list[int] = field(default_factory=list)  # frames whose files have no room for SIP

    def of_rows(self, name: str, frame: Any, row: Any) -> Array:
        """One field of the detections, for some rows of the tables. NaN for frame -1."""
        frame, row, values = np.asarray(frame), np.asarray(row), getattr(self.detections, name)
        first = np.searchsorted(self.detections.frame, np.arange(len(self.wcs)))
        found = np.full((frame.size, *values.shape[1:]), np.nan)
        found[frame >= 0] = values[(first[frame] + row)[frame >= 0]]
        return found


def read_observations(
    catalogs: Any,
    wcs: Any,
    *,
    origin: int | None = None,
    columns: dict[str, str] | None = None,
    obstime: Any = None,
    epochs: Array | None = None,
    names: Sequence[str] | None = None,
    canonical: Container[int] = (),
) -> Observations:
    """Check one table and WCS, or a list of each.

    ``epochs`` replace those of the WCS, and ``names`` label the frames in messages. ``origin``
    and ``columns`` do not apply to the frames in ``canonical``, whose tables are our own.
    """
    catalogs = [catalogs] if is_one_table(catalogs) else list(catalogs)
    if hasattr(wcs, "covariance"):
        raise TypeError("wcs got a whole Refinement. Give its list of WCS: result.wcs.")
    wcs = _as_list(wcs)
    if len(catalogs) != len(wcs):
        raise ValueError(
            f"catalogs and wcs differ in length: got {len(catalogs)} catalogs and {len(wcs)} WCS. "
            "Give one WCS for each catalog, in the same order."
        )
    if not wcs:
        raise ValueError("catalogs and wcs are empty. Give at least one frame.")
    names = names or [f"frame {i}" for i in range(len(wcs))]
    reading: dict[str, Any] = {"origin": origin, "columns": columns}
    adapters, tables, frames, detections = [], [], [], []
    with one_warning_per_doubt():
        for first in range(0, len(wcs), AT_ONCE):
            numbers = range(first, min(first + AT_ONCE, len(wcs)))
            wrapped = [wrap_wcs(wcs[i], names[i]) for i in numbers]
            sources = [
                read_sources(catalogs[i], w, name=names[i], **({} if i in canonical else reading))
                for i, w in zip(numbers, wrapped, strict=True)
            ]
            some_frames, seen = _project(sources, wrapped)
            adapters += wrapped
            tables += [s.table for s in sources]
            frames.append(some_frames)
            detections.append(replace(seen, frame=seen.frame + first))
            spare_memory(wrapped, len(wcs))
    placed = Frames.stacked(frames)
    epochs = frame_epochs(obstime, placed.epoch if epochs is None else epochs)
    return Observations(
        adapters, tables, replace(placed, epoch=epochs), Detections.stacked(detections)
    )


def with_other_wcs(observations: Observations, adapters: dict[int, FrameWCS]) -> Observations:
    """With these WCS for some frames. Their sources keep their errors in pixels."""
    if not adapters:
        return observations
    frames = observations.frames.take(np.arange(len(observations.frames)))  # copies, to be edited
    seen = observations.detections.take(np.arange(len(observations.detections)))
    for i, wcs in adapters.items():
        rows = slice(*np.searchsorted(seen.frame, [i, i + 1]))
        new = _frames_at(
            wcs.to_icrs(*_landmarks(frames.bounds[i, None])[0].T)[None],
            frames.bounds[i, None],
            frames.epoch[i, None],
        )
        vector = wcs.to_icrs(*seen.pixel[rows].T)
        before, after = (
            np.stack(east_north(np.nan_to_num(v, nan=1.0)), axis=1) @ jacobian.T
            for v, jacobian in ((seen.vector[rows], frames.jacobian[i]), (vector, new.jacobian[0]))
        )
        change = after @ np.linalg.pinv(before)
        matrix = change @ as_matrices(seen.ellipse[rows]) @ change.transpose(0, 2, 1)
        seen.vector[rows], seen.ellipse[rows] = vector, matrix[:, [0, 1, 0], [0, 1, 1]]
        seen.usable[rows] &= np.isfinite(vector[:, 0])
        for name in ("centre", "corners", "jacobian"):
            getattr(frames, name)[i] = getattr(new, name)[0]
    wcs_list = [adapters.get(i, adapter) for i, adapter in enumerate(observations.wcs)]
    return replace(observations, wcs=wcs_list, frames=frames, detections=seen)


def _as_list(wcs: Any) -> list[Any]:
    is_one = hasattr(wcs, "world_n_dim") or hasattr(wcs, "cards") or not np.iterable(wcs)
    return [wcs] if is_one or isinstance(wcs, str) else list(wcs)


def _bounds(sources: Sources, wcs: FrameWCS) -> Array:
    """The edges of the frame; of its sources, where the WCS does not know its size."""
    if wcs.bounds is not None:
        return np.asarray(wcs.bounds, float)
    pixel = np.column_stack([sources.x, sources.y])[sources.usable]
    far = np.maximum(pixel.max(axis=0, initial=0), 1) + 0.5
    near = np.minimum(pixel.min(axis=0, initial=0), -0.5)
    return np.array([near, np.maximum(far, far.max() / 4)])


def _landmarks(bounds: Array) -> Array:
    # Just inside the edge, since a gwcs has no value beyond it.
    inside = np.clip(_LANDMARKS, 1e-9, 1 - 1e-9)
    return bounds[:, :1] + inside * np.diff(bounds, axis=1)


def _has_centre(landmarks: Array) -> Mask:
    return np.isfinite(landmarks[:, 0, 0] + landmarks[:, 5:, 0].sum(axis=1))


def _recentred(
    sources: Sources, wcs: FrameWCS, bounds: Array, landmarks: Array
) -> tuple[Array, Array]:
    """Where a projection has a hole in the middle of the frame, a source stands for its centre."""
    pixel = np.column_stack([sources.x, sources.y])[sources.usable]
    pixel = pixel[np.argsort(np.hypot(*(pixel - bounds.mean(axis=0)).T))[len(pixel) // 2 :][:50]]
    half = np.abs(bounds[:, None] - pixel).max(axis=0)
    boxes = np.stack([pixel - half, pixel + half], axis=1)
    marks = wcs.to_icrs(*_landmarks(boxes).reshape(-1, 2).T).reshape(-1, len(_LANDMARKS), 3)
    good = np.flatnonzero(_has_centre(marks))
    return (boxes[good[0]], marks[good[0]]) if good.size else (bounds, landmarks)


def _project(sources: list[Sources], adapters: list[FrameWCS]) -> tuple[Frames, Detections]:
    bounds = np.array([_bounds(s, w) for s, w in zip(sources, adapters, strict=True)])
    counts = np.array([len(s.x) for s in sources])
    frame, row = ranges(np.zeros_like(counts), counts)
    x, y, x_err, y_err, correlation, flux, usable = (
        np.concatenate([getattr(s, name) for s in sources])
        for name in ("x", "y", "x_err", "y_err", "correlation", "flux", "usable")
    )
    # Each frame's landmarks go before its sources, so that its WCS is called only once.
    pixel, sizes = np.column_stack([x, y]), counts + len(_LANDMARKS)
    is_source = ranges(np.zeros_like(sizes), sizes)[1] >= len(_LANDMARKS)
    points = np.empty((is_source.size, 2))
    points[is_source], points[~is_source] = pixel, _landmarks(bounds).reshape(-1, 2)
    projected = project_all(adapters, points, sizes)
    vector, landmarks = projected[is_source], projected[~is_source].reshape(len(sizes), -1, 3)
    for i in np.flatnonzero(~_has_centre(landmarks)):
        bounds[i], landmarks[i] = _recentred(sources[i], adapters[i], bounds[i], landmarks[i])

    frames = _frames_at(landmarks, bounds, np.array([w.epoch for w in adapters], float))
    ellipse = _sky_ellipse(frames.jacobian.take(frame, 0), vector, x_err, y_err, correlation)
    usable = usable & np.isfinite(vector[:, 0])
    return frames, Detections(frame, row, pixel, vector, ellipse, flux, usable)


def _frames_at(landmarks: Array, bounds: Array, epoch: Array) -> Frames:
    size = bounds[:, 1] - bounds[:, 0]
    centre, corners = landmarks[:, 0], landmarks[:, 1:5]
    jacobian = (landmarks[:, 7:9] - landmarks[:, 5:7]) / (_STEP * size[:, :, None])
    # An all-sky projection has corners that are off the sky.
    flat = centre[:, None] + ((np.array(_CORNERS) - 0.5) * size[:, None]) @ jacobian
    flat /= np.linalg.norm(flat, axis=-1, keepdims=True)
    return Frames(centre, np.where(np.isnan(corners), flat, corners), jacobian, bounds, epoch)


def _sky_ellipse(
    jacobian: Array, vector: Array, x_err: Array, y_err: Array, correlation: Array
) -> Array:
    (ex, ey), (nx, ny) = (
        (dot(jacobian[:, 0], axis) * x_err, dot(jacobian[:, 1], axis) * y_err)
        for axis in east_north(vector)
    )
    return np.column_stack(
        [
            ex * ex + ey * ey + 2 * correlation * ex * ey,
            nx * nx + ny * ny + 2 * correlation * nx * ny,
            ex * nx + ey * ny + correlation * (ex * ny + ey * nx),
        ]
    )
