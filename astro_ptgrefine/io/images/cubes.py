"""The planes of a colour image or a cube, combined into one image."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from astropy.stats import mad_std

from ...core.arrays import Mask

if TYPE_CHECKING:
    from .pixels import Image, Pixels

# The share of the weight that a pixel needs. With less, a star's light there may differ.
_LEAST_COVER = 0.75
_MOST_WEIGHT = 10  # times that of the median plane, so that a nearly blank one cannot decide
_SAMPLE = 20_000  # pixels


def combine(planes: Iterable["Pixels"], again: Iterable["Pixels"]) -> tuple["Image", Mask]:
    """The mean, weighted by each plane's inverse variance, and where it is bad.

    The planes are gone through twice, so that only one is in memory at a time. Each one's sky is
    taken off first, or a pixel that is missing from a bright plane would leave a dip.
    """
    level, noise = np.array([_level_and_noise(plane) for plane in planes]).T
    has_noise = noise > 0
    weights = np.isfinite(level).astype(float)
    if has_noise.any():
        relative = np.median(noise[has_noise]) / np.where(has_noise, noise, np.inf)
        weights = np.minimum(relative**2, _MOST_WEIGHT)
    summed, cover = np.zeros((2, 1, 1))
    for plane, sky, weight in zip(again, np.nan_to_num(level), weights, strict=True):
        good = _is_good(plane)
        summed = summed + weight * np.where(good, plane.data - sky, 0)
        cover = cover + weight * good
    whole = cover.max() or 1.0
    mean = summed / np.maximum(cover, 1e-9 * whole) + np.nan_to_num(level) @ weights / whole
    return mean, cover < _LEAST_COVER * whole


def _is_good(plane: "Pixels") -> Mask:
    good = plane.data < (plane.saturation or np.inf)
    return good if plane.mask is None else good & ~plane.mask


def _level_and_noise(plane: "Pixels") -> tuple[float, float]:
    step = max(1, int(np.sqrt(plane.data.size / _SAMPLE)))
    sample = plane.data[::step, ::step][_is_good(plane)[::step, ::step]]
    if not sample.size:
        return np.nan, 0.0
    return float(np.median(sample)), float(mad_std(sample) or np.std(sample))
