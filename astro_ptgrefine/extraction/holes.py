"""Stars whose cores are missing: clipped, bled, NaN or flagged. Their wings show where they are."""

import numpy as np
from scipy import ndimage

from ..core.arrays import Mask
from ..core.sphere import Array
from .peaks import pixels_above
from .psf import PSF, Image
from .scene import Sources
from .sky import Field

_BRIGHT = 8  # sigma, of the pixels round a hole
_LARGEST = 300  # pixels across: anything larger is a mask, not a star
_LEAST_DEPTH = 1.4  # pixels from the nearest good one; the filter sees through thinner holes
_TURNS = np.exp(2j * np.pi * np.arange(16) / 16)
_SHORE = 0.8  # pixels from a hole's edge to that ring
_LIT_SHARE = 0.85  # of the good pixels on a ring round the hole


def find_holes(field: Field) -> tuple[Array, Array]:
    """The (n, 2) centres and the radii of the largest discs of bad pixels that are lit all round.

    A bleed trail is narrow, and dark at its sides, so it does not move them.
    """
    valid, found = field.valid, []
    if not valid.all() and (thick := _thick_parts(valid)).any():
        labels = ndimage.label(thick)[0]
        del thick
        for number, (rows, columns) in enumerate(ndimage.find_objects(labels), 1):
            if min(rows.stop - rows.start, columns.stop - columns.start) < _LARGEST:
                top, left = max(rows.start - 5, 0), max(columns.start - 5, 0)
                box = np.s_[top : rows.stop + 5, left : columns.stop + 5]
                score = field.signal[box] / field.noise[box] * field.valid[box]
                if score.max() > _BRIGHT:
                    discs = _lit_discs(score, ~valid[box], labels[box] == number)
                    found += [(x + left, y + top, radius) for x, y, radius in discs]
    table = np.reshape(found, (-1, 3))
    return table[:, :2], table[:, 2]


def _thick_parts(valid: Mask) -> Mask:
    """The bad pixels whose four neighbours are bad too."""
    is_near_good = np.ones_like(valid)
    inner = is_near_good[1:-1, 1:-1]
    inner[:] = valid[1:-1, 1:-1]
    for beside in (valid[2:, 1:-1], valid[:-2, 1:-1], valid[1:-1, 2:], valid[1:-1, :-2]):
        inner |= beside
    return np.logical_not(is_near_good, out=is_near_good)


def _lit_discs(score: Image, bad: Mask, own: Mask) -> list[tuple[float, float, float]]:
    depth = ndimage.distance_transform_edt(bad)
    row, column = np.nonzero(
        own & (depth >= np.maximum(ndimage.maximum_filter(depth, 3), _LEAST_DEPTH))
    )
    ring = (column + 1j * row)[:, None] + (depth[row, column, None] + _SHORE) * _TURNS
    i, j = (
        np.rint(a).astype(np.intp).clip(0, n - 1)
        for a, n in zip((ring.imag, ring.real), bad.shape, strict=True)
    )
    n_good, n_lit = np.sum(~bad[i, j], axis=1), np.sum(score[i, j] > _BRIGHT, axis=1)
    level = np.array(
        [np.median(s[g]) if g.any() else 0 for s, g in zip(score[i, j], ~bad[i, j], strict=True)]
    )
    merit = depth[row, column] ** 2 * level * ((n_good >= 4) & (n_lit >= _LIT_SHARE * n_good))
    discs = []
    while merit.size and merit.max() > 0:
        k = merit.argmax()
        radius, distance = depth[row[k], column[k]], np.hypot(row - row[k], column - column[k])
        twins = (distance <= radius) & (merit > 0.8 * merit[k])
        discs.append((column[twins].mean(), row[twins].mean(), radius))
        merit[distance < 2 * radius + 2] = 0
        merit[level < 0.3 * level[k]] = 0  # further along the trail
    return discs


def stars_in_holes(field: Field, psf: PSF, position: Array, radius: Array) -> Sources:
    """With the heights at which the PSF meets the pixels round each hole."""
    ring = (radius[:, None] + _SHORE) * _TURNS
    x, y = (np.rint(position[:, [k]] + step) for k, step in enumerate((ring.real, ring.imag)))
    i, j = (
        y.astype(np.intp).clip(0, len(field.valid) - 1),
        x.astype(np.intp).clip(0, field.valid.shape[1] - 1),
    )
    model = psf.at(*(a - position[:, [k]] for k, a in enumerate((x, y))))[0]
    light, expected = ((a * field.valid[i, j]).sum(axis=1) for a in (field.signal[i, j], model))
    return Sources.at(position, np.maximum(light, 1) / np.maximum(expected, 1e-5), radius)


def fill(residual: Image, valid: Mask, noise: Image) -> None:
    """In place: zero at bad pixels, or next to bright ones the mean of the good ones round them."""
    if valid.all():
        return
    residual[~valid], width = 0, valid.shape[1]
    steps = (np.arange(-1, 2)[:, None] * width + np.arange(-1, 2)).ravel()
    bright, near = pixels_above(residual, noise, 3), []
    for step in steps:
        beside = (bright + step).clip(0, valid.size - 1)
        near.append(beside[~valid.take(beside)])
    round_them = (np.unique(np.concatenate(near))[:, None] + steps).clip(0, valid.size - 1)
    mean = residual.take(round_them).sum(axis=1) / np.maximum(valid.take(round_them).sum(axis=1), 1)
    residual.ravel()[round_them[:, 4]] = mean
