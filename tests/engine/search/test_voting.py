import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from astro_ptgrefine.engine.search.voting import (
    CHANCE_VOTES,
    TYPICAL_LIST,
    find_peaks,
    vote_cell_size,
)
from tests.engine.search.star_lists import HALF, LEVER, noise, scatter, scope_of, votes_of

rngs = st.integers(0, 2**32).map(np.random.default_rng)


def box_counts(moved, cell):
    """Return for each vote the votes in the nearest 2 x 2 cells, which are centred on a grid."""
    x, y = moved.real / cell, moved.imag / cell
    edges = np.arange(-60.5, 61)
    histogram = np.histogram2d(x, y, [edges, edges])[0]
    corners = np.floor([x, y]).astype(int).T + 60
    return np.array([histogram[i : i + 2, j : j + 2].sum() for i, j in corners])


def plain_peak(z, offset, cell, twist):
    """Return the fullest, then nearest, box over turns that move the furthest probe two cells."""
    step = 2 * cell / LEVER
    steps = [k * step for k in range(-12, 13) if (abs(k) - 0.5) * step < twist]
    candidates = []
    for turn in 1j * np.array(steps):
        moved = offset - turn * z
        best = np.lexsort((np.abs(moved), -(count := box_counts(moved, cell))))[0]
        candidates.append((-count[best], abs(moved[best]), moved[best], turn))
    return min(candidates, key=lambda candidate: candidate[:2])[2:]


@given(rngs)
def test_find_peaks_against_a_histogram(rng):
    trial = np.repeat([0, 2, 3], rng.integers(2, 60, 3))
    z, offset = scatter(rng, trial.size), scatter(rng, trial.size, 14)
    cell, twist = rng.uniform(0.8, 3, 4), rng.uniform(0.001, 0.025, 4)

    votes, scope = votes_of(z, offset, trial), scope_of(4, radius=20, twist=twist)
    shift, turn = find_peaks(votes, scope, cell, np.full(4, 20.0))

    for k in (0, 2, 3):
        expected = plain_peak(z[trial == k], offset[trial == k], cell[k], twist[k])
        np.testing.assert_allclose([shift[k], turn[k]], expected, atol=1e-12)
    assert shift[1] == turn[1] == 0


@given(rngs, st.floats(-0.02, 0.02))
def test_a_peak_lays_the_true_pairs_within_the_three_cells_that_are_fitted(rng, twist):
    z, true_shift = scatter(rng, 200), scatter(rng, 1, 25)[0]
    offset = scatter(rng, 200, 28)
    offset[:20] = true_shift + 1j * twist * z[:20] + noise(rng, 20)

    shift, turn = find_peaks(votes_of(z, offset), scope_of(1), np.ones(1), np.array([44.0]))

    assert np.median(np.abs(offset - shift - turn * z)[:20]) < 1.5
    assert np.mean(np.abs(offset - shift - turn * z)[:20] < 3) > 0.9


def test_the_longest_offsets_stay_in_their_own_histogram():
    """Trial 1 has no votes in common with its neighbours, which crowd the rims of theirs."""
    rim = np.exp(2j * np.pi * np.arange(64) / 64)
    z = np.concatenate([LEVER * rim, [0, 0, 0], 1j * LEVER * rim])
    offset = np.concatenate([20 * rim, [20, -20j, 5], 20 * rim])
    votes = votes_of(z, offset, np.repeat([0, 1, 2], [64, 3, 64]))
    scope = scope_of(3, radius=20, twist=0.05)
    shift, turn = find_peaks(votes, scope, np.ones(3), np.full(3, 20.0))
    assert (shift[1], turn[1]) == (5, 0)


def cell_for(n_probes, n_targets, sigma=1e-6, radius=40.0):
    scope = scope_of(1, radius=radius, stars=n_targets)
    return vote_cell_size(scope, np.array([n_probes]), np.array([n_targets]), np.array([sigma]))[0]


@given(st.integers(1, 1000), st.integers(1, 1000))
def test_the_cell_keeps_chance_votes_within_the_budget(n_probes, n_targets):
    chance = n_probes * n_targets * (2 * cell_for(n_probes, n_targets) / (2 * HALF)) ** 2
    assert chance <= max(CHANCE_VOTES, min(n_probes, n_targets) / TYPICAL_LIST) * (1 + 1e-12)


def test_typical_lists_put_the_budget_of_chance_votes_in_a_box():
    rng, cell = np.random.default_rng(0), cell_for(TYPICAL_LIST, TYPICAL_LIST)
    counts = []
    for _ in range(2000):
        offset = scatter(rng, TYPICAL_LIST)[:, None] - scatter(rng, TYPICAL_LIST)
        counts.append((np.maximum(np.abs(offset.real), np.abs(offset.imag)) < cell).sum())
    assert np.mean(counts) == pytest.approx(CHANCE_VOTES, abs=4 * np.sqrt(CHANCE_VOTES / 2000))


@given(st.integers(0, 20_000), st.floats(1e-4, 10), st.floats(1, 1000))
def test_the_cell_holds_the_errors_and_bounds_the_histogram(n_probes, sigma, radius):
    cell = cell_for(n_probes, 5000, sigma, radius)
    assert cell >= 2.5 * sigma
    assert cell >= radius / 400
