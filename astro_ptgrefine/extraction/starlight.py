"""The noise that a star's own light brings, from the residuals of the stars. It needs no gain."""

import numpy as np
from scipy.optimize import nnls

from .fitting import damped_inverse, linearise, normal_equations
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
    star, pixel = np.nonzero((equations.own**2 > 0.25 * sky) & (leverage < _MOST_LEVERAGE))
    if star.size < _FEWEST_PIXELS:
        return scene.noise, 0.0
    light, sky = equations.own[star, pixel].astype(float), sky[star, pixel]
    square = equations.residual[star, pixel].astype(float) ** 2 / (1 - leverage[star, pixel])

    per_light, roughness, _ = scene.noise
    terms = np.column_stack([sky, light * (not fixed_gain), light**2])
    known = _LEAST_SKY * sky + fixed_gain * per_light * light
    sizes = np.array([1, per_light, roughness**2])
    for _ in range(_STEPS):
        variance = known + terms @ sizes
        chi2 = np.minimum(square / variance, _OUTLIER_CHI2)
        # A star that fits far worse than the others is a blend, and tells nothing of the noise.
        of_star = (np.bincount(star, chi2) + 5) / (np.bincount(star) + 5)
        root_vote = (1 + (of_star[star] / (2 * np.median(of_star[np.unique(star)]))) ** 4) ** -0.5
        design = terms * (root_vote / variance)[:, None]
        scale = np.linalg.norm(design, axis=0) + 1e-30
        sizes = nnls(design / scale, (chi2 - known / variance) * root_vote)[0] / scale
    per_light = per_light if fixed_gain else float(sizes[1])
    roughness = max(float(np.sqrt(sizes[2])), _LEAST_ROUGHNESS)
    return LightNoise(per_light, roughness), misfit_of(scene, equations)
