"""A status says what was measured, and its remedy works."""

import re

import astropy.units as u
import numpy as np
import pytest

from astro_ptgrefine import InputWarning, NotRefinedWarning, refine_images
from astro_ptgrefine.simulate import simulate_mosaic
from tests.end_to_end.scenes import (
    assert_right,
    nudged,
    refine,
    scattered,
    stack,
    with_frames,
    with_reference,
    with_tables,
    with_things,
)

pytestmark = pytest.mark.filterwarnings("ignore::astro_ptgrefine.NotRefinedWarning")
either_mode = pytest.mark.parametrize("references", [25, 0], ids=["absolute", "relative"])


def spoilt(seed, references, matrix=((1, 0), (0, 1)), frames=(2,), **nudge):
    mosaic = stack(5, seed, stars=60, references=references)
    wcs = {i: nudged(mosaic.wcs[i], **nudge) for i in frames}
    for one in wcs.values():
        one.wcs.cd = one.wcs.cd @ matrix
    return with_frames(mosaic, "wcs", wcs)


def advised(status, option):
    return u.Quantity(re.search(rf"{option} to ([\d.]+ \w+)", status)[1])


@either_mode
@pytest.mark.parametrize("frames", [(2,), (2, 3)], ids=["one", "a set"])
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"matrix": np.diag([-1, 1])}, "mirrored"),
        ({"twist": 180}, "turned by 180 deg"),
        ({"matrix": np.eye(2) * 2}, "scaled by 0.5"),
    ],
    ids=["mirror", "flip", "binning"],
)
def test_a_wrong_wcs_is_named(fault, words, frames, references, seed):
    mosaic = spoilt(seed, references, frames=frames, **fault)
    result = refine(mosaic)
    assert_right(mosaic, result)
    assert [f"had to be {words}" in s for s in result.frames["status"]] == [
        i in frames for i in range(5)
    ]
    status = refine(mosaic, fit="shift").frames["status"]
    assert all(status[i].endswith(f"if {words}: leave out fit") for i in frames)
    assert ("matches the reference if" in status[2]) == bool(references)


def test_a_mirror_is_named_without_fluxes_or_errors(seed):
    mosaic = with_tables(spoilt(seed, 40, np.diag([1, -1])), lambda table: table["x", "y"])
    assert "ok: its WCS had to be mirrored" in refine(mosaic).frames["status"][2]


@either_mode
@pytest.mark.parametrize(
    ("fault", "option"), [({"dx": 125}, "search_radius"), ({"twist": 14}, "twist_sigma")], ids=str
)
def test_the_advised_range_is_enough(fault, option, references, seed):
    mosaic = spoilt(seed, references, **fault)
    narrow = {"search_radius": 1 * u.arcmin, "twist_sigma": 0.1 * u.deg}[option]
    status = refine(mosaic, **{option: narrow}).frames["status"][2]
    assert_right(mosaic, refine(mosaic, **{option: advised(status, option)}))


def test_too_few_sources_and_too_wide_a_radius(seed, rng):
    mosaic = with_tables(stack(1, seed, references=0), lambda table: table[:0])
    star = [[120.0], [140.0]]
    mosaic = with_reference(with_things(mosaic, lambda i: star, rng), star)
    status = refine(mosaic).frames["status"][0]
    assert "only 1 source: detect fainter ones" in status
    assert "raise" not in status
    assert_right(mosaic, refine(mosaic, search_radius=advised(status, "good")), mas=400)


def test_too_few_reference_stars(seed):
    mosaic = stack(1, seed, references=0)
    mosaic = with_reference(mosaic, [[100.0, 150.0], [90.0, 160.0]])
    assert "about 2 stars to match" in refine(mosaic).frames["status"][0]


@either_mode
def test_another_sky_gets_no_false_remedy(references, seed, rng):
    mosaic = stack(5, seed, references=references)
    mosaic = with_frames(mosaic, "catalogs", {2: scattered(mosaic.catalogs[2].copy(), rng)})
    status = refine(mosaic).frames["status"][2]
    assert re.match(r"no match beyond chance within 114 arcsec and 1\.1 deg", status)
    assert "check that it shows this field" in status


def test_large_numbers_have_no_exponent(seed, rng):
    mosaic = with_tables(stack(2, seed, references=0), lambda table: scattered(table, rng))
    status = refine(mosaic, search_radius=1500 * u.arcsec, twist_sigma=45 * u.deg).frames["status"]
    assert "within 1500 arcsec and 16 deg" in status[0]


@pytest.mark.parametrize("sky", [1, 2, 3])
def test_a_wrong_star_width_is_named(sky):
    mosaic = simulate_mosaic(2, 1, seed=sky)
    images = list(mosaic.render(fwhm=2))
    status = refine_images(images, mosaic.reference, fwhm=30).frames["status"][0]
    assert re.search(
        r"width of 30 pixels, but they look (2|1\.9|2\.1) wide: leave out fwhm", status
    )


def test_a_width_unlike_that_of_the_other_frames_is_named():
    mosaic = simulate_mosaic(3, 1, seed=1)
    images, blobs = list(mosaic.render(fwhm=2)), simulate_mosaic(1, 1, seed=9).render(fwhm=8)
    images[1].data = next(iter(blobs)).data
    status = refine_images(images, mosaic.reference).frames["status"][1]
    assert re.search(r"in the refined frames they are \S+ wide: try fwhm=(2|1\.9|2\.1)$", status)


@pytest.mark.filterwarnings("error::astro_ptgrefine.NotRefinedWarning")
@pytest.mark.parametrize("kept", [0, 40], ids=["no sources", "no match"])
def test_an_anchor_that_cannot_be_used_is_reported(kept, seed, rng):
    mosaic = stack(4, seed, references=0)
    mosaic = with_frames(mosaic, "catalogs", {0: scattered(mosaic.catalogs[0][:kept].copy(), rng)})
    with (
        pytest.warns(NotRefinedWarning),
        pytest.warns(InputWarning, match=r"anchor, frame 0, could not be used, so frame \d is"),
    ):
        result = refine(mosaic, anchor=0)
    assert_right(mosaic, result, frames=slice(1, None))
