"""Measure how wide the stars are, among cosmic rays, hot pixels and galaxies.

Every round peak that has light on all sides votes for its own width. Stars all have one width, so
they win against galaxies and blends, which do not. Wide stars are measured in binned copies.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma
from numpy.typing import NDArray

from ..core.arrays import Mask
from ..core.sphere import Array
from .sky import Field, Image
from .stamps import local_maxima, masked_median, separable_sums, stamp_indices

_DEFAULT_FWHM = 2.5
_RADIUS = 6
_WIDEST = 1.7  # sigma in binned pixels; anything wider is left to the next binning
_VOTERS = 100  # for each binning
_TOLERANCE = 0.08  # the scatter in the logarithm of the stars' widths
_WIDEST_COSMIC_RAY = 1.4  # FWHM
_GUESS_RANGE = 1.6  # the factor by which a given FWHM may be off


@dataclass(frozen=True)
class StarShape:
    sigma: float  # of the Gaussian before the pixels sample it
    sharpest: float  # the least that the pixels either side of a star's pixel are, as a share

    @property
    def sampled_sigma(self) -> float:
        return float(np.sqrt(self.sigma**2 + 1 / 12))

    @property
    def window(self) -> float:
        """The sigma of the centroid's window."""
        return float(window_sigma(self.sampled_sigma))


def window_sigma(sigma: Array | float) -> Array:
    """Nearly the star's own, which suits faint stars, but never so narrow as to feel the pixels."""
    return np.maximum(1.15 * np.asarray(sigma), 1.0)


def measure_shape(field: Field, fwhm: float | None) -> StarShape:
    """The shape of the stars: near ``fwhm`` if it is given, and just that if none can be seen."""
    signal, variance = field.signal, field.noise**2
    spoilt, saturated = ~field.valid, field.saturated
    ballots, binning = [np.empty((4, 0))], 1
    while binning <= 16 and min(signal.shape) > _RADIUS:
        ballots.append(_votes(signal, variance, spoilt, saturated, binning))
        signal, variance = _binned(_blunted(signal, variance)), _binned(variance)
        binning *= 2
        spoilt, saturated = _binned(spoilt.astype(np.float32)) > 1, _binned(saturated)
    sigma, minor, weight, sharpness = np.concatenate(ballots, axis=1)

    guess = (fwhm or _DEFAULT_FWHM) * gaussian_fwhm_to_sigma
    if fwhm:
        weight = weight * (np.abs(np.log(sigma / guess)) < np.log(_GUESS_RANGE))
    if np.count_nonzero(weight) < (3 if fwhm else 1):
        return StarShape(guess, _sharpest(guess))
    # A cosmic ray whose charge has spread looks like a star about one pixel wide.
    weight = weight * np.clip((sigma / gaussian_fwhm_to_sigma - 0.9) / 0.9, 0.1, 1) ** 3
    stars = _stellar_locus(sigma, weight)
    sharpest = min(_sharpest(np.median(minor[stars])), 0.6 * np.percentile(sharpness[stars], 15))
    # Bright stars are measured best, and fewer of them are galaxies.
    middle = np.quantile(sigma[stars], 0.5, weights=weight[stars] ** 3, method="inverted_cdf")
    return StarShape(float(middle), float(sharpest))


def _stellar_locus(sigma: Array, weight: Array) -> Mask:
    """The voters of the commonest width if that stands out, and otherwise of the narrowest."""
    distance = np.abs(np.log(sigma) - np.log(sigma)[:, None]) / _TOLERANCE
    density = np.exp(-(distance**2) / 2) @ weight
    winner = density.argmax()
    if weight @ (distance[winner] < 1) < 0.55 * (weight @ (distance[winner] < 5)):
        # A broad hump is galaxies, and none of them is narrower than a star.
        backed = np.sum((distance < 1) & (weight > 0), axis=1) >= 4
        backed &= sigma > _WIDEST_COSMIC_RAY * gaussian_fwhm_to_sigma
        if backed.any():
            edge = np.where(backed, sigma, np.inf).argmin()
            winner = np.argmax(density * (distance[edge] < 2))
    return (distance[winner] < 2) & (weight > 0)


def _sharpest(sigma: float) -> float:
    """Allows for a core that is 0.65 times as wide as the star."""
    return float(min(np.exp(-1 / (2 * 0.65**2 * (sigma**2 + 1 / 12))), 0.6))


def _blunted(signal: Image, variance: Image) -> Image:
    """Without its sharp peaks, a clump of which would pass for a wide star once binned."""
    row, column = np.divmod(
        np.flatnonzero((signal > 0) & (signal**2 > 9 * variance)), signal.shape[1]
    )
    padded = np.pad(signal, 1, mode="edge")
    across = padded[row + 1, column] + padded[row + 1, column + 2]
    along = padded[row, column + 1] + padded[row + 2, column + 1]
    most = 0.75 * np.minimum(across, along).clip(0) + 4 * np.sqrt(variance[row, column])
    sharp = signal[row, column] > most
    blunt = padded[1:-1, 1:-1]
    blunt[row[sharp], column[sharp]] = np.minimum(across, along)[sharp] / 2
    return blunt


def _binned(image: NDArray[Any]) -> NDArray[Any]:
    """Sums over 2 by 2 pixels; for a mask, whether any is set."""
    rows = image[:-1:2] + image[1::2]
    return rows[:, :-1:2] + rows[:, 1::2]


def _votes(signal: Image, variance: Image, spoilt: Mask, saturated: Mask, binning: int) -> Array:
    """The sigma, minor-axis sigma, weight and sharpness of the peaks that could be stars."""
    row, column = local_maxima(signal, (signal > 0) & (signal**2 > 25 * variance))
    peak, noise = signal[row, column], np.sqrt(variance[row, column])
    sides = np.array([signal[row + i, column + j] for i, j in [(0, 1), (0, -1), (1, 0), (-1, 0)]])
    dimmest = sides.min(axis=0)
    lit = np.flatnonzero(dimmest > np.maximum(0.03 * peak, 1.5 * noise))
    # Not simply the highest peaks: hot pixels that leak into their neighbours could fill the list.
    merit = dimmest / noise * (dimmest / peak)
    chosen = lit[np.argsort(-merit[lit])[:_VOTERS]]
    if not len(chosen):
        return np.empty((4, 0))
    index, inside = stamp_indices(signal.shape, row[chosen], column[chosen], _RADIUS)
    valid = inside & ~spoilt.take(index)
    rim = np.pad(np.zeros((2 * _RADIUS - 1,) * 2, bool), 1, constant_values=True)
    stamps = signal.take(index).astype(float)
    stamps = (stamps - masked_median(stamps[:, rim], valid[:, rim])[:, None, None]) * valid

    minor, major, drift = _adaptive_moments(stamps)
    sampled = np.sqrt((minor + major) / 2)
    core = np.s_[:, _RADIUS - 1 : _RADIUS + 2, _RADIUS - 1 : _RADIUS + 2]
    contrast = stamps[:, _RADIUS, _RADIUS] / noise[chosen]
    good = valid[core].all(axis=(1, 2)) & ~saturated.take(index[core]).any(axis=(1, 2))
    good &= (minor > 0.2) & (major < 5 * minor) & (drift < 1) & (contrast > 4)
    good &= (sampled < _WIDEST) & (sampled > (0 if binning == 1 else 0.53 * _WIDEST))
    weight = np.log(contrast[good] * sampled[good]) * minor[good] / major[good]
    across = sides[:, chosen[good]].astype(float)
    sharpness = (
        np.sqrt(np.minimum(across[0] * across[1], across[2] * across[3])) / peak[chosen[good]]
    )
    sigmas = binning * np.sqrt(np.array([sampled[good] ** 2, minor[good]]) - 1 / 12)
    return np.array([*sigmas, weight, sharpness if binning == 1 else 1 + 0 * weight])


def _adaptive_moments(stamps: Array) -> tuple[Array, Array, Array]:
    """The variances along the axes of the Gaussian that each stamp resembles, and its offset."""
    offsets = np.arange(-_RADIUS, _RADIUS + 1)
    centre, window = np.zeros((2, len(stamps))), np.full(len(stamps), 1.3)
    for _ in range(5):
        d = offsets - centre[..., None]
        weights = np.exp(-0.5 * (d / window[:, None]) ** 2)
        sums = separable_sums(stamps, *np.stack([weights, weights * d, weights * d * d], axis=2))
        m = sums / np.maximum(sums[:, :1, :1], 1e-30)
        y, x = m[:, 1, 0].clip(-1, 1), m[:, 0, 1].clip(-1, 1)
        yy, xx, xy = m[:, 2, 0] - y * y, m[:, 0, 2] - x * x, m[:, 1, 1] - x * y
        windowed = (xx + yy) / 2 + np.hypot((xx - yy) / 2, xy) * np.array([[-1], [1]])
        windowed = windowed.clip(0.01, 0.9 * window**2)
        minor, major = 1 / (1 / windowed - 1 / window**2)
        centre = (centre + 1.5 * np.array([y, x])).clip(-2, 2)
        window = window_sigma(np.sqrt((minor + major) / 2)).clip(max=1.5 * _WIDEST)
    return minor, major, np.hypot(*centre)
