"""The offset and twist between two lists of stars, for many pairs of lists at once.

Every pair of stars votes for its offset. The best-supported offset is then sharpened by a fit
whose tolerance shrinks step by step. Its evidence is a Bayes factor against lists that have
nothing to do with each other, so the chance that such lists reach a value B is under 1 / B.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..core.arrays import Index, Mask, Rows
from ..core.pairs import Plane, quick_tree, squared, window_pairs
from ..core.segments import highest, total, where_highest
from ..core.sphere import Array

# The share of the shorter list that has a counterpart is unknown: any of these.
_SHARES = np.array([0.03, 0.15, 0.5, 0.9])
_MAX_STEPS = 9
_MOST_TWISTS = 12, 80  # on each side of zero, with many votes and with few
_VOTES_PER_JOB = 100_000
_NEIGHBOURS = 5


@dataclass(frozen=True)
class Points(Rows):
    """Stars in the plane of their job, sorted by job."""

    job: Index
    z: Plane
    variance: Array
    voice: Array  # the weight of its vote; brighter stars have more


@dataclass(frozen=True)
class Ballots(Rows):
    """What each job searches."""

    radius: Array
    twist: Array  # radians either way; a scale error of the same size is tolerated
    lever: Array  # from the centre to the furthest star or corner
    expected: Array  # the variance of the offset per axis, or NaN for anywhere in the radius
    density: Array  # (jobs, 2): the least density of the probes and of the targets


class Outcome(NamedTuple):
    probe: Index
    target: Index
    evidence: Array  # for each job, in nats
    scatter: Array  # for each job, the variance that a rigid fit would leave beyond the errors


def vote(
    probes: Points,
    targets: Points,
    ballots: Ballots,
    allowed: Callable[[Index, Index], Mask],
    *,
    scales: bool = False,
) -> Outcome:
    """With ``scales``, scale errors get a search of their own, as twists do."""
    n_jobs = len(ballots)
    counts = np.column_stack([np.bincount(p.job, minlength=n_jobs) for p in (probes, targets)])
    sigma = np.sqrt(
        sum(
            np.exp(total(p.job, np.log(p.variance), n_jobs) / np.maximum(n, 1))
            for p, n in zip((probes, targets), counts.T, strict=True)
        )
    )
    swing = ballots.twist * ballots.lever
    # The votes that chance may put in a box: few where a lock has few votes to show.
    shorter = counts.min(axis=1)
    chance = np.clip(0.7 * (shorter / 40) ** 1.5, 0.04, np.maximum(0.7, shorter / 40))
    sparse_cell = np.sqrt(chance / (4 * np.maximum(counts[:, 0], 1) * ballots.density[:, 1]))
    cell = np.minimum(sparse_cell, np.maximum(swing, ballots.radius / 12))
    cell = np.maximum(cell, np.maximum(2.5 * sigma, ballots.radius / 400))
    window = ballots.radius + swing + 2 * sigma

    i, j = window_pairs(probes.job, probes.z, targets.job, targets.z, window)
    keep = allowed(i, j)
    i, j = i[keep], j[keep]
    job, z = probes.job[i], probes.z[i]
    offset, voice = targets.z[j] - z, probes.voice[i] * targets.voice[j]
    shift, turn = _peaks(job, z, offset, voice, ballots, cell, window + swing, scales)

    near = squared(offset - shift[job] - turn[job] * z) < (3 * cell[job]) ** 2
    fit = _Fit(probes, targets, i[near], j[near], ballots, counts)
    return fit.sharpen(shift, turn, cell, sigma)


def _peaks(
    job: Index,
    z: Plane,
    offset: Plane,
    voice: Array,
    ballots: Ballots,
    cell: Array,
    extent: Array,
    scales: bool,
) -> tuple[Plane, Plane]:
    """The shift and the complex turn that gather the most votes in a box of two by two cells."""
    n_jobs = len(ballots)
    best = np.zeros(n_jobs)
    shift, turn = np.zeros(n_jobs, complex), np.zeros(n_jobs, complex)
    # Between two trial twists a corner moves by two cells.
    step = 2 * cell / ballots.lever
    n_votes = np.bincount(job, minlength=n_jobs)
    affordable = np.clip(0 if scales else _VOTES_PER_JOB // (n_votes + 1), *_MOST_TWISTS)
    last = np.minimum(np.ceil(ballots.twist / step - 0.5), affordable) * (n_votes > 1)
    step = np.maximum(step, ballots.twist / (last + 0.5))
    half = np.ceil((2 if scales else 1) * extent / cell).astype(np.intp) + 3
    half *= n_votes > 0
    width = 2 * half + 1
    middle = np.cumsum(width**2) - width**2 + half * width + half
    grid = np.zeros(int((width**2).sum()), np.float32)
    voice = voice.astype(np.float32)

    reach = range(-int(last.max()), int(last.max()) + 1)
    for trial in sorted((x + 1j * y for x in (reach if scales else [0]) for y in reach), key=abs):
        rows = np.flatnonzero((last >= max(abs(trial.real), abs(trial.imag)))[job])
        own = job[rows]
        moved = offset[rows] - trial * step[own] * z[rows]
        x, y, row = moved.real / cell[own], moved.imag / cell[own], width[own]
        cells = middle[own] + np.rint(y).astype(np.intp) * row + np.rint(x).astype(np.intp)
        np.add.at(grid, cells, voice[rows])
        corner = middle[own] + np.floor(y).astype(np.intp) * row + np.floor(x).astype(np.intp)
        votes = grid[corner] + grid[corner + 1] + grid[corner + row] + grid[corner + row + 1]
        grid[cells] = 0
        votes = votes - 0.1 * np.abs(moved) / extent[own]  # among equals, the smallest offset
        top = where_highest(own, votes, n_jobs)
        won = np.flatnonzero(top >= 0)
        won = won[votes[top[won]] > best[won]]
        best[won], turn[won] = votes[top[won]], trial * step[won]
        shift[won] = moved[top[won]]
    return shift, turn


class _Fit:
    """A shift and a complex turn for each job, fitted to the pairs near its peak."""

    def __init__(
        self, probes: Points, targets: Points, i: Index, j: Index, ballots: Ballots, counts: Index
    ) -> None:
        self.lists, self.i, self.j, self.ballots = (probes, targets), i, j, ballots
        self.job, self.z = probes.job[i], probes.z[i]
        self.offset = targets.z[j] - self.z
        self.variance = probes.variance[i] + targets.variance[j]
        self.voice = probes.voice[i] * targets.voice[j]
        self.turn_variance = (ballots.twist / np.where(np.isnan(ballots.expected), 1.5, 3)) ** 2
        # Each star of the shorter list gets one try at the longer list.
        self.tries, longer = counts.min(axis=1), (counts[:, 1] >= counts[:, 0]).astype(int)
        self.mean_density = ballots.density[np.arange(len(ballots)), longer]
        self.density, self.elbow_room = self.mean_density[self.job], np.zeros(i.size)
        span = 4 * (ballots.lever + 2 * ballots.radius)
        for side, (points, index) in enumerate(zip(self.lists, (i, j), strict=True)):
            if (rows := np.flatnonzero(longer[self.job] == side)).size:
                among = (longer == side)[points.job]
                self.elbow_room[rows], area = _empty_areas(points, among, index[rows], span)
                self.density[rows] = np.maximum(self.density[rows], (_NEIGHBOURS - 1) / area)

    def sharpen(self, shift: Plane, turn: Plane, cell: Array, sigma: Array) -> Outcome:
        job, n_jobs = self.job, len(self.ballots)
        steps = np.clip(np.ceil(np.log2(cell / sigma)), 1, _MAX_STEPS)
        evidence, scatter = np.full(n_jobs, -np.inf), np.zeros(n_jobs)
        matched, summed = np.zeros(job.size, bool), evidence.copy()
        miss2 = squared(self.offset - shift[job] - turn[job] * self.z)
        for step in range(-1, int(steps.max()) + 2):
            # The last step trusts the errors as they stand.
            slack = np.where(step > steps, 0, cell * 0.5 ** max(step, 0)) ** 2
            spread = self.variance + slack[job]
            closeness = np.exp(-miss2 / (2 * spread))
            member = closeness / (closeness + 0.03) if step > 0 else closeness
            miss2, turn, penalty = self._solve(member * self.voice / spread)
            if step < 0:
                continue
            # A close double is one chance of a match, not two.
            density = self.density + (self.elbow_room < 75 * spread) / self.elbow_room
            ratio = np.exp(-miss2 / (2 * spread)) / (2 * np.pi * spread * density)
            ratio *= self._mutually_best(ratio)
            found = self._likelihood(ratio) - penalty
            # With a tolerance near the distance between stars, anything matches.
            found[(slack * self.mean_density > 0.005) | (step > steps + 1)] = -np.inf
            better, summed = found > evidence, np.logaddexp(summed, found)
            evidence[better] = found[better]
            scatter[better] = (slack + (turn.real * self.ballots.lever) ** 2 / 6)[better]
            matched = np.where(better[job], (ratio > 0) & (miss2 < 12 * spread), matched)
        return Outcome(self.i[matched], self.j[matched], summed - np.log(steps + 2), scatter)

    def _solve(self, weight: Array) -> tuple[Array, Plane, Array]:
        """Squared residuals, the turn, and the Occam penalty for the freedom of the fit."""
        job, n_jobs, ballots = self.job, len(self.ballots), self.ballots
        summed = total(job, weight, n_jobs) + 1e-30
        centre = total(job, weight * self.z, n_jobs) / summed
        shift = total(job, weight * self.offset, n_jobs) / summed
        arm, rest = self.z - centre[job], self.offset - shift[job]
        moment = total(job, weight * squared(arm), n_jobs) * self.turn_variance + 1
        turn = total(job, weight * arm.conj() * rest, n_jobs) * self.turn_variance / moment

        expected = ballots.expected + self.turn_variance * squared(centre) + 1 / summed
        penalty = np.where(
            np.isnan(expected),
            np.log1p(summed * ballots.radius**2 / 2),
            np.log(expected * summed) + squared(shift) / (2 * expected),
        )
        penalty += np.log(moment) + squared(turn) / (2 * self.turn_variance)
        return squared(rest - turn[job] * arm), turn, penalty

    def _mutually_best(self, ratio: Array) -> Mask:
        best = np.ones(ratio.size, bool)
        for points, index in zip(self.lists, (self.i, self.j), strict=True):
            best &= ratio == highest(index, ratio, len(points))[index]
        return best

    def _likelihood(self, ratio: Array) -> Array:
        job, n_jobs = self.job, len(self.ballots)
        terms = [
            total(job, np.log1p(ratio * (p / (1 - p))), n_jobs) + self.tries * np.log(1 - p)
            for p in _SHARES
        ]
        return logsumexp(terms, axis=0) - np.log(_SHARES.size)


def _empty_areas(points: Points, among: Mask, rows: Index, span: Array) -> Array:
    """The circles round some points out to their nearest neighbour, and to one further off."""
    place = points.z / span[points.job]
    plane = np.column_stack([place.real + 4 * points.job, place.imag])
    tree = quick_tree(plane[among])
    distance = tree.query(plane[rows], [2, _NEIGHBOURS + 1], distance_upper_bound=1)[0]
    return np.pi * (distance.T * span[points.job[rows]]) ** 2 + 1e-100
