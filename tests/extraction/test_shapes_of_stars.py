"""One source for each star, at the right place, whatever the stars look like."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from astro_ptgrefine import InputWarning, extract_sources
from astro_ptgrefine.extraction.sources import extract_frame
from astro_ptgrefine.io.images import list_images
from tests.extraction import profiles as p
from tests.extraction.scenes import add_cosmic_rays, compare, draw, rms, star_field


def extracted(image):
    return extract_frame(list_images(image)[0], fwhm=None, threshold=None)


def assert_one_each(scene, table, radius=1.5, worst=4.5):
    result = compare(table, scene.xy, radius)
    assert (sorted(result.star), result.false) == (list(range(len(scene.xy))), 0)
    assert worst is None or np.abs(result.score).max() < worst
    return result


SYMMETRIC = {
    "trail": (p.trail(36), 22, 2e4),
    "thin trail along a row": (p.trail(30, 0, 1.3), 19, 1e4),
    "small ring": (p.ring(3), 9, 1e4),
    "ring": (p.ring(10), 17, 5e4),
    "trefoil": (p.ring(8, 3, 0.25), 15, 5e4),
}


@pytest.mark.parametrize("name", SYMMETRIC)
def test_rings_and_trails(name, seed):
    scene = p.field_of(*SYMMETRIC[name], seed=seed)
    result = assert_one_each(scene, extract_sources(scene.data))
    assert 0.3 < rms(result.score) < 1.6
    assert np.median(np.abs(result.miss)) < 0.03


def test_rings_that_fill_the_frame_are_not_its_clutter():
    scene = p.field_of(*SYMMETRIC["trefoil"], seed=1)
    assert_one_each(scene, extract_sources(scene.data))


def test_two_rings_are_enough(seed):
    scene = p.field_of(p.ring(7), 14, 1e5, across=2, seed=seed, span=3)
    scene.data[:, 36:] = np.random.default_rng(seed).poisson(200, (72, 36))
    result = compare(extract_sources(scene.data), scene.xy)
    assert (len(result.star), result.false) == (2, 0)


@pytest.mark.parametrize("lopsided", [p.coma(2), p.ring(8, 1, 0.6)], ids=["coma", "crescent"])
def test_lopsided_stars_share_one_centre(lopsided, seed):
    scene = p.field_of(lopsided, 20, 3e4, seed=seed)
    result = assert_one_each(scene, extract_sources(scene.data), radius=8, worst=None)
    error = np.abs(result.miss / result.score)
    assert rms((result.miss - np.median(result.miss, axis=0)) / error) < 1.8


def test_a_psf_that_widens_to_the_corners(seed):
    scene = p.field_of(
        lambda x, y: p.winged(2 + 2 * (x * x + y * y)), 14, 1e4, across=8, seed=seed, varies=True
    )
    assert 0.5 < rms(assert_one_each(scene, extract_sources(scene.data)).score) < 1.4


def test_the_tails_of_a_coma_that_points_outwards_are_no_sources(seed):
    def outwards(x, y):
        return p.turned(p.coma(1.2 * np.hypot(x, y)), np.arctan2(y, x))

    scene = p.field_of(outwards, 16, 1e4, across=9, seed=seed, varies=True)
    table = extract_sources(scene.data)
    assert len(set(compare(table, scene.xy, radius=4).star)) >= 0.97 * len(scene.xy)
    assert len(table) <= 1.05 * len(scene.xy)


def bled(data, well):
    data = data.copy()
    for x in np.flatnonzero((data > well).any(axis=0)):
        for (run,) in ndimage.find_objects(ndimage.label(data[:, x] > well)[0]):
            extra = min(int((data[run, x] - well).sum() / well / 2), 20)
            data[max(run.start - extra, 0) : run.stop + extra, x] = well
    return data.clip(max=well)


def flagged(data, well):
    flags = fits.ImageHDU((data > well).astype("i2") * 256, name="DQ")
    return fits.HDUList([fits.PrimaryHDU(np.where(data > well, 0.3 * well, data)), flags])


@pytest.mark.parametrize(
    "spoil",
    [np.minimum, bled, lambda data, well: np.where(data > well, np.nan, data), flagged],
    ids=["clipped", "bled", "NaN", "flagged"],
)
def test_saturated_stars(spoil, seed):
    scene = p.field_of(p.winged(3), 28, 3e4, seed=seed, span=600)
    result = assert_one_each(scene, extract_sources(spoil(scene.data, 3e4)))
    assert np.sum(scene.flux > 2e6) >= 3
    assert np.abs(result.miss[scene.flux[result.star] > 5e5]).max() < 0.02


def test_knots_on_spikes_are_no_sources(seed):
    scene = p.field_of(p.spiked, 45, 1e4, across=4, seed=seed, span=3000)
    assert_one_each(scene, extract_sources(scene.data.clip(max=6e4)))


@pytest.mark.parametrize("fwhm", [0.6, 0.9])
def test_a_crowd_of_sharp_stars_is_not_a_shower_of_cosmic_rays(fwhm, seed):
    rng = np.random.default_rng(seed)
    xy, flux = rng.uniform(3, 146, (3000, 2)), np.sort(30 * (1 + rng.pareto(1.1, 3000)))[::-1]
    table = extract_sources(rng.normal(500, 1, (150, 150)) + draw(150, xy, flux, fwhm))
    assert np.isin(np.arange(30), compare(table, xy).star).mean() > 0.9


def test_a_nebula_is_fitted_with_the_stars_on_it(seed):
    scene, rng = (
        p.field_of(p.winged(3), 16, 2e4, across=7, seed=seed, span=10),
        np.random.default_rng(seed),
    )
    table = extract_sources(rng.poisson(scene.light + 600 * p.clouds(len(scene.light), rng)))
    result = compare(table, scene.xy)
    assert len(result.star) >= 0.8 * len(scene.xy)
    assert np.median(np.abs(result.miss)) < 0.02
    assert 0.5 < rms(result.score) < 1.5


def test_one_star_beside_a_large_galaxy_gives_the_width(seed):
    places, profiles = np.array([[20.3, 70.6], [80.1, 75.2]]), [p.spot(2.5), p.winged(9)]
    light = 200 + p.paint(150, places, [8e3, 2e6], profiles, 60)
    table = extract_sources(np.random.default_rng(seed).poisson(light))
    assert table.meta["fwhm"] == pytest.approx(2.4, rel=0.1)
    assert sorted(compare(table, places, radius=0.2).star) == [0, 1]


@pytest.mark.parametrize("has_card", [True, False])
def test_a_raw_colour_frame(has_card, seed):
    scene, rng = star_field(2.2, across=10, seed=seed, snr=(40, 3000)), np.random.default_rng(seed)
    light, size = np.empty_like(scene.light), len(scene.light)
    colour = rng.lognormal(0, 0.3, scene.flux.size)
    for part, factor, sky in [
        (np.s_[:, :], 1, 400),
        (np.s_[::2, ::2], 0.6 * colour, 250),
        (np.s_[1::2, 1::2], 0.4 / colour, 130),
    ]:
        light[part] = sky + draw(size, scene.xy, scene.flux * factor, 2.2)[part]
    header = fits.Header({"BAYERPAT": "RGGB"} if has_card else {})
    result = assert_one_each(scene, extract_sources(fits.PrimaryHDU(rng.poisson(light), header)))
    assert rms(result.score) == pytest.approx(1, abs=0.3)
    assert np.median(np.abs(result.miss)) < 0.015


def test_hst_cosmic_ray_flags_hide_cosmic_rays_but_not_stars():
    scene = star_field(across=8, snr=(50, 3000))
    blobs = np.zeros_like(scene.data)
    blobs[13::26, 26::26] = 3e4  # between the stars, and just like them
    blobs = ndimage.gaussian_filter(blobs, 1.0, truncate=2.5)
    flags = 4096 * ((blobs > 0) | (scene.light > 400)).astype("i2")
    first = fits.PrimaryHDU(scene.data + blobs, fits.Header({"TELESCOP": "HST"}))
    table = extract_sources(fits.HDUList([first, fits.ImageHDU(flags, name="DQ")]))
    assert_one_each(scene, table)
    assert np.median(table["x_err"]) < 1.2 * np.median(extract_sources(scene.data)["x_err"])


@pytest.mark.parametrize(
    ("profile", "words"),
    [
        (p.doubled(6, 3, 0.9), "doubled, 6.7 pixels apart"),
        (p.doubled(-14, 9, 0.3), "doubled, 16.6 pixels apart"),
        (p.doubled(4, 0, 0.8), "doubled, 4.0 pixels apart"),
        (p.trail(12), "trailed"),
    ],
    ids=["equal", "unequal and far", "touching", "trailed"],
)
def test_doubled_and_trailed_stars_are_remarked_on(profile, words):
    scene = p.field_of(profile, 22, 1e4)
    found = extracted(scene.data)
    assert len(found.remarks) == 1
    assert words in found.remarks[0]
    assert_one_each(
        scene, found.table(), radius=0.2 if "brighter" in found.remarks[0] else 4, worst=None
    )


def test_a_regular_grid_of_equal_stars_is_not_doubled():
    xy = np.indices((8, 8)).reshape(2, -1).T * 20.0 + 15.3
    image = np.random.default_rng(0).poisson(200 + draw(175, xy, np.full(64, 1e4), 2.5))
    found = extracted(image)
    assert (len(found.sources), found.remarks) == (64, [])


def test_a_mask_that_removes_most_sources_is_reported():
    scene = star_field(across=6)
    with pytest.warns(InputWarning, match="removes 36 of its 36 sources.*true at the pixels to"):
        extract_sources(scene.data, mask=ndimage.maximum_filter(scene.light, 9) > 205)
    data = add_cosmic_rays(scene.data, 1000)
    assert len(extract_sources(data, mask=data != scene.data)) > 30
