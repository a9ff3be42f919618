"""Comparing two lists of stars at any turn, scale and parity, by the shapes of their triangles.

A triangle keeps its shape under all of these (Groth 1986, AJ 91, 1244). Alike triangles only
propose a map from one list to the other; the usual evidence, charged for the wider search, decides.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Index, Mask
from ...core.pairs import Plane, quick_tree
from .lists import Scope, StarList
from .locks import CERTAIN, find_locks

_NEIGHBOURS = 8  # of a star, with which it forms triangles; enough if half are in both lists
_SHAPE_TOLERANCE = 0.006  # of the longest side: half a pixel in a triangle of 80
_FLATTEST = 0.03  # height over the longest side, under which a triangle has no clear parity
_WIDEST_SCALE = 2.5  # either way, which covers a binning that is counted twice
_MAP_TOLERANCE = 0.03  # of the list's radius: maps that agree this well support each other
_LEAST_SUPPORT = 4  # triangles, which is four stars
# The log of the number of maps that the trial's own range does not already pay for: 2 parities,
# 100 turns, 30 scales and 1,000 shifts.
_WIDER_SEARCH = np.log(2 * 100 * 30 * 1000)


@dataclass(frozen=True)
class Similarity:
    """The map ``z -> factor * z + shift``, applied to the conjugate of z if mirrored."""

    factor: complex
    shift: complex
    is_mirrored: bool

    def __call__(self, z: Plane) -> Plane:
        return self.factor * (z.conj() if self.is_mirrored else z) + self.shift


def find_similarity(probes: StarList, targets: StarList, radius: float) -> Similarity | None:
    """The map that takes the probes of one trial onto its targets, if one beats chance.

    The probes lie within ``radius`` of zero, and the lists should be about equally dense.
    """
    guess = _best_supported(probes.z, targets.z, radius)
    if guess is None:
        return None
    lever = radius * abs(guess.factor)
    moved = replace(probes, z=guess(probes.z) - guess.shift)
    near = replace(targets, z=targets.z - guess.shift).take(np.abs(targets.z - guess.shift) < lever)
    density = np.array([[len(moved), max(len(near), 1)]]) / (2 * lever**2)  # as in a square
    reach, twist, lever_, no_prior = np.array(
        [[_MAP_TOLERANCE * lever, _MAP_TOLERANCE, lever, np.nan]]
    ).T
    locks = find_locks(moved, near, Scope(reach, twist, lever_, no_prior, density))
    if not locks.evidence[0] > CERTAIN + _WIDER_SEARCH:
        return None
    factor = guess.factor * (1 + complex(locks.turn[0]))
    return Similarity(factor, guess.shift + complex(locks.shift[0]), guess.is_mirrored)


def _best_supported(probes: Plane, targets: Plane, radius: float) -> Similarity | None:
    """The map that most pairs of alike triangles agree on, fitted to all their corners."""
    if min(probes.size, targets.size) < _LEAST_SUPPORT:
        return None
    (own, own_shape), (theirs, their_shape) = triangles(probes), triangles(targets)
    trees = (
        quick_tree(np.column_stack([s.real, np.abs(s.imag)])) for s in (own_shape, their_shape)
    )
    alike = next(trees).sparse_distance_matrix(next(trees), _SHAPE_TOLERANCE, output_type="ndarray")
    i, j = alike["i"], alike["j"]
    mirrored: Mask = own_shape.imag[i] * their_shape.imag[j] < 0
    a, b = np.where(mirrored[:, None], probes[own[i]].conj(), probes[own[i]]), targets[theirs[j]]
    factor = (b[:, 1] - b[:, 0]) / (a[:, 1] - a[:, 0])
    shift = (b.mean(axis=1) - factor * a.mean(axis=1)) / radius
    rows = np.flatnonzero(np.abs(np.log(np.abs(factor))) < np.log(_WIDEST_SCALE))
    if not rows.size:
        return None
    maps = np.column_stack([factor.real, factor.imag, shift.real, shift.imag, mirrored])[rows]
    pairs = quick_tree(maps).query_pairs(_MAP_TOLERANCE, output_type="ndarray")
    best = np.bincount(pairs.ravel(), minlength=1).argmax()
    rows = rows[np.linalg.norm(maps - maps[best], axis=1) <= _MAP_TOLERANCE]
    if rows.size < _LEAST_SUPPORT:
        return None
    fitted_factor, fitted_shift = np.polyfit(a[rows].ravel() / radius, b[rows].ravel(), 1)
    return Similarity(
        complex(fitted_factor / radius), complex(fitted_shift), bool(mirrored[rows[0]])
    )


def triangles(z: Plane) -> tuple[Index, Plane]:
    """The (n, 3) corners of the triangles of neighbouring points, and their (n,) shapes.

    The corners (a, b, c) are ordered so that ab is the longest side and ac the shortest. The shape
    is ``(c - a) / (b - a)``; a mirror turns it into its conjugate.
    """
    points = np.column_stack([z.real, z.imag])
    near = quick_tree(points).query(points, min(_NEIGHBOURS + 1, z.size))[1]
    second, third = np.triu_indices(near.shape[1] - 1, 1)
    corners = np.stack(
        np.broadcast_arrays(near[:, :1], near[:, 1 + second], near[:, 1 + third]), -1
    )
    corners = np.sort(corners.reshape(-1, 3), axis=1)
    corners = corners[np.unique(corners @ z.size ** np.arange(3), return_index=True)[1]]
    opposite = np.abs(z[np.roll(corners, 1, axis=1)] - z[np.roll(corners, -1, axis=1)])
    corners = np.take_along_axis(corners, np.argsort(opposite, axis=1)[:, [1, 0, 2]], axis=1)
    corners = corners[opposite.min(axis=1) > 0]
    a, b, c = z[corners].T
    shape = (c - a) / (b - a)
    is_clear = np.abs(shape.imag) > _FLATTEST
    return corners[is_clear], shape[is_clear]
