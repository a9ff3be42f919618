"""Flags, cubes, companion files and calibration frames."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from astropy.wcs import WCS

from astro_ptgrefine import NotRefinedWarning, refine_images, write_images
from astro_ptgrefine.io.images import list_images
from astro_ptgrefine.simulate import simulate_mosaic
from tests.io.test_images import only, with_extension
from tests.wcs.files import SHAPE, noise, save


def flagged(values, primary=(), **cards):
    """Which of these flag values are bad, and which doubtful."""
    flags = np.zeros(SHAPE, np.array(values).dtype)
    flags[0, : len(values)] = values
    pixels = only(with_extension(flags, "FLAGS", primary, **cards)).load()
    masks = pixels.mask, pixels.doubtful
    return [[] if m is None else np.compress(m[0, : len(values)], values).tolist() for m in masks]


@pytest.mark.parametrize(
    "cards",
    [
        {"HIERARCH MP_TRANSIENT": 0, "HIERARCH MP_FULLSAMPLE": 12, "HIERARCH MP_SOURCE": 21},
        {"MSKN0000": "TRANSIENT", "MSKN0012": "FULLSAMPLE", "MSKN0021": "SOURCE"},
        {"MSKN0003": "SATURATED", "MSKM0003": 1, "MSKN0000": "DETECTED", "MSKM0000": 1 << 21},
    ],
)
def test_named_bits_are_read_by_name(cards):
    assert flagged([1, 1 << 12, 1 << 21, 1 + (1 << 21)], **cards) == [[1, 1 + (1 << 21)], []]


@pytest.mark.parametrize(("detector", "bad"), [("WFC", [16, 256, 8192]), ("IR", [16, 256])])
def test_hst_flags(detector, bad):
    values = np.array([16, 64, 256, 4096, 8192], np.int16)
    assert flagged(values, {"TELESCOP": "HST", "DETECTOR": detector}) == [bad, [4096]]


def test_noirlab_weights_and_flags_are_companions(tmp_path):
    weight, flags = np.ones(SHAPE, "f4"), np.zeros(SHAPE, "i2")
    weight[1, 2], flags[3, 4] = 0, 5
    for kind, data in [("ooi", noise()), ("oow", weight), ("ood", flags)]:
        save(tmp_path / f"c4d_130901_041500_{kind}_g_v1.fits", data)
    assert np.argwhere(only(tmp_path / "*").load().mask).tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("key", "value", "is_calibration"),
    [
        ("IMAGETYP", "Bias Frame", True),
        ("IMAGETYP", "Flat Field", True),
        ("IMAGETYP", "DARKFLAT", True),
        ("IMAGETYP", "Master Dark", True),
        ("OBSTYPE", "zero", True),
        ("OBSTYPE", "domeflat", True),
        ("EXP_TYPE", "NRC_DARK", True),
        ("HIERARCH ESO DPR TYPE", "FLAT,SKY", True),
        ("IMAGETYP", "Light Frame", False),
        ("IMAGETYP", "flat-fielded", False),
        ("OBSTYPE", "dark subtracted", False),
        ("OBJECT", "Dark Doodad", False),
    ],
)
def test_calibration_frames_are_known(key, value, is_calibration):
    problem = only(with_extension(noise(), "ERR", {key: value})).problem
    assert (problem is not None and value in problem) == is_calibration


def test_real_darks_are_left_alone_with_that_reason(real_data):
    mosaic = simulate_mosaic(2, 1)
    darks = sorted((real_data / "series").glob("*d.fit"))
    with pytest.warns(NotRefinedWarning, match="2 of 4.*dark, bias or flat frame"):
        result = refine_images([*mosaic.render(), *darks])
    assert list(result.frames["refined"]) == [True, True, False, False]


def test_planes_are_weighted_by_their_noise_and_gaps_leave_no_dip():
    rng, sigma = np.random.default_rng(0), np.array([1, 1, 1, 1, 1, 30])[:, None, None]
    cube = 1000 * np.arange(6)[:, None, None] + sigma * rng.normal(size=(6, 80, 90))
    cube[4, :10] = cube[:3, 20, 30] = np.nan
    pixels = only(cube).load()
    assert np.argwhere(pixels.mask).tolist() == [[20, 30]]
    assert np.std(pixels.data[30:]) == pytest.approx(5**-0.5, rel=0.05)
    assert pixels.data[:10].mean() == pytest.approx(pixels.data[30:].mean(), abs=0.1)


def spectral(header, order):
    """With a wavelength axis, and the three in this order."""
    wcs = WCS(header).sub([1, 2, 0])
    wcs.wcs.ctype[2], wcs.wcs.cunit[2], wcs.wcs.crval[2] = "WAVE", "m", 5e-7
    return wcs.sub(order).to_header()


@pytest.mark.parametrize("kind", ["rgb", "spectral", "wavelength first"])
def test_a_cube_is_refined_and_written_whole(kind, tmp_path):
    mosaic = simulate_mosaic(1, 1)
    ((hdu,), rng) = mosaic.render(), np.random.default_rng(0)
    cube = np.array([hdu.data * gain + rng.normal(0, 3, hdu.shape) for gain in (0.5, 1, 0.3)], "f4")
    header = {"rgb": hdu.header, "spectral": spectral(hdu.header, [1, 2, 3])}.get(kind)
    if header is None:
        cube, header = np.moveaxis(cube, 0, -1), spectral(hdu.header, [3, 1, 2])
    fits.writeto(tmp_path / "cube.fits", cube, header)
    (path,) = write_images(refine_images(tmp_path / "cube.fits", mosaic.reference), tmp_path / "o")
    assert np.array_equal(fits.getdata(path), cube)
    new = WCS(fits.getheader(path))
    assert mosaic.errors([new.celestial]) < 60 * u.mas < mosaic.errors(mosaic.wcs)
    assert kind == "rgb" or new.spectral.wcs.crval[0] == 5e-7


def test_colours_may_come_last_in_an_array():
    mosaic = simulate_mosaic(1, 1)
    (hdu,) = mosaic.render()
    image = NDData(np.dstack([hdu.data[:200]] * 3), wcs=mosaic.wcs[0])
    assert list_images(image)[0].wcs.pixel_shape == (256, 200)
    assert mosaic.errors(refine_images(image, mosaic.reference).wcs) < 80 * u.mas


def test_a_refined_cube_is_refined_again_and_its_solution_saved(tmp_path):
    mosaic = simulate_mosaic(1, 1)
    (hdu,) = mosaic.render()
    fits.writeto(
        path := tmp_path / "cube.fits",
        [hdu.data] * np.ones((3, 1, 1)),
        spectral(hdu.header, [1, 2, 3]),
    )
    with pytest.raises(ValueError, match=r"cube\.fits cannot carry SIP"):
        refine_images(path, mosaic.reference, distortion=2)
    once = write_images(refine_images(path, mosaic.reference), tmp_path / "o")
    (twice := refine_images(once, mosaic.reference)).write(tmp_path / "solution.fits")
    read = type(twice).read(tmp_path / "solution.fits")
    assert mosaic.errors(read.wcs) < 60 * u.mas
    assert read.frames["fwhm"] == twice.frames["fwhm"]
