"""A first look at a frame's stars, among cosmic rays, hot pixels and galaxies.

The *island* of a peak is the connected area above a third of its height. It holds a whole ring or
trail, so it gives the size of a star of any shape. Stars all have one size, and so they outvote
galaxies and blends, which do not.
"""

from dataclasses import dataclass, replace

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma
from scipy.special import ndtri

from ..core.arrays import Mask, Rows
from ..core.sphere import Array
from .convolution import Separable, correlate
from .peaks import local_maxima, maxima_among
from .psf import Image
from .shores import Sums, survey_islands
from .sky import Field

DEFAULT_FWHM = 2.5
GUESS_RANGE = 1.6  # the factor by which a given FWHM may be off

_LEAST_CONTRAST = 7  # sigma, of a peak in the smoothed image
_BLURS = 0.7, 2.0, 5.0  # pixels: the wider ones are tried if the first shows few islands
_RIM_SHARE = 0.5  # of the scatter on a stamp's rim, that counts as noise: some is only a slope
_FEW_ISLANDS = 3
_TOLERANCE = 0.06  # the scatter in the logarithm of the stars' sizes
_SIZE_ERROR = 1.5  # of that logarithm, times the contrast
_PHASE_VARIANCE = 0.25  # added before sizes are compared, as small ones depend on the pixel phase
_DISTINCT = 0.15  # in that logarithm, for a second kind of source
_SURE_CONTRAST = 25
_MAJORITY = 0.6
_WIDEST_COSMIC_RAY = 1.6  # FWHM
_LEAST_LIGHT = 0.03  # of a star's peak, on each of its four sides
_MOST_POINTS, _POINT_CONTRAST, _POINT_SHARE = 50, 30, 0.7
_WIDEST_POINT = 0.3  # the spill of a star with a FWHM of 1.2 pixels, at the middle of a pixel
_NARROWEST = 0.22  # sigma


@dataclass(frozen=True)
class Islands(Rows):
    position: Array  # (n, 2): x and y
    height: Array
    moments: Array  # (n, 2, 2): the covariance of the like Gaussian, without the pixels' own
    thickness: Array  # the FWHM of a star, or that across a ring or a trail
    extent: Array  # the distance to the furthest pixel
    contrast: Array  # the height over the noise, after smoothing
    sharpness: Array  # the pixels either side of the peak, as a share of it

    @property
    def sigmas(self) -> Array:
        """(n, 2): along the minor and the major axis."""
        return np.sqrt(np.linalg.eigvalsh(self.moments))

    @property
    def size(self) -> Array:
        return np.sqrt(self.sigmas.prod(axis=1))

    @property
    def shape(self) -> Array:
        """(n, 3): of the contour at half the peak; see psf.py."""
        variance, axes = np.linalg.eigh(self.moments)
        logs = (axes * np.log(2 * np.log(2) * variance)[:, None] / 2) @ axes.swapaxes(1, 2)
        xx, yy, xy = logs[:, 0, 0], logs[:, 1, 1], logs[:, 0, 1]
        return np.column_stack([(xx + yy) / 2, (xx - yy) / 2, xy])


def find_stars(field: Field, fwhm: float | None) -> Islands:
    """The islands that are stars, best first. ``fwhm`` confines their size."""
    if (fwhm or 0) < GUESS_RANGE and len(points := _points(field)):
        return points
    found = []
    for blur in _BLURS:
        found.append(_islands(field, blur))
        if len(found[-1]) >= _FEW_ISLANDS:
            break
    islands = max(found, key=len)
    if fwhm:
        ratio = islands.size / (fwhm * gaussian_fwhm_to_sigma)
        islands = islands.take(np.abs(np.log(ratio)) < np.log(GUESS_RANGE))
    if len(islands) < (_FEW_ISLANDS if fwhm else 1):
        return islands.take(np.zeros(0, np.intp))
    stars = islands.take(_stellar_locus(islands))
    return stars.take(np.argsort(-stars.contrast))


def _points(field: Field) -> Islands:
    """The highest peaks, if they are stars of under about 1.2 pixels; or else none.

    One such star is like a cosmic ray. But nearly all of them spill along both axes, as the product
    of two narrow profiles; and unlike hot pixels, they lie anywhere within their pixels.
    """
    pixel = maxima_among(field.signal, field.pixels_over(_POINT_CONTRAST))
    pixel = pixel[np.argsort(-field.signal.take(pixel))[:_MOST_POINTS]]
    (row, column), step = np.divmod(pixel, field.signal.shape[1]), np.arange(-1, 2)
    pixels = (row[:, None] + step)[:, :, None], (column[:, None] + step)[:, None]
    light, whole = field.signal[pixels].astype(float), field.valid[pixels].all(axis=(1, 2))
    peak, summed = light[:, 1, 1], np.maximum(light.sum(axis=(1, 2)), light[:, 1, 1])
    profiles = np.stack([light.sum(axis=1), light.sum(axis=2)], axis=1) / summed[:, None, None]
    phase, spill = profiles @ step, profiles @ step**2
    product = summed[:, None, None] * profiles[:, 1, :, None] * profiles[:, 0, None]
    # Light that is shared between only two pixels has a spill equal to its phase.
    beyond = spill - np.abs(phase)
    is_point = whole & (spill > _LEAST_LIGHT).all(axis=1) & (beyond < _WIDEST_POINT).all(axis=1)
    is_point &= np.abs(light - product).max(axis=(1, 2), initial=0) < 0.1 * peak
    off_centre = np.abs(phase[is_point]) > 0.1
    if is_point.sum() < max(_POINT_SHARE * whole.sum(), 8) or not 0.3 < off_centre.mean() < 0.9:
        is_point[:] = False
        sigma = _NARROWEST
    else:
        sigma = max(0.5 / -ndtri(np.median(spill[is_point][~off_centre]) / 2), _NARROWEST)
    ones, contrast = np.ones(peak.size), peak / field.noise[row, column]
    position, moments = (
        np.column_stack([column, row]) + phase,
        sigma**2 * ones[:, None, None] * np.eye(2),
    )
    width = np.hypot(sigma / gaussian_fwhm_to_sigma, 0.7) * ones
    return Islands(position, peak, moments, width, ones, contrast, 0 * ones).take(is_point)


def _stellar_locus(islands: Islands) -> Mask:
    """Those of the commonest shape, unless some are narrower: no galaxy is narrower than a star."""
    blurred = replace(islands, moments=islands.moments + _PHASE_VARIANCE * np.eye(2))
    shape, error = blurred.shape, _SIZE_ERROR / islands.contrast
    spread2 = _TOLERANCE**2 + error**2
    chi2 = (shape - shape[:, None]) ** 2 @ [1, 0.5, 0.5] / spread2  # [centre, voter]
    # A cosmic ray whose charge has spread looks like a star about one pixel wide.
    across = islands.sigmas[:, 0] / gaussian_fwhm_to_sigma
    weight = np.log(islands.contrast / 3) * np.clip((across - 0.9) / 0.9, 0.1, 1) ** 3
    density = np.exp(-chi2 / 2) @ (weight * _TOLERANCE**2 / spread2)
    winner = density.argmax()

    length = np.log(blurred.sigmas[:, 1])
    narrower = (across > _WIDEST_COSMIC_RAY) & (length + 3 * error < length[winner] - _DISTINCT)
    is_minority = weight @ (chi2[winner] < 4) < _MAJORITY * weight.sum()
    backed = (chi2 < 2) @ narrower.astype(int) >= (1 if is_minority else _FEW_ISLANDS)
    narrower &= backed | (islands.contrast == islands.contrast.max())
    if narrower.any():
        edge = np.where(narrower, length + 3 * error, np.inf).argmin()
        winner = np.argmax(density * narrower * (chi2[edge] < 4))
    members = chi2[winner] < 5
    # A few faint blobs of one size, among many of others, are only the knots of a nebula.
    return members & (not is_minority or islands.contrast[members].max() > _SURE_CONTRAST)


def _blunted(field: Field) -> Image:
    """Without the sharp peaks, a clump of which would pass for a wide star once smoothed."""
    signal, width = field.signal.copy(), field.signal.shape[1]
    flat, noise = signal.ravel(), field.noise.ravel()
    pixel = field.pixels_over(3)
    a, b, c, d = (flat.take(pixel + step, mode="clip") for step in (1, -1, width, -width))
    sides = np.minimum(a + b, c + d).clip(0)
    flat[pixel] = np.minimum(flat[pixel], 1.5 * sides + 3 * noise[pixel])
    return signal


def _islands(field: Field, blur: float) -> Islands:
    smooth, half = _blunted(field), int(2.5 * blur + 0.5)
    taps = np.exp(-((np.arange(-half, half + 1)[None] / blur) ** 2) / 2)
    correlate(smooth, Separable(taps / taps.sum(), taps / taps.sum()))
    gain = np.sqrt(4 * np.pi) * blur  # in the ratio of signal to noise
    row, column = local_maxima(smooth, field.noise, _LEAST_CONTRAST / gain)
    noise, peak = field.noise[row, column], field.signal[row, column]
    sides = np.array(
        [field.signal[row + i, column + j] for i, j in [(0, 1), (0, -1), (1, 0), (-1, 0)]]
    )
    sides = sides.clip(0)
    lit = (sides.min(axis=0) + noise) / np.maximum(np.maximum(peak, sides.max(axis=0)), noise)
    # Not simply the highest peaks: hot pixels that leak into their neighbours could fill the list.
    merit = smooth[row, column] / noise * np.minimum(lit, 0.3) ** 2
    merit *= (lit > _LEAST_LIGHT) & ((sides.min(axis=0) > 1.5 * noise) | (blur > _BLURS[0]))
    sharpness = np.sqrt(np.minimum(sides[0] * sides[1], sides[2] * sides[3])) / np.maximum(
        peak, noise
    )

    order = np.argsort(-merit)[: np.count_nonzero(merit)]
    sums = survey_islands(field, smooth, row[order] * smooth.shape[1] + column[order])
    sums, position, moments = _like_gaussians(sums)
    # The area over half the length of the shore is the width of a strip, or the radius of a disc.
    across = 3.2 * sums.area / (sums.shore * np.pi / 4)
    across = np.sqrt(np.maximum(across**2 - (blur / gaussian_fwhm_to_sigma) ** 2, 1))
    minor = np.sqrt(np.linalg.eigvalsh(moments)[:, 0] + 1 / 12) / gaussian_fwhm_to_sigma
    own = order[sums.peak.astype(np.intp)]
    contrast = sums.rise / np.maximum(noise[own] / gain, _RIM_SHARE * sums.scatter)
    sizes = np.minimum(across, minor), sums.extent
    islands = Islands(position, sums.height, moments, *sizes, contrast, sharpness[own])
    return islands.take(contrast > _LEAST_CONTRAST)


def _like_gaussians(sums: Sums) -> tuple[Sums, Array, Array]:
    """The islands that a Gaussian is like, and its (n, 2) centres and (n, 2, 2) covariances C.

    Under a Gaussian window of covariance W, its light has the covariance ``inv(inv(C) + inv(W))``.
    """
    sums = sums.take(sums.weight > 0)
    mean = sums.mean / sums.weight[:, None]
    seen = sums.moments / sums.weight[:, None, None] - mean[:, :, None] * mean[:, None]
    is_wide, inverse = np.linalg.eigvalsh(seen)[:, 0] >= 0.02, np.linalg.inv(sums.window)
    seen[~is_wide] = np.eye(2)
    precision, axes = np.linalg.eigh(np.linalg.inv(seen) - inverse)
    keep = is_wide & (precision[:, 0] >= 0.1 * np.linalg.eigvalsh(inverse)[:, 0])
    variance, axes = np.maximum(1 / precision[keep] - 1 / 12, _NARROWEST**2), axes[keep]
    return sums.take(keep), (sums.centre + mean)[keep], (axes * variance[:, None]) @ axes.mT
