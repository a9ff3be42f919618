"""Each compiled kernel against its NumPy twin."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

from astro_ptgrefine import extract_sources
from astro_ptgrefine.extraction import boxes, kernels
from astro_ptgrefine.extraction.convolution import Separable, correlate
from astro_ptgrefine.extraction.equations import linearise
from astro_ptgrefine.extraction.examination import examine
from astro_ptgrefine.extraction.fitting import fit
from astro_ptgrefine.extraction.moffat import Smooth
from astro_ptgrefine.extraction.peaks import local_maxima, pixels_above
from astro_ptgrefine.extraction.psf import Grid
from astro_ptgrefine.extraction.scene import LightNoise, Scene, Sources
from astro_ptgrefine.extraction.shapes import ShapePrior
from astro_ptgrefine.extraction.shores import survey_islands
from astro_ptgrefine.extraction.sky import subtract_sky
from astro_ptgrefine.io.images import Pixels
from astro_ptgrefine.simulate import simulate_mosaic

pytestmark = pytest.mark.skipif(
    not (kernels.are_built or shutil.which("cc")), reason="there is no C compiler"
)
any_shape = pytest.mark.parametrize("shape", [(7, 9), (65, 200), (131, 67)], ids=str)
any_camera = pytest.mark.parametrize("is_bayer", [False, True], ids=["plain", "Bayer"])
PSF = Smooth(np.array([0.3, 0.1, -0.05]), 0.3).psf(Grid(11, 2.8))
PRIOR = ShapePrior(np.array([150.0, 120]), np.random.default_rng(0).normal(0, 0.02, (6, 3)))


@pytest.fixture
def both_ways(monkeypatch):
    """The result of a function with the kernels, and that without."""

    def run(function):
        assert kernels.are_built, "the kernels are not built: install the package again"
        compiled = function()
        with monkeypatch.context() as patch:
            patch.setattr(kernels, "are_built", False)
            return compiled, function()

    return run


def images(shape):
    """Noise with outliers, its sigma, and a mask that empties some boxes."""
    rng = np.random.default_rng(0)
    valid = rng.random(shape) > 0.1
    valid[20:70, :40] = False
    return rng.standard_t(3, shape).astype("f4"), rng.uniform(0.5, 2, shape).astype("f4"), valid


@any_shape
@pytest.mark.parametrize("box", [16, 64])
def test_the_statistics_of_boxes(both_ways, shape, box):
    image, noise, valid = images(shape)
    for function in [
        lambda: boxes.clipped_levels(image + 1000, valid, box),
        lambda: boxes.square_noise(image, valid, box, shuns_stars=True),
        lambda: boxes.square_noise(image.round(), valid, box, shuns_stars=False),
        lambda: boxes.filtered_medians(image, noise, valid, box // 8, box, (0.7, 1.3)),
        lambda: np.concatenate(boxes.dip_power(image, noise, 5.0)),
    ]:
        assert_allclose(*both_ways(function), rtol=1e-5, atol=1e-6)


@any_shape
@pytest.mark.parametrize("sigmas", [-99, 1, 99])
def test_high_pixels_and_maxima(both_ways, shape, sigmas):
    image, noise, _ = images(shape)
    assert_array_equal(*both_ways(lambda: pixels_above(image, noise, sigmas)))
    assert_array_equal(*both_ways(lambda: local_maxima(image.round(), noise, sigmas)))


@any_shape
@pytest.mark.parametrize("size", [(1, 3), (3, 25)], ids=str)
def test_the_filter(both_ways, shape, size):
    kernel = Separable(*np.random.default_rng(1).normal(size=(2, *size)))

    def filtered():
        correlate(image := images(shape)[0], kernel)
        return image

    assert_allclose(*both_ways(filtered), atol=1e-3)


@pytest.mark.parametrize("fwhm", [2, 12])
def test_islands(both_ways, fwhm):
    data = simulate_mosaic(1, 1, stars=80).render(fwhm=fwhm)[0].data
    field, _ = subtract_sky(lambda: Pixels(data, images(data.shape)[0] > 5), fwhm)
    peaks = pixels_above(field.signal, field.noise, 3, only_maxima=True)
    compiled, plain = both_ways(lambda: survey_islands(field, field.signal, peaks))
    assert len(plain) > 10
    for name, values in vars(plain).items():
        assert_allclose(getattr(compiled, name), values, rtol=1e-4, atol=2e-3, err_msg=name)


def crowd(is_bayer, count=40):
    """A scene whose sources overlap each other, the edges and bad pixels, and are a little off."""
    rng, (image, noise, valid) = np.random.default_rng(2), images((120, 150))
    true = Sources.at(rng.uniform(-1, [150, 120], (count, 2)), 10 ** rng.uniform(1, 3.5, count))
    true.shape[::3], true.tint[:] = rng.normal(0.1, 0.15, 3), rng.normal(0, 0.1, 3) * is_bayer
    scene = Scene(image, noise, valid, PSF, LightNoise(0.1, 0.02, 0.01), is_bayer)
    scene.draw(true := scene.with_radii(true, 1.0))
    scene.signal += scene.light
    rough = replace(
        true,
        position=rng.normal(true.position, 0.3),
        height=true.height * rng.uniform(0.5, 2, count),
        shape=true.shape / 2,
        sky=rng.normal(0, 0.05, (count, 3)),
        clutter=rng.uniform(1, 2, count),
    )
    scene.start_afresh(PSF, scene.noise)
    scene.draw(rough)
    return scene, rough


def assert_alike(compiled, plain, name=""):
    """To single precision, but for the few offsets that round to another node of the PSF."""
    scale = np.abs(plain) + np.median(np.abs(plain[np.isfinite(plain)])) + 1e-6
    with np.errstate(invalid="ignore"):
        miss = np.where(compiled == plain, 0, np.abs(compiled - plain) / scale)
    assert np.percentile(miss, 90) < 1e-3, name
    assert miss.max() < 0.03, name


@any_camera
def test_drawing_and_the_equations(both_ways, is_bayer):
    assert_allclose(*both_ways(lambda: crowd(is_bayer)[0].light), rtol=1e-3, atol=1e-3)
    scene, sources = crowd(is_bayer)
    compiled, plain = both_ways(lambda: linearise(scene, sources.with_radius(9)))
    assert_array_equal(compiled.inside, plain.inside)
    assert_alike(compiled.columns, plain.columns)
    for name in ("x", "y", "slope_x", "residual", "weight", "own", "light", "sky_variance"):
        assert_alike(*(getattr(one, name)[plain.inside > 0] for one in (compiled, plain)), name)


@any_camera
@pytest.mark.parametrize("prior", [PRIOR, ShapePrior.fixed()], ids=["free", "fixed"])
def test_the_steps_of_each_source(both_ways, is_bayer, prior):
    """One at a time, since the two take the sources in different orders."""

    def stepped():
        scene, sources = crowd(is_bayer)
        rows = np.flatnonzero(scene.valid[tuple(sources.position.clip(0, 119).astype(int).T[::-1])])
        steps = [fit(scene, sources.take(row), prior, 4, 1.0) for row in rows[:, None]]
        return [parts[0].stacked(parts) for parts in zip(*steps, strict=True)]

    for compiled, plain in zip(*both_ways(stepped), strict=True):
        for name, values in vars(plain).items():
            miss = np.abs(getattr(compiled, name) - values) / (np.abs(values) + 1e-2)
            assert np.percentile(miss, 80) < 2e-3, name


@any_camera
def test_the_last_examination(both_ways, is_bayer):
    scene, sources = crowd(is_bayer)
    sources.nebula[::7] = 0.1
    for compiled, plain in zip(*both_ways(lambda: examine(scene, sources, PRIOR)), strict=True):
        for name, values in vars(plain).items():
            assert_alike(getattr(compiled, name), values, name)


def test_sources_that_are_not_numbers_touch_no_pixel():
    scene, sources = crowd(False, 3)
    sources.position[:] = [[np.nan, 5], [1e300, 5], [5, -np.inf]]
    before = scene.light.copy()
    scene.draw(sources)
    assert_array_equal(scene.light, before)


@pytest.mark.parametrize(("stars", "fwhm"), [(60, 1.5), (400, 3)])
def test_a_whole_extraction(both_ways, stars, fwhm):
    (image,) = simulate_mosaic(1, 1, stars=stars, cosmic_rays=0.2).render(fwhm=fwhm)
    compiled, plain = both_ways(lambda: extract_sources(image))
    assert len(compiled) == pytest.approx(len(plain), rel=0.02)
    tree = KDTree(np.column_stack([plain["x"], plain["y"]]))
    apart, same = tree.query(np.column_stack([compiled["x"], compiled["y"]]))
    assert np.percentile(apart / compiled["x_err"], 90) < 0.2
    assert np.median(compiled["x_err"] / plain["x_err"][same]) == pytest.approx(1, abs=0.02)
