"""Where the frames lie: polygons that follow their edges, distortion included."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import astropy.units as u
import numpy as np
from astropy.table import QTable

from ..core.arrays import Frames, Index, Mask, Rows
from ..core.sphere import Array, dot, east_north, norm, normalized, to_vectors
from ..wcs.adapters import FrameWCS

_ALONG, _ZEROS = np.arange(4) / 4, np.zeros(4)
# Four points along each edge; just inside it, since a gwcs has no value beyond.
_OUTLINE = np.column_stack(
    [np.r_[_ALONG, 1 + _ZEROS, 1 - _ALONG, _ZEROS], np.r_[_ZEROS, _ALONG, 1 + _ZEROS, 1 - _ALONG]]
).clip(1e-9, 1 - 1e-9)
_PAIRS_AT_ONCE = 20_000


def trace_outlines(wcs: Sequence[FrameWCS], frames: Frames) -> Array:
    pixels = frames.bounds[:, :1] + _OUTLINE * frames.size[:, None]
    return np.array([w.to_icrs(*p.T) for w, p in zip(wcs, pixels, strict=True)])


@dataclass(frozen=True)
class Footprints(Rows):
    outline: Array  # (n, len(_OUTLINE), 3)
    centre: Array
    radius: Array  # NaN, so covering nothing, if part of the outline is off the sky

    @classmethod
    def from_table(cls, frames: QTable) -> Self:
        angles = (frames[f"footprint_{axis}"].to_value(u.deg) for axis in ("ra", "dec"))
        outline = to_vectors(*angles)
        centre = normalized(outline.sum(axis=1))
        return cls(outline, centre, norm(outline - centre[:, None]).max(axis=1))

    def reach(self, frame: Index, points: Array, radius: float = 0.0) -> Mask:
        """Whether each frame covers its point, or comes within ``radius`` (a chord) of it."""
        found = norm(self.centre[frame] - points) <= self.radius[frame] + radius
        near = np.flatnonzero(found)
        for start in range(0, near.size, _PAIRS_AT_ONCE):
            k = near[start : start + _PAIRS_AT_ONCE]
            found[k] = _reaches_origin(_seen_from(points[k], self.outline[frame[k]]), radius)
        return found


def _seen_from(points: Array, outlines: Array) -> Array:
    """Stereographic coordinates about each point, as complex numbers."""
    east, north, up = (dot(outlines, axis[:, None]) for axis in (*east_north(points), points))
    return 2 * (east + 1j * north) / np.maximum(1 + up, 1e-30)


def _reaches_origin(corners: Array, radius: float) -> Mask:
    following = np.roll(corners, -1, axis=1)
    inside = np.abs(np.angle(following * corners.conj()).sum(axis=1)) > np.pi
    if not radius:
        return inside
    edge = following - corners
    closest = corners + edge * np.clip(-(corners / edge).real, 0, 1)
    distance = np.abs(closest).min(axis=1)
    return inside | (distance / np.sqrt(1 + distance**2 / 4) <= radius)
