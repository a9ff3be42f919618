"""The noise that a star's own light brings, from the residuals of the stars. It needs no gain."""

import numpy as np

from ..core.nonnegative import nonnegative_solution
from .equations import damped_inverse, linearise, normal_equations
from .scene import LightNoise, Scene, Sources
from .teachers import misfit_of, without_shape

_LEAST_SKY = 0.1  # of its variance as first measured, which crowding raises
_LEAST_ROUGHNESS = 0.001
_OUTLIER_CHI2 = 12
_MOST_LEVERAGE = 0.9
_FEWEST_PIXELS = 10
_STEPS = 5


def fit_light_noise(
    scene: Scene, stars: Sources, fixed_gain: bool, correlation: float
) -> tuple[LightNoise, float]:
    """Regress the squared residuals on the terms of `LightNoise`. Also returns the misfit.

    A residual has only ``1 - leverage`` of its pixel's variance, as the fit takes up the rest.
    """
    equations = linearise(scene, stars)
    columns, weight = without_shape(equations), equations.weight
    inverse = damped_inverse(normal_equations(columns, weight, equations.residual)[0])
    leverage = ((inverse.astype(np.float32) @ columns) * columns).sum(axis=1) * weight * correlation
    sky = equations.sky_variance / stars.clutter[:, None]
    is_lit = (equations.own**2 > 0.25 * sky) & (leverage < _MOST_LEVERAGE)
    star = np.flatnonzero(is_lit) // is_lit.shape[1]
    if star.size < _FEWEST_PIXELS:
        return scene.noise, 0.0
    light, sky = equations.own[is_lit].astype(float), sky[is_lit]
    square = equations.residual[is_lit].astype(float) ** 2 / (1 - leverage[is_lit])

    per_light, roughness, _ = scene.noise
    terms = np.array([sky, light * (not fixed_gain), light**2])
    known = _LEAST_SKY * sky + fixed_gain * per_light * light
    sizes, n_pixels = np.array([1, per_light, roughness**2]), np.bincount(star)
    for _ in range(_STEPS):
        variance = known + sizes @ terms
        chi2 = np.minimum(square / variance, _OUTLIER_CHI2)
        # A star that fits far worse than the others is a blend, and tells nothing of the noise.
        of_star = (np.bincount(star, chi2) + 5) / (n_pixels + 5)
        vote = 1 / (1 + (of_star / (2 * np.median(of_star[n_pixels > 0]))) ** 4)
        weighted = (design := terms / variance) * vote[star]
        sizes = nonnegative_solution(weighted @ design.T, weighted @ (chi2 - known / variance))
    per_light = per_light if fixed_gain else float(sizes[1])
    roughness = max(float(np.sqrt(sizes[2])), _LEAST_ROUGHNESS)
    return LightNoise(per_light, roughness), misfit_of(scene, equations)
