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

Image = NDArray[np.float32]
Plane = NDArray[np.floating]

_SAMPLE = 20_000  # pixels, for statistics of the whole image
_DEAD = 6  # a pixel this many sigma below the sky is broken
_LAG = 3  # pixels this far apart have independent noise, even after resampling


@dataclass(frozen=True)
class Field:
    """An image less its sky. Values are in multiples of ``unit``, so single precision holds."""

    signal: Image  # zero where not valid
    noise: Image  # 1 sigma
    valid: Mask
    saturated: Mask
    unit: float
    level: float  # of the sky that was taken off
    count: float  # one count, if the pixels are whole numbers; else zero


def subtract_sky(
    data: Plane, mask: Mask | None, error: Plane | None, saturation: float | None, box: int
) -> Field | None:
    """The field with a sky that varies over ``box`` pixels taken off; None if it is blank."""
    valid = np.isfinite(data)
    if mask is not None:
        valid &= ~mask
    if error is not None:
        valid &= np.isfinite(error) & (error >= 0)
    valid &= ~_padding(data, valid)
    if min(data.shape) <= 2 * _LAG or valid.sum() < 25:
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

    background, spread = _background(signal, valid, box)
    signal -= background
    mesh = _noise_mesh(signal, valid, box)
    if not np.median(mesh) > 1e-6 * np.percentile(_sample(signal, valid), 99.9).clip(0):
        mesh[:] = 1e-4 * (top - level) / unit  # a noiseless image
    mesh = np.maximum(mesh, 0.05 * np.median(mesh))
    valid &= signal > -_DEAD * _expand(np.maximum(mesh, spread), box, data.shape)
    noise = _expand(mesh, box, data.shape)
    if error is not None and (typical := np.median(_sample(error, valid))) > 0:
        # The uncertainties give the pattern. Their scale is often off, so the image gives that.
        scale = np.median(_sample(noise, valid)) / typical
        stated = valid & (error > 0)
        noise[stated] = np.clip(error[stated] * scale, 1e-12, 1e12)
    signal[~valid] = 0
    _mark_noisy_lines(signal, noise)
    if saturation is None and (top - level) / unit > 20 * np.median(mesh):
        saturation = top if np.count_nonzero(data == top) >= 3 else None
    saturated = valid & (data >= saturation) if saturation is not None else np.zeros_like(valid)
    count = 1 / unit if np.all(sample == np.rint(sample)) else 0
    return Field(signal, noise, valid, saturated, unit, level / unit, count)


def noise_blur(field: Field) -> float:
    """The variance, in square pixels, of the smoothing that would correlate the noise so."""
    rows = np.s_[:: max(field.signal.size // (5 * _SAMPLE), 1)]
    signal, valid = (field.signal[rows] / field.noise[rows]), field.valid[rows]
    steps = (signal[:, 1:] - signal[:, :-1])[valid[:, 1:] & valid[:, :-1]]
    steps = steps[np.abs(steps) < 5]
    correlation = min(1 - float(np.mean(steps**2)) / 2, 0.95) if steps.size > 1000 else 0
    if correlation < 0.1:
        return 0.0
    # The first holds for a slight blur, the second for one that spans pixels.
    return min(correlation / (2 - 2 * correlation), -0.25 / np.log(correlation))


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


def _noise_mesh(signal: Image, valid: Mask, box: int) -> Array:
    """The noise in each box, from differences, which a slope or a nebula hardly changes."""
    rows, columns = (-(-length // box) for length in signal.shape)
    stride = 2 if box <= 32 else 4
    steps = np.full((rows * box // stride, columns * box), np.inf, np.float32)
    left, right = np.s_[::stride, :-_LAG], np.s_[::stride, _LAG:]
    found = np.where(valid[left] & valid[right], np.abs(signal[left] - signal[right]), np.inf)
    steps[: len(found), : found.shape[1]] = found
    boxes = steps.reshape(rows, -1, columns, box).swapaxes(1, 2).reshape(rows, columns, -1)
    boxes.sort(axis=-1)
    count = np.isfinite(boxes).sum(axis=-1, keepdims=True)
    # The 80th percentile is 1.28 sigma, and is not zero for coarse integers as the median can be.
    sigma = np.take_along_axis(boxes, (0.8 * count).astype(int), -1) / 1.28
    for _ in range(2):
        kept = (boxes <= np.where(sigma > 0, 3.5 * sigma, np.inf)) & np.isfinite(boxes)
        squares = np.square(boxes, dtype=float).sum(-1, where=kept, keepdims=True)
        sigma = np.sqrt(squares / np.maximum(kept.sum(-1, keepdims=True), 1))
    known = count[..., 0] >= 0.25 * count.max()
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return ndimage.median_filter(sigma[..., 0][tuple(nearest)], 3, mode="nearest") / np.sqrt(2)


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
