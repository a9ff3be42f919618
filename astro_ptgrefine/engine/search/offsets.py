"""The best offset between the two lists of each trial, and the evidence that it is not chance.

Pairs of stars vote for an offset, and the peak of the votes is then sharpened by a fit. The
evidence is the log of a Bayes factor B against unrelated lists, so such lists reach B with a
probability under 1 / B. docs/method.rst has the derivation.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Index, Mask
from ...core.pairs import Plane, quick_tree, squared, window_pairs
from ...core.segments import chunks, highest, total
from ...core.sphere import Array
from .voting import Scope, StarList, Votes, find_peaks, vote_cell_size

# The evidence at which an offset is accepted. A frame takes part in some tens of trials, so 1 / B
# bounds its chance of a false match to about 1 in 10,000.
CERTAIN = 12.5

# The share of the shorter list that has a counterpart is unknown: any of these, equally likely.
SHARES = np.array([0.03, 0.15, 0.5, 0.9])
_MOST_HALVINGS = 9  # of the tolerance, from a cell down to the errors
_NEIGHBOURS = 5  # that give the density round a star, to about 50%
# Matches this close together count as one. If one star of a close double matches another double by
# chance, its companion all too often does as well.
_CLUMP_SIGMAS = 15
_WIDEST_CLUMP = 0.1  # of a list's radius, so that huge errors do not make every pair a neighbour
_OUTLIER_CLOSENESS = 0.03  # a pair's weight in the fit is halved here, at 2.6 sigma
_WIDEST_TOLERANCE = 0.005  # its variance times the density, past which anything matches
_MATCH_CHI2 = 12  # keeps all but 1 in 400 true pairs
# The range of twists is this many sigma of their prior: for a flat range, and for a real prior.
_FLAT_TWIST_SIGMAS, _PRIOR_TWIST_SIGMAS = 1.5, 3
_VOTES_AT_ONCE = 3e6  # about 300 MB
_CELLS_PER_VOTE = 8  # a vote takes as much memory as this many cells of the histogram

# For rows of the probes and of the targets, whether they may be the same star.
Filter = Callable[[Index, Index], Mask]


@dataclass(frozen=True)
class BestOffsets:
    """The best offset of each trial, whether or not it beats chance."""

    probe: Index  # (pairs,): rows of the lists that match
    target: Index
    evidence: Array  # (trials,): ln B
    shift: Plane  # (trials,)
    turn: Plane
    scatter: Array  # (trials,): the variance that a rigid fit would leave beyond the errors
    of_scale: Array  # (trials,): the part of that which a change of scale takes up
    n_votes: Index  # (trials,): all the pairs that were within range


class _Fit(NamedTuple):
    shift: Plane  # (trials,)
    turn: Plane
    occam_penalty: Array  # -ln of the share of the range that the fit leaves open


def best_offsets(
    probes: StarList, targets: StarList, scope: Scope, allowed: Filter | None = None
) -> BestOffsets:
    """Return the best offset of each trial in ``scope``, which must have at least one."""
    n_probes, n_targets = probes.sizes(len(scope)), targets.sizes(len(scope))
    sigma = np.sqrt(_typical_variance(probes, n_probes) + _typical_variance(targets, n_targets))
    cell = vote_cell_size(scope, n_probes, n_targets, sigma)
    longest = scope.radius + scope.swing + 2 * sigma
    n_pairs = n_probes * n_targets * np.minimum(longest / scope.lever, 1)
    n_cells = (2 * (longest + scope.swing) / cell) ** 2 * (n_pairs > 0)

    found = []
    for chunk in chunks(n_pairs + n_cells / _CELLS_PER_VOTE, _VOTES_AT_ONCE):
        (a, first_a), (b, first_b) = probes.of_trials(chunk), targets.of_trials(chunk)
        i, j = window_pairs(a.trial, a.z, b.trial, b.z, longest[chunk])
        if allowed is not None:
            keep = allowed(first_a + i, first_b + j)
            i, j = i[keep], j[keep]
        votes = Votes(a.trial[i], i, j, a.z[i], b.z[j] - a.z[i])
        own = scope.take(np.arange(chunk.start, chunk.stop))
        peak = find_peaks(votes, own, cell[chunk], longest[chunk])
        offsets = sharpen((a, b), votes, own, peak, cell[chunk], sigma[chunk])
        found.append(
            replace(offsets, probe=first_a + offsets.probe, target=first_b + offsets.target)
        )
    return BestOffsets(
        *(np.concatenate([getattr(x, f.name) for x in found]) for f in fields(BestOffsets))
    )


def sharpen(
    lists: tuple[StarList, StarList],
    votes: Votes,
    scope: Scope,
    peak: tuple[Plane, Plane],
    cell: Array,
    sigma: Array,
) -> BestOffsets:
    """Fit the votes near each peak, with a tolerance that is halved until the errors are reached.

    Stated errors may be too small, so the evidence is the mean of B over all the tolerances. The
    pairs are those of the best one.

    Parameters
    ----------
    peak : two (trials,) ndarrays
        The shift and turn to start from.
    cell, sigma : (trials,) ndarray
        How well those are known, and the typical error of a pair's offset.
    """
    (probes, targets), n_trials, (shift, turn) = lists, len(scope), peak
    n_votes = np.bincount(votes.trial, minlength=n_trials)
    votes = votes.take(_miss2(votes, shift, turn) < (3 * cell[votes.trial]) ** 2)
    trial, variance = votes.trial, probes.variance[votes.probe] + targets.variance[votes.target]
    sizes = np.column_stack([side.sizes(n_trials) for side in lists])
    longer = (sizes[:, 1] >= sizes[:, 0]).astype(np.intp)
    mean_density = scope.density[np.arange(n_trials), longer]
    density = np.maximum(mean_density[trial], _local_density(lists, votes, scope, longer))

    clump = _clumps(probes, votes, np.minimum(_CLUMP_SIGMAS * sigma, _WIDEST_CLUMP * scope.lever))

    halvings = np.clip(np.ceil(np.log2(cell / sigma)), 1, _MOST_HALVINGS)
    best, summed = np.full((2, n_trials), -np.inf)
    scatter, matched = np.zeros(n_trials), np.zeros(trial.size, bool)
    miss2 = _miss2(votes, shift, turn)
    # Step -1 only centres the fit, and each trial's last step takes the errors as they stand.
    for step in range(-1, int(halvings.max()) + 2):
        tolerance2 = np.where(step > halvings, 0, cell * 0.5 ** max(step, 0)) ** 2
        spread = variance + tolerance2[trial]
        closeness = np.exp(-miss2 / (2 * spread))
        membership = closeness / (closeness + _OUTLIER_CLOSENESS) if step > 0 else closeness
        fit = fit_offsets(votes, membership / spread, scope)
        miss2 = _miss2(votes, fit.shift, fit.turn)
        if step < 0:
            continue
        ratio = np.exp(-miss2 / (2 * spread)) / (2 * np.pi * spread * density)
        is_best_of_probe = _is_best(votes.probe, ratio, len(probes))
        ratio *= is_best_of_probe & _is_best(votes.target, ratio, len(targets))
        counted = ratio * _is_best(clump, ratio, len(probes))
        evidence = log_likelihood_ratio(trial, counted, sizes.min(axis=1)) - fit.occam_penalty
        evidence[(tolerance2 * mean_density > _WIDEST_TOLERANCE) | (step > halvings + 1)] = -np.inf
        better, summed = evidence > best, np.logaddexp(summed, evidence)
        best = np.maximum(best, evidence)
        shift, turn = np.where(better, fit.shift, shift), np.where(better, fit.turn, turn)
        scatter = np.where(better, tolerance2, scatter)
        matched = np.where(better[trial], (ratio > 0) & (miss2 < _MATCH_CHI2 * spread), matched)
    evidence = summed - np.log(halvings + 2)
    # A scale error moves the points of a square by lever / sqrt(6) times itself, per axis.
    of_scale = (turn.real * scope.lever) ** 2 / 6
    return BestOffsets(
        votes.probe[matched],
        votes.target[matched],
        evidence,
        shift,
        turn,
        scatter + of_scale,
        of_scale,
        n_votes,
    )


def fit_offsets(votes: Votes, weight: Array, scope: Scope) -> _Fit:
    """Fit ``offset = shift + turn * z`` by weighted least squares, with a normal prior on turn.

    The Occam factor is the posterior's volume over the prior's, times the prior's fall at the fit.
    The shift is integrated out first, at the weighted centre c of the probes, where the data on it
    are independent of the turn. There its prior has the mean ``turn * c``. For a shift that may be
    anywhere in the radius, the prior's variance is ``radius**2 / 2``. The shift that is returned is
    that of the data alone, for the fitted turn.

    Parameters
    ----------
    weight : (votes,) ndarray
        Inverse variances per axis.
    """
    trial, n_trials, is_flat = votes.trial, len(scope), np.isnan(scope.shift_variance)
    turn_variance = (scope.twist / np.where(is_flat, _FLAT_TWIST_SIGMAS, _PRIOR_TWIST_SIGMAS)) ** 2
    summed = total(trial, weight, n_trials) + 1e-30
    centre = total(trial, weight * votes.z, n_trials) / summed
    shift = total(trial, weight * votes.offset, n_trials) / summed
    arm, rest = votes.z - centre[trial], votes.offset - shift[trial]
    expected = np.where(is_flat, np.inf, scope.shift_variance + 1 / summed)
    precision = total(trial, weight * squared(arm), n_trials) + squared(centre) / expected
    narrowing = precision * turn_variance + 1
    pull_of_prior = centre.conj() * shift * (1 / expected)
    pull = total(trial, weight * arm.conj() * rest, n_trials) + pull_of_prior
    turn = pull * turn_variance / narrowing
    shift = shift - turn * centre

    for_shift = np.where(
        is_flat,
        np.log1p(summed * scope.radius**2 / 2),
        np.log(expected * summed) + squared(shift) / (2 * expected),
    )
    for_turn = np.log(narrowing) + squared(turn) / (2 * turn_variance)
    return _Fit(shift, turn, for_shift + for_turn)


def log_likelihood_ratio(trial: Index, ratio: Array, n_tries: Index) -> Array:
    """Return the (trials,) ``ln mean_p prod_i (1 - p + p * ratio_i)``, with p over `SHARES`.

    Parameters
    ----------
    trial, ratio : (pairs,) ndarray
        For each pair, the density of its residual if it is one star, over that of chance stars.
    n_tries : (trials,) ndarray
        The length of the shorter list. Its stars that are in no pair have a ratio of zero.
    """
    terms = [
        total(trial, np.log1p(ratio * (p / (1 - p))), n_tries.size) + n_tries * np.log(1 - p)
        for p in SHARES
    ]
    return np.logaddexp.reduce(terms) - np.log(SHARES.size)


def _clumps(probes: StarList, votes: Votes, radius: Array) -> Index:
    """Return for each vote the first voting probe within the (trials,) radius of its own probe."""
    rows, first = np.flatnonzero(np.bincount(votes.probe)), np.arange(len(probes))
    trial, z = probes.trial[rows], probes.z[rows]
    i, j = window_pairs(trial, z, trial, z, radius)
    np.minimum.at(first, rows[i], rows[j])
    return first[votes.probe]


def _miss2(votes: Votes, shift: Plane, turn: Plane) -> Array:
    return squared(votes.offset - shift[votes.trial] - turn[votes.trial] * votes.z)


def _is_best(star: Index, ratio: Array, n_stars: int) -> Mask:
    return ratio == highest(star, ratio, n_stars)[star]


def _local_density(
    lists: tuple[StarList, StarList], votes: Votes, scope: Scope, longer: Index
) -> Array:
    """Return the (votes,) density of the longer list round each vote's star, from its k nearest.

    ``(k - 1) / area`` is unbiased for a Poisson field. Without it, two unrelated clusters would
    match. ``longer`` is 0 for the trials with more probes, and 1 for the others.
    """
    density, span = np.zeros(len(votes)), 4 * (scope.lever + 2 * scope.radius)
    for side, (stars, row) in enumerate(zip(lists, (votes.probe, votes.target), strict=True)):
        if (asking := np.flatnonzero(longer[votes.trial] == side)).size:
            # Each list is shrunk to under a unit square, and the lists are laid side by side.
            z = stars.z / span[stars.trial] + 4 * stars.trial
            plane = np.column_stack([z.real, z.imag])
            tree = quick_tree(plane[(longer == side)[stars.trial]])
            distance = tree.query(plane[row[asking]], [_NEIGHBOURS + 1], distance_upper_bound=1)[0]
            area = np.pi * (distance[:, 0] * span[votes.trial[asking]]) ** 2
            density[asking] = (_NEIGHBOURS - 1) / (area + 1e-100)
    return density


def _typical_variance(stars: StarList, sizes: Index) -> Array:
    """Return the (trials,) geometric mean variance, which a few bad centroids do not raise."""
    return np.exp(total(stars.trial, np.log(stars.variance), sizes.size) / np.maximum(sizes, 1))
