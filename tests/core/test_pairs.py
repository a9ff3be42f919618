"""Searches for nearby points, against comparing every pair."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist

from astro_ptgrefine.core.pairs import (
    as_plane,
    ball_members,
    close_pairs,
    grid_cells,
    quick_tree,
    set_apart,
    window_pairs,
)

rngs = st.integers(0, 2**32).map(np.random.default_rng)


@given(rngs, st.integers(0, 40), st.integers(0, 40), st.sampled_from([1e-6, 1, 1e3]))
def test_window_pairs(rng, n_a, n_b, unit):
    label_a, label_b = rng.integers(4, size=n_a), rng.integers(4, size=n_b)
    a, b = (unit * as_plane(rng.normal(size=(n, 2))) for n in (n_a, n_b))
    radius = unit * 10 ** rng.uniform(-1.5, 1, 4)

    i, j = window_pairs(label_a, a, label_b, b, radius)

    assert sorted(zip(i, j, strict=True)) == [
        (p, q)
        for p, q in np.ndindex(n_a, n_b)
        if label_a[p] == label_b[q] and abs(a[p] - b[q]) < radius[label_a[p]]
    ]
    assert (np.diff(i) >= 0).all()


@pytest.mark.parametrize("radius", [1e-9, 0.02, 0.5])
def test_window_pairs_of_long_lists(radius):
    rng = np.random.default_rng(0)
    label, a = rng.integers(2, size=1500), as_plane(rng.normal(size=(1500, 2)))
    b = a + radius * as_plane(rng.normal(size=(1500, 2)))

    i, j = window_pairs(label, a, label, b, np.full(2, radius))

    expected = np.argwhere((np.abs(a[:, None] - b) < radius) & (label[:, None] == label))
    np.testing.assert_array_equal(np.column_stack([i, j])[np.lexsort((j, i))], expected)


@given(rngs, st.integers(1, 60), st.sampled_from([0, 1, 3]))
def test_close_pairs_lists_each_once_however_the_reaches_differ(rng, n, decades):
    points, reach2 = rng.random((n, 3)), 0.01 * 10 ** (decades * rng.uniform(-1, 1, n))

    i, j = close_pairs(points, reach2)

    assert sorted(zip(np.minimum(i, j), np.maximum(i, j), strict=True)) == [
        (p, q)
        for p, q in combinations(range(n), 2)
        if ((points[p] - points[q]) ** 2).sum() < reach2[p] + reach2[q]
    ]


@given(rngs, st.integers(0, 80), st.integers(0, 6))
def test_ball_members(rng, n_points, n_balls):
    points, centre, radius = (rng.random(s) for s in [(n_points, 3), (n_balls, 3), n_balls])
    found = ball_members(quick_tree(points), centre, radius)
    np.testing.assert_array_equal(found, np.nonzero(cdist(centre, points) <= radius[:, None]))


@given(rngs)
def test_grid_cells_are_the_cubes_of_the_next_power_of_two(rng):
    points, least_side = rng.uniform(-1, 1, (100, 3)), rng.uniform(0.2, 2, 100)
    sides = [next(s for s in (0.25, 0.5, 1, 2) if s >= least) for least in least_side]
    cubes = [(side, *(point // side)) for point, side in zip(points, sides, strict=True)]

    label = grid_cells(points, least_side)

    assert set(label) == set(range(len(set(cubes))))
    assert len(set(zip(label, cubes, strict=True))) == len(set(cubes))


def test_set_apart_parts_all_labels_by_more_than_a_sphere():
    label = np.array([-1, *range(70), 1023, 1024, 1025, 1056, 32_768, 100_000])
    assert pdist(set_apart(np.zeros((label.size, 3)), label)).min() >= 4


@pytest.mark.parametrize("label", [0, 1023, 100_000])
def test_set_apart_keeps_distances_to_a_microarcsecond(label):
    vectors = np.random.default_rng(0).normal([0.6, 0, 0.8], 1e-5, (20, 3))
    moved = set_apart(vectors, np.full(20, label))
    np.testing.assert_allclose(pdist(moved), pdist(vectors), rtol=0, atol=4.8e-12)
