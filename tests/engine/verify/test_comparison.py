"""Two frames, dithered by `DITHER` pixels, whose accepted offset leaves the probes in place."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

from astro_ptgrefine.engine.verify.comparison import (
    Decision,
    Offset,
    Side,
    compare_offsets,
    is_fixed,
    outnumbers,
)
from tests.engine.search.star_lists import SIGMA, noise, scatter

DITHER, STEP = 20 + 7j, 9 - 5j


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def sides(rng, probes, targets, flux=(1.0, 1.0), dither=DITHER):
    def side(z, flux, origin):
        z = z + noise(rng, z.size, SIGMA / 2)
        return Side(z, np.full(z.size, SIGMA**2), np.broadcast_to(flux, z.size), z - origin)

    return side(probes, flux[0], 0), side(targets, flux[1], dither)


def two_kinds(rng, n_accepted, n_competing, competing, dither=DITHER):
    """Return sides whose first sources match as they lie, and the rest at ``competing``."""
    own, others = scatter(rng, n_accepted), scatter(rng, n_competing)
    moved = others * (1 + competing.turn) + competing.shift
    return sides(rng, np.append(own, others), np.append(own, moved), dither=dither)


@pytest.mark.parametrize(
    ("n_accepted", "n_competing", "decision"),
    [
        (30, 6, Decision.CLEAR),
        (12, 6, Decision.CLEAR),
        (11, 6, Decision.AMBIGUOUS),
        (6, 3, Decision.AMBIGUOUS),
        (8, 8, Decision.AMBIGUOUS),
        (60, 40, Decision.AMBIGUOUS),
        (6, 30, Decision.BEATEN),
        (0, 8, Decision.BEATEN),
    ],
)
def test_between_stars_and_a_comet_numbers_decide(n_accepted, n_competing, decision, rng):
    competing = Offset(STEP, 0.004j)
    comparison = compare_offsets(*two_kinds(rng, n_accepted, n_competing, competing), competing, 0j)
    assert (comparison.decision, comparison.is_disjoint) == (decision, True)
    assert comparison.accepted_pairs.tolist() == [list(range(n_accepted))] * 2
    assert (
        comparison.competing_pairs.tolist()
        == [list(range(n_accepted, n_accepted + n_competing))] * 2
    )


@pytest.mark.parametrize(
    ("n_stars", "by_header", "is_decided"), [(15, 0.5, True), (5, 0.05, True), (5, 0.5, False)]
)
def test_hot_pixels_do_not_win_by_numbers(n_stars, by_header, is_decided, rng):
    """``by_header`` is how far the input WCS lies from the stars' offset towards the other."""
    hot = Offset(DITHER)
    comparison = compare_offsets(*two_kinds(rng, n_stars, 100, hot), hot, by_header * DITHER)
    assert comparison.decision is (Decision.CLEAR if is_decided else Decision.AMBIGUOUS)

    stars = Offset(STEP)
    matched_on_hot = two_kinds(rng, 100, n_stars, stars, dither=0)
    comparison = compare_offsets(*matched_on_hot, stars, (1 - by_header) * STEP)
    assert comparison.decision is (Decision.BEATEN if is_decided else Decision.AMBIGUOUS)


def test_a_grid_gains_nothing_by_a_larger_overlap(rng):
    grid = 24 * (np.indices((8, 8)).reshape(2, -1).T @ [1, 1j] - 3.5 - 3.5j)
    comparison = compare_offsets(*sides(rng, grid, grid), Offset(5 * 24), 0j)
    assert (comparison.accepted_pairs.shape[1], comparison.competing_pairs.shape[1]) == (64, 24)
    assert (comparison.decision, comparison.is_disjoint) == (Decision.AMBIGUOUS, False)


@pytest.mark.parametrize(("off", "decision"), [(0, Decision.CLEAR), (24, Decision.BEATEN)])
def test_stars_among_a_grid_decide(off, decision, rng):
    grid = 24 * (np.indices((8, 8)).reshape(2, -1).T @ [1, 1j] - 3.5 - 3.5j)
    z = np.append(grid, scatter(rng, 15, 55))
    assert compare_offsets(*sides(rng, z, z + off), Offset(24), 0j).decision is decision


@pytest.mark.parametrize(
    ("first", "second", "decision"),
    [(10, 1, Decision.CLEAR), (1, 10, Decision.BEATEN), (1, 1, Decision.AMBIGUOUS)],
)
def test_a_star_outweighs_its_ghost(first, second, decision, rng):
    """Each probe has two targets of these fluxes: at the accepted and the competing offset."""
    z, flux = scatter(rng, 30), (10.0, np.repeat([first, second], 30))
    comparison = compare_offsets(*sides(rng, z, np.append(z, z + STEP), flux), Offset(STEP), 0j)
    assert (comparison.decision, comparison.is_disjoint) == (decision, False)


def test_two_parts_of_one_distorted_frame_do_not_compete(rng):
    z = np.append(scatter(rng, 10, 15) - 100, scatter(rng, 10, 15) + 100)
    targets = z + 3 * (z.real > 0)
    assert compare_offsets(*sides(rng, z, targets), Offset(3), 0j).decision is Decision.CLEAR


def test_a_competitor_with_scatter_matches_more_loosely(rng):
    z, competing = scatter(rng, 20), Offset(STEP)
    lists = sides(rng, z, z + STEP + 1j ** np.arange(20))
    assert compare_offsets(*lists, competing, 0j).competing_pairs.size == 0
    assert compare_offsets(*lists, replace(competing, scatter=0.5), 0j).competing_pairs.shape == (
        2,
        20,
    )


@pytest.mark.parametrize("count", [3, 6, 10, 20, 50, 200])
def test_a_fair_toss_seldom_outnumbers(count):
    heads = np.arange(count + 1)
    assert binom.pmf(heads, count, 0.5) @ outnumbers(heads, count - heads) < 0.025


@pytest.mark.parametrize(
    ("drift", "flutter", "fixed"),
    [(0, 0.05, True), (0.3, 1, True), (0.5, 0.05, False), (0, 5, False), (np.nan, 0, False)],
)
def test_is_fixed(drift, flutter, fixed, rng):
    assert is_fixed(drift + noise(rng, 200, flutter)) is fixed


def test_two_parts_of_a_distorted_frame_do_not_compete(rng):
    """The offset grows along x, so that each end of the frame matches by itself."""
    ends = [scatter(rng, 12) / 10 + side for side in (-80, 80)]
    competing = Offset(STEP)
    apart = sides(rng, np.concatenate(ends), np.append(ends[0], ends[1] + STEP))
    assert compare_offsets(*apart, competing, 0j).decision is Decision.CLEAR
    assert (
        compare_offsets(*two_kinds(rng, 12, 12, competing), competing, 0j).decision
        is Decision.AMBIGUOUS
    )
