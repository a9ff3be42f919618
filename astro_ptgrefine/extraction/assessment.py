"""The final positions of the fitted sources, their errors, and which sources to believe.

The noise of the pixels is carried through the centroid's equations. What noise cannot explain is
judged from each source's shape.
"""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Index, Mask
from ..core.sphere import Array
from .model import Model
from .photons import fit_star_noise
from .shapes import SKEW, blend_variance, flat_topped, measure_shapes, too_narrow
from .sky import Field, noise_blur
from .windows import Window, common_move

_WIDENING = 1.7  # of the window for bright stars
_BRIGHT = 30  # this many sources show what a star looks like
_SATURATED_ERROR = 0.25  # in units of a star's sigma


@dataclass(frozen=True)
class Measurements:
    position: Array  # (n, 2): x and y
    position_error: Array
    flux: Array
    flux_error: Array
    significance: Array  # the flux over the noise of the sky under it
    starlike: Mask


def assess(model: Model, field: Field, guesses: list[float], trusted: bool) -> Measurements:
    """``guesses`` are at the variance per unit of signal; the first may be ``trusted``."""
    stars, sigma, blur = model.stars, model.shape.sampled_sigma, noise_blur(field)
    sky = (stars.variance + stars.clutter[:, None, None] ** 2) * stars.valid
    light = np.maximum(model.total + model.residual, 0) * stars.valid
    seen, whole = (model.moments(own)[:, 0] for own in (model.own * stars.valid, model.own))
    # Where the sky is a few counts, its chance peaks are higher than Gaussian ones.
    significance = seen / np.sqrt(model.covariance(sky + field.count * light / 3)[:, 0, 0] + 1e-30)
    usual = Window(model)
    measurable = usual.peaked & (seen > 0.3 * whole) & (stars.step < 0.2 * sigma)

    shapes = measure_shapes(model, sky, light, blur)
    saturated = model.moments(stars.saturated * model.own)[:, 0] > 0.01 * whole
    saturated |= flat_topped(shapes, light.max(axis=(1, 2)), max(guesses, default=0))
    crowded = model.moments(model.total - model.own)[:, 0] > 0.003 * whole
    clean = measurable & ~saturated & ~crowded & (seen > 0.97 * whole) & shapes.ordinary
    best = np.flatnonzero(clean)[np.argsort(-significance[clean])]
    skews = (moments[best, SKEW] for moments in (shapes.value, shapes.sky, shapes.photon))
    noise = fit_star_noise(*skews, guesses=guesses, trusted=trusted)
    narrow = too_narrow(shapes, noise, best[:_BRIGHT])

    pixel_variance = sky + noise.per_signal * light
    roughness = _roughness(model, pixel_variance, best[:10])
    floor = sigma**2 * noise.floor
    blend = sigma**2 * blend_variance(shapes, noise, best[:_BRIGHT])[:, None]
    fixed = (saturated * (sigma * _SATURATED_ERROR) ** 2 + (stars.step / 2) ** 2)[:, None]
    flux_variance, variance = np.hsplit(usual.variances(pixel_variance, roughness), [1])
    variance = variance + floor + blend + fixed
    starlike = measurable & ~narrow & (variance.max(axis=1) < (1.5 * sigma) ** 2)

    # A wider window is better for a bright, lone star: it evens out photons and pixels' flaws.
    wide = Window(model.rewindowed(_WIDENING * model.window_sigma))
    smoothing = (1 + blur / model.window_sigma**2) / (1 + blur / wide.model.window_sigma**2)
    wide_variance = wide.variances(smoothing**2 * pixel_variance, roughness)[:, 1:]
    wide_variance += floor / _WIDENING**3 + blend * _WIDENING**2 + fixed
    # If stars are lopsided, each window has its own idea of their middle. Hold all to the core's.
    core = Window(model.rewindowed(sigma))
    weight = (starlike & wide.peaked & core.peaked) / variance.sum(axis=1)
    move = wide.move()
    move -= common_move(move, weight)
    better = wide.peaked & (wide_variance.sum(axis=1) < variance.sum(axis=1))
    better &= np.sum(move**2 / variance, axis=1) < 9  # or something else is in the window
    position = (stars.peak + stars.offset)[:, ::-1] + common_move(core.move(), weight)
    position[better] += move[better]
    variance[better] = wide_variance[better]
    flux_error = stars.flux * np.sqrt(flux_variance[:, 0])
    return Measurements(position, np.sqrt(variance), stars.flux, flux_error, significance, starlike)


def _roughness(model: Model, variance: Array, bright: Index) -> float:
    """The share by which the pixels of bright stars differ from the model, beyond noise."""
    if not len(bright):
        return 0.1
    misfit = model.moments(model.residual**2 - variance)[bright, 0]
    return float(np.sqrt(np.median(misfit / model.moments(model.own**2)[bright, 0]).clip(0)))
