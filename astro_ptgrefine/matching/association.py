"""Grouping the detections of aligned frames into stars.

The stars serve to align frames, so a doubtful detection is simply left out.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc

from ..core.arrays import Index, Mask, Rows
from ..core.pairs import close_pairs, set_apart
from ..core.segments import highest, medians, renumbered, starts, total, where_highest
from ..core.sphere import Array, dot
from ..solving.stars import ROUND, Matches, Residuals
from .jobs import fluxes_differ

CLEAR_MARGIN = 4.0  # in chi-square, by which the best candidate must beat the next
_WIDEST_GATE, _NARROWEST_GATE = 20.0, 6.0
_DEEP = 16  # frames on one spot


@dataclass(frozen=True)
class Candidates(Rows):
    """The detections that may be matched, sorted by frame."""

    frame: Index
    label: Index
    vector: Array
    ellipse: Array
    slop: Array  # the variance of its frame's pointing against the neighbouring frames
    density: Array  # of its frame's detections
    depth: Index  # about how many frames cover it
    flux: Array


def gate(variance: Array, density: Array) -> Array:
    """The chi-square out to which a neighbour is likelier the same star than a chance one."""
    return np.clip(-2 * np.log(2 * np.pi * variance * density), _NARROWEST_GATE, _WIDEST_GATE)


def is_sharp(slop: Array, density: Array) -> Mask:
    """Whether a pointing is known well enough for the nearest neighbour to be the right one."""
    return 2 * np.pi * slop * density < 0.05


def major_variance(ellipse: Array) -> Array:
    xx, yy, xy = ellipse.T
    return (xx + yy) / 2 + np.sqrt((xx - yy) ** 2 / 4 + xy**2)


def group(candidates: Candidates, flux_tolerance: float | None) -> tuple[Matches, Mask]:
    """The stars seen twice or more, and which of the other detections can be trusted alone."""
    variance = major_variance(candidates.ellipse) + candidates.slop
    limit = gate(2 * variance, candidates.density)
    clear = is_sharp(candidates.slop, candidates.density) & is_sharp(
        variance / 5, candidates.density
    )
    rows = np.flatnonzero(clear)
    if not rows.size:
        return Matches(rows, rows), clear
    points = set_apart(candidates.vector.take(rows, 0), candidates.label[rows])
    deep = candidates.depth.max() > _DEEP
    star = _modes(points, variance[rows], limit[rows], pool=deep)
    matches = _cleaned(Matches.of(star, rows), candidates, limit, flux_tolerance)
    if deep:
        size = np.ones(len(candidates))
        size[matches.source] = matches.size[matches.star]
        by_chance = _is_chance_clump(size, candidates, 2 * np.pi * limit * variance)
        matches, clear = matches.keeping(~by_chance[matches.source]), clear & ~by_chance
    clear[matches.source] = False
    return matches, clear


def _modes(points: Array, variance: Array, limit: Array, *, pool: bool) -> Index:
    """Each point follows its best-connected neighbour uphill, so stars do not form chains."""
    node, count, reach2 = np.arange(len(points)), np.ones(len(points)), limit * variance
    if pool:  # the pairs of a star that a thousand frames see would be too many
        octave = np.floor(np.log2(variance) / 2)
        cell = np.floor(points / 2 ** (octave[:, None] + 1)).astype(np.int64)
        mixed = (cell * [0x1E3779B97F4A7C15, 0x42B2AE3D27D4EB4F, 0x165667B19E3779F9]).sum(axis=1)
        node = np.unique(mixed + octave.astype(np.int64), return_inverse=True)[1]
        count = np.bincount(node).astype(float)
        points, reach2 = total(node, points) / count[:, None], total(node, reach2) / count
    i, j = close_pairs(points, reach2)
    n = len(points)
    support = count + total(i, count[j], n) + total(j, count[i], n)
    height = support.astype(np.int64) * n + np.arange(n)
    leader = height.copy()
    np.maximum.at(leader, i, height[j])
    np.maximum.at(leader, j, height[i])
    leader %= n
    while ((further := leader[leader]) != leader).any():
        leader = further
    return leader[node]


def _cleaned(
    matches: Matches, candidates: Candidates, limit: Array, flux_tolerance: float | None
) -> Matches:
    """Without outliers, and with at most one detection from a frame in each star."""
    done, first_free = [], 0
    for attempt in range(6):
        if not len(matches):
            break
        star, source = matches.star, matches.source
        ellipse = candidates.ellipse.take(source, 0) + candidates.slop[source, None] * ROUND
        residuals = Residuals(matches, candidates.vector.take(source, 0), ellipse)
        badness = residuals.surprise / limit[source]
        if flux_tolerance is not None:
            flux = candidates.flux[source]
            typical = medians(star, flux, matches.n_stars)[star]
            badness[fluxes_differ(flux, typical, flux_tolerance)] = np.inf
        repeat = ~starts(star * (candidates.frame[-1] + 1) + candidates.frame[source])
        troubled = (total(star, repeat | (badness > 1)) > 0)[star]
        done.append((star[~troubled] + first_free, source[~troubled]))
        first_free += matches.n_stars
        if not troubled.any():
            break

        is_double = (total(star, repeat) > np.maximum(matches.size / 6, 1))[star]
        worst = badness == highest(star, badness, matches.n_stars)[star]
        drop = (badness > 1) & (worst | (matches.size[star] > 8))
        drop |= _outdone(repeat, residuals.chi2)
        half = np.zeros(len(matches), np.intp)
        if attempt == 0 and is_double.any():
            half, resolved = _halves(residuals, repeat)
            half, drop = half * is_double, np.where(is_double, ~resolved, drop)
        else:
            drop |= is_double
        keep = troubled & ~drop
        matches = Matches.of((2 * star + half)[keep], source[keep])
    if not done:
        return matches
    star, source = map(np.concatenate, zip(*done, strict=True))
    return Matches(renumbered(star), source)


def _outdone(repeat: Mask, chi2: Array) -> Mask:
    """Of a frame's several detections in a star, all but one that is clearly the nearest."""
    run = np.cumsum(~repeat) - 1
    nearest = -highest(run, -chi2, run[-1] + 1)[run]
    close = chi2 < nearest + CLEAR_MARGIN
    return ~close | (total(run, close) > 1)[run]


def _halves(residuals: Residuals, repeat: Mask) -> tuple[Index, Mask]:
    """Split doubles across the line between one frame's two detections, where that is wide."""
    star, n_stars = residuals.matches.star, residuals.matches.n_stars
    step = (residuals.offset - np.roll(residuals.offset, 1, axis=1)).T
    width2 = dot(step, step) / residuals.variance * repeat
    axis = step[where_highest(star, width2, n_stars)][star]
    resolved = total(star, width2) > 16 * total(star, repeat)
    return (dot(residuals.offset.T, axis) > 0).astype(np.intp), resolved[star]


def _is_chance_clump(size: Array, candidates: Candidates, gate_area: Array) -> Mask:
    """In a deep stack, cosmic rays of different frames fall together by chance."""
    few = (size <= candidates.depth / 8) & (candidates.depth > _DEEP)
    frame = candidates.frame
    stray_share = (total(frame, few) / np.maximum(np.bincount(frame), 1))[frame]
    expected = gate_area * candidates.density * stray_share * candidates.depth
    rows = np.flatnonzero(few)
    few[rows] = gammainc(np.maximum(size[rows] - 1, 1), expected[rows]) > 1e-3
    return few
