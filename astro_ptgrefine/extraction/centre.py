"""Holding the positions of lopsided stars to the convention of `PSF.guide`.

The fit weighs a bright star's wings more than the guide does. So whatever the PSF has missed of
their lopsidedness, or of coarse pixels, moves all the stars of a frame by a common step.
"""

import numpy as np
from astropy.stats import mad_std

from ..core.sphere import Array
from .psf import FAR_OFF_CENTRE, PSF, WELL_SAMPLED

_FEWEST_STARS = 5
_FEW_STARS = 40  # of equal weight, at which the variance of their mean is doubled
_CHANCE_CHI2 = 10  # of a mean step, which chance gives once in 150


def steps_to_centre(response: Array, guided: Array) -> Array:
    """(n, 2): each source's light times the guide's slopes, over what a move of a pixel gives.

    Those are the (n, 2) ``guided`` and the (n, 2, 2) ``response``.
    """
    (a, b), (c, d), (x, y) = *np.moveaxis(response, 0, -1), guided.T
    determinant = a * d - b * c
    return np.transpose([d * x - b * y, a * y - c * x] / np.where(determinant, determinant, np.inf))


def common_step(psf: PSF, step: Array, error: Array) -> Array:
    """The mean of the stars' (n, 2) steps.

    It fades to nothing as chance comes to explain it, unless the PSF is lopsided and undersampled.
    """
    if len(step) < _FEWEST_STARS or np.hypot(*np.median(step, axis=0)) > FAR_OFF_CENTRE / 2:
        return np.zeros(2)
    # The guide has an error of its own, from the pixel phase.
    best = np.argsort(error[:, 0])[: max(len(step) // 4, _FEWEST_STARS)]
    own2 = (mad_std(step[best], axis=0) ** 2 - np.median(error[best], axis=0) ** 2).clip(0)
    error = np.sqrt(error**2 + own2)
    step, weight = np.clip(step, -4 * error, 4 * error), error**-2.0 / (error**-2.0).sum(axis=0)
    mean = (weight * step).sum(axis=0)
    if psf.is_lopsided and psf.widths[1] < WELL_SAMPLED:
        return mean
    # The scatter of a few stars may be small by chance.
    variance = np.sum((weight * (step - mean)) ** 2) / 2 * (1 + _FEW_STARS * np.sum(weight**2) / 2)
    return mean * max(1 - (_CHANCE_CHI2 * variance / (mean @ mean + 1e-30)) ** 2, 0)
