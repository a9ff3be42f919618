"""Learn from the stars themselves how much noise their own light brings.

Third moments are the same for all stars of an image, but for noise. So their scatter shows the
photon noise, which grows as the root of the flux, and the flaws of sampling and of the detector,
which grow as the flux. Neither needs a gain, nor a model of the star's true profile.
"""

from dataclasses import dataclass

import numpy as np
from astropy.stats import mad_std

from ..core.sphere import Array

_STARS = 100
_OUTLIERS = 0.1  # the share of sources that are expected to be blended or damaged
_DOUBT = 3.0  # the loss of log-likelihood at which a simpler account is given up


@dataclass(frozen=True)
class StarNoise:
    per_signal: float  # the variance that one unit of signal adds: one over the gain
    floor: float  # the variance of a third moment that no brightness lessens
    lopsidedness: Array  # the third moments that all stars share


def typical_value(values: Array) -> Array:
    """The median of each column, or zero where it is not clearly different."""
    middle = np.median(values, axis=0)
    return middle * (np.abs(middle) > 3 * mad_std(values, axis=0) / np.sqrt(len(values)))


def fit_star_noise(
    moments: Array, sky: Array, photon: Array, *, guesses: list[float], trusted: bool
) -> StarNoise:
    """Rows are stars, best first. The first guess at ``per_signal`` that fits them is taken."""
    moments, sky, photon = moments[:_STARS], sky[:_STARS], photon[:_STARS]
    if not len(moments):
        return StarNoise(guesses[0] if guesses else 0, 0, np.zeros(4))
    shared = typical_value(moments[:20]) if len(moments) >= 5 else np.zeros(4)
    # From where photons do not matter to the best star, to where they rule a middling one.
    balance = sky.sum(axis=1) / np.maximum(photon.sum(axis=1), 1e-30)
    all_photons = (moments**2).sum(axis=1) / np.maximum(photon.sum(axis=1), 1e-30)
    most = max(10 * np.median(balance), 3 * np.median(all_photons))
    trials = np.geomspace(max(0.1 * balance.min(), 1e-4 * most), most, 40)
    per_signal = np.array(guesses[:1] if trusted else [*guesses, 0, *trials])
    floors = np.array([0, *np.geomspace(3e-4, 0.1, 13) ** 2])

    # The four moments have nearly one variance, so their mean will do.
    base = sky.mean(axis=1) + per_signal[:, None] * photon.mean(axis=1)
    variance = base[:, None] + floors[:, None]
    chi2 = ((moments - shared) ** 2).sum(axis=1) / variance
    tail = 1 / (1 + chi2 / 16)
    wild = tail * tail * tail / 32  # Student's t with two degrees of freedom, on the normal's scale
    density = (1 - _OUTLIERS) * np.exp(-np.minimum(chi2, 200) / 2) + _OUTLIERS * wild
    likelihood = np.log(density / variance**2).sum(axis=-1)
    likelihood[:, 1:] -= _DOUBT
    likelihood[: len(guesses)] += (
        _DOUBT + 0.5 * np.arange(len(guesses), 0, -1)[: len(per_signal), None]
    )
    i, j = np.unravel_index(likelihood.argmax(), likelihood.shape)
    return StarNoise(float(per_signal[i]), float(floors[j]), shared)
