"""A gwcs keeps its box, its inverse and its frames, and survives ASDF."""

import numpy as np
import pytest
from astropy.coordinates import FK4, Galactic
from astropy.io import fits
from numpy.testing import assert_allclose

from astro_ptgrefine import update_header
from astro_ptgrefine.wcs.adapters import rotate_all, wrap_wcs
from tests.wcs.kinds import (
    REAL_GWCS,
    affine_truth,
    grid,
    make_gwcs,
    pointing_error,
    read_real,
    sky,
    worst_mas,
)

asdf = pytest.importorskip("asdf")
pytest.importorskip("gwcs")

OPTIONS = [
    {},
    {"lat": 90.0},
    {"frame": Galactic()},
    {"frame": FK4()},
    {"with_units": True},
    {"swapped": True},
    {"radians": True},
]


def check_corrected_twice(wcs, path):
    x, y = grid(wcs)
    frames, start, matrix = list(wcs.available_frames), sky(wcs, x, y), pointing_error(wcs)
    (once,) = rotate_all([wrap_wcs(wcs, "a")], matrix[None])
    assert worst_mas(sky(once, x, y), start @ matrix.T) < 0.01
    wanted = affine_truth(wcs)(x, y)
    twice = wrap_wcs(once, "a").reshaped(x, y, wanted)

    asdf.AsdfFile({"wcs": twice}).write_to(path)
    saved = read_real(path)[2]
    assert worst_mas(sky(saved, x, y), wanted) < 0.01
    assert saved.pixel_bounds == wcs.pixel_bounds
    assert saved.pixel_shape == wcs.pixel_shape
    assert saved.output_frame.name == "world"
    assert saved.backward_transform is not None
    there_and_back = [w.world_to_pixel(w.pixel_to_world(300, 400)) for w in (saved, wcs)]
    assert_allclose(*there_and_back, atol=1e-5)
    assert wcs.available_frames == frames
    assert worst_mas(sky(wcs, x, y), start) == 0


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_made_up(options, tmp_path):
    wcs = make_gwcs(**options)
    adapter, points = wrap_wcs(wcs, "a"), grid(wcs)
    assert worst_mas(adapter.to_icrs(*points), sky(wcs, *points)) < 1e-3
    assert_allclose(adapter.from_icrs(sky(wcs, *points)), points, atol=1e-5)
    check_corrected_twice(wcs, tmp_path / "wcs.asdf")


@pytest.mark.parametrize("name", REAL_GWCS)
def test_jwst(real_data, name, tmp_path):
    check_corrected_twice(read_real(real_data / "wcs" / name)[2], tmp_path / "wcs.asdf")


def test_pixels_beyond_the_box_have_no_position():
    vectors = wrap_wcs(make_gwcs(), "a").to_icrs([5, -3], [5, 5])
    assert np.isnan(vectors[:, 0]).tolist() == [False, True]


def test_what_a_gwcs_cannot_do_is_refused():
    with pytest.raises(ValueError, match=r"frame 2 cannot carry a distortion.*units"):
        wrap_wcs(make_gwcs(with_units=True), "frame 2").require_sip()
    with pytest.raises(TypeError, match="asdf"):
        update_header(fits.Header(), make_gwcs())
