"""What refine_images adds to the extractor: remarks, a deeper search, and pixel phases."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from scipy.ndimage import map_coordinates

from astro_ptgrefine import Catalog, InputWarning, NotRefinedWarning, refine_images
from astro_ptgrefine.cli import main
from astro_ptgrefine.extraction.measure import Listed
from astro_ptgrefine.extraction.sources import Extracted
from astro_ptgrefine.imaging import sources
from tests.end_to_end.scenes import assert_right, stack
from tests.extraction import profiles as p


def true_pixels(mosaic, frame):
    stars = SkyCoord(mosaic.stars["ra"], mosaic.stars["dec"])
    return np.transpose(mosaic.true_wcs[frame].world_to_pixel(stars))


def painted(mosaic, profiles, flux, rng):
    lights = (
        p.paint(256, true_pixels(mosaic, i), flux[i], one, 16) for i, one in enumerate(profiles)
    )
    return [
        fits.PrimaryHDU(rng.poisson(200 + light), wcs.to_header())
        for light, wcs in zip(lights, mosaic.wcs, strict=True)
    ]


def test_the_table_tells_of_each_frames_stars(seed, rng):
    mosaic = stack(4, seed)
    flux = [10 ** rng.uniform(4, 5.5, len(mosaic.stars))] * 4
    profiles = [p.spot(3), p.spot(4), p.trail(14), p.doubled(6, 3, 0.7)]
    result = refine_images(painted(mosaic, profiles, flux, rng), mosaic.reference)
    assert_right(mosaic, result, mas=40)
    table = result.frames
    assert table["fwhm"][:2].to_value(u.pix) == pytest.approx([2.92, 3.94], rel=0.03)
    assert list(table["elongation"] > 3) == [False, False, True, False]
    assert list(table["status"][:2]) == ["ok", "ok"]
    assert table["status"][2].startswith("ok: its stars are trailed")
    assert table["status"][3].startswith("ok: its stars are doubled, 6.7 pixels apart")


def test_a_faint_frame_is_searched_deeper_at_the_width_of_its_fellows(seed, rng):
    mosaic = stack(3, seed)
    flux = np.full(len(mosaic.stars), 1e5) * [[1], [1], [0.0034]]
    images = painted(mosaic, [p.spot(6)] * 3, flux, rng)
    with pytest.warns(NotRefinedWarning, match="1 of 3"):
        refine_images(images, mosaic.reference, threshold=5)
    result = refine_images(images, mosaic.reference)
    assert_right(mosaic, result, mas=1800)
    assert result.frames["status"][2] == "ok: searched deeper than usual"


def test_a_nebula_with_no_stars_aligns_by_its_knots(seed, rng):
    mosaic = stack(3, seed, references=0)
    nebula, (y, x), images = 1500 * p.clouds(300, rng), np.indices((256, 256)), []
    for true, wcs in zip(mosaic.true_wcs, mosaic.wcs, strict=True):
        u_, v_ = mosaic.true_wcs[0].world_to_pixel_values(*true.pixel_to_world_values(x, y))
        light = map_coordinates(nebula, [v_ + 22, u_ + 22], mode="grid-wrap")
        images.append(fits.PrimaryHDU(rng.poisson(200 + light), wcs.to_header()))
    assert_right(mosaic, refine_images(images), mas=400)


def test_pixel_phase_errors_are_measured_from_the_dithers(seed, rng, monkeypatch):
    mosaic, amplitude = stack(6, seed, stars=120, references=0), rng.normal(0, 0.05, (6, 2))

    def with_phase_errors(frame, **options):
        xy = true_pixels(mosaic, frame.exposure)
        xy = xy[(np.abs(xy - 127.5) < 127).all(axis=1)]
        xy = rng.normal(xy + amplitude[frame.exposure] * np.sin(2 * np.pi * xy), 0.004)
        ones = np.ones(len(xy))
        listed = Listed(xy, 0.004 + 0 * xy, 0 * ones, ones, ones, -ones)
        return Extracted(listed, fwhm, 1.0, True, 0.03, [], None)

    monkeypatch.setattr(sources, "extract_frame", with_phase_errors)
    images, scatter = [fits.PrimaryHDU(np.zeros((256, 256)), w.to_header()) for w in mosaic.wcs], {}
    for fwhm in (1.0, 3.0):
        scatter[fwhm] = (
            np.median(refine_images(images).frames["rms_after"].to_value(u.arcsec)) / 1.2
        )
    # The phases are those of the measured places, which leaves pi times the amplitude squared.
    assert scatter[1.0] < 0.016 < 0.03 < scatter[3.0]


def test_flags_that_hide_most_stars_are_reported(seed, rng):
    mosaic = stack(2, seed)
    first, second = painted(mosaic, [p.spot(3)] * 2, np.full((2, len(mosaic.stars)), 3e4), rng)
    flags = (
        p.paint(256, true_pixels(mosaic, 1)[::-1], np.ones(len(mosaic.stars)), p.spot(12), 9) > 0
    )
    flags[:, :90] = False
    images = [first, fits.HDUList([second, fits.ImageHDU(flags.astype("u1"), name="MASK")])]
    with pytest.warns(InputWarning, match="removes most sources of 1 of 2 frames. For image_1"):
        result = refine_images(images, mosaic.reference)
    assert "check its flags" in result.frames["status"][1]


def test_four_real_bands_of_one_galaxy(real_data):
    result = refine_images(sorted((real_data / "galaxy").glob("*.fits")))
    assert result.frames["refined"].all()
    # The one clean star, by a plain centroid in each band.
    places = []
    for path, wcs in zip(sorted((real_data / "galaxy").glob("*.fits")), result.wcs, strict=True):
        stamp = fits.getdata(path)[124:132, 25:33].astype(float)
        weight, (y, x) = (stamp - stamp.max() / 4).clip(0), np.mgrid[124:132, 25:33]
        places.append(
            wcs.pixel_to_world(np.average(x, weights=weight), np.average(y, weights=weight))
        )
    assert max(places[0].separation(place) for place in places) < 120 * u.mas


def test_the_catalog_command_treats_pixels_as_refine_does(seed, rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mosaic = stack(3, seed)
    flux = np.full(len(mosaic.stars), 1e5) * [[1], [1], [0.0034]]
    profiles = [p.spot(6), p.doubled(14, 3, 0.5), p.spot(6)]
    for name, hdu in zip("abc", painted(mosaic, profiles, flux, rng), strict=True):
        hdu.writeto(f"{name}.fits")
    words = ["catalog", "a.fits", "b.fits", "c.fits", "-q", "--mask", "m.reg", "--overwrite"]
    counts = []
    for width in (20, 200):
        (tmp_path / "m.reg").write_text(f"image; box(0, 128, {width}, 300)")
        main([*words, "--work-dir", "work", "-o", "out.fits"])
        frames = Catalog.read("out.fits").frames
        counts.append(frames["n_detections"][0])
        if width == 20:
            assert "doubled" in frames["status"][1]
            assert "searched deeper" in frames["status"][2]
    assert counts[1] < 0.8 * counts[0]
    assert main([*words, "-o", "m.reg"]) == 1
    assert (tmp_path / "m.reg").read_text().startswith("image")
