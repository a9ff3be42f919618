from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from astro_ptgrefine.engine.search.shapes import find_similarity, triangles
from tests.engine.search.star_lists import LEVER, noise, scatter, star_list

rngs = st.integers(0, 2**32).map(np.random.default_rng)


@given(rngs, st.floats(-np.pi, np.pi), st.floats(0.45, 2.2), st.booleans())
def test_a_known_similarity_is_found(rng, angle, scale, is_mirrored):
    """A fifth of each list is missing from the other."""
    z, factor, shift = scatter(rng, 30), scale * np.exp(1j * angle), scatter(rng, 1, 300)[0]
    moved = factor * (z.conj() if is_mirrored else z) + shift
    probes, targets = z[:25] + noise(rng, 25), rng.permutation(moved[5:] + noise(rng, 25))

    found = find_similarity(star_list(probes), star_list(targets), LEVER)

    assert found.is_mirrored == is_mirrored
    assert np.abs(found(z) - moved).max() < 0.5


@given(rngs, st.sampled_from([0, 1, 3, 4, 25, 100]))
def test_unrelated_lists_have_none(rng, count):
    probes, targets = star_list(scatter(rng, 25)), star_list(scatter(rng, count))
    assert find_similarity(probes, targets, LEVER) is None
    assert find_similarity(targets, probes, LEVER) is None


@pytest.mark.parametrize(
    "z", [np.linspace(-99, 99, 12) * (1 + 1j), np.full(12, 3j)], ids=["line", "point"]
)
def test_stars_that_make_no_triangle_have_none(z):
    assert find_similarity(star_list(z), star_list(z), LEVER) is None


@given(rngs, st.integers(3, 14))
def test_triangles_against_listing_them(rng, count):
    z, expected = scatter(rng, count), {}
    for star in range(count):
        for others in combinations(np.argsort(np.abs(z - z[star]))[1:9], 2):
            three = {star, *others}
            sides = sorted(map(set, combinations(three, 2)), key=lambda s: abs(np.diff(z[[*s]])[0]))
            (a,), (b,), (c,) = sides[2] & sides[0], sides[2] - sides[0], sides[0] - sides[2]
            if abs((shape := (z[c] - z[a]) / (z[b] - z[a])).imag) > 0.03:
                expected[a, b, c] = shape

    corners, shapes = triangles(z)

    assert sorted(map(tuple, corners)) == sorted(expected)
    np.testing.assert_allclose(shapes, [expected[tuple(three)] for three in corners])
