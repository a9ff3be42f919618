"""Take the sky off an image, measure its noise and find the pixels that hold no data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.linalg.blas import sgemm

from ..core.arrays import Index, Mask
from ..core.sphere import Array
from ..io.images import Pixels
from .boxes import LAG, clipped_levels, dip_power, from_nearest, square_noise, strips
from .colours import COLOURS, balance_colours, has_colours
from .peaks import pixels_above
from .psf import Image

Plane = NDArray[np.floating]
# It gives the pixels afresh each time, so that none need be kept while the stars are measured.
Load = Callable[[], Pixels]

_BOX, _LARGE_FRAME = 32, 1024  # pixels: the sky's mesh, which is twice as coarse in a larger frame
_BOX_IN_WIDTHS = 6  # the least; a smaller box would take the stars for sky
_SAMPLE = 20_000  # pixels, for statistics of the whole image
_PADDING_SAMPLE = 150_000  # pixels, so that a border of a hundredth of the image shows
_LIT = 3  # sigma
_DEAD = 6  # a pixel this many sigma below the sky is broken
_LEAST_SATURATION = 20  # sigma above the sky
_FEW_COUNTS = 0.3  # one count, over the usual difference of two pixels
_FEWEST_PIXELS = 25
_PLATEAU_PIXELS = 12
_LEAST_SKY = 0.1  # of a box, that must hold data for its level to be believed


@dataclass(frozen=True)
class Field:
    """An image less its sky. Values are in multiples of ``unit``, so single precision holds."""

    signal: Image  # zero at bad pixels, but not at saturated ones
    noise: Image  # 1 sigma
    valid: Mask  # neither bad nor saturated
    unit: float
    sigma: float  # the usual noise
    count: float  # one count, if the pixels are whole multiples of it; else zero
    is_bayer: bool  # its colours have been scaled so that a usual star is smooth
    gain: float | None  # by its header
    has_errors: bool  # the noise is from an image of uncertainties

    @cached_property
    def _lit(self) -> tuple[Index, Image]:
        pixel = pixels_above(self.signal, self.noise, _LIT)
        return pixel, self.signal.take(pixel) / self.noise.take(pixel)

    def pixels_over(self, sigmas: float) -> Index:
        """Their flat indices, for 3 sigma or more. Some may have been masked since."""
        pixel, score = self._lit
        return pixel[score >= sigmas]

    def forget_high_pixels(self) -> None:
        """On a nebula, their list can take as much memory as an image."""
        vars(self).pop("_lit", None)


def box_for(shape: tuple[int, ...], fwhm: float) -> int:
    """The pixels over which the sky may vary."""
    least = 1 + (max(shape) > _LARGE_FRAME)
    return _BOX * max(least, int(np.ceil(_BOX_IN_WIDTHS * fwhm / _BOX)))


def subtract_sky(load: Load, fwhm: float) -> tuple[Field, Mask | None] | None:
    """The field, and the pixels that are flagged as cosmic rays; None if the image is blank."""
    pixels = load()
    data, error, valid = pixels.data, pixels.error, _usable(pixels)
    if min(data.shape) <= 2 * LAG or np.count_nonzero(valid) < _FEWEST_PIXELS:
        return None
    sample = _sample(data, valid)
    low, level, high = np.percentile(sample, [16, 50, 84]).tolist()
    unit = max((high - low) / 2 or float(np.std(sample)), 1e-9 * (float(sample.max()) - level))
    if not (unit := unit or float(np.max(data, where=valid, initial=level)) - level) > 0:
        return None
    signal, count = _standardised(data, valid, level, unit), _count(sample) / unit

    is_bayer = has_colours(signal, valid, pixels.is_bayer)
    parts, box = COLOURS if is_bayer else [np.s_[:, :]], box_for(data.shape, fwhm) // (1 + is_bayer)
    meshes = [_level(signal[part], valid[part], box, count) for part in parts]
    if np.count_nonzero(valid) < _FEWEST_PIXELS:
        return None
    if not valid.all():
        signal *= valid
    sigma = float(np.median(meshes[0] if len(meshes) == 1 else np.concatenate(meshes, axis=None)))
    bright = level + _LEAST_SATURATION * sigma * unit
    if (full := min(pixels.saturation or np.inf, _plateau(data, valid, bright))) < np.inf:
        valid &= data < full
    gain, doubtful = pixels.gain, pixels.doubtful
    del pixels, data

    noise = np.empty_like(signal)
    for part, mesh in zip(parts, meshes, strict=True):
        for rows, values in _expanded(mesh, box, noise[part].shape[1]):
            noise[part][rows] = values
    if error is not None:
        _take_pattern(noise, error, valid)
    _mark_noisy_lines(signal, noise)
    stride = max(int(np.sqrt(noise.size / _SAMPLE)), 1) | 1
    sigma = float(np.median(noise[::stride, ::stride]))
    if is_bayer:
        balance_colours(signal, noise, valid)
    return Field(
        signal, noise, valid, unit, sigma, count, is_bayer, gain, error is not None
    ), doubtful


def _usable(pixels: Pixels) -> Mask:
    valid = np.isfinite(pixels.data)
    if pixels.mask is not None:
        valid[pixels.mask] = False
    if pixels.error is not None:
        valid &= pixels.error >= 0
        valid &= pixels.error < np.inf
    if (padding := _padding(pixels.data, valid)) is not None:
        valid[padding] = False
    return valid


def _standardised(data: Plane, valid: Mask, level: float, unit: float) -> Image:
    """``(data - level) / unit``, and zero where it is not valid."""
    signal = np.empty(data.shape, np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        for rows in strips(data.shape):
            strip = data[rows] - level
            strip /= unit
            if not valid[rows].all():
                strip[~valid[rows]] = 0
            np.clip(strip, -1e12, 1e12, out=signal[rows])
    return signal


def _level(view: Image, valid_view: Mask, box: int, count: float) -> Array:
    """In place, take off the sky and mark the dead pixels. Returns the noise in each box."""
    signal, valid = np.ascontiguousarray(view), np.ascontiguousarray(valid_view)
    level, spread, n_kept = clipped_levels(signal, valid, box)
    if not n_kept.any():
        return np.ones_like(level)
    # An image that is mostly masked has to do with whatever boxes it has.
    is_known = n_kept > _LEAST_SKY * np.minimum(box, signal.shape).prod()
    is_known = is_known if is_known.any() and n_kept.sum() > 0.2 * valid.size else n_kept > 0
    _take_off(signal, from_nearest(level, is_known), box)

    mesh = _noise_mesh(signal, valid, box, count)
    if not np.median(mesh) > 1e-6 * np.percentile(_sample(signal, valid), 99.9).clip(0):
        mesh[:] = 1e-4 * max(signal.max(), 1)  # a noiseless image
    mesh = np.maximum(mesh, 0.05 * np.median(mesh))
    spread = ndimage.median_filter(from_nearest(spread, is_known), 3)
    for rows, sigma in _expanded(np.maximum(mesh, spread), box, signal.shape[1]):
        valid[rows] &= signal[rows] > -_DEAD * sigma
    if signal is not view:
        view[:], valid_view[:] = signal, valid
    return mesh


def _take_pattern(noise: Image, error: Plane, valid: Mask) -> None:
    """In place. The uncertainties' scale is often off, so the image still gives that."""
    if valid.any() and (typical := np.median(_sample(error, valid))) > 0:
        scale = np.median(_sample(noise, valid)) / typical
        for rows in strips(noise.shape):
            is_stated = (error[rows] > 0) & (error[rows] < np.inf)
            np.copyto(noise[rows], np.clip(error[rows] * scale, 1e-12, 1e12), where=is_stated)


def _plateau(data: Plane, valid: Mask, least: float) -> float:
    """The level over which the cores of stars pile up, if that is over ``least``; or infinity.

    Unsaturated stars have about as many pixels in each equal step of the logarithm. A flat field
    spreads a plateau by a few percent, and a lone pixel above it may be a cosmic ray.
    """
    pixel = np.flatnonzero(data > least)
    pixel = pixel[valid.ravel()[pixel]]
    values = data.ravel()[pixel]
    if values.size and np.count_nonzero(values == values.max()) >= 3:
        return float(values.max())
    beside = np.minimum(*(data.take(pixel + step, mode="clip") for step in (1, data.shape[1])))
    top = np.nanmax(np.minimum(values, beside), initial=least)
    under, on = np.histogram(values, least + (top - least) * np.array([0.76, 0.92, 1.08]))[0]
    is_piled = on >= _PLATEAU_PIXELS and on > 2.5 * under
    return float(least + 0.92 * (top - least)) if is_piled else np.inf


def _count(sample: Plane) -> float:
    """The step between the values, if they are counts or counts over an exposure time."""
    if np.all(sample == np.rint(sample)):
        return 1.0
    steps = np.diff(np.unique(sample[sample <= np.percentile(sample, 99.9)]))
    is_regular = 0 < steps.size < sample.size / 50 and np.median(steps) < 1.01 * steps.min()
    return float(steps.min()) if is_regular else 0.0


def _sample(image: Plane, valid: Mask) -> Plane:
    step = max(int(np.count_nonzero(valid)) // _SAMPLE, 1) | 1
    while np.gcd(step, image.shape[1]) > 1:  # or only some columns would be seen
        step += 2
    return image.ravel()[::step][valid.ravel()[::step]]


def _padding(data: Plane, valid: Mask) -> Mask | None:
    """Patches filled with one value, such as the zeros round a resampled image."""
    step = max(int(np.sqrt(data.size / _PADDING_SAMPLE)), 3)
    coarse = np.ascontiguousarray(data[::step, ::step])
    corner = coarse[:-1, :-1]
    flat = (corner == coarse[1:, :-1]) & (corner == coarse[:-1, 1:]) & (corner == coarse[1:, 1:])
    values, counts = np.unique(corner[flat & valid[::step, ::step][:-1, :-1]], return_counts=True)
    if counts.max(initial=0) < max(4, 0.005 * corner.size):
        return None
    fill = values[counts.argmax()]
    filled = data == fill
    patches = ndimage.maximum_filter(ndimage.minimum_filter(filled, 4), 5) & filled
    rest = _sample(data, valid & ~patches)
    if not rest.size:
        return None
    low, high = np.percentile(rest, [5, 95]) - fill
    # With no noise, or under a count a pixel, the patches are the sky itself.
    is_sky = rest.min() >= fill and low <= 0.1 * high
    return None if is_sky or fill >= rest.max() else patches


def _take_off(signal: Image, level: Array, box: int) -> None:
    """In place: a smooth surface through the levels of the boxes."""
    # Continue the mesh outwards by its slope, or the median would flatten a gradient at the edges.
    mesh = np.pad(level, 1, mode="reflect", reflect_type="odd")
    mesh = ndimage.median_filter(mesh, 3)[1:-1, 1:-1].astype(np.float32)
    along_y, along_x = (_interpolation(length, box) for length in signal.shape)
    sgemm(-1.0, along_x @ mesh.T, along_y.T, 1.0, signal.T, overwrite_c=True)


@lru_cache(maxsize=4)
def _interpolation(length: int, box: int) -> Image:
    """The matrix that takes values at the boxes' middles to every pixel along an axis.

    It is that of a natural cubic spline: the sum of a line and of ``w |x - middle|**3``, where the
    weights w have no sum and no first moment.
    """
    starts = np.arange(0, length, box)
    if len(starts) == 1:
        return np.ones((length, 1), np.float32)
    middles, n = (starts + np.minimum(starts + box, length) - 1) / (2 * length), len(starts)
    at_middles, at_pixels = (
        np.column_stack([np.abs(x[:, None] - middles) ** 3, np.ones(x.size), x])
        for x in (middles, np.arange(length) / length)
    )
    matrix = np.vstack([at_middles, np.pad(at_middles[:, n:].T, [(0, 0), (0, 2)])])
    weights = at_pixels @ np.linalg.inv(matrix)[:, :n]
    return np.where(np.abs(weights) > 1e-8, weights, 0).astype(np.float32)  # denormals are slow


def _noise_mesh(signal: Image, valid: Mask, box: int, count: float) -> Array:
    """With only a few counts to a pixel, a high sum of four is no sign of a star."""
    rows = signal[:: max(signal.size // (7 * _SAMPLE), 1) | 1]
    usual = np.median(np.abs(rows[:, :-LAG:7] - rows[:, LAG::7]))
    shuns_stars = bool(count < _FEW_COUNTS * usual or not count)
    sigma, size = square_noise(signal, valid, box, shuns_stars=shuns_stars)
    return ndimage.median_filter(from_nearest(sigma, size >= size.max() / 4), 3, mode="nearest") / 2


def _mark_noisy_lines(signal: Image, noise: Image) -> None:
    """Raise ``noise`` along faulty rows and columns, which show by dipping as no star does."""
    if min(signal.shape) < 100:
        return
    for lines, power in zip((noise, noise.T), dip_power(signal, noise, 5.0), strict=True):
        faulty = 2 * power > 1.8 * np.maximum(ndimage.median_filter(2 * power, 7), 1)
        lines[faulty] *= np.sqrt(2 * power[faulty, None])


def _expanded(mesh: Array, box: int, width: int) -> list[tuple[slice, Image]]:
    """For each row of boxes, its rows of pixels and the (width,) values along them."""
    lines = mesh.astype(np.float32).repeat(box, axis=1)[:, :width]
    return [(slice(i * box, (i + 1) * box), line) for i, line in enumerate(lines)]
