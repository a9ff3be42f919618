"""Quads, similarity transforms and the search on one quad index, against known transforms."""

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from astro_ptgrefine.engine.search.placements import Similarities, from_plane, to_plane
from astro_ptgrefine.engine.search.quad_index import IndexStars, QuadIndex, Quads, alike
from astro_ptgrefine.engine.search.quad_match import Probes, find_transform

WIDTH, SIGMA = 0.01, 1e-6  # radians
either_parity = pytest.mark.parametrize("is_mirrored", [False, True])


def points(rng, count, width=WIDTH):
    return rng.uniform(-width / 2, width / 2, (count, 2)) @ [1, 1j]


def transform(scale, is_mirrored, turn, shift=0.0):
    axes = Rotation.from_euler("zx", [turn, shift]).as_matrix().T
    return Similarities(np.array([scale]), np.array([is_mirrored]), axes[None])


def index_of(z):
    stars = IndexStars(from_plane(z), np.full(z.size, SIGMA**2), np.full(z.size, np.nan + 0j))
    return QuadIndex(stars, is_ranked=True)


def probes_of(z, true, rng):
    """Return what a frame with the ``true`` transform sees of the stars at z."""
    own = to_plane(from_plane(z), true.axes[0]) / true.scale[0]
    own = (own.conj() if true.is_mirrored[0] else own) + rng.normal(0, SIGMA, (z.size, 2)) @ [1, 1j]
    own = own[np.maximum(abs(own.real), abs(own.imag)) < WIDTH / 2]
    half = np.full(2, WIDTH / 2)
    return Probes(own, np.full(own.size, SIGMA**2), own * 1e5, True, np.eye(3), half)


@either_parity
def test_a_code_survives_any_similarity(is_mirrored):
    z = points(np.random.default_rng(0), 30)
    before = Quads.of(z, 5)
    after = Quads.of((z.conj() if is_mirrored else z) * 1.7 * np.exp(2j) + 3, 5)
    assert len(before) > 100
    np.testing.assert_allclose(after.code, before.code, atol=1e-9)
    np.testing.assert_array_equal(after.ends, before.ends)
    assert ((after.is_mirrored != before.is_mirrored) == is_mirrored).all()
    own, theirs, distance = alike(after, KDTree(before.code))
    assert set(own[(own == theirs) & (distance < 1e-6)]) == set(range(len(before)))


def test_the_code_of_a_known_quad():
    quads = Quads.of(np.array([10, 14, 12 + 1j, 13 - 0.5j]), 3)
    np.testing.assert_allclose(quads.code, [[0, 0.5, 0.5, -0.25]])
    assert quads.ends.tolist() == [[0, 1]]


@pytest.mark.parametrize("z", [[0, 1, 1j], [0, 1, 1j, 1j]], ids=["three", "repeated"])
def test_too_few_distinct_stars_give_no_quad(z):
    assert not len(Quads.of(np.array(z), 5))


@either_parity
@pytest.mark.parametrize("width", [1e-4, 0.5])
def test_two_points_fix_a_transform(is_mirrored, width):
    true, z = transform(1.4, is_mirrored, 2.0, 0.1), points(np.random.default_rng(1), 9, width)
    found = Similarities.through(z[None, :2], true.place(z[:2]), true.is_mirrored)
    np.testing.assert_allclose(found.place(z), true.place(z), atol=1e-4 * width)
    assert found.misplacement(np.eye(3)) == pytest.approx((0.1, 2.0, 1.4, is_mirrored), rel=1e-3)


@either_parity
@pytest.mark.parametrize("scale", [0.5, 1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_a_frame_is_found_on_a_quad_index(scale, is_mirrored, seed):
    rng = np.random.default_rng(seed)
    z = points(rng, 3600, 6 * WIDTH)
    true = transform(scale, is_mirrored, rng.uniform(0, 6), 0.9 * WIDTH)
    probes = probes_of(z, true, rng)
    found = find_transform(probes, index_of(z), 1.5 * WIDTH)
    np.testing.assert_allclose(found.place(probes.z), true.place(probes.z), atol=5 * SIGMA)


def test_nothing_is_found_out_of_reach_or_on_another_sky():
    rng = np.random.default_rng(0)
    z = points(rng, 3600, 6 * WIDTH)
    probes = probes_of(z, transform(1, False, 1, WIDTH), rng)
    assert find_transform(probes, index_of(z), 0.5 * WIDTH) is None
    for _ in range(10):
        assert find_transform(probes, index_of(points(rng, 3600, 6 * WIDTH)), 1.5 * WIDTH) is None


def test_a_sky_that_fits_two_transforms_gives_none():
    rng = np.random.default_rng(0)
    half = points(rng, 30)
    z = np.column_stack([half, -half]).ravel()
    assert (
        find_transform(probes_of(z, transform(1, False, 1), rng), index_of(z), 1.5 * WIDTH) is None
    )
