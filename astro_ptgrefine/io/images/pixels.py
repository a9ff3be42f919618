"""Pixel values with their mask and errors, whatever the conventions they came in."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.arrays import Mask
from .keywords import Keywords

Image = NDArray[np.floating]

# Where a quality image also has flags for pixels that are fine, these are the fatal ones.
_SPITZER_FATAL = 32520  # bits 3 and 8 to 14, as the Spitzer Science Center advises
_DO_NOT_USE = 1  # JWST and Roman
_RUBIN_FATAL = ("BAD", "SAT", "CR", "INTRP", "NO_DATA")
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


def assemble(raw: Any, extras: dict[str, Any], keywords: Keywords, unit: str) -> Pixels:
    """Combine an image with ``extras``, the arrays that describe it, by role."""
    data = _plane(np.ma.getdata(raw), copy=True)
    bad = ~np.isfinite(data) | np.ma.getmaskarray(raw).reshape(data.shape)
    if "quality" in extras:
        bad |= np.reshape(extras["quality"], data.shape) != 0
    if "spitzer mask" in extras:
        bad |= np.reshape(extras["spitzer mask"], data.shape).astype(int) & _SPITZER_FATAL != 0
    if "weight" in extras:  # its scale is arbitrary, so it gives no errors
        bad |= ~(_plane(extras["weight"]) > 0)
    error = _error(extras)
    if error is not None:
        bad |= ~np.isfinite(error) | (error < 0)

    if (zero := data == 0).any() and _zero_means_no_data(_sample(data, bad | zero)):
        bad |= zero
    saturation = keywords.saturation()
    if saturation and np.mean(data >= saturation) > 0.5:
        saturation = None  # left over from before the pixels were rescaled
    if raw.dtype.kind in "iu" and raw.dtype.itemsize <= 2:
        saturation = min(saturation or np.inf, float(np.iinfo(raw.dtype).max))
    return Pixels(data, bad if bad.any() else None, error, saturation, keywords.gain(unit))


def fatal_flags(flags: Any, keywords: Keywords) -> Any:
    """A quality image without the flags that are only for information."""
    if flags.dtype.kind not in "iu":
        return flags
    if str(keywords.get("TELESCOP", "")).strip().upper() in ("JWST", "ROMAN"):
        return flags & _DO_NOT_USE
    if keywords.get("MP_DETECTED") is not None:
        bits = (keywords.get(f"MP_{name}") for name in _RUBIN_FATAL)
        return flags.astype(np.int64) & sum(1 << bit for bit in bits if bit is not None)
    return flags


def _plane(values: Any, copy: bool | None = None) -> Image:
    """Native floats, no wider than the values need, without axes of length 1."""
    values = np.asarray(values)
    if values.ndim > 2:
        values = values.reshape(plane_shape(values.shape))
    return np.array(values, np.result_type(values.dtype, np.float32), copy=copy, order="C")


def plane_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape without the surplus axes of length 1."""
    while len(shape) > 2 and 1 in shape:
        first = shape.index(1)
        shape = shape[:first] + shape[first + 1 :]
    return shape


def _error(extras: dict[str, Any]) -> Image | None:
    for role, power in (("sigma", 1), ("variance", 0.5), ("inverse variance", -0.5)):
        if role in extras:
            with np.errstate(invalid="ignore", divide="ignore"):
                error = _plane(extras[role]) ** power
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
