"""Exposures in which the telescope jumped, so that every star is there twice."""

import numpy as np
from scipy import ndimage

from ..core.arrays import Mask
from ..core.pairs import ball_members, quick_tree
from ..core.sphere import Array
from .psf import PSF

_WITNESSES, _CANDIDATES = 40, 400  # the brightest sources, and those that may be their doubles
_LONGEST_JUMP = 150  # pixels
_FAINTEST_DOUBLE = 0.05  # of the brighter image
_RATIO_TOLERANCE = 0.25  # in the logarithm
# Of the witnesses. Half of them may be the fainter images, and some doubles are off the frame.
_LEAST_SHARE, _FEWEST = 0.25, 4
_LEAST_ELONGATION = 1.3
_DIP = 0.7  # of the lower lobe of a PSF, to which it falls between the two


def find_jump(position: Array, flux: Array, tolerance: float) -> tuple[Array, float] | None:
    """The step from most stars to a second image of them, and the ratio of the fluxes.

    The sources are sorted by flux. In a regular grid the step leads on to a third, which it does
    not in a doubled exposure.
    """
    position, flux, n = position[:_CANDIDATES], flux[:_CANDIDATES], min(len(flux), _WITNESSES)
    if n < 2 * _FEWEST:
        return None
    tree = quick_tree(position)
    a, b = ball_members(tree, position[:n], np.full(n, _LONGEST_JUMP))
    keep = (a != b) & (np.abs(np.log(flux[b] / flux[a])) < -np.log(_FAINTEST_DOUBLE))
    a, b = a[keep], b[keep]
    step, ratio = position[b] - position[a], np.log(flux[b] / flux[a])
    votes = np.column_stack([step / tolerance, ratio / _RATIO_TOLERANCE])
    if not len(votes):
        return None
    counts = quick_tree(votes).query_ball_point(votes, 1, return_length=True)
    agree = np.linalg.norm(votes - votes[counts.argmax()], axis=1) <= 1
    step, ratio = np.median(step[agree], axis=0), float(np.median(ratio[agree]))
    has_third = tree.query(position[b[agree]] + step)[0] < tolerance
    if agree.sum() < max(_LEAST_SHARE * n, _FEWEST) or has_third.mean() > _LEAST_SHARE:
        return None
    return (step, np.exp(ratio)) if ratio <= 0 else (-step, np.exp(-ratio))


def second_images(
    position: Array, flux: Array, step: Array, ratio: float, tolerance: Array
) -> Mask:
    """The sources that lie one jump from another, with about that share of its flux."""
    distance, first = quick_tree(position).query(position - step)
    return (distance < tolerance) & (flux < 2 * ratio * flux[first])


def lobes_apart(psf: PSF) -> float | None:
    """The distance between the two lobes of a PSF that holds both images; None if it has not."""
    if psf.widths[0] < _LEAST_ELONGATION * psf.widths[1]:
        return None
    values = psf.values
    for level in values.max() * np.array([0.7, 0.5, 0.35, 0.2]):
        labels, count = ndimage.label(values > _DIP * level)
        lobes = np.arange(1, count + 1)
        lobes = lobes[np.array(ndimage.maximum(values, labels, lobes)) > level]
        if lobes.size == 2:
            step = np.subtract(*ndimage.maximum_position(values, labels, lobes))
            return float(np.hypot(*step)) / psf.grid.oversampling
    return None
