"""How each source differs from the model star: the windowed moments of its residual."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Index, Mask
from ..core.sphere import Array
from .model import Model
from .photons import StarNoise, typical_value
from .stamps import separable_sums

_MISSHAPEN = 20  # chi-square for six moments, which noise passes 3 times in 1,000
MEDIAN_CHI2 = 0.455  # for one degree of freedom

# Each moment that is used, as a combination of those of [order in y, order in x].
_COMBINATIONS = np.zeros((7, 4, 4))
_COMBINATIONS[0, [0, 2], [2, 0]] = 0.5
_COMBINATIONS[1, [0, 2], [2, 0]] = np.sqrt(0.5), -np.sqrt(0.5)
_COMBINATIONS[[2, 3, 4, 5, 6], [1, 0, 1, 2, 3], [1, 3, 2, 1, 0]] = 1
SIZE, STRETCH, SKEW = 0, slice(1, 3), slice(3, 7)


@dataclass(frozen=True)
class Shapes:
    """Moments over flux, of shape (sources, 7), and their variances from each cause."""

    value: Array
    sky: Array
    photon: Array  # for unit gain

    @property
    def ordinary(self) -> Mask:
        """Not grossly narrower, wider or longer than the model."""
        limit = 0.25 + 3 * np.sqrt(self.sky[:, :3])
        return np.all(np.abs(self.value[:, :3]) < limit * [1, 2, 2], axis=1)


def measure_shapes(model: Model, sky: Array, light: Array, blur: float = 0) -> Shapes:
    """``sky`` is the pixels' variance as a centroid feels it; ``blur`` is from `noise_blur`."""
    # No error in the fit moves polynomials that are orthogonal on the windowed star.
    measure = model.window * model.profile
    measure = measure / (total := measure.sum(axis=-1, keepdims=True))
    polynomials = [np.ones_like(measure)]
    for _ in range(3):
        higher = polynomials[-1] * model.distance
        for lower in polynomials[-2:]:
            higher = higher - lower * (higher * lower * measure).sum(-1, keepdims=True)
        polynomials.append(higher / np.sqrt((higher**2 * measure).sum(-1, keepdims=True) + 1e-12))
    basis = np.stack(polynomials, axis=2) * (model.window / total)[:, :, None]
    flux = np.maximum(model.stars.flux, 1e-20)[:, None]

    def combined(stamps: Array, power: int) -> Array:
        sums = separable_sums(stamps, *basis**power)
        return np.tensordot(sums, _COMBINATIONS**power, ((1, 2), (1, 2))) / flux**power

    # Smoothed noise has less power in each higher order; a star's own, which is narrower, less yet.
    wide = blur / model.shape.window**2
    narrow = wide + blur / model.shape.sampled_sigma**2
    above_first = np.array([1, 1, 1, 2, 2, 2, 2])
    return Shapes(
        combined(model.residual, 1),
        combined(sky, 2) / (1 + wide) ** above_first + 1e-30,
        combined(light, 2) / (1 + narrow) ** above_first,
    )


def flat_topped(shapes: Shapes, height: Array, per_signal: float) -> Mask:
    """Flat-fielding hides the saturation level, but leaves the highest stars swollen."""
    size = shapes.value[:, SIZE]
    error = np.sqrt(shapes.sky[:, SIZE] + per_signal * shapes.photon[:, SIZE])
    highest = height > 0.8 * height.max(where=size > -0.12, initial=0)
    swollen = highest & (size > np.hypot(0.03, 3 * error))
    return highest if swollen.sum() >= 3 else swollen


def too_narrow(shapes: Shapes, noise: StarNoise, bright: Index) -> Mask:
    """Clearly narrower than the stars, as what is left of a cosmic ray is."""
    size = shapes.value[:, SIZE]
    error = np.sqrt(shapes.sky[:, SIZE] + noise.per_signal * shapes.photon[:, SIZE])
    # Galaxies are all on the wide side, so the narrow side shows how much stars vary.
    spread = np.subtract(*np.percentile(size[bright], [50, 16])) if len(bright) >= 5 else 0.1
    allowed = np.clip(4 * spread, 0.12, 0.25)
    return size < -np.hypot(allowed, 2.5 * error)


def blend_variance(shapes: Shapes, noise: StarNoise, bright: Index) -> Array:
    """The variance, in squared sigmas, to add for sources unlike the rest: blends, mostly."""
    value, variance = shapes.value.copy(), shapes.sky + noise.per_signal * shapes.photon
    if len(bright) >= 3:
        value[:, STRETCH] -= typical_value(value[bright, STRETCH])
        # The stars' elongation varies over the field.
        unexplained = value[bright, STRETCH] ** 2 / MEDIAN_CHI2 - variance[bright, STRETCH]
        variance[:, STRETCH] += max(float(np.median(unexplained)), 0)
    value[:, SKEW] -= noise.lopsidedness
    variance[:, SKEW] += noise.floor
    squares = value[:, 1:] ** 2
    chi2 = (squares / variance[:, 1:]).sum(axis=1)
    # The more blends are plain to see, the likelier it is that a slight misfit is one too.
    limit = np.interp(np.mean(chi2 > _MISSHAPEN), [0.03, 0.2], [_MISSHAPEN, 8])
    # A companion that changes these moments by m moves the centroid by about 2 m sigma.
    return 4 * squares.sum(axis=1) * np.clip(1 - limit / np.maximum(chi2, 1), 0, 1)
