"""The cards of capture programs, as a rough WCS."""

import astropy.units as u
import pytest
from astropy.coordinates import FK5, SkyCoord
from astropy.io import fits

from astro_ptgrefine import guess_wcs

ORION = SkyCoord("05h35m17.3s", "-05d23m28s")
DEGREES = {"RA": ORION.ra.deg, "DEC": ORION.dec.deg}
WORDS = {"OBJCTRA": "05 35 17.3", "OBJCTDEC": "-05 23 28"}
OPTICS = {"FOCALLEN": 1000.0, "XPIXSZ": 7.52, "XBINNING": 2}
SCALE = 206.265 * 7.52 / 1000


def header(cards):
    made = fits.Header({"NAXIS": 2, "NAXIS1": 300, "NAXIS2": 200})
    made.update(cards)
    return made


def centre(wcs):
    return wcs.pixel_to_world(149.5, 99.5)


def arcsec(wcs):
    return wcs.proj_plane_pixel_scales()[0].to_value(u.arcsec)


@pytest.mark.parametrize(
    "cards",
    [
        pytest.param(WORDS | OPTICS, id="MaxIm DL"),
        pytest.param(
            DEGREES | OPTICS | {"OBJCTRA": "05 30 00", "OBJCTDEC": "-05 00 00"}, id="NINA"
        ),
        pytest.param(DEGREES | OPTICS | {"FOCALLEN": 1000, "CCDXBIN": 2}, id="ASIAIR"),
        pytest.param(DEGREES | WORDS | OPTICS | {"PROGRAM": "Siril"}, id="Siril"),
        pytest.param(
            {"OBJCTRA": " 5 35 17.30", "OBJCTDEC": "-5 23 28.00", "FOCALLEN": 1000.0}
            | {"PIXSIZE1": 3.76, "XBINNING": 2},
            id="Ekos without XPIXSZ",
        ),
        pytest.param(DEGREES | {"SCALE": (SCALE, "arcsecs per pixel")}, id="Ekos"),
        pytest.param({"RA": "05:35:17.3", "DEC": "-05:23:28", "SECPIX": SCALE}, id="colons"),
        pytest.param({"TELRA": "5h35m17.3s", "TELDEC": "-5d23m28s", "PIXSCALE": SCALE}, id="hms"),
        pytest.param(DEGREES | OPTICS | {"RA": (ORION.ra.hour, "[h] of the mount")}, id="hours"),
        pytest.param(DEGREES | OPTICS | {"RA": "83d49m19.5s"}, id="sexagesimal degrees"),
        pytest.param(OPTICS | {"RA": "83,822083", "DEC": "-5,391111"}, id="decimal commas"),
        pytest.param(DEGREES | OPTICS | {"FOCALLEN": (1.0, "[m]")}, id="metres"),
        pytest.param(WORDS | OPTICS | {"RA": 0.0, "DEC": 0.0}, id="no mount"),
        pytest.param(WORDS | OPTICS | {"RA": "n/a", "DEC": 95, "PIXSCALE": 0}, id="nonsense"),
    ],
)
def test_the_habits_of_each_program(cards):
    wcs = guess_wcs(header(cards))
    assert centre(wcs).separation(ORION) < 0.1 * u.arcsec
    assert arcsec(wcs) == pytest.approx(SCALE, rel=1e-5)
    assert (wcs.wcs.name, wcs.pixel_shape) == ("GUESS", (300, 200))


def test_a_declination_just_south_of_the_equator():
    assert centre(guess_wcs(header(WORDS | {"OBJCTDEC": "-00 30 00"}))).dec.deg == pytest.approx(
        -0.5
    )


def test_coordinates_of_date():
    now = ORION.transform_to(FK5(equinox="J2025.5"))
    wcs = guess_wcs(header({"RA": now.ra.deg, "DEC": now.dec.deg, "EQUINOX": 2025.5}))
    assert centre(wcs).separation(ORION) < 0.1 * u.arcsec


@pytest.mark.parametrize("scale", [2 * u.arcsec, 2 * u.arcsec / u.pix])
@pytest.mark.parametrize(
    "image", [header(WORDS | OPTICS), (200, 300), (3, 200, 300), (200, 300, 3)]
)
def test_the_options_override_the_header(image, scale):
    near = SkyCoord(30, 20, unit="deg", frame="galactic")
    wcs = guess_wcs(image, near=near, pixel_scale=scale)
    assert centre(wcs).separation(near) < 1 * u.mas
    assert (arcsec(wcs), wcs.pixel_shape) == (pytest.approx(2), (300, 200))


@pytest.mark.parametrize("cards", [{}, WORDS, OPTICS, WORDS | OPTICS | {"FOCALLEN": 0.0}])
def test_without_both_hints_it_is_nominal(cards):
    assert guess_wcs(header(cards)).wcs.name == "NOMINAL"


@pytest.mark.parametrize(
    ("image", "options", "words"),
    [
        ((200,), {}, "header_or_shape"),
        ("image.fits", {}, "header_or_shape"),
        (fits.Header(), {}, "NAXIS1"),
        ((200, 300), {"near": (83.8, -5.4)}, "near must be a SkyCoord"),
        ((200, 300), {"pixel_scale": 1.5}, "pixel_scale"),
        ((200, 300), {"pixel_scale": -1 * u.arcsec}, "pixel_scale"),
        ((200, 300), {"pixel_scale": 2 * u.deg}, "one pixel"),
    ],
)
def test_bad_input_is_named(image, options, words):
    with pytest.raises((TypeError, ValueError, u.UnitsError), match=words):
        guess_wcs(image, **options)
