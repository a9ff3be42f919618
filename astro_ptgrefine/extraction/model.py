"""Cutouts of the sources, and the Gaussian stars that are fitted to them."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr

from ..core.arrays import Index, Mask, Rows
from ..core.sphere import Array
from .sky import Field
from .stamps import separable_sums, stamp_indices
from .width import StarShape

# The powers of y and of x that go with the unknowns: flux, x and y.
_POWER_Y, _POWER_X = np.array([0, 0, 1]), np.array([0, 1, 0])


@dataclass(frozen=True)
class Stars(Rows):
    """Each source's stamp, and the present state of its fit."""

    peak: Index  # (n, 2): the row and column of the stamp's middle
    pixel: Index  # (n, side, side): numbers the pixels, so that overlapping stamps can be summed
    data: Array
    valid: Mask
    saturated: Mask
    variance: Array  # without the sources' own photons
    offset: Array  # (n, 2): y and x from the middle
    flux: Array
    step: Array  # the length of the last move
    clutter: Array  # the scatter of the stamp's rim, where that is more than noise

    @classmethod
    def cut(cls, field: Field, peaks: Array, shape: StarShape, excess: float) -> Self:
        radius = int(np.ceil(3.5 * shape.window + 0.4))
        row, column = np.rint(peaks).astype(np.intp).T
        index, inside = stamp_indices(field.signal.shape, row, column, radius)
        numbers = np.zeros(field.signal.size + 1, np.intp)
        shared = np.where(inside, index, -1)
        numbers[shared] = np.arange(shared.size).reshape(shared.shape)
        saturated = field.saturated.take(index) & inside
        zeros = np.zeros(len(row))
        return cls(
            peak=np.column_stack([row, column]),
            pixel=numbers[shared],
            data=field.signal.take(index).astype(float),
            valid=field.valid.take(index) & inside & ~saturated,
            saturated=saturated,
            variance=(excess * field.noise.take(index).astype(float)) ** 2,
            offset=peaks - np.rint(peaks),
            flux=zeros,
            step=zeros,
            clutter=zeros,
        )


class Model:
    """The stars as they are fitted so far. Arrays along an axis have shape (2, n, side): y, x."""

    def __init__(self, stars: Stars, shape: StarShape) -> None:
        self.stars, self.shape = stars, shape
        side = stars.data.shape[1]
        edges = np.arange(side + 1) - side / 2 - stars.offset.T[..., None]
        self.distance = edges[..., 1:] - 0.5
        self.profile = np.diff(ndtr(edges / shape.sigma))
        density = np.exp(-0.5 * (edges / shape.sigma) ** 2) / (shape.sigma * np.sqrt(2 * np.pi))
        self.gradient = -np.diff(density)
        self.own = (stars.flux[:, None] * self.profile[0])[:, :, None] * self.profile[1][:, None]
        self.total = np.bincount(stars.pixel.ravel(), self.own.ravel())[stars.pixel]
        self.residual = (stars.data - self.total) * stars.valid
        self._set_window(shape.window)

    def alone(self, rows: Index) -> "Model":
        """Some of the stars, with the light of their neighbours taken off."""
        data = self.residual[rows] + self.own[rows]
        pixel = np.arange(data.size).reshape(data.shape)
        return Model(replace(self.stars.take(rows), data=data, pixel=pixel), self.shape)

    def rewindowed(self, sigma: float) -> Self:
        other = copy(self)
        other._set_window(sigma)
        return other

    def _set_window(self, sigma: float) -> None:
        self.window_sigma = sigma
        self.window = np.exp(-0.5 * (self.distance / sigma) ** 2)
        self.weights = np.stack([self.window, self.window * self.distance], axis=2)

    def moments(self, stamps: Array) -> Array:
        """(n, 3): the windowed sum, and the first moments in x and y."""
        return separable_sums(stamps, *self.weights)[:, _POWER_Y, _POWER_X]

    def response(self, pixels: Mask) -> Array:
        """(n, 3, 3): how the model's moments over ``pixels`` grow with flux, flux x and flux y."""
        changes = np.stack([self.profile, self.gradient], axis=2)
        products = self.weights[:, :, :, None] * changes[:, :, None]
        sums = separable_sums(pixels.astype(float), *products.reshape(2, len(pixels), 4, -1))
        return sums[:, 2 * _POWER_Y[:, None] + _POWER_Y, 2 * _POWER_X[:, None] + _POWER_X]

    def sharpening(self) -> Array:
        """(n, 2, 2): what to add to the response in x and y, as the source is not the model."""
        scaled = self.distance / self.window_sigma
        basis = self.window[:, :, None] * np.stack([scaled**0, scaled, scaled**2], axis=2)
        m = separable_sums(self.residual, *basis)
        m /= np.maximum(self.stars.flux, 1e-20)[:, None, None]
        rows = [[m[:, 0, 0] - m[:, 0, 2], -m[:, 1, 1]], [-m[:, 1, 1], m[:, 0, 0] - m[:, 2, 0]]]
        return np.array(rows).T

    def covariance(self, variance: Array) -> Array:
        """(n, 3, 3): of the `moments` of pixels with that variance."""
        powers = np.stack([np.ones_like(self.distance), self.distance, self.distance**2], axis=2)
        sums = separable_sums(variance, *self.window[:, :, None] ** 2 * powers)
        return sums[:, _POWER_Y[:, None] + _POWER_Y, _POWER_X[:, None] + _POWER_X]
