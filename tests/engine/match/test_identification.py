from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

from astro_ptgrefine.engine.match.gates import CLEAR_MARGIN, gate, is_sharp
from astro_ptgrefine.engine.match.identification import Sightings, identify
from tests.engine.matrices import directions

rngs = st.integers(0, 2**32).map(np.random.default_rng)

PIXEL = 5e-6
VARIANCE, DENSITY = (0.1 * PIXEL) ** 2, 0.1 / PIXEL**2


def sightings_at(vector):
    ones = np.ones(len(vector))
    return Sightings(vector, VARIANCE * ones, 0 * ones, DENSITY * ones, ones, 0 * ones.astype(int))


def crowd(rng):
    """Return entries, their variances, and stars of which most are one of the entries."""
    place = rng.uniform(0, 15, (2, 30))
    seen = np.column_stack([place[:, rng.integers(30, size=25)], rng.uniform(0, 15, (2, 10))])
    stars = replace(
        sightings_at(directions(*PIXEL * rng.normal(seen, 0.17))),
        variance=VARIANCE * rng.uniform(0.5, 2, 35),
        pointing_variance=VARIANCE * rng.choice([0, 0.5, 1, np.inf], 35),
        n_detections=rng.integers(1, 20, 35).astype(float),
        competes_in=rng.integers(2, size=35),
    )
    return directions(*PIXEL * place), VARIANCE * rng.uniform(0.1, 2, 30), stars


def identified(entries, entry_variance, stars):
    return set(zip(*identify(KDTree(entries), entry_variance, stars), strict=True))


@given(rngs)
def test_against_weighing_every_pair(rng):
    entries, entry_variance, stars = crowd(rng)
    score, in_gate = np.full((35, 30), -np.inf), []
    for s in np.flatnonzero(is_sharp(stars.pointing_variance, DENSITY)):
        for e in range(30):
            variance = stars.variance[s] + stars.pointing_variance[s] + entry_variance[e]
            chi2 = ((stars.vector[s] - entries[e]) ** 2).sum() / variance
            score[s, e] = 2 * np.log(stars.n_detections[s] / variance) - chi2
            in_gate += [(s, e)] if chi2 < gate(variance, DENSITY) else []

    def is_clear(s, e):
        competes = (stars.competes_in == stars.competes_in[s]) & (np.arange(35) != s)
        return score[s, e] >= max(*np.delete(score[s], e), *score[competes, e]) + CLEAR_MARGIN

    expected = {pair for pair in in_gate if is_clear(*pair)}
    assert expected
    assert identified(entries, entry_variance, stars) == expected


@given(rngs)
def test_the_order_of_the_rows_changes_nothing(rng):
    entries, variance, stars = crowd(rng)
    star, entry = rng.permutation(35), rng.permutation(30)
    shuffled = identified(entries[entry], variance[entry], stars.take(star))
    assert {(star[s], entry[e]) for s, e in shuffled} == identified(entries, variance, stars)


def test_a_star_between_two_entries_gets_neither():
    entries = directions(PIXEL * np.array([-0.1, 0.12]), np.zeros(2))
    star, variance = sightings_at(np.eye(3)[:1]), np.full(2, VARIANCE)
    assert identified(entries[:1], variance[:1], star) == {(0, 0)}
    assert identified(entries, variance, star) == set()


def test_without_stars_or_without_entries_there_are_no_pairs():
    none, one = np.zeros((0, 3)), np.eye(3)[:1]
    assert identified(none, np.zeros(0), sightings_at(one)) == set()
    assert identified(one, np.array([VARIANCE]), sightings_at(none)) == set()
