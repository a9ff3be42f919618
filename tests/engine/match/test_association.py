from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from astro_ptgrefine.engine.match.association import Candidates, associate, clumps
from tests.engine.matrices import directions, partition

rngs = st.integers(0, 2**32).map(np.random.default_rng)

PIXEL, SIGMA = 5e-6, 0.1


def plain_clumps(points, reach2, count):
    is_near = cdist(points, points) ** 2 < reach2[:, None] + reach2
    support, peaks = is_near @ count, []
    for at in range(len(points)):
        while (up := max(np.flatnonzero(is_near[at]), key=lambda k: (support[k], k))) != at:
            at = up
        peaks.append(at)
    return np.array(peaks)


@given(rngs, st.integers(1, 60))
def test_clumps_against_climbing_from_each_point(rng, count):
    points, reach2 = rng.random((count, 3)), 10 ** rng.uniform(-3, -1, count)
    expected = plain_clumps(points, reach2, np.ones(count))
    assert partition(clumps(points, reach2)) == partition(expected)


@given(rngs)
def test_the_points_of_a_cell_climb_as_one_heavier_point(rng):
    points, reach2 = rng.random((30, 3)), 10 ** rng.uniform(-3, -1, 30)
    count = rng.integers(1, 6, 30)
    cell = rng.permutation(np.repeat(np.arange(30), count))
    expected = plain_clumps(points, reach2, count)[cell]
    assert partition(clumps(points[cell], reach2[cell], cell)) == partition(expected)


def test_a_bridge_does_not_chain_two_clumps():
    x = np.array([0] * 5 + [0.8, 1.6, 2.4, 3.2] + [4] * 5)
    label = clumps(np.outer(x, [1, 0, 0]), np.full(x.size, 0.5))
    assert partition(label) == {frozenset(range(7)), frozenset(range(7, 14))}


def candidates_of(frame, place, flux=1.0):
    """Return candidates at (2, n) places in pixels."""
    frame, ones = np.asarray(frame), np.ones(len(frame))
    return Candidates(
        frame,
        np.zeros_like(frame),
        directions(*PIXEL * np.asarray(place, float)),
        np.outer(ones, [1, 1, 0]) * (SIGMA * PIXEL) ** 2,
        0 * ones,
        ones * 40 / (256 * PIXEL) ** 2,
        np.full(frame.size, frame.max() + 1),
        flux * ones,
    )


def observed(rng, stars, n_frames, error=SIGMA):
    """Return candidates that see each of (2, n) stars four times in five, and the star of each."""
    frame, star = np.nonzero(rng.random((n_frames, stars.shape[1])) < 0.8)
    return candidates_of(frame, rng.normal(stars[:, star], error)), star


def stars_of(candidates, flux_tolerance=None):
    matches = associate(candidates, flux_tolerance)[0]
    return partition(matches.star, matches.source)


@given(rngs, st.sampled_from([2, 5, 40]))
def test_stars_that_are_well_apart_are_recovered(rng, n_frames):
    grid = 20.0 * np.indices((5, 5)).reshape(2, -1)
    candidates, star = observed(rng, grid, n_frames, SIGMA / 2)

    matches, alone = associate(candidates, None)

    assert partition(matches.star, matches.source) == {s for s in partition(star) if len(s) > 1}
    np.testing.assert_array_equal(alone, np.bincount(star)[star] == 1)


@pytest.mark.parametrize("n_frames", [2, 6, 40])
def test_right_errors_lose_under_one_detection_in_a_hundred(n_frames):
    grid = 20.0 * np.indices((20, 20)).reshape(2, -1)
    candidates, star = observed(np.random.default_rng(0), grid, n_frames)
    found = stars_of(candidates)
    assert all(len(set(star[list(rows)])) == 1 for rows in found)
    assert sum(map(len, found)) > 0.99 * (np.bincount(star)[star] > 1).sum()


@given(rngs, st.sampled_from([2, 5, 24]))
def test_in_a_crowd_a_star_has_one_detection_of_a_frame_and_one_component(rng, n_frames):
    candidates, _ = observed(rng, rng.uniform(0, 8, (2, 40)), n_frames)
    candidates = replace(candidates, frame_component=(candidates.frame % 4 == 3).astype(np.intp))

    matches, alone = associate(candidates, None)

    assert len(set(matches.source)) == len(matches)
    assert not alone[matches.source].any()
    assert set(matches.star) == set(range(matches.n_stars))
    for rows in map(list, partition(matches.star, matches.source)):
        assert len(set(candidates.frame[rows])) == len(rows) > 1
        assert len(set(candidates.frame_component[rows])) == 1


@pytest.mark.parametrize("width", [256, 12], ids=["sparse", "crowded"])
@pytest.mark.parametrize("n_frames", [3, 24])
def test_the_order_of_the_rows_in_a_frame_changes_nothing(n_frames, width):
    rng = np.random.default_rng(0)
    for _ in range(20):
        candidates, _ = observed(rng, rng.uniform(0, width, (2, 40)), n_frames)
        order = np.lexsort((rng.random(len(candidates)), candidates.frame))
        shuffled = {frozenset(order[list(rows)]) for rows in stars_of(candidates.take(order))}
        assert shuffled == stars_of(candidates)


@pytest.mark.parametrize(("second", "kept"), [(0.4, {0, 1, 2, 3}), (-0.06, {0, 1, 2})])
def test_of_two_detections_in_a_frame_only_a_clearly_nearer_one_stays(second, kept):
    candidates = candidates_of([0, 1, 2, 3, 3], [[0, 0, 0, 0.05, second], [0] * 5])
    assert stars_of(candidates) == {frozenset(kept)}


def test_a_detection_of_another_flux_is_left_out():
    candidates = candidates_of(range(4), np.zeros((2, 4)), np.array([100, 300, 105, np.nan]))
    assert stars_of(candidates) == {frozenset({0, 1, 2, 3})}
    assert stars_of(candidates, 0.2) == {frozenset({0, 2, 3})}


def test_frames_too_vague_to_tell_neighbours_apart_match_nothing():
    candidates = candidates_of([0, 1], np.zeros((2, 2)))
    matches, alone = associate(replace(candidates, pointing_variance=1 / candidates.density), None)
    assert len(matches) == alone.sum() == 0
