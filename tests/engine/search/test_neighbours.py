from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from astro_ptgrefine.core.sphere import east_north
from astro_ptgrefine.engine.search.footprints import Boxes, foreign_neighbours
from tests.engine.matrices import directions

rngs = st.integers(0, 2**32).map(np.random.default_rng)

SIDE = 1e-3


def squares(place, side=1.0):
    """Return boxes along east and north at (2, n) places. Both arguments are in units of SIDE."""
    centre = directions(*SIDE * np.asarray(place, float))
    half = np.outer(np.full(len(centre), side), [SIDE / 2] * 2)
    return Boxes(centre, np.stack(east_north(centre), axis=1), half)


def pairs_of(boxes, box_component, margin=0.0, most=4):
    every, margin = np.ones(len(boxes), bool), np.full(len(boxes), margin * SIDE)
    a, b = foreign_neighbours(boxes, np.array(box_component), every, every, margin, most)
    return set(zip(a.tolist(), b.tolist(), strict=True))


@given(rngs, st.integers(1, 40), st.integers(1, 4))
def test_every_pair_is_wanted_and_overlaps(rng, n_components, most):
    place, box_component = rng.uniform(0, 5, (2, 40)), 3 * rng.integers(n_components, size=40)
    side, margin = rng.choice([0.3, 1, 2.5], 40), rng.uniform(0, 0.3, 40)
    asking, offered = rng.random((2, 40)) < 0.7

    a, b = foreign_neighbours(
        squares(place, side), box_component, asking, offered, margin * SIDE, most
    )

    assert (asking[a] & offered[b] & (box_component[a] != box_component[b])).all()
    assert (np.abs(place[:, a] - place[:, b]) < (side[a] + side[b]) / 2 + margin[a] + 1e-4).all()
    assert len(set(zip(a, b, strict=True))) == a.size
    assert np.bincount(a, minlength=1).max() <= most


@given(rngs)
def test_each_box_meets_its_nearest_if_they_overlap_well(rng):
    place = rng.uniform(0, 5, (2, 30))
    distance = np.hypot(*(place[:, :, None] - place[:, None])) + 99 * np.eye(30)
    expected = {(a, distance[a].argmin()) for a in range(30) if distance[a].min() < 0.95}
    assert expected <= pairs_of(squares(place), range(30), most=30)


def test_the_largest_overlaps_are_kept():
    boxes = squares([[0, 0.9, -0.2, 0.5], [0, 0, 0, 0]])
    assert {b for a, b in pairs_of(boxes, range(4), most=2) if a == 0} == {2, 3}


def test_a_box_of_another_component_is_found_in_a_deep_stack():
    place = np.column_stack([np.random.default_rng(0).normal(0, 0.01, (2, 300)), [0.8, 0]])
    pairs = pairs_of(squares(place), [0] * 300 + [1])
    assert all(300 in pair for pair in pairs)
    assert Counter(b == 300 for _, b in pairs) == {True: 6, False: 3}


@pytest.mark.parametrize(("margin", "expected"), [(0.1, set()), (0.3, {(0, 1), (1, 0)})])
def test_a_margin_bridges_a_gap(margin, expected):
    assert pairs_of(squares([[0, 1.2], [0, 0]]), [0, 1], margin) == expected


def test_a_large_box_is_not_hidden_by_nearer_small_ones():
    place = [[0, 1, 1, 1, 1, 4], [0, 0, 0.1, 0.2, 0.3, 0]]
    assert (0, 5) in pairs_of(squares(place, [0.5] * 5 + [10]), [0] + [1] * 5)
