"""Made-up lists of stars in a plane. Lengths are pixels, and a frame is 256 wide."""

import numpy as np

from astro_ptgrefine.engine.search.voting import Scope, StarList, Votes

HALF = 128.0
LEVER = np.sqrt(2) * HALF
SIGMA = 0.1


def scatter(rng, count, half=HALF):
    return rng.uniform(-half, half, (count, 2)) @ [1, 1j]


def noise(rng, count, sigma=SIGMA):
    return rng.normal(0, sigma, (count, 2)) @ [1, 1j]


def star_list(*lists, sigma=SIGMA):
    """Return a `StarList` in which each array of places is the list of one trial."""
    trial = np.repeat(np.arange(len(lists)), [len(z) for z in lists])
    variance = np.full(trial.size, sigma**2)
    return StarList(trial, np.arange(trial.size), np.concatenate(lists), variance)


def scope_of(n_trials, *, radius=40.0, twist=0.02, shift_variance=np.nan, stars=40):
    """Return a `Scope` with ``stars`` stars to a frame in both lists."""
    columns = (np.full(n_trials, v, float) for v in (radius, twist, LEVER, shift_variance))
    return Scope(*columns, np.outer(np.full(n_trials, stars), [1, 1]) / (2 * HALF) ** 2)


def votes_of(z, offset, trial=None):
    rows = np.arange(z.size)
    return Votes(np.zeros_like(rows) if trial is None else trial, rows, rows, z, offset)


def related(rng, shift, turn, count=40, shared=30):
    """Return probes and targets, of which the first ``shared`` are the same stars."""
    z = scatter(rng, count)
    moved = np.append(z[:shared] * (1 + turn) + shift, scatter(rng, count - shared))
    return z + noise(rng, count), moved + noise(rng, count)
