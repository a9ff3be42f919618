import copy
import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st

from astro_ptgrefine import fit_transform, fit_wcs, refine_pointing
from astro_ptgrefine.exceptions import InputWarning
from astro_ptgrefine.simulate import simulate_mosaic

XY = np.array([(30.0, 40), (900, 120), (500, 700), (120, 610), (700, 380)])
GRID = np.meshgrid([0, 400, 999], [0, 300, 799])


def linear(scale, angle, parity):
    """Mirror x if the parity is negative, then turn anticlockwise."""
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    return scale * np.array([[cos, -sin], [sin, cos]]) @ np.diag([parity, 1])


def camera(ra=150, dec=20, angle=30, parity=-1, scale=1.5):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.lonpole = ["RA---TAN", "DEC--TAN"], 180
    wcs.wcs.crval, wcs.wcs.crpix = (ra, dec), (500.5, 400.5)
    wcs.wcs.cd = linear(scale / 3600, -angle, parity)
    return wcs


def worst(wcs, truth):
    return wcs.pixel_to_world(*GRID).separation(truth.pixel_to_world(*GRID)).max()


@given(
    ra=st.sampled_from([0, 359.999, 123]),
    dec=st.sampled_from([90, -90, 89.99, 0, -47]),
    angle=st.floats(-179, 179),
    parity=st.sampled_from([-1, 1]),
    scale=st.sampled_from([0.03, 1.5, 120]),
    count=st.integers(3, 5),
)
def test_a_wcs_is_recovered_anywhere_on_the_sky(ra, dec, angle, parity, scale, count):
    truth = camera(ra, dec, angle, parity, scale)
    x, y = XY[:count].T
    wcs = fit_wcs(x, y, truth.pixel_to_world(x, y), shape=(800, 1000))
    assert worst(wcs, truth) < 0.01 * u.mas
    assert worst(WCS(wcs.to_header()), truth) < 0.1 * u.mas
    assert (wcs.parity, wcs.pixel_shape) == (parity, (1000, 800))
    assert wcs.scale.to_value(u.arcsec) == pytest.approx(scale)
    assert wcs.rms < 0.01 * u.mas
    if abs(dec) < 90:
        assert wcs.angle.to_value(u.deg) == pytest.approx(angle, abs=1e-4)


def test_the_angle_is_that_of_y_from_north_through_east():
    wcs = fit_wcs(*XY.T, camera(angle=70).pixel_to_world(*XY.T).galactic)
    x, y = wcs.wcs.crpix - 1
    up = wcs.pixel_to_world(x, y).position_angle(wcs.pixel_to_world(x, y + 1))
    assert wcs.angle.to_value(u.deg) == pytest.approx(up.deg)
    # Without the shape, the tangent point is 60 pixels from the true one, which costs a little.
    assert worst(wcs, camera(angle=70)) < 0.01 * wcs.scale


def test_two_stars_take_the_parity_of_the_sky_unless_told():
    x, y = XY[:2].T
    for parity, options in [(-1, {}), (1, {"parity": 1})]:
        truth = camera(parity=parity)
        sky = truth.pixel_to_world(x, y)
        wcs = fit_wcs(x + 1, y + 1, sky, origin=1, shape=(800, 1000), **options)
        assert worst(wcs, truth) < 0.01 * u.mas


def test_residuals_show_a_star_that_has_no_weight():
    sky = camera().pixel_to_world(*XY.T)
    moved = sky.directional_offset_by(90 * u.deg, [0, 0, 0, 0, 5] * u.arcsec)
    wcs = fit_wcs(*XY.T, moved, weights=[1, 2, 3, 4, 0])
    assert np.allclose(wcs.residuals.to_value(u.arcsec), [[0, 0]] * 4 + [[5, 0]], atol=0.002)
    for twin in (copy.deepcopy(wcs), wcs.deepcopy(), pickle.loads(pickle.dumps(wcs)), wcs[9:, 5:]):
        assert u.allclose(twin.residuals, wcs.residuals, atol=0.001 * u.mas)
        assert u.allclose(twin.angle, wcs.angle)


def test_a_fitted_wcs_is_a_start_for_refinement():
    mosaic = simulate_mosaic(2, 2, roll=180 * u.deg)
    starts = []
    for table, ids in zip(mosaic.catalogs, mosaic.star_ids, strict=True):
        stars, clicked = mosaic.stars[ids[:4]], table[:4]
        sky = SkyCoord(stars["ra"], stars["dec"])
        starts.append(fit_wcs(np.round(clicked["x"]), np.round(clicked["y"]), sky))
    result = refine_pointing(mosaic.catalogs, starts, mosaic.reference, fit="similarity")
    assert result.frames["refined"].all()
    assert mosaic.errors(result.wcs).max() < 80 * u.mas < mosaic.errors(starts).min()
    assert result.wcs[0].scale.value == pytest.approx(1.2, rel=5e-4)
    assert result.wcs[0].rms > starts[0].rms


@pytest.mark.parametrize("parity", [1, -1])
def test_a_transform_is_the_weighted_least_squares_one(parity):
    rng = np.random.default_rng(0)
    target = XY @ linear(0.8, 130, parity).T + (40, -7) + rng.normal(0, 1, XY.shape)
    weights = rng.uniform(0.1, 3, len(XY))
    transform = fit_transform(XY, target, weights=weights)

    x, y, one, zero = parity * XY[:, 0], XY[:, 1], np.ones(5), np.zeros(5)
    design = np.vstack([np.column_stack([x, -y, one, zero]), np.column_stack([y, x, zero, one])])
    root = np.tile(np.sqrt(weights), 2)
    solution = np.linalg.lstsq(design * root[:, None], target.T.ravel() * root)[0]
    assert np.allclose(transform(XY).T.ravel(), design @ solution)
    assert np.allclose(transform.residuals, target - transform(XY))
    assert transform.parity == parity
    assert transform.scale == pytest.approx(0.8, abs=0.005)
    assert transform.angle.to_value(u.deg) == pytest.approx(130, abs=0.3)
    assert np.allclose(transform.inverse(*transform(*GRID)), GRID)
    assert np.allclose(transform.inverse.residuals, XY - transform.inverse(target))


def test_identical_images_give_the_identity():
    transform = fit_transform(XY[:2], XY[:2])
    assert np.allclose(transform.matrix, np.eye(2))
    assert transform(3, 4) == pytest.approx((3, 4))


def test_doubtful_fits_warn():
    line = np.outer([0, 1, 2.5, 4], [100, 30])
    with pytest.warns(InputWarning, match="one line"):
        assert fit_transform(line, line[:, ::-1]).parity == 1
    with pytest.warns(InputWarning, match="misidentified") as caught:
        fit_transform(XY, XY[[1, 0, 2, 3, 4]])
    assert caught[0].filename == __file__
    with pytest.warns(InputWarning, match="parity wrong") as caught:
        fit_wcs(*XY.T, camera().pixel_to_world(*XY.T), parity=1)
    assert caught[0].filename == __file__


SKY = SkyCoord([1, 1.1, 1], [2, 2, 2.1], unit="deg")
GOOD = {"x": [100, 0, 100], "y": [0, 0, 100], "sky": SKY}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": [1], "y": [1], "sky": SKY[:1]}, "two stars or more"),
        ({"sky": SKY[:2]}, "3 in x, y and 2 in sky"),
        ({"x": [1, 2]}, "one value for each star"),
        ({"x": [1, np.nan, 3]}, "Star 1 has no finite position"),
        ({"x": MaskedColumn([1, 2, 3], mask=[0, 0, 1])}, "Star 2 has no finite position"),
        ({"x": [5, 5, 5], "y": [5, 5, 5]}, "all at one place"),
        ({"x": [1, 2, 3] * u.deg}, "in pixels"),
        ({"sky": [[1, 2], [3, 4], [5, 6]]}, "must be a SkyCoord"),
        ({"sky": SkyCoord([0, 120, 240], [0, 0, 0], unit="deg")}, "too far apart"),
        ({"weights": [1, -1, 1]}, "weights"),
        ({"parity": 0}, "parity"),
        ({"shape": 256}, "shape"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((ValueError, TypeError, u.UnitsError), match=message):
        fit_wcs(**GOOD | change)


def test_columns_for_rows_are_refused():
    with pytest.raises(ValueError, match="a row"):
        fit_transform(XY.T, XY.T)
