"""Images with no WCS, from pixels to files."""

import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table
from astropy.wcs import WCS
from scipy.spatial.distance import pdist

from astro_ptgrefine import (
    InputWarning,
    NotRefinedWarning,
    Refinement,
    apply_solution,
    extract_sources,
    fetch_reference,
    guess_wcs,
    refine_images,
    refine_pointing,
    write_images,
)
from astro_ptgrefine.cli import main
from tests.end_to_end.scenes import assert_right, centres, stack

NIGHT = stack(4, 3, stars=60, references=40, roll=180 * u.deg)
PIXELS = [hdu.data for hdu in NIGHT.render()]
NEAR = centres(NIGHT.true_wcs)[0].spherical_offsets_by(100 * u.arcsec, -150 * u.arcsec)
HINTS = {"RA": NEAR.ra.deg, "DEC": NEAR.dec.deg, "FOCALLEN": 1000, "XPIXSZ": 7.5}  # 30% too large
OPTIONS = {"near": NEAR, "pixel_scale": 1 * u.arcsec}
CORNERS = np.array([[0, 0, 255, 255], [0, 255, 0, 255]])


def images(cards=()):
    return [fits.PrimaryHDU(data.copy(), fits.Header(dict(cards))) for data in PIXELS]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    NIGHT.reference.write("stars.ecsv")
    for i, hdu in enumerate(images()):
        hdu.writeto(f"raw{i}.fits")
    return [f"raw{i}.fits" for i in range(len(PIXELS))]


def headers(names, folder):
    return [WCS(fits.getheader(f"{folder}/{name}")) for name in names]


def assert_registered(wcs):
    """Each frame's corners fall on the first frame where they truly do."""
    for own, true in zip(wcs, NIGHT.true_wcs, strict=False):
        found = wcs[0].world_to_pixel(own.pixel_to_world(*CORNERS))
        wanted = NIGHT.true_wcs[0].world_to_pixel(true.pixel_to_world(*CORNERS))
        np.testing.assert_allclose(found, wanted, atol=0.1)


def registered(frames, **options):
    with pytest.warns(InputWarning, match="nominal") as caught:
        result = refine_images(frames, **options)
    assert len(caught) == 1
    return result


@pytest.mark.parametrize(
    ("cards", "options"), [(HINTS, {}), ({}, OPTIONS), (HINTS | {"RA": 9}, OPTIONS)]
)
def test_hints_and_a_reference_give_a_true_wcs(cards, options):
    frames = images(cards)
    result = refine_images(frames, NIGHT.reference, **options)
    assert_right(NIGHT, result)
    assert set(result.frames["status"]) == {"ok: solved without a WCS"}
    assert not any(wcs.wcs.name for wcs in result.wcs)
    assert "CRVAL1" not in frames[0].header


def test_gaia_is_asked_for_bright_stars_first(catalog_server):
    wide = stack(1, 3, stars=60, size=2048).stars  # other stars, all round the field
    ra, dec = (np.append(NIGHT.stars[name].value, wide[name].value) for name in ("ra", "dec"))
    flux = np.append(NIGHT.stars["flux"], wide["flux"])
    catalog_server.set_sky(ra, dec, 23 - 2.5 * np.log10(flux))
    result = refine_images(images(HINTS), "gaia", obstime="2016-01-01")
    assert NIGHT.errors(result.wcs).max() < 60 * u.mas
    assert "phot_g_mean_mag <" in str(catalog_server.requests[0])


@pytest.mark.parametrize("cards", [HINTS, {}], ids=["hints", "none"])
def test_without_a_reference_the_frames_are_registered(cards):
    result = registered(images(cards))
    assert_registered(result.wcs)
    assert all(wcs.wcs.name == "NOMINAL" for wcs in result.wcs)
    assert all("its WCS is nominal" in status for status in result.frames["status"])


@pytest.mark.parametrize(
    "form",
    [lambda data: CCDData(data, unit="adu"), lambda data: fits.PrimaryHDU(np.array([data] * 3))],
    ids=["CCDData", "colour"],
)
def test_other_forms_of_image(form):
    assert_registered(registered([form(data) for data in PIXELS]).wcs)


def test_one_frame_with_a_wcs_gives_the_others_theirs():
    frames = images()
    frames[2].header.update(NIGHT.true_wcs[2].to_header())
    result = refine_images(frames)
    assert NIGHT.errors(result.wcs).max() < 100 * u.mas
    assert not any(wcs.wcs.name for wcs in result.wcs)


@pytest.mark.parametrize(
    ("options", "words"),
    [({}, "Give near and pixel_scale,"), ({"near": NEAR}, "Give pixel_scale,")],
)
def test_a_reference_needs_hints(options, words):
    with pytest.raises(ValueError, match=words):
        refine_images(images(), NIGHT.reference, **options)


def test_a_wrong_hint_gives_no_place_on_the_sky():
    far = NEAR.spherical_offsets_by(1 * u.deg, 0 * u.deg)
    elsewhere = stack(1, 4, centre=far, size=1024, references=600, stars=900).reference
    with pytest.warns(NotRefinedWarning, match="check near and pixel_scale"):
        result = refine_images(images(HINTS), elsewhere, near=far)
    assert not result.frames["refined"].any()


def test_tables_with_a_guess():
    wcs = [guess_wcs((256, 256), **OPTIONS)] * len(PIXELS)
    assert_right(NIGHT, refine_pointing(NIGHT.catalogs, wcs, NIGHT.reference))
    with pytest.raises(ValueError, match="nominal"):
        refine_pointing(NIGHT.catalogs[:1], [guess_wcs((256, 256))], NIGHT.reference)


def test_a_nominal_wcs_is_never_taken_for_the_sky(files):
    write_images(registered(files), "first")
    written = [f"first/{name}" for name in files]
    assert_registered(wcs := headers(files, "first"))
    assert fits.getval(written[1], "WCSNAME") == "NOMINAL"
    with pytest.raises(ValueError, match="nominal"):
        fetch_reference(wcs, "gaia")
    with pytest.raises(ValueError, match="Give near and pixel_scale"):
        refine_images(written, NIGHT.reference)
    with pytest.raises(ValueError, match="nominal"):
        refine_images(list(NIGHT.render()), written[0])

    write_images(registered(written), "again")
    assert fits.getval(f"again/{files[1]}", "WCSNAME") == "NOMINAL"
    write_images(refine_images(written, NIGHT.reference, **OPTIONS), "solved")
    assert NIGHT.errors(headers(files, "solved")).max() < 100 * u.mas
    assert not fits.getheader(f"solved/{files[1]}").get("WCSNAME")


def test_a_frame_that_fails_gets_no_wcs(files):
    fits.writeto("cloud.fits", np.random.default_rng(0).normal(100, 10, (256, 256)))
    with pytest.warns(NotRefinedWarning):
        result = refine_images([*files, "cloud.fits"], NIGHT.reference, **OPTIONS)
    write_images(result, "out")
    assert "CRVAL1" not in fits.getheader("out/cloud.fits")


def test_the_solution_can_be_saved_but_is_no_correction(files):
    refine_images(files, NIGHT.reference, **OPTIONS).write("solution.fits")
    saved = Refinement.read("solution.fits")
    assert NIGHT.errors(saved.wcs).max() < 100 * u.mas
    with pytest.warns(NotRefinedWarning, match="had no WCS"):
        assert not apply_solution(saved, NIGHT.render(), frames=0).frames["refined"].any()


@pytest.mark.parametrize(
    "near",
    [
        [f"{NEAR.ra.deg},{NEAR.dec.deg}"],
        [str(NEAR.ra.deg), str(NEAR.dec.deg)],
        NEAR.to_string("hmsdms", sep=":").split(),
    ],
)
def test_the_command_solves_and_restores(files, near):
    hints = ["--near", *near, "--pixel-scale", "1.5arcsec"]
    assert main(["refine", *files, "-r", "stars.ecsv", "-o", "out", *hints]) == 0
    assert NIGHT.errors(headers(files, "out")).max() < 100 * u.mas
    assert main(["restore", f"out/{files[0]}", "-o", "back"]) == 0
    assert not WCS(fits.getheader(f"back/{files[0]}")).has_celestial


def test_a_real_series_and_its_darks(real_data):
    lights, darks = (sorted(real_data.glob(f"series/*{end}.fit")) for end in ("[0-9]", "d"))
    with warnings.catch_warnings(action="ignore"):
        result = refine_images(lights + darks)
    assert result.frames["refined"].tolist() == [True] * len(lights) + [False] * len(darks)
    # One camera took them all, so only refraction changes their shape, by under 0.1%.
    ny, nx = fits.getdata(lights[0]).shape
    corners = CORNERS / 255 * [[nx], [ny]]
    for wcs in result.wcs[1 : len(lights)]:
        moved = result.wcs[0].world_to_pixel(wcs.pixel_to_world(*corners))
        np.testing.assert_allclose(pdist(np.transpose(moved)), pdist(corners.T), rtol=1e-3)


def test_a_real_wide_field(real_data):
    path, tycho = real_data / "wide/unsolved.fits", Table.read(real_data / "wide/tycho2.csv")
    near = SkyCoord(303.0, 45.7, unit="deg")
    (wcs,) = refine_images(path, tycho, near=near, pixel_scale=9 * u.arcsec).wcs
    sources = extract_sources(fits.getdata(path))
    sources.sort("flux", reverse=True)
    seen = wcs.pixel_to_world(sources["x"][:50], sources["y"][:50])
    apart = seen.match_to_catalog_sky(SkyCoord(tycho["ra"], tycho["dec"], unit="deg"))[1]
    assert np.median(apart) < 9 * u.arcsec
