import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from astro_ptgrefine.engine.search import offsets as offsets_module
from astro_ptgrefine.engine.search.offsets import CERTAIN, best_offsets
from tests.engine.search.star_lists import (
    HALF,
    SIGMA,
    noise,
    related,
    scatter,
    scope_of,
    star_list,
)

rngs = st.integers(0, 2**32).map(np.random.default_rng)


def assert_found(offsets, shift, turn, shared=30):
    """Assert a fit within five sigma, with nearly all the true pairs and no other."""
    sigma = np.sqrt(2 / shared) * SIGMA
    assert offsets.evidence[0] > CERTAIN
    assert abs(offsets.shift[0] - shift) < 5 * sigma
    assert abs(offsets.turn[0] - turn) < 5 * sigma / (HALF * np.sqrt(2 / 3))
    np.testing.assert_array_equal(offsets.probe, offsets.target)
    assert (offsets.probe < shared).sum() >= shared - 2


@given(rngs, st.complex_numbers(max_magnitude=40), st.floats(-0.02, 0.02))
def test_a_shift_and_twist_anywhere_in_range_are_found(rng, shift, twist):
    probes, targets = related(rng, shift, 1j * twist)
    # In a few draws of a thousand an unrelated source falls on a star, and no search could tell
    # them apart.
    apart = np.abs(probes[:, None] * (1 + 1j * twist) + shift - targets)
    assume(np.sum(apart < 10 * SIGMA) == 30)
    assert_found(
        best_offsets(star_list(probes), star_list(targets), scope_of(1)), shift, 1j * twist
    )


@pytest.mark.parametrize("turn", [0.02, -0.018 + 0.018j, 0.01 - 0.02j])
def test_an_error_of_scale_is_found(turn):
    probes, targets = related(np.random.default_rng(0), 11 - 23j, turn)
    offsets = best_offsets(star_list(probes), star_list(targets), scope_of(1))
    assert_found(offsets, 11 - 23j, turn)


def test_errors_that_are_stated_too_small_show_as_scatter():
    lists = related(np.random.default_rng(0), 9j, 0.01j)
    offsets = best_offsets(*(star_list(z, sigma=SIGMA / 10) for z in lists), scope_of(1))
    assert_found(offsets, 9j, 0.01j)
    assert 1 / 4 < offsets.scatter[0] / (2 * SIGMA**2) < 4


def test_pairs_that_are_not_allowed_take_no_part():
    probes, targets = map(star_list, related(np.random.default_rng(0), 5, 0))
    offsets = best_offsets(probes, targets, scope_of(1), lambda i, j: i != j)
    assert offsets.evidence[0] < 0
    assert not (offsets.probe == offsets.target).any()


@pytest.mark.parametrize("sizes", [(0, 0), (0, 5), (5, 0)])
def test_an_empty_list_gives_no_evidence(sizes):
    rng = np.random.default_rng(0)
    offsets = best_offsets(*(star_list(scatter(rng, n)) for n in sizes), scope_of(1))
    assert offsets.evidence[0] <= 0
    assert offsets.probe.size == offsets.n_votes[0] == 0


@pytest.mark.parametrize("votes_at_once", [1, 3000, 1e9])
def test_a_trial_gives_the_same_in_any_batch(votes_at_once, monkeypatch):
    rng = np.random.default_rng(0)
    counts = [(40, 30), (0, 0), (3, 3), (150, 20), (40, 0), (1, 1), (12, 6), (0, 0)]
    lists = [related(rng, scatter(rng, 1, 5)[0], 0.002j, *count) for count in counts]
    scope = scope_of(
        8,
        radius=rng.uniform(8, 90, 8),
        twist=rng.uniform(0.003, 0.03, 8),
        shift_variance=[np.nan, np.nan, 9, np.nan] * 2,
        stars=[max(count, 1) for count, _ in counts],
    )
    alone = [
        best_offsets(star_list(a), star_list(b), scope.take(np.array([k])))
        for k, (a, b) in enumerate(lists)
    ]
    probes, targets = (star_list(*side) for side in zip(*lists, strict=True))

    def allowed(i, j):
        np.testing.assert_array_equal(probes.trial[i], targets.trial[j])
        return np.ones(i.size, bool)

    monkeypatch.setattr(offsets_module, "_VOTES_AT_ONCE", votes_at_once)
    together = best_offsets(probes, targets, scope, allowed)

    for name in ("evidence", "shift", "turn", "scatter", "n_votes"):
        expected = [getattr(one, name)[0] for one in alone]
        np.testing.assert_allclose(getattr(together, name), expected, rtol=1e-9, atol=1e-12)
    for k, one in enumerate(alone):
        rows, first = probes.trial[together.probe] == k, np.searchsorted(probes.trial, k)
        pairs = zip(together.probe[rows] - first, together.target[rows] - first, strict=True)
        assert set(pairs) == set(zip(one.probe, one.target, strict=True))


def clustered(rng, count):
    return np.append(scatter(rng, count // 4), noise(rng, count - count // 4, 10))


def doubles(rng, count):
    first = scatter(rng, count // 2)
    return np.append(first, first + 1.5 * np.exp(2j * np.pi * rng.random(first.size)))


@pytest.mark.parametrize(
    ("sky", "count", "n_trials", "scope"),
    [
        (scatter, 3, 3000, {}),
        (scatter, 40, 1000, {}),
        (scatter, 40, 3000, {"radius": 3.5, "twist": 1e-3, "shift_variance": 0.7**2}),
        (clustered, 24, 500, {}),
        (doubles, 20, 1000, {}),
    ],
    ids=["sparse", "typical", "near the prior", "clusters", "doubles"],
)
def test_unrelated_lists_reach_b_less_often_than_one_in_b(sky, count, n_trials, scope):
    rng = np.random.default_rng(0)
    probes, targets = (star_list(*(sky(rng, count) for _ in range(n_trials))) for _ in range(2))
    evidence = best_offsets(probes, targets, scope_of(n_trials, stars=count, **scope)).evidence
    for factor in (3, 10, 100):
        assert np.mean(evidence > np.log(factor)) < 1 / factor
    assert evidence.max() < CERTAIN
