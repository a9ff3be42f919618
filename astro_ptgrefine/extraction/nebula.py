"""A nebula under a source, as a Gaussian process that is fitted along with it.

Interstellar clouds have a power spectrum near ``k**-3`` (Gautier et al. 1992, AJ 103, 1313),
blurred by the PSF. Waves with that prior take the large scales out of the fit, and leave the
position to the finest detail of the star, where the nebula has least.
"""

from functools import lru_cache

import numpy as np

from ..core.arrays import Index
from ..core.sphere import Array
from .psf import FWHM_SIGMA, Image

_PERIOD = 3  # of the longest wave, in radii of the disc
_MOST_WAVES = 40


def _power(k: Array, detail: float) -> Array:
    """At wavenumbers in cycles per pixel, for a nebula of strength 1."""
    return np.maximum(k, 1e-3) ** -3.0 * np.exp(-((2 * np.pi * k * detail / FWHM_SIGMA) ** 2))


def filtered_variance(kernel: Array, detail: float) -> float:
    """What a nebula of strength 1 gives through a kernel, over what pixels of variance 1 give."""
    size = 2 * max(kernel.shape)
    passed, k = np.abs(np.fft.fft2(kernel, (size, size))) ** 2, np.fft.fftfreq(size)
    return float(np.sum(passed * _power(np.hypot(k, k[:, None]), detail)) / passed.sum())


@lru_cache(maxsize=32)
def _wavenumbers(period: int) -> Array:
    """(waves, 2): the lowest, from one half of the plane."""
    i, j = np.mgrid[0:7, -6:7].reshape(2, -1)
    steps = np.column_stack([i, j])[(i > 0) | (j > 0)]
    return steps[np.argsort(np.hypot(*steps.T), kind="stable")[:_MOST_WAVES]] / period


def waves(across: Index, up: Index, detail: float) -> tuple[Image, Array]:
    """Cosines and sines on a disc's pixels, (2 waves, pixels), and their prior variances."""
    period = _PERIOD * int(across.max())
    k = _wavenumbers(period)
    phase = (2 * np.pi * k @ np.array([across, up])).astype(np.float32)
    variance = 2 * _power(np.hypot(*k.T), detail) / period**2
    return np.concatenate([np.cos(phase), np.sin(phase)]), np.tile(variance, 2)
