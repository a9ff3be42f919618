"""The best lock between the two lists of each trial: vote, then sharpen."""

from collections.abc import Callable
from dataclasses import fields, replace

import numpy as np

from ...core.arrays import Index, Mask
from ...core.pairs import window_pairs
from ...core.segments import chunks, total
from ...core.sphere import Array
from .evidence import Locks, sharpen
from .lists import Scope, StarList
from .voting import Votes, find_peaks, vote_cell_size

# The evidence that makes a lock. A frame takes part in some tens of trials, so 1 / B bounds its
# chance of a false lock to about 1 in 10,000.
CERTAIN = 12.5

_VOTES_AT_ONCE = 3e6  # about 300 MB
_CELLS_PER_VOTE = 8  # a vote takes as much memory as this many cells of the histogram

# For rows of the probes and of the targets, whether they may be the same star.
Filter = Callable[[Index, Index], Mask]


def find_locks(
    probes: StarList, targets: StarList, scope: Scope, allowed: Filter | None = None
) -> Locks:
    """Run at least one trial."""
    n_probes, n_targets = probes.sizes(len(scope)), targets.sizes(len(scope))
    sigma = np.sqrt(_typical_variance(probes, n_probes) + _typical_variance(targets, n_targets))
    cell = vote_cell_size(scope, n_probes, n_targets, sigma)
    longest = scope.radius + scope.swing + 2 * sigma
    n_pairs = n_probes * n_targets * np.minimum(longest / scope.lever, 1)
    n_cells = (2 * (longest + scope.swing) / cell) ** 2 * (n_pairs > 0)

    found = []
    for part in chunks(n_pairs + n_cells / _CELLS_PER_VOTE, _VOTES_AT_ONCE):
        (a, first_a), (b, first_b) = probes.of_trials(part), targets.of_trials(part)
        i, j = window_pairs(a.trial, a.z, b.trial, b.z, longest[part])
        if allowed is not None:
            keep = allowed(first_a + i, first_b + j)
            i, j = i[keep], j[keep]
        votes = Votes(a.trial[i], i, j, a.z[i], b.z[j] - a.z[i])
        own = scope.take(np.arange(part.start, part.stop))
        peak = find_peaks(votes, own, cell[part], longest[part])
        locks = sharpen((a, b), votes, own, peak, cell[part], sigma[part])
        found.append(replace(locks, probe=first_a + locks.probe, target=first_b + locks.target))
    return Locks(*(np.concatenate([getattr(x, f.name) for x in found]) for f in fields(Locks)))


def _typical_variance(stars: StarList, sizes: Index) -> Array:
    """(trials,): the geometric mean, which a few bad centroids do not raise."""
    return np.exp(total(stars.trial, np.log(stars.variance), sizes.size) / np.maximum(sizes, 1))
