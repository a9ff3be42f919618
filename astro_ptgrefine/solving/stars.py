"""Stars as sets of measurements, and each measurement's residual from its star."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..core.arrays import Index, Mask, Rows
from ..core.segments import renumbered, starts, total
from ..core.sphere import Array, dot, east_north

ROUND = np.array([1.0, 1.0, 0.0])  # the ellipse of unit variance


@dataclass(frozen=True)
class Matches(Rows):
    """A row per measurement, sorted by star. Sources are the detections, then the reference."""

    star: Index
    source: Index

    @classmethod
    def of(cls, star: Index, source: Index) -> Self:
        """Sorted and renumbered, without the stars that were measured only once."""
        keep = np.bincount(star)[star] > 1
        star, source = star[keep], source[keep]
        order = np.argsort(star * (source.max(initial=0) + 1) + source)
        return cls(renumbered(star[order]), source[order])

    def keeping(self, keep: Mask) -> Self:
        return self.of(self.star[keep], self.source[keep])

    @property
    def n_stars(self) -> int:
        return int(self.star[-1]) + 1 if len(self) else 0

    @cached_property
    def first(self) -> Index:
        """The first row of each star."""
        return np.flatnonzero(starts(self.star))

    @cached_property
    def size(self) -> Index:
        return np.bincount(self.star)


def inverted(ellipse: Array) -> Array:
    """The inverses of symmetric 2 x 2 matrices, given as the rows (xx, yy, xy)."""
    xx, yy, xy = ellipse
    return np.array([yy, xx, -xy]) / (xx * yy - xy * xy)


def times(ellipse: Array, offset: Array) -> Array:
    xx, yy, xy = ellipse
    return np.array([xx * offset[0] + xy * offset[1], xy * offset[0] + yy * offset[1]])


def mean_variance(ellipse: Array) -> Array:
    return (ellipse[:, 0] + ellipse[:, 1]) / 2


class Residuals:
    """Measurements against the weighted mean of their star, east and north.

    The arrays have one column per measurement or star, which keeps each component contiguous.
    """

    def __init__(self, matches: Matches, vector: Array, ellipse: Array) -> None:
        self.matches = matches
        star, count = matches.star, matches.n_stars
        self.position = vector.take(matches.first, 0)
        self.east, self.north = east_north(self.position)
        self._raw = np.array([dot(vector, a.take(star, 0)) for a in (self.east, self.north)])
        self._count = count
        self.reweigh(ellipse)

    def reweigh(self, ellipse: Array) -> None:
        star = self.matches.star
        self.variance = mean_variance(ellipse)
        self.weight = inverted(np.ascontiguousarray(ellipse.T))
        self.star_ellipse = inverted(self._sum(self.weight))
        self.mean = times(self.star_ellipse, self._sum(times(self.weight, self._raw)))
        self.offset = self._raw - self.mean.take(star, 1)
        self.pull = times(self.weight, self.offset)
        self.chi2 = (self.pull * self.offset).sum(axis=0)
        # The share of its two degrees of freedom that a measurement keeps once its star is fitted.
        used = self.weight * self.star_ellipse.take(star, 1)
        self.freedom = np.maximum(1 - (used[0] + used[1]) / 2 - used[2], 1e-9)

    @property
    def surprise(self) -> Array:
        """Chi-square of each measurement against the others of its star."""
        return self.chi2 / self.freedom

    @property
    def star_vector(self) -> Array:
        return (
            self.position + self.mean[0][:, None] * self.east + self.mean[1][:, None] * self.north
        )

    def _sum(self, rows: Array) -> Array:
        return np.array([total(self.matches.star, row, self._count) for row in rows])
