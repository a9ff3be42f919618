"""Pixels that hold no starlight: cosmic rays and hot pixels."""

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma
from scipy.special import ndtr

from ..core.arrays import Mask
from ..core.segments import total
from ..core.sphere import Array
from .peaks import patches_of
from .sky import Field

_STEEPEST = 100  # the most that a star's light rises from one pixel to the next
_LEAK = 0.05  # of a hit's charge, into each pixel beside it
_SHARPEST_CORE = 0.65  # of the stars' width: the PSF may have a core, or be narrower in places
# Nothing with a FWHM of 1.5 pixels or more is masked, in case the frame's stars were misjudged.
_MOST_SHARPNESS = 0.35
WIDEST_COSMIC_RAY, _SHARPER = 1.9, 0.9  # a FWHM in pixels, and a margin on that of the stars
_LEAST_FLANKS, _FLANK_SIGMAS = 0.45, 3.0
_ON_A_STAR = 1.5  # sigma: the median of the pixels round a flagged patch that lies on a source


def sharpest_star(sigma: float, seen: float) -> float:
    """The least that the pixels either side of a star's pixel are, as a share of it.

    For a Gaussian their geometric mean is ``exp(-1 / (2 sigma**2))`` of it, at any pixel.
    ``seen`` is the value that the sharper stars show.
    """
    gaussian = np.exp(-1 / (2 * _SHARPEST_CORE**2 * (sigma**2 + 1 / 12)))
    return float(min(gaussian, 0.6 * seen, _MOST_SHARPNESS))


def mask_cosmic_rays(field: Field, sharpest: float) -> None:
    """In place, take out the pixels that stand out of a row or column more than a star's can."""
    signal, valid, width = field.signal, field.valid, field.valid.shape[1]
    pixel = field.pixels_over(4)
    field.forget_high_pixels()
    lowest = np.minimum.reduce(
        [signal.take(pixel + s, mode="clip") for s in (1, -1, width, -width)]
    )
    may_be_hit = lowest.clip(0) + 2 * field.noise.take(pixel) < sharpest * signal.take(pixel)
    pixel = pixel[may_be_hit & valid.take(pixel)]
    row, column = np.divmod(pixel, width)
    value, noise = signal[row, column].astype(float), field.noise[row, column]
    least = sharpest * (value - 2 * np.sqrt(noise**2 + field.count * value))
    hit = np.zeros(len(row), bool)
    for i, j in [(0, 1), (1, 0)]:
        sides = [(row + s * i, column + s * j) for s in (-1, 1)]
        sides = [(r.clip(0, len(signal) - 1), c.clip(0, signal.shape[1] - 1)) for r, c in sides]
        # An unknown neighbour may be the saturated core of a star.
        a, b = (np.where(valid[side], signal[side], _STEEPEST * value).clip(0) for side in sides)
        a, b = (v + 2 * np.sqrt(noise**2 + field.count * (v + field.count)) for v in (a, b))
        hit |= np.sqrt(a * b) < least
    row, column = row[hit], column[hit]
    signal[row, column], valid[row, column] = 0, False
    for i, j in [(0, 1), (0, -1), (1, 0), (-1, 0)]:
        side = (row + i).clip(0, len(signal) - 1), (column + j).clip(0, signal.shape[1] - 1)
        leak = np.minimum(_LEAK * value[hit], signal[side].clip(0))
        field.noise[side] = np.hypot(field.noise[side], leak)


def lack_flanks(field: Field, position: Array, sky: Array, fwhm: float) -> Mask:
    """Whether the sources at (n, 2) positions end more abruptly than stars of this FWHM.

    That is how the rest of a cosmic ray shows. The pixels over half the highest give the height of
    a Gaussian, and the others round them must then have a fair share of what that puts there.
    """
    sigma = _SHARPER * min(fwhm, WIDEST_COSMIC_RAY) * gaussian_fwhm_to_sigma
    x, y = np.moveaxis(np.rint(position).astype(np.intp)[..., None] + np.arange(-2, 3), 1, 0)
    along_x, along_y = (
        ndtr((a - at[:, None] + 0.5) / sigma) - ndtr((a - at[:, None] - 0.5) / sigma)
        for a, at in zip((x, y), position.T, strict=True)
    )
    pixels = (
        y.clip(0, len(field.valid) - 1)[:, :, None],
        x.clip(0, field.valid.shape[1] - 1)[:, None],
    )
    light = (field.signal[pixels] - sky[:, None, None]) * field.valid[pixels]
    model = along_y[:, :, None] * along_x[:, None] * field.valid[pixels]
    is_high = light > light[:, 1:4, 1:4].max(axis=(1, 2), keepdims=True) / 2

    def summed(values: Array) -> Array:
        return values.sum(axis=(1, 2)) + 1e-30

    flanks = (
        model
        * ~is_high
        * (summed(light * is_high) / summed(model * is_high)).clip(0, 1e20)[:, None, None]
    )
    weighted = flanks / (field.noise[pixels] ** 2 + field.count * flanks)
    expected, seen = summed(weighted * flanks), summed(weighted * light)
    return (seen < _LEAST_FLANKS * expected) & (expected - seen > _FLANK_SIGMAS * np.sqrt(expected))


def mask_doubtful(field: Field, doubtful: Mask) -> None:
    """In place, take out the flagged patches, but for those with light round them.

    A cosmic ray ends abruptly, while a star whose core was flagged by mistake goes on.
    """
    pixel, width = np.flatnonzero(doubtful), doubtful.shape[1]
    patch = patches_of(pixel, width, (1, width - 1, width, width + 1))
    beside = (pixel[:, None] + np.array([1, -1, width, -width])).clip(0, doubtful.size - 1)
    own, side = np.nonzero(~doubtful.take(beside) & field.valid.take(beside))
    shore, first = np.unique(beside[own, side], return_index=True)
    is_lit = field.signal.take(shore) > _ON_A_STAR * field.noise.take(shore)
    pixel = pixel[total(patch[own[first]], 2.0 * is_lit - 1, pixel.size)[patch] <= 0]
    field.valid.ravel()[pixel], field.signal.ravel()[pixel] = False, 0
