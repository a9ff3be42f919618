import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from astro_ptgrefine.engine.search.field import is_first_copy
from tests.engine.matrices import directions

rngs = st.integers(0, 2**32).map(np.random.default_rng)

PIXEL = 5e-6


@given(rngs, st.integers(1, 80), st.integers(1, 4))
def test_is_first_copy_against_every_pair(rng, count, n_frames):
    """The places are half a pixel apart or more, and so never taken together as a pile."""
    place = np.array(np.divmod(rng.choice(900, count, replace=False), 30)) * 0.6
    points = directions(*PIXEL * (place + rng.uniform(0, 0.1, place.shape)))
    frame = rng.integers(n_frames, size=count)

    found = is_first_copy(points, frame, np.full(count, 2 * PIXEL))

    is_copy = (cdist(points, points) < 2 * PIXEL) & (frame[:, None] != frame)
    np.testing.assert_array_equal(found, ~np.tril(is_copy).any(axis=1))


@given(rngs, st.sampled_from([0, 0.01, 0.2]))
def test_a_deep_pile_leaves_the_first_of_each_star(rng, sigma):
    star, frame = np.divmod(rng.permutation(10 * 200), 200)
    points = directions(*PIXEL * rng.normal([7.3 * star, 1.1 * star], sigma))
    found = is_first_copy(points, frame, np.full(star.size, 2 * PIXEL))
    assert set(np.flatnonzero(found)) == {star.tolist().index(one) for one in range(10)}
