"""Cover the footprints of frames with a few cones.

Each footprint becomes small discs, and the discs are grouped by bisection. All of it is done on
unit vectors, so RA = 0 and the poles are ordinary places. Angles are radians, except in `Cone`.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..core.arrays import Mask
from ..core.sphere import Array, east_north, norm, normalized, to_angles, to_vectors

_SKY_AREA = 41_253  # square degrees
_LARGEST_TILE = 1.0  # degrees
_LARGEST_DISC = np.radians(0.5)
# One more query is worth making if it saves so many square degrees.
_QUERY_COST = 0.25
_MANY_DISCS = 20_000
_MERGING_CELL = np.radians(0.08)
_MAX_CELLS = 16  # along one side of a frame
# No point of the sky is further than 0.25 degrees from a Fibonacci lattice of this size.
_LATTICE_SIZE = 400_000
_LATTICE_DISC = np.radians(0.25)
# Room for a cached tile to serve again once the frames have been refined.
_SLACK = np.radians(15 / 3600)
_ROUNDING = 2e-6  # degrees: what a cone can lose when it is written in a query


class Cone(NamedTuple):
    """A circle on the sky, in degrees."""

    ra: float
    dec: float
    radius: float

    def widened(self) -> "Cone":
        """A little larger, and rounded as a query writes it."""
        radius = 1.01 * self.radius + np.degrees(_SLACK)
        return Cone(round(self.ra, 6) % 360, round(self.dec, 6), round(float(radius), 6))

    def holds(self, other: "Cone") -> bool:
        apart = _angle(to_vectors(self.ra, self.dec), to_vectors(other.ra, other.dec))
        return bool(np.degrees(apart) + other.radius <= self.radius)

    def pieces(self, halvings: int) -> list["Cone"]:
        """Cones of about ``radius / 2**halvings`` that cover this one, from the middle outwards.

        They are the circles round the cells of a honeycomb. Distances from the middle are true and
        the others shrink on the sphere, so no gap opens.
        """
        if not halvings:
            return [self]
        count, small = 2**halvings, np.radians(self.radius) / 2**halvings
        i, j = np.indices((2 * count + 1,) * 2).reshape(2, -1) - count
        z = np.sqrt(3) * (i + j * np.exp(1j * np.pi / 3))  # in units of the small radius
        z = z[np.abs(z) < count + 1 - 1e-9]
        z = z[np.argsort(np.abs(z), kind="stable"), None] * small
        middle = to_vectors(self.ra, self.dec)
        east, north = east_north(middle)
        away = np.sinc(np.abs(z) / np.pi) * (z.real * east + z.imag * north)
        centres = zip(*to_angles(np.cos(np.abs(z)) * middle + away), strict=True)
        radius = round(self.radius / count + _ROUNDING, 6)
        return [Cone(round(float(a), 6) % 360, round(float(d), 6), radius) for a, d in centres]


class Discs(NamedTuple):
    centre: Array
    radius: Array

    def take(self, rows: Mask) -> "Discs":
        return Discs(self.centre[rows], self.radius[rows])

    def enclosing_cone(self) -> Cone:
        # Halfway between two far discs, so that a deep stack at one end does not pull the centre.
        one = self.centre[norm(self.centre - self.centre[0]).argmax()]
        other = self.centre[norm(self.centre - one).argmax()]
        sums = [total for total in (self.centre.sum(axis=0), one + other) if norm(total) > 1e-6]
        centre = min(map(normalized, sums or [one]), key=self._reach)
        ra, dec = to_angles(centre)
        return Cone(float(ra), float(dec), float(np.degrees(self._reach(centre))))

    def lie_within(self, cone: Cone) -> bool:
        return self._reach(to_vectors(cone.ra, cone.dec)) <= np.radians(cone.radius)

    def _reach(self, centre: Array) -> float:
        return float((_angle(self.centre, centre) + self.radius).max())

    def cover(self, vectors: Array) -> Mask:
        """Which directions lie in a disc."""
        # In four dimensions, with heights that make up for the radii, this is a nearest neighbour.
        chord = _chord(self.radius)
        heights = np.sqrt(chord.max() ** 2 - chord**2)
        tree = KDTree(np.column_stack([self.centre, heights]))
        points = np.column_stack([vectors, np.zeros(len(vectors))])
        return np.isfinite(tree.query(points, distance_upper_bound=chord.max())[0])


def footprint_discs(corners: Array, margin: Array) -> Discs:
    """Discs that cover frames with these corners, (n, 4, 3), and a margin round each."""
    sides = _angle(corners[:, :1], corners[:, [1, 3]])
    # Cells of a third of the short side follow the outline; finer than the margin gains nothing.
    cell = np.maximum(sides.min(axis=1) / 3, 2 * margin)
    counts = np.clip(np.ceil(sides / cell[:, None] - 1e-6), 1, _MAX_CELLS).astype(int)
    centres, radii = [], []
    for shape in np.unique(counts, axis=0):
        rows = (counts == shape).all(axis=1)
        s, t = np.meshgrid(*(np.linspace(0, 1, n + 1) for n in shape), indexing="ij")
        weights = np.stack([(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t], axis=-1)
        grid = normalized(np.einsum("ijc,nck->nijk", weights, corners[rows]))
        ends = np.stack([grid[:, :-1, :-1], grid[:, 1:, :-1], grid[:, 1:, 1:], grid[:, :-1, 1:]])
        centre = normalized(ends.sum(axis=0))
        centres.append(centre.reshape(-1, 3))
        radii.append((_angle(ends, centre).max(axis=0) + margin[rows, None, None]).ravel())
    return Discs(np.concatenate(centres), np.minimum(np.concatenate(radii), np.pi))


def make_tiles(discs: Discs, limit: int) -> list[Discs]:
    """Sort the discs into groups that each fit a cone of at most a degree."""
    large = discs.radius > _LARGEST_DISC
    if large.any():
        lattice = _lattice_over(discs.take(large))
        _check_count(len(lattice.radius) / _LATTICE_SIZE * _SKY_AREA / np.pi, limit)
        discs = Discs(*map(np.concatenate, zip(discs.take(~large), lattice, strict=True)))
    tiles, groups = [], [_merged(discs) if len(discs.radius) > _MANY_DISCS else discs]
    while groups:
        group = groups.pop()
        halves = min(_cuts(group), key=_area, default=[])
        radius = group.enclosing_cone().radius
        if halves and (radius > _LARGEST_TILE or np.pi * radius**2 - _area(halves) > _QUERY_COST):
            groups += halves
        else:
            tiles.append(group)
        _check_count(len(tiles) + len(groups), limit)
    return tiles


def _check_count(tiles: float, limit: int) -> None:
    if tiles > limit:
        raise ValueError(
            f"These frames need more than {limit:,} tiles of the catalog. Check their WCS and the "
            "margin, fetch for fewer frames at a time, or raise conf.tile_limit."
        )


def _angle(a: Array, b: Array) -> Array:
    return 2 * np.arctan2(norm(a - b), norm(a + b))


def _chord(angle: Array) -> Array:
    return 2 * np.sin(np.minimum(angle, np.pi) / 2)


def _area(groups: list[Discs]) -> float:
    return sum(np.pi * group.enclosing_cone().radius ** 2 for group in groups)


def _merged(discs: Discs) -> Discs:
    """One disc round all those whose centres share a small cell."""
    cells = np.rint(discs.centre / _MERGING_CELL).astype(np.int64) @ [1, 2**12, 2**24]
    _, first, cell = np.unique(cells, return_index=True, return_inverse=True)
    centre, radius = discs.centre[first], np.zeros(len(first))
    np.maximum.at(radius, cell, _angle(discs.centre, centre[cell]) + discs.radius)
    return Discs(centre, radius)


def _lattice_over(discs: Discs) -> Discs:
    """Small discs, which overlap little, in place of large ones."""
    near = _lattice()[Discs(discs.centre, discs.radius + _LATTICE_DISC).cover(_lattice())]
    return Discs(near, np.full(len(near), _LATTICE_DISC))


@cache
def _lattice() -> Array:
    step = np.arange(_LATTICE_SIZE) + 0.5
    latitude = np.degrees(np.arcsin(1 - 2 * step / _LATTICE_SIZE))
    return to_vectors(step * 180 * (3 - np.sqrt(5)), latitude)


def _cuts(discs: Discs) -> Iterator[list[Discs]]:
    """Ways to halve a group: across its longest axis, and aslant, which suits a square."""
    offsets = discs.centre - discs.centre.mean(axis=0)
    _, second, longest = np.linalg.eigh(offsets.T @ offsets)[1].T
    for axis in (longest, longest + second, longest - second):
        along = offsets @ axis
        if np.ptp(along) > 1e-9:
            first = along < (along.min() + along.max()) / 2
            yield [discs.take(first), discs.take(~first)]
