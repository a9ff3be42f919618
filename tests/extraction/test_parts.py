"""The numerical parts of the extractor, each against a plain version."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, ndimage
from scipy.interpolate import CubicSpline

from astro_ptgrefine.extraction import sky, spline
from astro_ptgrefine.extraction.clutter import measure_clutter
from astro_ptgrefine.extraction.convolution import correlate
from astro_ptgrefine.extraction.detection import Candidates, Filter, Peaks, find_peaks, on_a_spike
from astro_ptgrefine.extraction.equations import HEIGHT, linearise
from astro_ptgrefine.extraction.moffat import Smooth
from astro_ptgrefine.extraction.peaks import local_maxima
from astro_ptgrefine.extraction.psf import PSF, Grid, unstretch
from astro_ptgrefine.extraction.scene import LightNoise, Scene, Sources
from tests.extraction import profiles
from tests.extraction.scenes import draw


def gaussian_psf(fwhm=2.5):
    return Smooth(np.array([np.log(fwhm / 2), 0, 0]), 1e-3).psf(Grid(10, fwhm))


def drawn(sources):
    blank = np.zeros((30, 30), np.float32)
    scene = Scene(blank, blank + 1, blank == 0, gaussian_psf(), LightNoise(0, 0))
    scene.draw(sources)
    return scene


def one_source(values):
    source = Sources.at(values[None, 1:3], values[:1])
    source.shape[0], source.radius[0] = values[3:], 11
    return source


def test_a_stretch_is_a_matrix_exponential():
    s, e1, e2 = shape = np.array([0.3, -0.4, 0.2])
    (xx, xy), (_, yy) = linalg.expm(-np.array([[s + e1, e2], [e2, s - e1]]))
    assert_allclose(unstretch(shape), [xx, yy, xy])


def test_the_table_gives_a_star_as_pixels_record_it():
    psf, scene = gaussian_psf(), drawn(one_source(np.array([1, 14.37, 15.81, 0, 0, 0])))
    assert_allclose(scene.light, draw(30, [(14.37, 15.81)], [psf.area], 2.5), atol=0.004)
    assert psf.widths == pytest.approx((2.5, 2.5), rel=0.01)


def test_the_columns_are_the_slopes_of_the_model():
    values = np.array([2, 14.3, 15.1, 0.3, 0.05, -0.05])
    equations = linearise(drawn(one_source(values)), one_source(values))
    pixel = drawn(one_source(values)).discs(one_source(values)).pixel[0]
    for k, step in enumerate(0.1 * np.eye(6)):
        change = drawn(one_source(values + step)).light - drawn(one_source(values - step)).light
        slope = change.take(pixel) / 0.2 / (1 if k == HEIGHT else values[0])
        assert np.linalg.norm(equations.columns[0, k] - slope) < 0.12 * np.linalg.norm(slope)


def filtered(matched, image):
    correlate(image := image.astype("f4"), matched.separable)
    return image


@pytest.mark.parametrize("most_taps", [0, 500], ids=["transforms", "sums"])
def test_the_filter_is_a_correlation_that_ignores_the_sky(monkeypatch, most_taps):
    monkeypatch.setattr("astro_ptgrefine.extraction.convolution._STRIP_PIXELS", 1)
    monkeypatch.setattr("astro_ptgrefine.extraction.convolution._MOST_TAPS", most_taps)
    matched, image = Filter(gaussian_psf()), np.random.default_rng(0).normal(size=(200, 50))
    plain = ndimage.correlate(image, matched.kernel, mode="constant")
    assert_allclose(filtered(matched, image), plain, atol=1e-5)
    sloping = 100 + np.add.outer(np.arange(41.0), np.arange(41.0))
    star = 7 * np.pad(matched.psf.on_pixels, 10)
    assert filtered(matched, sloping + star)[20, 20] == pytest.approx(7, rel=1e-3)


def test_the_banded_normal_matrix_is_that_of_the_stamps_and_their_mirror_images():
    rng = np.random.default_rng(0)
    along_x, along_y = spline._basis(np.arange(-5, 6) + rng.uniform(-0.5, 0.5, (2, 3, 1)), 4)
    weight = rng.uniform(0, 1, (3, 11, 11))
    design = np.einsum("sip,sjq->sijpq", along_y, along_x).reshape(-1, 81)
    dense = design.T @ (weight.reshape(-1, 1) * design)
    dense += dense[::-1, ::-1]
    band = spline._normal_band(along_x, along_y, weight)
    for lag in range(81):
        stored = band[lag, : 81 - lag] if lag < len(band) else 0
        assert_allclose(np.diag(dense, -lag), stored, rtol=1e-4, atol=1e-6)


def test_a_part_of_a_band_is_that_of_the_dense_matrix():
    rng = np.random.default_rng(0)
    band, rows = rng.normal(size=(6, 40)), np.flatnonzero(rng.random(40) < 0.4)
    dense = sum(np.diag(band[lag, : 40 - lag], -lag) for lag in range(6))[rows][:, rows]
    part = spline._part_of_band(band, rows)
    found = sum(np.diag(line[: rows.size - lag], -lag) for lag, line in enumerate(part))
    assert_allclose(found, dense)


@pytest.mark.parametrize(("length", "box"), [(50, 32), (257, 32), (16384, 64)])
def test_the_sky_between_boxes_is_a_natural_spline(length, box):
    starts = np.arange(0, length, box)
    middles = (starts + np.minimum(starts + box, length) - 1) / 2
    levels = np.random.default_rng(0).normal(size=starts.size)
    wanted = CubicSpline(middles, levels, bc_type="natural")(np.arange(length))
    inner = slice(box // 2, int(middles[-1]))
    assert_allclose((sky._interpolation(length, box) @ levels)[inner], wanted[inner], atol=1e-4)


def tabulated(profile, radius, detail):
    grid = Grid(radius, detail)
    values = profile(grid.offsets, grid.offsets[:, None])
    return PSF(grid, values / values.max())


def test_the_sidelobes_of_a_ring_are_no_peaks():
    matched = Filter(tabulated(profiles.ring(8), 18, 3.5))
    ring = profiles.paint(90, [(45, 45)], [1e5], profiles.ring(8), 16).astype("f4")
    nothing = Sources.at(np.zeros((0, 2)), np.zeros(0))
    row, column = local_maxima(image := filtered(matched, ring), 0 * ring + 1, 5)
    candidates = Candidates(row, column, np.full(row.size, 5.0))
    peaks = find_peaks(matched, image, candidates, nothing, np.zeros(0), 0.0)
    assert_allclose(peaks.position, [[45, 45]], atol=0.01)


def test_a_knot_on_a_spike_is_told_from_a_star_beside_it():
    places, heights = np.array([[60, 60], [85, 60], [80, 78.0]]), np.array([1e5, 120, 120])
    image = 2e6 * profiles.spiked(*(np.indices((120, 120))[::-1] - 60.0))
    peaks, nothing = Peaks(places, heights), Sources.at(np.zeros((0, 2)), np.zeros(0))
    assert on_a_spike(image, 2.5, peaks, nothing).tolist() == [False, True, False]


def test_one_long_trail_is_not_the_clutter_round_itself():
    matched = Filter(tabulated(trail := profiles.trail(36), 27, 2.5))
    image = np.random.default_rng(0).normal(size=(400, 400)).astype("f4")
    image += profiles.paint(400, [(195, 195)], [1e5], trail, 25)
    clutter = measure_clutter(matched, filtered(matched, image), 0 * image + 1, image < np.inf)
    assert clutter.of_heights(np.array([[195.0, 195.0]])) < 3
