"""The shape that stars have at each place in a frame, as a stretch of its one PSF."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ..core.arrays import Mask
from ..core.sphere import Array

WIDE_PRIOR = np.array([0.5, 0.3, 0.3])  # sigma of the shape of a source that is not a star

_FIRST_SCATTER, _LEAST_SCATTER = 0.03, 0.005  # of the stars' shapes
STARLIKE = 0.15  # a shape this near to the stars' may be that of one
_WELL_MEASURED = 0.07  # the error of a shape that can tell a star from a galaxy
_MOST_SAMPLES = 500
_STARS_PER_TERM = 5
_SIGNIFICANT_CHI2 = 9  # for each term of a polynomial, over the three numbers of the shape
MEDIAN_CHI2 = 0.455  # of one degree of freedom
_SHARE_RANGE = 0.02, 0.9  # of the sources that are not stars


@dataclass(frozen=True)
class ShapePrior:
    size: Array = field(default_factory=lambda: np.ones(2))  # of the frame, in x and y
    coefficients: Array = field(default_factory=lambda: np.zeros((1, 3)))  # (terms, 3)
    scatter: Array = field(
        default_factory=lambda: np.full(3, _FIRST_SCATTER)
    )  # of the stars about that
    log_odds: float = -2.0  # that a source is not a star

    @classmethod
    def fixed(cls) -> Self:
        """Every source has the PSF's shape."""
        return cls(scatter=np.full(3, 1e-6), log_odds=-np.inf)

    def less(self, shape: Array) -> Self:
        """For a PSF that has taken on about this (3,) shape."""
        coefficients = self.coefficients.copy()
        coefficients[0] -= shape
        return replace(
            self, coefficients=coefficients, scatter=np.maximum(self.scatter, _FIRST_SCATTER)
        )

    def at(self, position: Array) -> Array:
        """(n, 3): the shape of stars at (n, 2) positions."""
        return _terms(position / self.size, len(self.coefficients)) @ self.coefficients


def _terms(place: Array, count: int) -> Array:
    """(n, count): of a polynomial, for places from 0 to 1."""
    x, y = 2 * place.T - 1
    return np.column_stack([np.ones_like(x), x, y, x * x, x * y, y * y][:count])


def is_starlike(away: Array, variance: Array, prior: ShapePrior) -> Mask:
    """Whether (n, 3) shapes, less those of stars, are within what a star's may be."""
    return np.max(away**2 / (variance + prior.scatter**2), axis=1) < 9


def learn_shapes(position: Array, shape: Array, variance: Array, size: Array) -> ShapePrior:
    """A robust polynomial through the (n, 3) shapes, of the lowest degree that they call for.

    Shapes near the PSF's own count first, and the polynomial may lead on from those to others.
    """
    best = np.argsort(variance[:, 0])[:_MOST_SAMPLES]
    best = best[variance[best, 0] < _WELL_MEASURED**2]
    place, shape, variance = position[best] / size, shape[best], variance[best]
    if np.sum(np.abs(shape).max(axis=1) < STARLIKE) < 3:
        return ShapePrior(size, log_odds=0.0)
    coefficients, is_star = _robust_fit(_terms(place, 1), shape, variance)
    away = shape - coefficients
    for count in (3, 6):
        if len(shape) >= _STARS_PER_TERM * count:
            richer, fits = _robust_fit(_terms(place, count), shape, variance)
            rest = shape - _terms(place, count) @ richer
            total = variance[fits] + _scatter(rest[fits], variance[fits]) ** 2
            gain = (
                np.minimum(away[fits] ** 2 / total, 25) - np.minimum(rest[fits] ** 2 / total, 25)
            ).sum()
            enough = fits.sum() >= _STARS_PER_TERM * count
            if enough and gain > _SIGNIFICANT_CHI2 * (count - len(coefficients)):
                coefficients, is_star, away = richer, fits, rest
    prior = ShapePrior(size, coefficients, _scatter(away[is_star], variance[is_star]))
    share = np.clip(1 - is_starlike(away, variance, prior).mean(), *_SHARE_RANGE)
    return ShapePrior(size, coefficients, prior.scatter, float(np.log(share / (1 - share))))


def _robust_fit(terms: Array, shape: Array, variance: Array) -> tuple[Array, Mask]:
    """The (terms, 3) coefficients, and the sources that end near them."""
    coefficients, reach = np.zeros((terms.shape[1], 3)), STARLIKE
    for _ in range(6):
        distance2 = ((shape - terms @ coefficients) ** 2).sum(axis=1)
        spread = variance.sum(axis=1) + (reach / 2) ** 2
        weighted = terms.T / (spread * (1 + distance2 / (2 * spread)) ** 2)
        coefficients = np.linalg.lstsq(weighted @ terms, weighted @ shape)[0]
        reach *= 0.8
    return coefficients, np.abs(shape - terms @ coefficients).max(axis=1) < STARLIKE


def _scatter(away: Array, variance: Array) -> Array:
    """(3,): beyond their errors, from the better measured half."""
    if not len(away):
        return np.full(3, STARLIKE / 3)
    better = variance[:, 0] <= np.median(variance[:, 0])
    excess = np.median(away[better] ** 2 / MEDIAN_CHI2 - variance[better], axis=0)
    return np.sqrt(np.maximum(excess, _LEAST_SCATTER**2))
