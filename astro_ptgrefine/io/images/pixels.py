"""Pixel values with their mask and errors, whatever the conventions they came in."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.arrays import Mask
from .cubes import combine
from .flags import spitzer_flags
from .keywords import Keywords

Image = NDArray[np.floating]

_SAMPLE = 20_000  # pixels
_FAR_BELOW_SKY = 8  # standard deviations


@dataclass(frozen=True)
class Pixels:
    """One frame's own copy of its pixels."""

    data: Image
    mask: Mask | None = None  # True where a pixel is bad
    error: Image | None = None  # 1 sigma
    saturation: float | None = None
    gain: float | None = None  # electrons for each unit of `data`
    doubtful: Mask | None = None  # flagged as cosmic rays, perhaps wrongly
    is_bayer: bool = False  # under a mosaic of colour filters, by its header


def assemble(
    raw: Any,
    extras: dict[str, Any],
    keywords: Keywords,
    unit: str,
    axes: tuple[int, int],
    *,
    copy: bool = True,
) -> Pixels:
    """Combine an image with ``extras``, the arrays that describe it, by role.

    ``axes`` are those that lie on the sky. The planes along any others are averaged. Without
    ``copy``, the arrays are given up, and may be changed.
    """
    raw = np.moveaxis(raw, axes, (-2, -1))
    extras = {role: np.moveaxis(values, axes, (-2, -1)) for role, values in extras.items()}

    def planes() -> Iterator[Pixels]:
        for index in np.ndindex(raw.shape[:-2]):
            own = {role: values[index] for role, values in extras.items()}
            yield _one_plane(raw[index], own, keywords, unit, copy)

    if math.prod(raw.shape[:-2]) == 1:
        return next(planes())
    data, bad = combine(planes(), planes())
    return Pixels(data, bad if bad.any() else None)


def _one_plane(
    raw: Any, extras: dict[str, Any], keywords: Keywords, unit: str, copy: bool
) -> Pixels:
    data = _plane(np.ma.getdata(raw), copy or None)
    low, high = data.min(), data.max()  # these are quick, and spare most images the other tests
    bad = np.zeros(data.shape, bool) if np.isfinite([low, high]).all() else ~np.isfinite(data)
    if np.ma.is_masked(raw):
        bad |= np.ma.getmaskarray(raw)
    if "quality" in extras:
        bad |= extras["quality"] != 0
    if "spitzer mask" in extras:
        bad |= spitzer_flags(extras["spitzer mask"]) != 0
    if "weight" in extras:  # its scale is arbitrary, so it gives no errors
        bad |= ~(_plane(extras["weight"]) > 0)
    error = _error(extras, copy)
    if error is not None:
        bad |= ~np.isfinite(error) | (error < 0)

    if not low > 0 and (zero := data == 0).any() and _zero_means_no_data(_sample(data, bad | zero)):
        bad |= zero
    saturation = keywords.saturation()
    if saturation and np.count_nonzero(data >= saturation) > data.size / 2:
        saturation = None  # left over from before the pixels were rescaled
    if raw.dtype.kind in "iu" and raw.dtype.itemsize <= 2:
        saturation = min(saturation or np.inf, float(np.iinfo(raw.dtype).max))
    doubtful = extras["doubtful"] != 0 if np.any(extras.get("doubtful")) else None
    mask = bad if bad.any() else None
    return Pixels(data, mask, error, saturation, keywords.gain(unit), doubtful, keywords.is_bayer())


def _plane(values: Any, copy: bool | None = None) -> Image:
    """Native floats, no wider than the values need."""
    values = np.asarray(values)
    return np.array(values, np.result_type(values.dtype, np.float32), copy=copy, order="C")


def _error(extras: dict[str, Any], copy: bool) -> Image | None:
    for role, power in (("sigma", 1), ("variance", 0.5), ("inverse variance", -0.5)):
        if role in extras:
            with np.errstate(invalid="ignore", divide="ignore"):
                error = _plane(extras[role], copy or None)
                error **= power
            # An image of zeros only keeps the place of errors that were never computed.
            if np.any((error > 0) & np.isfinite(error)):
                return error
    return None


def _sample(data: Image, left_out: Mask) -> Image:
    step = max(1, int(np.sqrt(data.size / _SAMPLE)))
    return data[::step, ::step][~left_out[::step, ::step]]


def _zero_means_no_data(nonzero: Image) -> bool:
    """Whether an exact zero cannot be a measurement, as with WIRCam or at a mosaic's edge."""
    if nonzero.size < 100:
        return False
    low, sky = np.percentile(nonzero, [16, 50])
    # Counts of photons, scaled or not, take few values, and zero is among them.
    is_continuous = len(np.unique(nonzero)) > nonzero.size / 2
    return bool(sky > _FAR_BELOW_SKY * (sky - low) > 0 or (is_continuous and low < 0))
