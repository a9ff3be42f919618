"""Two frames, dithered by `DITHER` pixels, whose lock leaves the probes where they lie."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

from astro_ptgrefine.engine.audit.contest import (
    Answer,
    Ruling,
    Side,
    hold_contest,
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


def two_kinds(rng, n_lock, n_rival, rival, dither=DITHER):
    """The first sources match as they lie, and the others as the rival lays them."""
    own, others = scatter(rng, n_lock), scatter(rng, n_rival)
    moved = others * (1 + rival.turn) + rival.shift
    return sides(rng, np.append(own, others), np.append(own, moved), dither=dither)


@pytest.mark.parametrize(
    ("n_lock", "n_rival", "ruling"),
    [
        (30, 6, Ruling.CLEAR),
        (12, 6, Ruling.CLEAR),
        (11, 6, Ruling.AMBIGUOUS),
        (6, 3, Ruling.AMBIGUOUS),
        (8, 8, Ruling.AMBIGUOUS),
        (60, 40, Ruling.AMBIGUOUS),
        (6, 30, Ruling.BEATEN),
        (0, 8, Ruling.BEATEN),
    ],
)
def test_between_stars_and_a_comet_numbers_decide(n_lock, n_rival, ruling, rng):
    rival = Answer(STEP, 0.004j)
    contest = hold_contest(*two_kinds(rng, n_lock, n_rival, rival), rival, 0j)
    assert (contest.ruling, contest.is_disjoint) == (ruling, True)
    assert contest.lock_pairs.tolist() == [list(range(n_lock))] * 2
    assert contest.rival_pairs.tolist() == [list(range(n_lock, n_lock + n_rival))] * 2


@pytest.mark.parametrize(
    ("n_stars", "by_header", "is_decided"), [(15, 0.5, True), (5, 0.05, True), (5, 0.5, False)]
)
def test_hot_pixels_do_not_win_by_numbers(n_stars, by_header, is_decided, rng):
    """``by_header`` is how far the input WCS lies from the stars' answer towards the other."""
    hot = Answer(DITHER)
    contest = hold_contest(*two_kinds(rng, n_stars, 100, hot), hot, by_header * DITHER)
    assert contest.ruling is (Ruling.CLEAR if is_decided else Ruling.AMBIGUOUS)

    stars = Answer(STEP)
    locked_on_hot = two_kinds(rng, 100, n_stars, stars, dither=0)
    contest = hold_contest(*locked_on_hot, stars, (1 - by_header) * STEP)
    assert contest.ruling is (Ruling.BEATEN if is_decided else Ruling.AMBIGUOUS)


def test_a_grid_gains_nothing_by_a_larger_overlap(rng):
    grid = 24 * (np.indices((8, 8)).reshape(2, -1).T @ [1, 1j] - 3.5 - 3.5j)
    contest = hold_contest(*sides(rng, grid, grid), Answer(5 * 24), 0j)
    assert (contest.lock_pairs.shape[1], contest.rival_pairs.shape[1]) == (64, 24)
    assert (contest.ruling, contest.is_disjoint) == (Ruling.AMBIGUOUS, False)


@pytest.mark.parametrize(("off", "ruling"), [(0, Ruling.CLEAR), (24, Ruling.BEATEN)])
def test_stars_among_a_grid_decide(off, ruling, rng):
    grid = 24 * (np.indices((8, 8)).reshape(2, -1).T @ [1, 1j] - 3.5 - 3.5j)
    z = np.append(grid, scatter(rng, 15, 55))
    assert hold_contest(*sides(rng, z, z + off), Answer(24), 0j).ruling is ruling


@pytest.mark.parametrize(
    ("first", "second", "ruling"),
    [(10, 1, Ruling.CLEAR), (1, 10, Ruling.BEATEN), (1, 1, Ruling.AMBIGUOUS)],
)
def test_a_star_outweighs_its_ghost(first, second, ruling, rng):
    """Each probe has two targets, of these fluxes: one for the lock, and one for the rival."""
    z, flux = scatter(rng, 30), (10.0, np.repeat([first, second], 30))
    contest = hold_contest(*sides(rng, z, np.append(z, z + STEP), flux), Answer(STEP), 0j)
    assert (contest.ruling, contest.is_disjoint) == (ruling, False)


def test_two_parts_of_one_distorted_frame_are_no_rivals(rng):
    z = np.append(scatter(rng, 10, 15) - 100, scatter(rng, 10, 15) + 100)
    targets = z + 3 * (z.real > 0)
    assert hold_contest(*sides(rng, z, targets), Answer(3), 0j).ruling is Ruling.CLEAR


def test_a_rival_with_scatter_matches_more_loosely(rng):
    z, rival = scatter(rng, 20), Answer(STEP)
    lists = sides(rng, z, z + STEP + 1j ** np.arange(20))
    assert hold_contest(*lists, rival, 0j).rival_pairs.size == 0
    assert hold_contest(*lists, replace(rival, scatter=0.5), 0j).rival_pairs.shape == (2, 20)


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


def test_two_parts_of_a_distorted_frame_are_no_rivals(rng):
    """The offset grows along x, so that each end of the frame locks by itself."""
    ends = [scatter(rng, 12) / 10 + side for side in (-80, 80)]
    rival = Answer(STEP)
    apart = sides(rng, np.concatenate(ends), np.append(ends[0], ends[1] + STEP))
    assert hold_contest(*apart, rival, 0j).ruling is Ruling.CLEAR
    assert hold_contest(*two_kinds(rng, 12, 12, rival), rival, 0j).ruling is Ruling.AMBIGUOUS
