"""Gaussian-windowed centroids of all sources at once.

A source's flux and position are those for which the residual from a Gaussian model has no windowed
sum and no windowed first moments. For a whole, lone, well-sampled star that is the usual windowed
centroid, whatever the star's true profile. The model takes out what would otherwise bias it: the
light of neighbours, the loss of bad pixels and edges, and coarse sampling.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..core.arrays import Mask
from ..core.sphere import Array
from .model import Model, Stars
from .shapes import MEDIAN_CHI2, SIZE, measure_shapes
from .stamps import masked_median
from .width import StarShape


def fit_stars(stars: Stars, shape: StarShape) -> Model | None:
    """Fit the sources, less the peaks that prove not to be any; None if that leaves none."""
    for turn in range(5):
        if not len(stars):
            return None
        model = Model(stars, shape)
        stars = _newton_step(model)
        if turn == 1:
            stars = _level_sky(stars, model)
        if turn in (1, 2):
            shape = _matched_width(model)
        if turn in (1, 3):
            stars = stars.take(_distinct(stars, shape))
    return Model(stars, shape)


def _newton_step(model: Model) -> Stars:
    """For every source, with its neighbours held."""
    stars, window = model.stars, model.window_sigma
    response = model.response(stars.valid) + 1e-9 * np.eye(3)
    if stars.flux.any():
        slope = response[:, [1, 2], [1, 2]]
        extra = model.sharpening()[:, [0, 1], [0, 1]]
        response[:, [1, 2], [1, 2]] += np.clip(extra, -0.6 * slope, slope)
    change = np.linalg.solve(response, model.moments(model.residual)[..., None])[..., 0]
    flux = np.maximum(stars.flux + change[:, 0], 0)
    move = change[:, :0:-1] / np.maximum(flux, 1e-20)[:, None]
    length = np.hypot(*move.T)
    move *= (np.minimum(0.6 * window / np.maximum(length, 1e-20), 1) * (flux > 0))[:, None]
    offset = np.clip(stars.offset + move, -2 * window, 2 * window)
    return replace(stars, flux=flux, offset=offset, step=np.minimum(length, window))


def _matched_width(model: Model) -> StarShape:
    """Trim the model's width to the stars'. Undersampled stars are biased without this."""
    order = np.argsort(-model.stars.flux)
    middle_pixel = model.stars.data.shape[1] // 2
    height = model.stars.data[order, middle_pixel, middle_pixel]
    highest = height > 0.8 * height.max()  # these may be saturated
    order = order[~highest] if np.sum(~highest) >= 10 else order
    shape, bright = model.shape, model.alone(order[:100])
    shapes = measure_shapes(bright, bright.stars.variance, bright.stars.variance)
    size, error = shapes.value[:, SIZE], np.sqrt(shapes.sky[:, SIZE])
    whole = bright.moments((~bright.stars.valid).astype(float))[:, 0] < 0.1
    fair = shapes.ordinary & (error < 0.2) & whole
    if fair.sum() < 3:
        return shape
    weights = 1 / (error[fair] ** 2 + 0.01**2)
    middle = np.quantile(size[fair], 0.5, weights=weights, method="inverted_cdf")
    # The moment grows by about 0.42 for each unit in the logarithm of a star's variance.
    return replace(shape, sigma=shape.sigma * float(np.exp(np.clip(middle / 0.84, -0.1, 0.1))))


def _level_sky(stars: Stars, model: Model) -> Stars:
    """Take off the sky that is left on each stamp's rim, and its slope."""
    count, side = stars.data.shape[:2]
    depth = max(side // 8, 1)
    rim, valid = _rim(model.residual, depth), _rim(stars.valid, depth)
    level = masked_median(rim.reshape(count, -1), valid.reshape(count, -1))
    # Between opposite points of the rim, the star's own wings nearly cancel.
    rises, paired = rim[:, 2:] - rim[:, :2], valid[:, 2:] & valid[:, :2]
    rise = masked_median(rises, paired)
    deviation = np.abs(rises - rise[..., None]).reshape(count, -1)
    scatter = 1.48 / np.sqrt(2) * masked_median(deviation, paired.reshape(count, -1))
    noise = np.sqrt(np.sort(stars.variance[:, 0], axis=1)[:, side // 2])
    wings = 0.003 * model.own.max(axis=(1, 2))
    doubt = 3.1 * np.maximum(noise, scatter)[:, None] ** 2 / np.maximum(paired.sum(axis=2), 1)
    rise = _believed(rise, doubt + wings[:, None] ** 2)
    level = _believed(level, 1.57 * noise**2 / np.maximum(valid.sum(axis=(1, 2)), 1))
    slope = rise[:, :, None] * (np.arange(side) - side // 2) / (side - depth)
    plane = level[:, None, None] + slope[:, 0, :, None] + slope[:, 1, None]
    clutter = np.sqrt(np.maximum(scatter**2 - (1.6 * noise) ** 2 - (3 * wings) ** 2, 0))
    return replace(stars, data=stars.data - plane, clutter=clutter)


def _believed(values: Array, variance: Array) -> Array:
    """A value that stands out, whole; the others as far as such values are usual in this image."""
    chance = 4 * np.median(variance) / np.sqrt(values.size)
    usual = np.median(np.minimum(values**2, 25 * variance) / MEDIAN_CHI2 - variance) - chance
    usual = max(usual, 0) if values.size >= 10 else 0
    return values * np.where(values**2 > 9 * variance, 1, usual / (usual + variance))


def _rim(stamps: NDArray[Any], depth: int) -> NDArray[Any]:
    """(n, 4, pixels): the low sides in y and x, then the points opposite to them."""
    turned = stamps[:, ::-1, ::-1]
    views = [stamps, stamps.swapaxes(1, 2), turned, turned.swapaxes(1, 2)]
    return np.stack([view[:, :depth].reshape(len(stamps), -1) for view in views], axis=1)


def _distinct(stars: Stars, shape: StarShape) -> Mask:
    """Which sources stayed by their peak, and did not run into a brighter one."""
    kept = (stars.flux > 0) & (np.hypot(*stars.offset.T) < 0.7 + shape.window)
    tree = KDTree(stars.peak + stars.offset)
    a, b = tree.query_pairs(1.5 * shape.sampled_sigma, output_type="ndarray").T
    kept[np.where(stars.flux[a] < stars.flux[b], a, b)[kept[a] & kept[b]]] = False
    return kept
