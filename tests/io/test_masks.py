"""The user's mask, in each of its forms."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from astro_ptgrefine import refine_images
from astro_ptgrefine.cli import main
from astro_ptgrefine.io.images import list_images, with_masks
from astro_ptgrefine.simulate import simulate_mosaic
from tests.wcs.files import SHAPE, camera

regions = pytest.importorskip("regions")


@pytest.fixture(scope="module")
def mosaic():
    return simulate_mosaic(2, 1, roll=60 * u.deg)


@pytest.fixture(scope="module")
def images(mosaic):
    return list(mosaic.render())


def excluded(images, mask):
    return [frame.excluded() for frame in with_masks(list_images(images), mask)]


def shapes():
    at, turn = regions.PixCoord, 25 * u.deg
    return {
        "circle": regions.CirclePixelRegion(at(40.2, 60.7), 30.3),
        "cut by the edge": regions.CirclePixelRegion(at(250.2, -3.1), 50.3),
        "ellipse": regions.EllipsePixelRegion(at(140.2, 90.7), 90.3, 31.1, turn),
        "box": regions.RectanglePixelRegion(at(140.2, 90.7), 90.3, 31.1, turn),
        "annulus": regions.CircleAnnulusPixelRegion(at(99.2, 160.7), 20.3, 44.4),
        "polygon": regions.PolygonPixelRegion(at([9.2, 200.1, 90.4, 30.3], [5.5, 70.2, 80.9, 220])),
    }


@pytest.mark.parametrize("system", ["image", "icrs", "fk4", "galactic"])
@pytest.mark.parametrize("name", shapes())
def test_a_region_file_covers_what_the_regions_package_says(name, system, mosaic, images, tmp_path):
    region = drawn = shapes()[name]
    if system != "image":
        wcs = mosaic.wcs[0]
        drawn = region.to_sky(wcs)
        field = "vertices" if name == "polygon" else "center"
        centre = getattr(drawn, field).transform_to(system)
        changes = {field: centre}
        if hasattr(drawn, "angle"):
            north = drawn.center.directional_offset_by(0, 1 * u.arcsec).transform_to(system)
            changes["angle"] = drawn.angle + centre.position_angle(north)
        drawn = drawn.copy(**changes)
    drawn.write(tmp_path / "a.reg", format="ds9")
    wanted = region.to_mask().to_image((256, 256)) != 0
    # That package takes the angle of a region from the north of the WCS, whatever the region's own.
    objects = [drawn, [drawn], regions.Regions([drawn])] if system in ("image", "icrs") else []
    for mask in [tmp_path / "a.reg", *objects]:
        assert np.sum(excluded(images[0], mask)[0] != wanted) <= 0.005 * wanted.sum()


def test_a_minus_sign_keeps_an_area_in(images, tmp_path):
    (path := tmp_path / "a.reg").write_text("image\n-box(50.5, 50.5, 20, 20)")
    assert np.sum(~excluded(images[0], path)[0]) == 400
    path.write_text("image\nbox(50.5, 50.5, 40, 40)\n-box(50.5, 50.5, 20, 20)\npoint(3, 4)")
    assert np.sum(excluded(images[0], path)[0]) == 1200


def test_regions_far_away_or_all_round(mosaic, images, tmp_path):
    ra, dec = mosaic.wcs[0].wcs.crval
    (path := tmp_path / "a.reg").write_text(f"icrs; circle({ra + 180}, {-dec}, 30')")
    assert not excluded(images[0], path)[0].any()
    path.write_text(f"icrs; circle({ra}, {dec + 1}, 5d)")
    assert excluded(images[0], path)[0].all()


def test_a_fits_file_has_one_image_or_one_for_each_chip(tmp_path):
    first, second = np.zeros((2, *SHAPE), np.uint8)
    first[0, 0] = second[1, 2] = 4
    fits.writeto(tmp_path / "one.fits.gz", first)
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(first), fits.ImageHDU(second)]).writeto(
        tmp_path / "two.fits"
    )
    for name, wanted in [("one.fits.gz", [[0, 0]] * 4), ("two.fits", [[0, 0], [1, 2]] * 2)]:
        masks = excluded([camera(), camera()], tmp_path / name)
        assert [np.argwhere(mask)[0].tolist() for mask in masks] == wanted


@pytest.mark.parametrize("has_catalogs", [False, True])
def test_masked_sources_take_no_part(has_catalogs, mosaic, images):
    left = np.indices((256, 256))[1] < 100
    catalogs = mosaic.catalogs if has_catalogs else None
    result = refine_images(images, mosaic.reference, mask=[left, None], catalogs=catalogs)
    assert result.frames["refined"].all()
    x = [result._match_pixels[result.matches["frame"] == frame, 0].min() for frame in (0, 1)]
    assert x[0] > 98
    assert x[1] < 50


def test_the_command_takes_a_mask(mosaic, images, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, hdu in zip("ab", images, strict=True):
        hdu.writeto(f"{name}.fits")
    (tmp_path / "corner.reg").write_text("image; polygon(0, 0, 160, 0, 0, 160)")
    assert main(["refine", "a.fits", "b.fits", "-qo", "all"]) == 0
    assert main(["refine", "a.fits", "b.fits", "-qo", "some", "--mask", "corner.reg"]) == 0
    every, some = (Table.read(f"{name}/frames.ecsv")["n_sources"] for name in ("all", "some"))
    assert (some < every).all()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("image; circle(3, 4", "Line 1 is cut short"),
        ("image\ncircle(3, 4, 5')", "Line 2 cannot be read"),
        ("image; panda(3, 4, 0, 360, 4, 5, 9, 1)", "Line 1 is no circle"),
        ("# Region file format: DS9\nimage; point(3, 4)", "It has no circle"),
        ("SIMPLE  = broken", "cannot be read"),
    ],
)
def test_a_bad_mask_file_is_named(text, words, images, tmp_path):
    (tmp_path / "a.reg").write_text(text)
    with pytest.raises(ValueError, match=rf"a\.reg.*{words}"):
        refine_images(images, mask=tmp_path / "a.reg")


def test_a_bad_mask_names_the_frame(images):
    with pytest.raises(ValueError, match=r"shape of image_1, \(256, 256\); got \(3, 3\)"):
        refine_images(images, mask=[None, np.ones((3, 3))])
    with pytest.raises(ValueError, match="got 1 masks for 2 frames"):
        refine_images(images, mask=[None])
    with pytest.raises(FileNotFoundError, match=r"absent\.reg"):
        refine_images(images, mask="absent.reg")
