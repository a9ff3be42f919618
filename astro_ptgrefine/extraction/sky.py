"""Take the sky off an image, measure its noise and find the pixels that hold no data."""

from dataclasses import dataclass

import numpy as np
from astropy.stats import SigmaClip
from numpy.typing import NDArray
from scipy import ndimage
from scipy.interpolate import CubicSpline

from ..core.arrays import Mask
from ..core.quiet import quiet
from ..core.sphere import Array
from ..io.images import Pixels
from .colours import COLOURS, balance_colours, has_colours
from .psf import Image

Plane = NDArray[np.floating]

_SAMPLE = 20_000  # pixels, for statistics of the whole image
_DEAD = 6  # a pixel this many sigma below the sky is broken
_LEAST_SATURATION = 20  # sigma above the sky
_FEW_COUNTS = 0.3  # one count, over the usual difference of two pixels
_FEWEST_PIXELS = 25
_PLATEAU_PIXELS = 12
_LAG = 3  # pixels this far apart have independent noise, even after resampling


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


def subtract_sky(pixels: Pixels, box: int) -> Field | None:
    """The field with a sky that varies over ``box`` pixels taken off; None if it is blank."""
    data, error, valid = pixels.data, pixels.error, np.isfinite(pixels.data)
    if pixels.mask is not None:
        valid &= ~pixels.mask
    if error is not None:
        valid &= np.isfinite(error) & (error >= 0)
    valid &= ~_padding(data, valid)
    if min(data.shape) <= 2 * _LAG or valid.sum() < _FEWEST_PIXELS:
        return None
    sample = _sample(data, valid)
    level, top = float(np.median(sample)), float(np.max(data, where=valid, initial=-np.inf))
    unit = float(np.subtract(*np.percentile(sample, [84, 16])) / 2 or np.std(sample))
    unit = max(unit, 1e-9 * (float(sample.max()) - level)) or top - level
    if not unit > 0:
        return None
    with np.errstate(over="ignore"):
        scaled = np.clip((np.where(valid, data, level) - level) / unit, -1e12, 1e12)
    signal = scaled.astype(np.float32)

    is_bayer = has_colours(signal, valid, pixels.is_bayer)
    noise, count = np.empty_like(signal), _count(sample) / unit
    for part in COLOURS if is_bayer else [np.s_[:, :]]:
        _level(
            signal[part],
            noise[part],
            valid[part],
            box // (1 + is_bayer),
            (top - level) / unit,
            count,
        )
    if valid.sum() < _FEWEST_PIXELS:
        return None
    if error is not None and (typical := np.median(_sample(error, valid))) > 0:
        # The uncertainties give the pattern. Their scale is often off, so the image gives that.
        scale = np.median(_sample(noise, valid)) / typical
        stated = valid & (error > 0)
        noise[stated] = np.clip(error[stated] * scale, 1e-12, 1e12)
    signal[~valid] = 0
    _mark_noisy_lines(signal, noise)
    sigma = float(np.median(noise[::7, ::7]))
    bright = level + _LEAST_SATURATION * sigma * unit
    valid &= data < min(pixels.saturation or np.inf, _plateau(data, valid, bright))
    if is_bayer:
        balance_colours(signal, noise, valid)
    return Field(signal, noise, valid, unit, sigma, count, is_bayer)


def _level(signal: Image, noise: Image, valid: Mask, box: int, top: float, count: float) -> None:
    """In place: take off the sky, fill in the noise, and mark the dead pixels."""
    if not valid.any():
        noise[:] = 1
        return
    background, spread = _background(signal, valid, box)
    signal -= background
    mesh = _noise_mesh(signal, valid, box, count)
    if not np.median(mesh) > 1e-6 * np.percentile(_sample(signal, valid), 99.9).clip(0):
        mesh[:] = 1e-4 * max(top, 1)  # a noiseless image
    mesh = np.maximum(mesh, 0.05 * np.median(mesh))
    valid &= signal > -_DEAD * _expand(np.maximum(mesh, spread), box, signal.shape)
    noise[:] = _expand(mesh, box, signal.shape)


def _plateau(data: Plane, valid: Mask, least: float) -> float:
    """The level over which the cores of stars pile up, if that is over ``least``; or infinity.

    Unsaturated stars have about as many pixels in each equal step of the logarithm. A flat field
    spreads a plateau by a few percent, and a lone pixel above it may be a cosmic ray.
    """
    pixel = np.flatnonzero((data > least) & valid)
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


def _padding(data: Plane, valid: Mask) -> Mask:
    """Patches filled with one value, such as the zeros round a resampled image."""
    none = np.zeros_like(valid)
    coarse = data[::3, ::3]
    corner = coarse[:-1, :-1]
    flat = (corner == coarse[1:, :-1]) & (corner == coarse[:-1, 1:]) & (corner == coarse[1:, 1:])
    values, counts = np.unique(corner[flat & valid[::3, ::3][:-1, :-1]], return_counts=True)
    if counts.max(initial=0) < max(4, 0.005 * corner.size):
        return none
    fill = values[counts.argmax()]
    filled = data == fill
    patches = ndimage.maximum_filter(ndimage.minimum_filter(filled, 4), 5) & filled
    rest = _sample(data, valid & ~patches)
    if not rest.size:
        return none
    low, high = np.percentile(rest, [5, 95]) - fill
    # With no noise, or under a count a pixel, the patches are the sky itself.
    is_sky = rest.min() >= fill and low <= 0.1 * high
    return none if is_sky or fill >= rest.max() else patches


def _background(signal: Image, valid: Mask, box: int) -> tuple[Image, Array]:
    """The sky at every pixel, and the spread of the pixels in each box."""
    from photutils.background import Background2D, MeanBackground

    size = np.minimum(box, signal.shape)
    # Allow the box with most data, however little the image has.
    excluded = 90.0 if valid.mean() > 0.2 else 100.0
    with quiet():
        sky = Background2D(
            signal,
            tuple(size),
            mask=~valid,
            exclude_percentile=excluded,
            sigma_clip=SigmaClip(3, maxiters=4),
            bkg_estimator=MeanBackground(),
            filter_size=1,
        )
    # Continue the mesh outwards by its slope, or the median would flatten a gradient at the edges.
    mesh = np.pad(sky.background_mesh, 1, mode="reflect", reflect_type="odd")
    mesh = ndimage.median_filter(mesh, 3)[1:-1, 1:-1]
    along_y, along_x = (_interpolation(length, box) for length in signal.shape)
    return along_y @ mesh @ along_x.T, ndimage.median_filter(sky.background_rms_mesh, 3)


def _interpolation(length: int, box: int) -> Image:
    """The matrix that takes values at the boxes' middles to every pixel along an axis."""
    starts = np.arange(0, length, box)
    if len(starts) == 1:
        return np.ones((length, 1), np.float32)
    middles = (starts + np.minimum(starts + box, length) - 1) / 2
    spline = CubicSpline(middles, np.eye(len(starts)), bc_type="natural")
    return spline(np.arange(length)).astype(np.float32)


def _noise_mesh(signal: Image, valid: Mask, box: int, count: float) -> Array:
    """The noise in each box, from differences round a square, which a nebula hardly changes."""
    rows, columns = (-(-length // box) for length in signal.shape)
    stride = 2 if box <= 32 else 4

    def by_box(values: Image) -> Image:
        padded = np.full((rows * box // stride, columns * box), np.inf, np.float32)
        padded[: len(values), : values.shape[1]] = values
        return padded.reshape(rows, -1, columns, box).swapaxes(1, 2).reshape(rows, columns, -1)

    corners = [
        np.s_[i, j]
        for i in (np.s_[:-_LAG:stride], np.s_[_LAG::stride])
        for j in (np.s_[:-_LAG], np.s_[_LAG:])
    ]
    a, b, c, d = (signal[corner] for corner in corners)
    is_known = np.logical_and.reduce([valid[corner] for corner in corners])
    boxes, sums = (
        by_box(np.where(is_known, v, np.inf)) for v in (np.abs(a - b - c + d), a + b + c + d)
    )
    # The sum of noise values says nothing of their difference, but it does betray a star. That
    # does not hold for a few counts.
    if count < _FEW_COUNTS * np.median(np.abs(a - b)[::3, ::7]) or not count:
        middle = np.isfinite(sums).sum(axis=-1, keepdims=True) // 2
        boxes[sums > np.take_along_axis(np.sort(sums), middle, -1)] = np.inf
    boxes.sort(axis=-1)
    size = np.isfinite(boxes).sum(axis=-1, keepdims=True)
    # The 80th percentile is 1.28 sigma, and is not zero for coarse integers as the median can be.
    sigma = np.take_along_axis(boxes, (0.8 * size).astype(int), -1) / 1.28
    for _ in range(2):
        kept = (boxes <= np.where(sigma > 0, 3.5 * sigma, np.inf)) & np.isfinite(boxes)
        squares = np.square(boxes, dtype=float).sum(-1, where=kept, keepdims=True)
        sigma = np.sqrt(squares / np.maximum(kept.sum(-1, keepdims=True), 1))
    known = size[..., 0] >= 0.25 * size.max()
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return ndimage.median_filter(sigma[..., 0][tuple(nearest)], 3, mode="nearest") / 2


def _mark_noisy_lines(signal: Image, noise: Image) -> None:
    """Raise ``noise`` along faulty rows and columns, which show by dipping as no star does."""
    if min(signal.shape) < 100:
        return
    dips = np.clip(signal / noise, -5, 0) ** 2
    for axis in (0, 1):
        power = 2 * dips.mean(axis=axis, keepdims=True)
        faulty = power > 1.8 * np.maximum(ndimage.median_filter(power, 7), 1)
        if faulty.any():
            noise *= np.where(faulty, np.sqrt(power), 1)


def _expand(mesh: Array, box: int, shape: tuple[int, ...]) -> Image:
    rows = mesh.astype(np.float32).repeat(box, axis=1)[:, : shape[1]]
    return rows.take(np.arange(shape[0]) // box, axis=0)
