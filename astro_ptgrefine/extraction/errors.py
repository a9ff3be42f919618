"""The final positions and their errors.

The fit's covariance has the pixels' noise. To that is added what the fit itself cannot know: the
errors of the neighbours, and whatever makes a source lopsided or look like a pair.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ..core.arrays import Rows
from ..core.sphere import Array
from .blemishes import WIDEST_COSMIC_RAY
from .centre import common_step, steps_to_centre
from .equations import HEIGHT
from .examination import N_SKEWS, Examined, examine
from .fitting import Estimates
from .psf import FWHM_SIGMA
from .scene import Scene, Sources
from .shapes import ShapePrior

_NEGLIGIBLE = 0.02  # of a star's peak, on a bad pixel
_UNSETTLED = 10  # a last step this many times a settled one counts as an error
_NEIGHBOUR_ERROR = 0.05  # of their light, in the same sense on all pixels
# A source this significant was found because noise raised it, and its error is twice the fit's.
# The excess falls as the fourth power, which fits simulated stars from 3.5 to 10 sigma.
_MARGINAL = 3.8
_MISSHAPEN_CHI2 = 14  # which 1 in 140 symmetric sources reaches in its four skews
_ELONGATED_CHI2 = 4  # where pairs are common, less is believed
# A pair with a share q of its light at a distance d has its centre q d from the brighter star, and
# gains the variance q (1 - q) d**2 along that line. This is the ratio of the two for a usual q. A
# gain of under the second share of a star's variance is likelier from a smaller q.
_PAIR_OFFSET, _FULL_PAIR = 0.4, 0.35
_FLATTEST_GALAXY = 3  # ratio of axes


@dataclass(frozen=True)
class Measurements(Rows):
    position: Array  # (n, 2): x and y
    error: Array
    correlation: Array  # of the errors in x and y
    height_error: Array


@dataclass(frozen=True)
class _Frame:
    """What holds for all the sources."""

    scene: Scene
    prior: ShapePrior
    correlation: float  # the factor by which resampling raises the variance of a sum of pixels
    pair_share: float  # of the sources that are not like a star; the rest are galaxies


def measure(
    scene: Scene, sources: Sources, prior: ShapePrior, correlation: float
) -> tuple[Measurements, Estimates]:
    """After one more step. ``correlation`` is that of `Clutter`."""
    # Two stars within a FWHM of each other are taken for one.
    chance_pairs = len(sources) * np.pi * float(np.prod(scene.psf.widths)) / scene.signal.size
    frame = _Frame(scene, prior, correlation, min(chance_pairs / expit(prior.log_odds), 1) ** 2)
    seen, estimates = examine(scene, sources, prior)
    # Whatever skews a source has about the same power in the first moments, which place it.
    chi2 = seen.skew_chi2 / correlation
    factor = correlation * (1 + _ramp(chi2, _MISSHAPEN_CHI2) * chi2 / N_SKEWS)
    factor *= (1 + (_MARGINAL / np.maximum(estimates.significance, _MARGINAL / 2)) ** 4) ** 2
    variance = factor[:, None] * estimates.variance[:, 1:]
    shared = variance[:, 0] * seen.lean
    is_unsettled = (estimates.change > _UNSETTLED)[:, None]
    variance += ((seen.position - sources.position) / 2) ** 2 * is_unsettled
    variance += _from_neighbours(sources, seen, estimates)
    variance += _when_cut(scene, sources, seen, estimates)[:, None]
    variance += _from_shape(frame, estimates)[:, None]

    error = np.sqrt(variance)
    is_plain = (estimates.unlike < 0.5) & (sources.nebula == 0) & (seen.lost < _NEGLIGIBLE)
    to_centre = steps_to_centre(seen.response[is_plain], seen.guided[is_plain])
    return Measurements(
        seen.position + common_step(scene.psf, to_centre, error[is_plain]),
        error,
        shared / error.prod(axis=1),
        np.sqrt(correlation * estimates.variance[:, HEIGHT]),
    ), estimates


def _from_neighbours(sources: Sources, seen: Examined, estimates: Estimates) -> Array:
    """(n, 2): for an error in the neighbours' light, and for the noise that fitting them adds."""
    move = _NEIGHBOUR_ERROR * seen.pull / np.maximum(sources.height, 1e-20)[:, None]
    return move**2 + estimates.variance[:, 1:] * estimates.overlap[:, None]


def _when_cut(scene: Scene, sources: Sources, seen: Examined, estimates: Estimates) -> Array:
    """The variance to add for a source that runs off the frame, where its errors no longer cancel.

    One with a shape of its own may be shorter and nearer in, or longer and further out.
    """
    stretch = np.linalg.norm(estimates.free_shape, axis=1) * np.exp(sources.shape[:, 0])
    own = estimates.unlike * (stretch * scene.psf.widths[0] / 2) ** 2
    return seen.cut**2 * (own + (scene.noise.roughness * scene.psf.grid.detail / 4) ** 2)


def _from_shape(frame: _Frame, estimates: Estimates) -> Array:
    """The variance to add for a source that may be a pair, or a star under a cosmic ray.

    A pair is longer than a star, but hardly wider. A star that was hit is narrower.
    """
    psf, (s, e1, e2) = frame.scene.psf, estimates.free_shape.T
    noise = frame.correlation * estimates.shape_variance + frame.prior.scatter**2
    (major, minor), e = psf.widths, np.hypot(e1, e2)
    longer, wider = (np.expm1(2 * (s + sign * e)).clip(0) * major * minor for sign in (1, -1))
    chi2 = e**2 / noise[:, 1:].mean(axis=1)
    too_flat = (longer - _FLATTEST_GALAXY**2 * wider).clip(0) * _ramp(chi2, _MISSHAPEN_CHI2)
    by_chance = frame.pair_share * np.minimum(longer / (_FULL_PAIR * psf.grid.detail**2), 1)
    gain = np.maximum(too_flat, by_chance * (longer - wider) * _ramp(chi2, _ELONGATED_CHI2))

    is_narrow = _ramp((e - s).clip(0) ** 2 / noise[:, :2].sum(axis=1), _MISSHAPEN_CHI2)
    was_hit = is_narrow * (minor * np.exp(s - e) < WIDEST_COSMIC_RAY)
    return _PAIR_OFFSET * gain / FWHM_SIGMA**2 + was_hit * (major * (e - s)) ** 2


def _ramp(chi2: Array, start: float) -> Array:
    """From 0 at ``start`` to 1 at twice that."""
    return np.clip(chi2 / start - 1, 0, 1)
