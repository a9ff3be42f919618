"""Each measurement's residual from the weighted mean of its star.

The arrays here have one column for each measurement or star, which keeps each component
contiguous. So ellipses are (3, n): xx, yy and xy, with x east and y north.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from ...core.arrays import Index
from ...core.ellipses import mean_variance
from ...core.matches import Matches, Piece
from ...core.segments import pieces, total
from ...core.sphere import Array, dot, east_north
from ...core.threads import side_by_side

LEAST_FREEDOM = 1e-14  # about the rounding error, for a measurement that is its star's whole weight


@dataclass(frozen=True)
class Residuals:
    """With weights W, a star lies at ``C sum(W x)``, where ``C = inv(sum W)``."""

    n_parameters: ClassVar[int] = 2  # of each star

    matches: Matches
    position: Array  # (stars, 3): the origin of each star's own plane, at its first measurement
    east: Array  # (stars, 3)
    north: Array  # (stars, 3)
    measured: Array  # (2, rows): x, in that plane
    variance: Array  # (rows,): per axis
    weight: Array  # (3, rows): W
    star_ellipse: Array  # (3, stars): C
    mean: Array  # (2, stars)
    offset: Array  # (2, rows): the residual r
    pull: Array  # (2, rows): W r
    chi2: Array  # (rows,): r.T W r
    freedom: Array  # (rows,): 1 - trace(W C) / 2, the share of its error that shows in r

    @classmethod
    def of(cls, matches: Matches, vector: Array, ellipse: Array) -> Self:
        """Return the residuals of measurements with (rows, 3) directions and (rows, 3) ellipses."""
        position = vector.take(matches.first, 0)
        east, north = east_north(position)
        measured = np.empty((2, len(matches)))
        for part in pieces(len(matches)):
            for row, axis in zip(measured, (east, north), strict=True):
                row[part] = dot(vector[part], axis.take(matches.star[part], 0))
        return cls(matches, position, east, north, measured, *_weigh(matches, measured, ellipse))

    def reweighed(self, ellipse: Array) -> Self:
        """Return the same measurements with other (rows, 3) error ellipses."""
        geometry = self.matches, self.position, self.east, self.north, self.measured
        return type(self)(*geometry, *_weigh(self.matches, self.measured, ellipse))

    def star_roots(self, rows: Index) -> Array:
        """Return the (n, k, 2) ``R B.T`` of these rows, with which their stars are eliminated.

        ``B`` has a row's derivatives by the k parameters of its star, and ``R.T R`` is their
        covariance. For a position alone, ``B`` is the identity and ``R`` an upper triangle.
        """
        xx, yy, xy = self.star_ellipse
        root = np.sqrt(xx)
        triangle = [root, xy / root, np.zeros_like(root), np.sqrt(yy - xy * xy / xx)]
        return np.column_stack(triangle).reshape(-1, 2, 2).take(self.matches.star[rows], 0)

    @property
    def coupling(self) -> Array | float:
        """Return the (rows,) coupling between the rows of a star.

        That is the squared leverage between two rows, over the product of their own leverages. It
        is 1 for a mean. Tracks give its average over each star's pairs.
        """
        return 1.0

    @property
    def surprise(self) -> Array:
        """Return the (rows,) chi-square of each measurement against the others of its star."""
        return self.chi2 / self.freedom

    @property
    def star_vector(self) -> Array:
        """Return the (stars, 3) mean direction of each star."""
        return (
            self.position + self.mean[0, :, None] * self.east + self.mean[1, :, None] * self.north
        )


def _weigh(matches: Matches, measured: Array, ellipse: Array) -> tuple[Array, ...]:
    """Return the fields of `Residuals` that depend on the errors, in order."""
    if len(parts := matches.in_pieces()) == 1:
        return _weigh_at_once(matches, measured, ellipse)
    rows, stars = len(matches), matches.n_stars
    shapes = rows, (3, rows), (3, stars), (2, stars), (2, rows), (2, rows), rows, rows
    fields = tuple(np.empty(shape) for shape in shapes)

    def fill(part: Piece) -> None:
        found = _weigh_at_once(part.matches, measured[:, part.rows], ellipse[part.rows])
        for whole, values in zip(fields, found, strict=True):
            whole[..., part.rows if whole.shape[-1] == rows else part.stars] = values

    list(side_by_side(fill, parts))
    return fields


def _weigh_at_once(matches: Matches, measured: Array, ellipse: Array) -> tuple[Array, ...]:
    def sum_by_star(rows: Array) -> Array:
        return np.array([total(matches.star, row, matches.n_stars) for row in rows])

    weight = inverted(np.ascontiguousarray(ellipse.T))
    star_ellipse = inverted(sum_by_star(weight))
    mean = _times(star_ellipse, sum_by_star(_times(weight, measured)))
    offset = measured - mean.take(matches.star, 1)
    pull = _times(weight, offset)
    used = weight * star_ellipse.take(matches.star, 1)
    freedom = np.maximum(1 - (used[0] + used[1]) / 2 - used[2], LEAST_FREEDOM)
    chi2 = (pull * offset).sum(axis=0)
    return mean_variance(ellipse), weight, star_ellipse, mean, offset, pull, chi2, freedom


def inverted(ellipse: Array) -> Array:
    """Return the inverses of (3, n) ellipses."""
    xx, yy, xy = ellipse
    return np.array([yy, xx, -xy]) / (xx * yy - xy * xy)


def _times(ellipse: Array, offset: Array) -> Array:
    xx, yy, xy = ellipse
    return np.array([xx * offset[0] + xy * offset[1], xy * offset[0] + yy * offset[1]])
