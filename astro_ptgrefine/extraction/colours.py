"""Raw frames from under a Bayer mosaic of colour filters.

Each of the four pixels of the mosaic has a sky and a response of its own. Once those are evened
out, what is left of each star's colour is fitted with it. No pixel is interpolated.
"""

import numpy as np

from ..core.arrays import Mask
from .convolution import Separable, correlate
from .peaks import pixels_above
from .psf import Image

COLOURS = [np.s_[i::2, j::2] for i in (0, 1) for j in (0, 1)]

_SMALLEST = 32  # pixels on a side
_SAMPLE = 5000  # pixels of each colour
_DISTINCT = 0.5  # sigma of a pixel, by which the colours' skies differ if the header is silent
_BRIGHT = 10  # sigma, of the starlight that tells the response
_RESPONSE_RANGE = 0.1, 3.0


def has_colours(signal: Image, valid: Mask, by_header: bool) -> bool:
    """By the header, or by a sky that differs between the four."""
    if min(signal.shape) < _SMALLEST:
        return False
    step = max(int(np.sqrt(signal.size / (4 * _SAMPLE))), 1)
    samples = [signal[part][::step, ::step][valid[part][::step, ::step]] for part in COLOURS]
    if min(map(len, samples)) < _SMALLEST**2 / 8:
        return False
    low, level = np.array([np.percentile(sample, [16, 50]) for sample in samples]).T
    return by_header or bool(np.ptp(level) > _DISTINCT * np.mean(level - low) > 0)


def balance_colours(signal: Image, noise: Image, valid: Mask) -> None:
    """In place, divide each by its response to starlight.

    Smoothing by (1, 2, 1) removes the mosaic's pattern. The response is the slope of each colour's
    pixels against the root of that smooth image, so that no one star decides.
    """
    smooth, taps = signal.copy(), np.array([[0.25, 0.5, 0.25]])
    correlate(smooth, Separable(taps, taps))
    bright = pixels_above(smooth, noise, _BRIGHT)
    row, column = np.divmod(bright, signal.shape[1])
    is_clear = (row > 0) & (row < len(signal) - 1) & (column > 0) & (column < signal.shape[1] - 1)
    for i, j in np.ndindex(5, 5):
        is_clear &= valid.take(bright + (i - 2) * signal.shape[1] + j - 2, mode="clip")
    for k, part in enumerate(COLOURS):
        if (lit := bright[is_clear & (2 * (row % 2) + column % 2 == k)]).size >= 4:
            root = np.sqrt(smooth.take(lit))
            response = np.clip(np.sum(signal.take(lit) / root) / np.sum(root), *_RESPONSE_RANGE)
            signal[part] /= response
            noise[part] /= response
