"""Tracing the islands of peaks, and summing their light. See islands.py."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..core.arrays import Index, Mask, Rows
from ..core.sphere import Array
from . import kernels
from .kernels.layouts import columns_of
from .psf import Image
from .sky import Field

_LEVEL = 1 / 3
_LEVEL_VARIANCE = 0.33  # of a Gaussian's light above that level, over that of all of it
_MOST_PEAKS = 100
_STAMP_RADII = 7, 14, 28, 56, 112
_WIDTHS = 1, 2, 4, 1, 2, 4, 1, 1, 1, 1, 1, 1  # of the fields of `Sums`


@dataclass(frozen=True)
class Sums(Rows):
    peak: Array  # its place in the list of peaks
    centre: Array  # (n, 2): x and y, of the smooth light over the island's level
    window: Array  # (n, 2, 2): the covariance of a Gaussian about as large
    weight: Array  # the sum of the light under that window
    mean: Array  # (n, 2): the same, times the offset from the centre
    moments: Array  # (n, 2, 2): and times its square
    area: Array
    shore: Array  # the sides of its pixels that face outwards
    extent: Array  # the distance to the furthest pixel
    height: Array
    rise: Array  # of the smooth peak over the rim of its stamp
    scatter: Array  # on that rim


def survey_islands(field: Field, smooth: Image, peaks: Index) -> Sums:
    """Of the first peaks, by flat index, those that are lone and whole."""
    claimed, table = np.zeros(smooth.shape, bool), np.zeros((_MOST_PEAKS, sum(_WIDTHS)))
    count = n_tried = 0
    if kernels.are_built:
        area, images = (2 * _STAMP_RADII[-1] + 1) ** 2, (smooth, field.signal, field.valid, claimed)
        work = np.empty(area, np.int32), np.empty(area, bool)
        listed = peaks.astype(np.int64), peaks.size, _MOST_PEAKS
        count = kernels.call("survey_islands", *images, *smooth.shape, *listed, *work, table)
    else:
        for k, peak in enumerate(peaks.tolist()):
            if n_tried < _MOST_PEAKS and not claimed.flat[peak]:
                n_tried += 1
                if sums := _survey(field, smooth, claimed, *divmod(peak, smooth.shape[1])):
                    table[count], count = [k, *sums], count + 1
    fields = columns_of(table[:count], *_WIDTHS)
    return Sums(*(one.reshape(-1, 2, 2) if one.shape[1:] == (4,) else one for one in fields))


def _survey(field: Field, smooth: Image, claimed: Mask, row: int, column: int) -> list[float]:
    """The numbers of `Sums` after the first; or none, if it is not a lone and whole peak."""
    for radius in _STAMP_RADII:
        top, left = max(row - radius, 0), max(column - radius, 0)
        box = np.s_[top : row + radius + 1, left : column + radius + 1]
        stamp = smooth[box]
        rim = np.sort(np.concatenate([stamp[0], stamp[-1], stamp[:, 0], stamp[:, -1]]))
        sky = rim[rim.size // 2]
        rise = stamp[row - top, column - left] - sky
        if rise <= 0:
            return []
        labels = ndimage.label(stamp > sky + _LEVEL * rise, np.ones((3, 3), bool))[0]
        island = labels == labels[row - top, column - left]
        y, x = np.nonzero(island)
        if max(np.abs(y - (row - top)).max(), np.abs(x - (column - left)).max()) <= 0.6 * radius:
            break
    else:
        return []
    is_lone = not claimed[box][island].any() and stamp[island].max() - sky < 1.5 * rise
    claimed[box] |= island
    at_edge = 0 in (y.min(), x.min()) or y.max() + 1 == len(stamp) or x.max() + 1 == stamp.shape[1]
    valid = field.valid[box]
    if not is_lone or at_edge or not valid[row - top, column - left] or valid[island].mean() < 0.9:
        return []

    weight, places = stamp[island] - sky - _LEVEL * rise, np.array([x, y], float)
    centre = places @ weight / weight.sum(dtype=float)
    away = places - centre[:, None]
    window = (away * weight) @ away.T / (weight.sum() * _LEVEL_VARIANCE) + 0.4 * np.eye(2)
    light = np.where(valid, field.signal[box], stamp) - sky
    offset = np.indices(light.shape)[::-1].reshape(2, -1) - centre[:, None]
    windowed = light.ravel() * np.exp(-(np.linalg.solve(window, offset) * offset).sum(axis=0) / 2)
    shore = np.sum(island[1:] != island[:-1]) + np.sum(island[:, 1:] != island[:, :-1])
    return [
        *(*np.add(centre, [left, top]), *window.ravel()),
        *(windowed.sum(), *offset @ windowed, *((offset * windowed) @ offset.T).ravel()),
        *(x.size, shore, np.hypot(*away).max(), light[island].max()),
        *(rise, sky - rim[rim.size // 6]),
    ]
