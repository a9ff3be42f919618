"""Grouping the detections of aligned frames into stars.

The stars serve to align frames, so an ambiguous detection is simply left out.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc

from ...core.arrays import Index, Mask, Rows
from ...core.ellipses import major_variance, widened
from ...core.matches import Matches
from ...core.pairs import close_pairs, grid_cells, set_apart
from ...core.segments import highest, medians, renumbered, starts, total
from ...core.sphere import Array, dot
from ..solve.residuals import Residuals
from .gates import CLEAR_MARGIN, are_likely_true, fluxes_differ, gate, is_sharp

_DEEP = 16  # frames on one spot, over which the pairs of a star's detections are too many to list
# A poor centroid harms only its own match, where a poor pointing biases all of a frame's matches
# alike. So a centroid's variance may be this many times larger before it is left out.
_CENTROID_LENIENCE = 5
_LEAST_OVERLAP = 0.5  # other frames over a source, on average, where none has its centre near
_MOST_PASSES = 6  # of cleaning; stars that are still in trouble after these are dropped
_MANY_ROWS = 8  # a star with more is not pulled by one outlier, so all of them can go at once
# A clump that under this share of the frames there have seen is kept only if chance would give it
# this seldom.
_STRAY_SHARE, _CLUMP_CHANCE = 1 / 8, 1e-3


@dataclass(frozen=True)
class Candidates(Rows):
    """The detections that may be matched, sorted by frame."""

    frame: Index
    frame_component: Index  # only detections of one component are matched
    vector: Array  # (n, 3)
    ellipse: Array  # (n, 3)
    pointing_variance: Array  # of its frame against the neighbouring frames, per axis
    density: Array  # of its frame's detections, per steradian
    depth: Index  # about how many frames cover it
    flux: Array


def associate(candidates: Candidates, flux_tolerance: float | None) -> tuple[Matches, Mask]:
    """Find the stars that are seen twice or more. Each has at most one detection from a frame.

    Returns
    -------
    Matches
        Whose sources are rows of ``candidates``.
    (n,) mask
        The other detections that are good enough to be matched to the reference by themselves.
    """
    variance = major_variance(candidates.ellipse) + candidates.pointing_variance
    limit = gate(2 * variance, candidates.density)
    usable = is_sharp(candidates.pointing_variance, candidates.density)
    usable &= is_sharp(variance / _CENTROID_LENIENCE, candidates.density)
    rows = np.flatnonzero(usable)
    if not rows.size:
        return Matches.empty(), usable
    points = set_apart(candidates.vector.take(rows, 0), candidates.frame_component[rows])
    is_deep = candidates.depth.max() > _DEEP
    cell = grid_cells(points, np.sqrt(variance[rows])) if is_deep else None
    star = clumps(points, (limit * variance)[rows], cell)
    matches = _cleaned(Matches.of(star, rows), candidates, limit, flux_tolerance)
    matches = matches.keeping(_are_no_chance_pairs(matches, candidates))
    if is_deep:
        size = np.ones(len(candidates))
        size[matches.source] = matches.size[matches.star]
        by_chance = _is_chance_clump(size, candidates, 2 * np.pi * limit * variance)
        matches, usable = matches.keeping(~by_chance[matches.source]), usable & ~by_chance
    usable[matches.source] = False
    return matches, usable


def clumps(points: Array, reach2: Array, cell: Index | None = None) -> Index:
    """Return a label for each of (n, 3) points: the peak of density that it leads to.

    Two points are neighbours if their squared distance is under the sum of their ``reach2``. Each
    follows the neighbour that has most neighbours, until there is none higher. Unlike friends of
    friends, that does not chain two stars together. Points that share a ``cell`` go as one.
    """
    count = np.ones(len(points))
    if cell is not None:
        count = np.bincount(cell).astype(float)
        points, reach2 = total(cell, points) / count[:, None], total(cell, reach2) / count
    (i, j), n = close_pairs(points, reach2), len(points)
    support = count + total(i, count[j], n) + total(j, count[i], n)
    priority = support.astype(np.int64) * n + np.arange(n)  # the row decides among equals
    leader = priority.copy()
    np.maximum.at(leader, i, priority[j])
    np.maximum.at(leader, j, priority[i])
    leader %= n
    while ((further := leader[leader]) != leader).any():
        leader = further
    return leader if cell is None else leader[cell]


def _cleaned(
    matches: Matches, candidates: Candidates, limit: Array, flux_tolerance: float | None
) -> Matches:
    """Return the matches without repeated frames or rows past their chi-square ``limit``.

    ``limit`` is (candidates,).
    """
    finished, n_stars = [Matches.empty()], 0
    for _ in range(_MOST_PASSES):
        if not len(matches):
            break
        star, source = matches.star, matches.source
        ellipse = widened(candidates.ellipse.take(source, 0), candidates.pointing_variance[source])
        residuals = Residuals.of(matches, candidates.vector.take(source, 0), ellipse)
        badness = residuals.surprise / limit[source]
        if flux_tolerance is not None:
            flux = candidates.flux[source]
            typical = medians(star, flux, matches.n_stars)[star]
            badness[fluxes_differ(flux, typical, flux_tolerance)] = np.inf
        repeats = ~starts(star * (candidates.frame[-1] + 1) + candidates.frame[source])
        troubled = (total(star, repeats | (badness > 1)) > 0)[star]
        finished.append(Matches(n_stars + star[~troubled], source[~troubled]))
        n_stars += matches.n_stars
        if not troubled.any():
            break

        is_worst = badness == highest(star, badness, matches.n_stars)[star]
        is_outlier = (badness > 1) & (is_worst | (matches.size[star] > _MANY_ROWS))
        drop = is_outlier | _outdone(repeats, residuals.chi2)
        matches = Matches.of(star[troubled & ~drop], source[troubled & ~drop])
    matches = Matches.stacked(finished)
    return Matches(renumbered(matches.star), matches.source)


def _are_no_chance_pairs(matches: Matches, candidates: Candidates) -> Mask:
    """Return which rows of the matches to keep: all but two-detection stars likely to be chance."""
    first = matches.first[matches.size == 2]
    keep = np.ones(len(matches), bool)
    if not first.size:
        return keep
    a, b, frame = matches.source[first], matches.source[first + 1], candidates.frame
    is_spare = np.ones(len(candidates), bool)
    is_spare[matches.source[matches.size[matches.star] > 2]] = False
    n_spare = total(frame, is_spare)
    spare_share = n_spare / np.maximum(np.bincount(frame), 1)
    own, other = np.append(a, b), np.append(b, a)  # each pair is judged from both its frames
    n_others = np.maximum(candidates.depth[own] - 1, _LEAST_OVERLAP)
    n_tries = n_spare[frame[own]] * n_others
    by_chance = n_tries * candidates.density[other] * spare_share[frame[other]]
    of_own = major_variance(candidates.ellipse.take(own, 0)) + candidates.pointing_variance[own]
    variance = of_own + np.roll(of_own, first.size)
    step = candidates.vector.take(own, 0) - candidates.vector.take(other, 0)
    is_true = are_likely_true(frame[own], dot(step, step) / variance, variance, by_chance)
    keep[first] = is_true.reshape(2, -1).any(axis=0)
    return keep


def _outdone(repeats: Mask, chi2: Array) -> Mask:
    """Return a frame's several detections in one star, except one that is clearly the nearest."""
    run = np.cumsum(~repeats) - 1
    nearest = -highest(run, -chi2, run[-1] + 1)[run]
    close = chi2 < nearest + CLEAR_MARGIN
    return ~close | (total(run, close) > 1)[run]


def _is_chance_clump(size: Array, candidates: Candidates, gate_area: Array) -> Mask:
    """Return the candidates in clumps that may be cosmic rays coinciding in a deep stack.

    The strays in a detection's gate are Poisson, with a mean of ``gate_area`` times the density
    of strays times the depth. ``size`` is that of each candidate's star.
    """
    is_stray = (size <= _STRAY_SHARE * candidates.depth) & (candidates.depth > _DEEP)
    frame = candidates.frame
    stray_share = (total(frame, is_stray) / np.maximum(np.bincount(frame), 1))[frame]
    expected = gate_area * candidates.density * stray_share * candidates.depth
    rows = np.flatnonzero(is_stray)
    is_stray[rows] = gammainc(np.maximum(size[rows] - 1, 1), expected[rows]) > _CLUMP_CHANCE
    return is_stray
