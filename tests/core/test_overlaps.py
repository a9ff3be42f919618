import tracemalloc

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

from astro_ptgrefine.core.arrays import Frames
from astro_ptgrefine.core.overlaps import label_mosaics
from astro_ptgrefine.core.sphere import east_north, normalized, to_vectors

SQUARE = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2


def outlines(middle, size, angle=0.0):
    """Rectangles in the plane, as complex corners."""
    size = np.broadcast_to(size, (len(middle), 2))
    corners = (SQUARE * size[:, None]) @ [1, 1j]
    return np.asarray(middle)[:, None] + corners * np.exp(1j * np.asarray(angle))[..., None]


def on_sky(corners, ra=0.0, dec=0.0):
    point = to_vectors(ra, dec)
    east, north = east_north(point)
    vectors = normalized(point + corners.real[..., None] * east + corners.imag[..., None] * north)
    count = len(corners)
    unused = np.zeros((count, 2, 3)), np.zeros((count, 2, 2)), np.zeros(count)
    return Frames(normalized(vectors.sum(axis=1)), vectors, *unused)


def share_a_point(a, b):
    if abs(a.mean() - b.mean()) > (abs(a[0] - a[2]) + abs(b[0] - b[2])) / 2:
        return False
    both = np.concatenate([a, -b]) * 1e3
    equations = [both.real, both.imag, [1] * 4 + [0] * 4, [0] * 4 + [1] * 4]
    return linprog(np.zeros(8), A_eq=equations, b_eq=[0, 0, 1, 1]).success


@pytest.mark.parametrize(("seed", "ra", "dec"), [(0, 0, 0), (1, 10, 90), (2, 200, -45)])
def test_agrees_with_a_test_of_every_pair(seed, ra, dec):
    rng = np.random.default_rng(seed)
    size = 10 ** rng.uniform(-3.7, -2.3, (150, 2))
    corners = outlines(rng.uniform(-0.01, 0.01, (150, 2)) @ [1, 1j], size, rng.uniform(0, 7, 150))
    corners[::2] = corners[::2, ::-1]
    touch = [[i < j and share_a_point(a, b) for j, b in enumerate(corners)] for i, a in
             enumerate(corners)]  # fmt: skip
    count, expected = connected_components(np.array(touch), directed=False)
    assert 10 < count < 140
    assert label_mosaics(on_sky(corners, ra, dec)).tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("margin", "expected"),
    [(0, [0, 1, 2]), (4e-5, [0, 1, 2]), (6e-5, [0, 0, 0]), ([0, 0, 1.1e-4], [0, 1, 1])],
)
def test_margins_bridge_gaps(margin, expected):
    frames = on_sky(outlines([0, 1.1e-3, 2.2e-3], 1e-3))
    assert label_mosaics(frames, margin=margin).tolist() == expected


def test_frames_without_a_position_are_alone():
    frames = on_sky(outlines([0, 0, 0, 0], 1e-3))
    frames.centre[[0, 2]] = np.nan
    assert label_mosaics(frames).tolist() == [0, 1, 2, 1]


def test_two_deep_stacks_side_by_side_need_little_memory():
    jitter = np.random.default_rng(0).normal(0, 5e-6, (10_000, 2)) @ [1, 1j]
    side = np.arange(10_000) % 2
    frames = on_sky(outlines(jitter + 1.1e-3 * side, 1e-3))
    tracemalloc.start()
    labels = label_mosaics(frames)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert labels.tolist() == side.tolist()
    assert peak < 30e6
