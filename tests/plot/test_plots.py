import io
import subprocess
import sys
import warnings
from functools import cache

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver

from astro_ptgrefine import PtgrefineWarning, plot, refine_images
from astro_ptgrefine.simulate import simulate_mosaic
from tests.end_to_end.scenes import centres, joined, refine, with_frames, with_tables

PLOTS = [getattr(plot, name) for name in plot.__all__]
PLOTS = [draw for draw in PLOTS if draw.__module__ != plot.plot_motions.__module__]
PLACES = [(0, 10), (0, 90), (200, -89.98)]


def at(ra, dec, side=3, **options):
    return simulate_mosaic(side, side, centre=SkyCoord(ra, dec, unit="deg"), **options)


def quietly(mosaic, **options):
    with warnings.catch_warnings(action="ignore", category=PtgrefineWarning):
        return refine(mosaic, **options)


@cache
def scene(name):
    mosaic = at(0, 10)
    if name == "unreadable":
        with warnings.catch_warnings(action="ignore", category=PtgrefineWarning):
            images = [*mosaic.render()[:4], "absent.fits"]
            return refine_images(images, mosaic.reference, catalogs=mosaic.catalogs[:5])
    make = {
        "plain": lambda: refine(mosaic),
        "relative": lambda: refine(at(0, 90, references=0), anchor=4, fit="shift"),
        "one": lambda: refine(at(5, 5, side=1)),
        "exact": lambda: quietly(at(5, 5, centroid_sigma=0, references=0)),
        "nothing": lambda: quietly(with_tables(mosaic, lambda table: table[:0])),
        "stray": lambda: quietly(with_frames(mosaic, "wcs", {2: at(90, 0).wcs[0]})),
        "empty frame": lambda: quietly(
            with_frames(mosaic, "catalogs", {2: mosaic.catalogs[2][:0]})
        ),
        "opposite": lambda: refine(joined(at(0, 0, 2), at(180, 0, 2, seed=1))),
        "many": lambda: refine(at(0, -30, side=33, stars=15)),
    }
    return make[name]()


def drawn(function, result, **options):
    ax = Figure(figsize=(5, 4), dpi=40).subplots()
    assert function(result, ax, **options) is ax
    ax.figure.savefig(io.BytesIO(), format="raw")
    return ax


def arrows(ax):
    (quiver,) = (artist for artist in ax.collections if isinstance(artist, Quiver))
    return quiver


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("function", PLOTS)
@pytest.mark.parametrize("name", ["relative", "one", "exact", "unreadable", "opposite", "many"])
def test_every_plot_of_odd_results(function, name):
    ax = drawn(function, scene(name))
    assert ax.has_data()
    assert ax.get_xlabel()


@pytest.mark.parametrize("function", PLOTS)
def test_nothing_to_show_is_said(function):
    assert drawn(function, scene("plain"), frames=[]).texts[0].get_text().startswith("No ")
    ax = drawn(function, scene("nothing"))
    if function is plot.plot_footprints:
        assert legend(ax) == ["9 not refined"]
    else:
        assert ax.texts[0].get_text().startswith("No ")


@pytest.mark.parametrize("place", PLACES)
def test_footprints_and_arrows_are_where_the_wcs_say(place):
    mosaic = at(*place, dither=0, roll=180 * u.deg)
    result = refine(mosaic)
    ax = drawn(plot.plot_footprints, result)
    old, new, quiver = centres(mosaic.wcs), centres(result.wcs), arrows(ax)
    xy, uv = quiver.get_offsets(), np.column_stack([quiver.U, quiver.V])
    assert "arcmin" in ax.get_xlabel()
    assert 8 < ax.get_xlim()[0] - ax.get_xlim()[1] < 30  # east is to the left
    # Distances from the old centres fix each arrow, whatever the map's orientation.
    for ends, sky in [(xy, old), (xy + uv / 60, new)]:
        apart = np.linalg.norm(ends[:, None] - xy, axis=-1)
        np.testing.assert_allclose(apart, sky[:, None].separation(old).arcmin, atol=1e-4)
    if place[1] == 10:
        np.testing.assert_allclose(uv[:, 0], result.frames["shift_east"].value, atol=0.01)
        np.testing.assert_allclose(uv[:, 1], result.frames["shift_north"].value, atol=0.01)


def test_frames_left_alone_are_marked_or_counted():
    ax = drawn(plot.plot_footprints, scene("empty frame"))
    assert (legend(ax), ax.texts[0].get_text()) == (["1 not refined"], "2")
    assert legend(drawn(plot.plot_footprints, scene("unreadable"))) == [
        "1 not refined and unusable"
    ]
    ax = drawn(plot.plot_footprints, scene("stray"))
    assert legend(ax) == ["1 not refined and far off the map"]
    assert "arcmin" in ax.get_xlabel()


def test_large_results_are_thinned_and_specks_enlarged():
    assert 50 < arrows(drawn(plot.plot_footprints, scene("many"))).N < 300
    ax = drawn(plot.plot_correlations, scene("many"))
    assert ax.images[0].get_array().shape == (150, 150)
    assert "50 of 1,089" in ax.get_xlabel()
    ax = drawn(plot.plot_footprints, scene("opposite"))
    (dots,) = (artist for artist in ax.collections if isinstance(artist, PathCollection))
    assert len(dots.get_offsets()) == 8


def test_residual_histograms_peak_at_the_simulated_errors():
    ax = drawn(plot.plot_residuals, scene("many"))
    peak = {}
    for patch in ax.patches:
        share, edges, _ = patch.get_data()
        assert share @ np.diff(np.log10(edges)) == pytest.approx(1)
        peak[patch.get_label().split(":")[0]] = edges[share.argmax()]
    assert 0.9 < peak["sources before"] < 2
    assert 0.1 < peak["sources after"] < 0.3
    assert 0.05 < peak["reference after"] < 0.2


def test_separations_follow_the_curve():
    ax = drawn(plot.plot_separations, refine(simulate_mosaic(5, 5, stars=150)))
    counts, edges, _ = ax.patches[0].get_data()
    expected = np.interp((edges[1:] + edges[:-1]) / 2, *ax.lines[0].get_data())
    assert np.all(np.abs(counts - expected) < 5 * np.sqrt(expected + 1))


def test_errors_that_were_rescaled_are_not_hidden():
    def understate(table):
        table["x_err"], table["y_err"] = table["x_err"] / 3, table["y_err"] / 3
        return table

    ax = drawn(plot.plot_separations, refine(with_tables(simulate_mosaic(4, 4), understate)))
    assert float(legend(ax)[1].split()[2]) == pytest.approx(3, rel=0.15)
    bare = with_tables(simulate_mosaic(3, 3), lambda table: table["x", "y", "flux"])
    assert "estimated" in legend(drawn(plot.plot_separations, refine(bare)))[1]


@pytest.mark.parametrize("place", PLACES)
def test_a_flaw_of_the_detector_shows_in_its_own_place(place):
    def flaw(table):
        table["x"][(table["x"] > 200) & (table["y"] < 55)] += 0.15
        return table

    mosaic = at(*place, side=4, stars=200, roll=180 * u.deg, centroid_sigma=0.05)
    quiver = arrows(
        drawn(plot.plot_detector_residuals, quietly(with_tables(mosaic, flaw), fit="rigid"))
    )
    inside = (quiver.X > 210) & (quiver.Y < 45)
    assert np.median(quiver.U[inside]) == pytest.approx(0.15, abs=0.05)
    assert abs(np.median(quiver.V[inside])) < 0.03
    assert np.median(np.hypot(quiver.U, quiver.V)[~inside]) < 0.03
    is_red = quiver.get_facecolor()[:, 1] == 0
    assert is_red[~inside].mean() < 0.25 < 0.6 < is_red[inside].mean()


def test_correlations_are_those_of_the_covariance():
    result = scene("plain")
    shown = drawn(plot.plot_correlations, result, frames=[1, 4]).images[0].get_array()
    covariance = result.covariance([1, 4]).value
    north = covariance[1, 4] / np.sqrt(covariance[1, 1] * covariance[4, 4])
    assert shown[2, 3] == pytest.approx(north)
    held = drawn(plot.plot_correlations, scene("relative")).images[0].get_array().mask
    assert held[4].all()
    assert not held[3, 3]


def test_mistakes_are_explained():
    with pytest.raises(TypeError, match="what refine_pointing"):
        plot.plot_footprints(scene("plain").frames)
    with pytest.raises(TypeError, match="one matplotlib Axes"):
        plot.plot_footprints(scene("plain"), Figure().subplots(2))
    with pytest.raises(IndexError, match="from 0 to 8"):
        plot.plot_residuals(scene("plain"), frames=[9])


def test_a_missing_matplotlib_names_the_extra():
    code = "import sys; sys.modules['matplotlib'] = None; import astro_ptgrefine.plot"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install 'astro_ptgrefine[plot]'" in run.stderr.splitlines()[-1]
