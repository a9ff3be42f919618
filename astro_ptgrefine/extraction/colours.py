"""Raw frames from under a Bayer mosaic of colour filters.

Each of the four pixels of the mosaic has a sky and a response of its own. Once those are evened
out, what is left of each star's colour is fitted with it. No pixel is interpolated.
"""

import numpy as np
from scipy import ndimage

from ..core.arrays import Mask
from .psf import Image

COLOURS = [np.s_[i::2, j::2] for i in (0, 1) for j in (0, 1)]

_SMALLEST = 32  # pixels on a side
_SAMPLE_ROWS = 200
_DISTINCT = 0.5  # sigma of a pixel, by which the colours' skies differ if the header is silent
_BRIGHT = 10  # sigma, of the starlight that tells the response
_RESPONSE_RANGE = 0.1, 3.0


def has_colours(signal: Image, valid: Mask, by_header: bool) -> bool:
    """By the header, or by a sky that differs between the four."""
    if min(signal.shape) < _SMALLEST:
        return False
    rows = np.s_[:: max(len(signal) // (2 * _SAMPLE_ROWS), 1)]
    samples = [signal[part][rows][valid[part][rows]] for part in COLOURS]
    if min(map(len, samples)) < _SMALLEST**2 / 8:
        return False
    low, level = np.array([np.percentile(sample, [16, 50]) for sample in samples]).T
    return by_header or bool(np.ptp(level) > _DISTINCT * np.mean(level - low) > 0)


def balance_colours(signal: Image, noise: Image, valid: Mask) -> None:
    """In place, divide each by its response to starlight.

    Smoothing by (1, 2, 1) removes the mosaic's pattern. The response is the slope of each colour's
    pixels against the root of that smooth image, so that no one star decides.
    """
    smooth = signal
    for axis in (0, 1):
        smooth = ndimage.correlate1d(smooth, [0.25, 0.5, 0.25], axis)
    bright = (smooth > _BRIGHT * noise) & ndimage.minimum_filter(valid, 5)
    for part in COLOURS:
        if (lit := bright[part]).sum() >= 4:
            response = np.clip(
                np.sum(signal[part][lit] / np.sqrt(smooth[part][lit]))
                / np.sum(np.sqrt(smooth[part][lit])),
                *_RESPONSE_RANGE,
            )
            signal[part] /= response
            noise[part] /= response
