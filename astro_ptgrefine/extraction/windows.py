"""What a given window makes of the fitted sources: where it puts them, and how surely."""

import numpy as np

from ..core.sphere import Array
from .model import Model


class Window:
    """The centroid's equations, linearised about the model."""

    def __init__(self, model: Model) -> None:
        self.model = model
        response = model.response(model.stars.valid) + 1e-9 * np.eye(3)
        ideal = _least_eigenvalue(response[:, 1:, 1:])
        response[:, 1:, 1:] += model.sharpening()
        # The window must be pulled back from every side, which on a ridge or a plateau it is not.
        self.peaked = _least_eigenvalue(response[:, 1:, 1:]) > 0.15 * np.maximum(ideal, 1e-6)
        self.peaked &= np.linalg.det(response) > 0
        response[~self.peaked] = np.eye(3)
        self._inverse = np.linalg.inv(response) / np.maximum(model.stars.flux, 1e-20)[:, None, None]

    def move(self) -> Array:
        """(n, 2): from the model's positions to this window's centroids, in x and y."""
        return self._effect(self.model.residual)[:, 1:]

    def variances(self, pixel_variance: Array, roughness: float) -> Array:
        """(n, 3): of the flux, as a share, and of x and y."""
        model, valid = self.model, self.model.stars.valid
        # The model stands in for bad pixels and for neighbours, and is only so good.
        stand_in = (2 * roughness + 0.01) * model.own * ~valid
        pull = self._effect((3 * roughness + 0.05) * (model.total - model.own) * valid)
        moments = model.covariance(pixel_variance + stand_in**2)
        return np.sum(self._inverse @ moments * self._inverse, axis=2) + pull**2

    def _effect(self, light: Array) -> Array:
        return (self._inverse @ self.model.moments(light)[..., None])[..., 0]


def common_move(moves: Array, weight: Array) -> Array:
    """The move that the sources share, fading to nothing as chance comes to explain it."""
    moves, weight = moves[weight > 0], weight[weight > 0, None]
    if len(moves) < 5:
        return np.zeros(2)
    weight = np.minimum(weight, np.sort(weight, axis=0)[-5])  # no one star decides
    limit = 3 / np.sqrt(weight)
    moves = np.clip(moves, -limit, limit)
    mean = np.sum(weight * moves, axis=0) / weight.sum()
    variance = np.sum((weight * (moves - mean)) ** 2) / 2 / weight.sum() ** 2
    return mean * max(1 - (4 * variance / (mean @ mean + 1e-30)) ** 2, 0)


def _least_eigenvalue(matrices: Array) -> Array:
    (xx, yx), (xy, yy) = matrices.T
    return (xx + yy - np.hypot(xx - yy, xy + yx)) / 2
