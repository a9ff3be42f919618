"""Comparing the accepted offset of one edge with one competing offset."""

from dataclasses import dataclass
from enum import IntEnum, auto

import numpy as np
from scipy.spatial import ConvexHull

from ...core.arrays import Index, Mask
from ...core.pairs import Plane, quick_tree, squared
from ...core.segments import total
from ...core.sphere import Array
from ..hot_pixels import ECHO_RATIO, EXACT_CHI2
from ..solve.distortion import monomials

MANY_STARS = 12  # more than a comet has pieces or a planet bright moons: so many are the sky
_MATCH_CHI2 = 14  # keeps all but 1 in 1,000 true pairs
# One offset beats another with this many times its stars, if the difference is also this many
# sigma of a fair toss for each, which chance gives once in 100.
_LEAD_RATIO, _LEAD_SIGMAS = 2, 2.3
# Things stay put if their mean step on the detector is under this many pixels, or this share of
# their own scatter.
_FIXED_PIXELS, _FIXED_SHARE = 0.2, 0.5
_WIDEST_FLUTTER = 3  # pixels: a wider scatter is that of stars in a field that has turned
# Two offsets are one if a polynomial, with this many pairs to each term, leaves each of them under
# this share of their distance apart.
_PAIRS_PER_TERM, _WARP_SHARE = 4, 0.25
_NEARER = 1 / 3  # of the other offset's distance from the input WCS


class Decision(IntEnum):
    CLEAR = auto()  # the accepted offset has no competitor, or beats it
    AMBIGUOUS = auto()
    BEATEN = auto()


@dataclass(frozen=True)
class Side:
    """The sources at one end of an edge."""

    z: Plane
    variance: Array
    flux: Array
    pixel: Plane  # NaN for the reference


@dataclass(frozen=True)
class Offset:
    """A way to lay the probes on the targets: ``z -> z + shift + turn * z``."""

    shift: complex = 0j
    turn: complex = 0j
    scatter: float = 0.0  # variance per axis beyond the errors

    def forward(self, z: Plane) -> Plane:
        return z + self.shift + self.turn * z

    def backward(self, z: Plane) -> Plane:
        return (z - self.shift) / (1 + self.turn)


@dataclass(frozen=True)
class Comparison:
    decision: Decision
    is_disjoint: bool  # the two match different sources, as stars and a comet do
    accepted_pairs: Index  # (2, pairs): rows of the probes and of the targets
    competing_pairs: Index


def outnumbers(a: Index | int, b: Index | int) -> Mask:
    """Return whether ``a`` stars for one offset clearly outnumber ``b`` for another."""
    return np.greater_equal(a, _LEAD_RATIO * b) & (a - b > _LEAD_SIGMAS * np.sqrt(a + b))


def is_fixed(pixel_steps: Plane) -> bool:
    """Return whether pairs that are this far apart in pixels are fixed on the detector."""
    if not pixel_steps.size:
        return False
    drift, scatter = abs(pixel_steps.mean()), pixel_steps.std()
    return bool(drift < max(_FIXED_PIXELS, _FIXED_SHARE * scatter) and scatter < _WIDEST_FLUTTER)


def compare_offsets(
    probes: Side, targets: Side, competing: Offset, by_header: complex
) -> Comparison:
    """Return the comparison of the probes as they lie now with the ``competing`` offset.

    Only the pairs that tell the two apart count. ``by_header`` is the shift that the input WCS
    would give the probes.
    """
    answers = Offset(), competing
    pairs = [_pairs(probes, targets, answer) for answer in answers]
    accepted_pairs, competing_pairs = pairs
    is_reused = np.isin(competing_pairs[0], accepted_pairs[0])
    is_reused |= np.isin(competing_pairs[1], accepted_pairs[1])
    n_fewer = min(accepted_pairs.shape[1], competing_pairs.shape[1])
    is_disjoint = 2 * is_reused.sum() < max(n_fewer, 1)
    if is_disjoint and _is_one_warped_answer(probes, targets, accepted_pairs, competing_pairs):
        return Comparison(Decision.CLEAR, True, accepted_pairs, competing_pairs)
    fixed = [is_fixed(probes.pixel[i] - targets.pixel[j]) for i, j in pairs]

    def wins(own: int, other: int) -> bool:
        if not is_disjoint:
            telling = (
                _telling(probes, targets, pairs[k], pairs[1 - k], answers[1 - k])
                for k in (own, other)
            )
            return bool(outnumbers(*telling))
        mine, theirs = pairs[own].shape[1], pairs[other].shape[1]
        if fixed[own] == fixed[other]:
            return bool(outnumbers(mine, theirs)) or mine >= max(MANY_STARS, _LEAD_RATIO * theirs)
        # Hot pixels and branches can outnumber the stars, so numbers do not decide. What moves on
        # the detector is the sky if there is much of it, if the headers moved with it, or if the
        # rest coincide more closely than stars can.
        distance = [abs(answer.shift - by_header) for answer in answers]
        is_sky = mine >= MANY_STARS or distance[own] < _NEARER * distance[other]
        return fixed[other] and (
            is_sky or _are_exact(probes, targets, pairs[other], answers[other])
        )

    decision = (
        Decision.CLEAR if wins(0, 1) else Decision.BEATEN if wins(1, 0) else Decision.AMBIGUOUS
    )
    return Comparison(decision, bool(is_disjoint), accepted_pairs, competing_pairs)


def _pairs(probes: Side, targets: Side, answer: Offset) -> Index:
    """Return the (2, pairs) probes and targets that are mutually nearest and within errors."""
    moved = answer.forward(probes.z)
    a, b = (np.column_stack([z.real, z.imag]) for z in (moved, targets.z))
    j = quick_tree(b).query(a)[1]
    mutual = quick_tree(a).query(b[j])[1] == np.arange(len(a))
    variance = probes.variance + targets.variance[j] + answer.scatter
    i = np.flatnonzero(mutual & (squared(moved - targets.z[j]) < _MATCH_CHI2 * variance))
    return np.array([i, j[i]])


def _are_exact(probes: Side, targets: Side, pairs: Index, answer: Offset) -> bool:
    i, j = pairs
    variance = probes.variance[i] + targets.variance[j]
    chi2 = squared(answer.forward(probes.z[i]) - targets.z[j]) / variance
    return bool(np.median(chi2) < EXACT_CHI2)


def _is_one_warped_answer(probes: Side, targets: Side, accepted: Index, competing: Index) -> bool:
    """Return whether one smooth map fits both sets of pairs, so that they do not compete.

    A distortion that the model lacks lets each part of a frame match at an offset of its own.
    """
    i, j = np.column_stack([accepted, competing])
    is_competing = np.repeat([0, 1], [accepted.shape[1], competing.shape[1]])
    if i.size < _PAIRS_PER_TERM * 3 or not accepted.size or not competing.size:
        return False
    z, offset = probes.z[i] / np.abs(probes.z).max(), targets.z[j] - probes.z[i]
    design = monomials(z.real, z.imag, 2 if i.size >= _PAIRS_PER_TERM * 6 else 1)
    left2 = squared(offset - design @ np.linalg.lstsq(design, offset)[0])
    worst2 = (total(is_competing, left2) / np.bincount(is_competing)).max()
    return bool(worst2 < _WARP_SHARE**2 * squared(offset[is_competing > 0]).mean())


def _telling(probes: Side, targets: Side, own: Index, others: Index, other: Offset) -> int:
    """Return how many of an offset's pairs favour it over another that matches the same sources.

    A pair does so if the other offset leaves one of its sources unmatched, though it lays that
    source among those of the other list. So a grid gains nothing by a larger overlap. Nor does a
    pair count if the other offset gives either of its sources a far brighter partner, as it
    is then a ghost.
    """
    sides, moved = (probes, targets), (other.forward(probes.z), other.backward(targets.z))
    tells, is_ghost = np.zeros((2, own.shape[1]), bool)
    for k in (0, 1):
        partner = np.full(sides[k].z.size, -1)
        partner[others[k]] = others[1 - k]
        partner, flux = partner[own[k]], sides[1 - k].flux
        tells |= (partner < 0) & _within_hull(moved[k][own[k]], sides[1 - k].z)
        is_ghost |= (partner >= 0) & (flux[partner] > ECHO_RATIO * np.abs(flux[own[1 - k]]))
    return int((tells & ~is_ghost).sum())


def _within_hull(z: Plane, of: Plane) -> Mask:
    if of.size < 3:
        return np.zeros(z.size, bool)
    size = np.abs(of).max()
    points, others = (np.column_stack([p.real, p.imag]) / size for p in (z, of))
    edges = ConvexHull(others, qhull_options="QJ").equations  # joggled, so that a line has one
    return (points @ edges[:, :2].T + edges[:, 2] < 0).all(axis=1)
