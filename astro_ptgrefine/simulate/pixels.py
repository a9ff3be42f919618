"""Stars as pixels."""

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma
from scipy.special import ndtr

from ..core.sphere import Array


def draw_stars(shape: tuple[int, int], x: Array, y: Array, flux: Array, fwhm: float) -> Array:
    """A noiseless image of Gaussian stars, integrated over each pixel."""
    sigma = fwhm * gaussian_fwhm_to_sigma
    rows, columns = (
        np.diff(ndtr((np.arange(length + 1) - 0.5 - centre[:, None]) / sigma))
        for length, centre in zip(shape, (y, x), strict=True)
    )
    return (rows.T * flux) @ columns
