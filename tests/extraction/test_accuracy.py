"""Positions and errors against stars whose places are known."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, VarianceUncertainty
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.special import j1

from astro_ptgrefine import extract_sources
from tests.extraction.scenes import (
    add_cosmic_rays,
    compare,
    draw,
    moffat,
    rms,
    star_field,
)


def assert_true_errors(scene, table, found=0.97):
    """For the faint, middling and bright thirds alike."""
    result = compare(table, scene.xy, radius=max(1.5, table.meta["fwhm"] / 2))
    assert len(result.star) >= found * len(scene.xy)
    assert result.false <= 0.02 * len(scene.xy) + 1
    for third in np.array_split(np.argsort(scene.flux[result.star]), 3):
        assert rms(result.score[third]) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("fwhm", [1.2, 1.5, 2.5, 5, 11])
def test_width_and_errors_need_no_gain_and_no_sky_level(fwhm):
    scene = star_field(fwhm, across=18 if fwhm < 10 else 12)
    table = extract_sources((scene.data - 200) * 3e-20)
    assert table.meta["fwhm"] == pytest.approx(fwhm, rel=0.03)
    assert_true_errors(scene, table)


@pytest.mark.parametrize("shape", [{"profile": moffat}, {"stretch": 1.8}], ids=["wings", "trailed"])
def test_errors_hold_for_stars_unlike_the_model(shape):
    scene = star_field(across=18, **shape)
    assert_true_errors(scene, extract_sources(scene.data))


FORMS = {
    "variance": lambda s: CCDData(s.data, unit="adu", uncertainty=VarianceUncertainty(s.light)),
    "mis-scaled, of the sky only": lambda s: CCDData(
        s.data, unit="adu", uncertainty=VarianceUncertainty(np.ones_like(s.data))
    ),
    "wrong gain": lambda s: fits.PrimaryHDU(s.data - 200, fits.Header({"GAIN": 20.0})),
    "integers": lambda s: fits.PrimaryHDU((s.data / 8).astype(np.int32)),
    "resampled": lambda s: ndimage.gaussian_filter(s.data, 0.6),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_errors_hold_whatever_the_image_says_of_its_noise(form):
    scene = star_field(across=18)
    assert_true_errors(scene, extract_sources(form(scene)))


def test_centroids_are_close_to_the_cramer_rao_bound():
    scene = star_field(across=18)
    result = compare(extract_sources(scene.data), scene.xy)
    bounds = []
    for (x, y), flux in zip(scene.xy[result.star] % 1 + 8, scene.flux[result.star], strict=True):
        left, right = (draw(18, [(x + step, y)], [flux], 2.5) for step in (-0.01, 0.01))
        information = ((right - left) / 0.02) ** 2 / (200 + left)
        bounds.append(information.sum() ** -0.5)
    assert rms(result.miss / np.array(bounds)[:, None]) < 1.15


def test_a_sloping_sky_with_a_nebula_does_not_pull_the_stars():
    y, x = np.indices((468, 468))
    sky = 200 + 4 * x + 2 * y + 2000 * np.exp(-((x - 150) ** 2 + (y - 250) ** 2) / 2 / 60**2)
    scene = star_field(across=18, sky=sky, snr=(15, 3000))
    assert_true_errors(scene, extract_sources(scene.data))


@pytest.mark.parametrize("bad", ["nan", "mask", "dead"])
def test_bad_pixels_do_not_pull_the_stars(bad):
    scene = star_field(across=18)
    holes = np.random.default_rng(1).random(scene.data.shape) < 0.02
    data = np.where(holes, {"nan": np.nan, "mask": 1e4, "dead": -500}[bad], scene.data)
    assert_true_errors(scene, extract_sources(data, mask=holes if bad == "mask" else None))


@pytest.mark.parametrize("fwhm", [1.5, 2.5, 6])
def test_cosmic_rays_that_outnumber_the_stars_are_left_out(fwhm):
    scene = star_field(fwhm, across=12)
    data = add_cosmic_rays(scene.data, 3 * len(scene.xy))
    table = extract_sources(data)
    result = compare(table, scene.xy)
    assert table.meta["fwhm"] == pytest.approx(fwhm, rel=0.05)
    clearance = KDTree(np.argwhere(data != scene.data)[:, ::-1]).query(scene.xy)[0]
    # A blob that passes for a bright star can swallow a real one within the window's reach.
    assert np.isin(np.flatnonzero(clearance > 3), result.star).mean() > 0.97
    assert result.false < (0.05 if fwhm < 2 else 0.01) * 3 * len(scene.xy)
    assert rms(result.score) < 1.2


def test_hot_pixels_that_leak_do_not_outvote_a_few_stars():
    scene, rng = star_field(3, across=3, snr=(100, 300)), np.random.default_rng(0)
    hot = np.zeros((290, 290))
    hot[tuple(rng.integers(0, len(hot), (2, 800)))] = 10 ** rng.uniform(2, 4.5, 800)
    hot = ndimage.convolve(hot, [[0, 0.04, 0], [0.04, 0.84, 0.04], [0, 0.04, 0]])
    table = extract_sources(rng.poisson(200 + hot + draw(len(hot), scene.xy, scene.flux, 3)))
    result = compare(table, scene.xy)
    assert table.meta["fwhm"] == pytest.approx(3, rel=0.05)
    assert len(result.star) == 9
    assert result.false <= 8


def test_galaxies_that_outnumber_the_stars_do_not_hide_them():
    rng = np.random.default_rng(0)
    scene = star_field(2, across=12, snr=(50, 2000))
    light = 200 + draw(len(scene.data), scene.xy[::10], scene.flux[::10], 2)
    for row in set(range(len(scene.xy))) - set(range(0, len(scene.xy), 10)):
        size, stretch = rng.uniform(2.8, 6), rng.uniform(1, 1.5)
        light += draw(len(light), scene.xy[[row]], scene.flux[[row]], size, moffat, stretch)
    table = extract_sources(rng.poisson(light))
    assert table.meta["fwhm"] == pytest.approx(2, rel=0.1)
    assert len(compare(table, scene.xy[::10]).star) == len(scene.xy[::10])


def test_a_satellite_trail_and_a_step_in_the_sky_are_not_rows_of_stars():
    scene = star_field()
    y, x = np.indices(scene.data.shape)
    light = scene.light + 500 * np.exp(-((y - 0.6 * x - 50) ** 2) / 3) + 300 * (x >= 207)
    result = compare(extract_sources(np.random.default_rng(0).poisson(light)), scene.xy)
    assert len(result.star) > 0.95 * len(scene.xy)
    assert result.false <= 5


def test_cosmic_rays_alone_are_not_taken_for_stars():
    sky = np.random.default_rng(0).normal(200, 14, (256, 256))
    assert len(extract_sources(add_cosmic_rays(sky, 500))) <= 5


@pytest.mark.parametrize("known", ["stated", "plateau", "flat-fielded"])
def test_saturated_stars_are_measured_from_their_wings(known):
    scene = star_field(snr=(10, 30_000))
    data = np.minimum(scene.data, 20_000)
    if known == "flat-fielded":
        data *= np.random.default_rng(0).normal(1, 0.005, data.shape)
    table = extract_sources(data, saturation=19_000 if known == "stated" else None)
    result = compare(table, scene.xy)
    saturated = scene.flux[result.star] > 250_000
    assert result.false <= 3
    assert saturated.sum() == np.sum(scene.flux > 250_000)
    assert np.abs(result.miss[saturated]).max() < 0.02
    assert np.abs(result.score).max() < 4.5
    assert np.sum(~saturated) > 0.95 * np.sum(scene.flux < 250_000)


def test_sharp_stars_that_just_saturate_are_no_cosmic_rays():
    def obstructed_airy(r2, hole=0.33):
        x = 3.1 * np.sqrt(r2) + 1e-9
        return (2 * (j1(x) - hole * j1(hole * x)) / (x * (1 - hole**2))) ** 2

    rng, scene = np.random.default_rng(0), star_field(1.4, profile=obstructed_airy, snr=(30, 500))
    bright = scene.xy[::8]
    light = draw(len(scene.data), bright, rng.uniform(6e5, 2e6, len(bright)), 1.4, obstructed_airy)
    table = extract_sources(np.minimum(rng.poisson(scene.light + light), 60_000))
    assert len(set(compare(table, bright, radius=0.1).star)) == len(bright)


@pytest.mark.parametrize("separation", [2, 3, 4, 6])
def test_a_companion_is_allowed_for(separation):
    scene, rng = star_field(snr=(50, 1000)), np.random.default_rng(3)
    paired = np.arange(0, len(scene.xy), 3)
    turn = rng.uniform(0, 2 * np.pi, len(paired))
    xy = scene.xy[paired] + separation * np.column_stack([np.cos(turn), np.sin(turn)])
    flux = scene.flux[paired] * rng.uniform(0.1, 1, len(paired))
    table = extract_sources(rng.poisson(scene.light + draw(len(scene.data), xy, flux, 2.5)))
    result = compare(table, np.concatenate([scene.xy, xy]), radius=3)
    blended = np.isin(result.star, paired) | (result.star >= len(scene.xy))
    assert rms(result.score[blended]) < 1.5
    assert rms(result.score[~blended]) == pytest.approx(1, abs=0.2)
    if separation == 6:
        assert blended.sum() > 1.9 * len(paired)
        assert np.median(np.abs(result.miss[blended])) < 0.03


def test_stars_on_an_edge_are_not_confidently_wrong():
    rng = np.random.default_rng(0)
    across, along = rng.uniform(7.5, 12, 60), np.arange(60) * 16.0 + 15
    xy = np.concatenate(
        [np.column_stack([across, along]), np.column_stack([along, across + 30])[2:]]
    )
    image = rng.poisson(200 + draw(980, xy, np.full(len(xy), 20_000), 2.5, moffat))[:, 10:80]
    result = compare(extract_sources(image), xy - [10, 0], radius=3)
    assert len(result.star) >= 15
    assert result.false == 0
    assert np.abs(result.score).max() < 4


def test_a_crowded_field_has_few_confident_mistakes():
    rng = np.random.default_rng(0)
    xy, flux = rng.uniform(0, 299, (1500, 2)), 600 * rng.uniform(1e-3, 1, 1500) ** -1.0
    table = extract_sources(rng.poisson(100 + draw(300, xy, flux, 2.5)))
    result = compare(table, xy, radius=2)
    assert table.meta["fwhm"] == pytest.approx(2.5, rel=0.05)
    assert len(result.star) > 900
    assert np.mean(np.abs(result.score) > 4) < 0.02
    assert rms(result.score) == pytest.approx(1, abs=0.2)


def test_lopsided_stars_have_one_zero_point_at_all_fluxes():
    scene = star_field(across=18, snr=(20, 3000))
    tails = draw(len(scene.data), scene.xy + np.array([1.5, 0]), 0.3 * scene.flux, 4)
    table = extract_sources(np.random.default_rng(0).poisson(scene.light + tails))
    result = compare(table, scene.xy)
    faint, _, bright = np.array_split(result.miss[np.argsort(scene.flux[result.star]), 0], 3)
    assert faint.mean() == pytest.approx(bright.mean(), abs=0.02)
