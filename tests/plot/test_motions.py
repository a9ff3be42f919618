"""The plots of a catalog's motions."""

import astropy.units as u
import numpy as np
import pytest
from matplotlib.figure import Figure

from astro_ptgrefine import build_catalog, plot
from tests.end_to_end.epochs import CLUSTER, earth, moving_mosaic


def catalog_of(sky, **options):
    return build_catalog(sky.mosaic.catalogs, sky.mosaic.true_wcs, **{"motions": True} | options)


def test_every_motion_is_drawn_and_the_fast_ones_at_the_edge():
    catalog = catalog_of(moving_mosaic(0, CLUSTER, references=0, fast=0.02))
    ax = plot.plot_motions(catalog, Figure().subplots())
    inside, beyond = (np.asarray(points.get_offsets()) for points in ax.collections[:2])
    assert len(inside) + len(beyond) == np.isfinite(catalog.objects["pmra"]).sum()
    assert np.median(inside, axis=0) == pytest.approx([20, -45], abs=0.5)
    left, right = ax.get_xlim()
    assert right < beyond[:, 0].min() <= beyond[:, 0].max() < left < 30


@pytest.mark.parametrize("lag", [0, 0.3], ids=["Earth", "spacecraft"])
def test_a_track_passes_through_its_detections(lag):
    sky = moving_mosaic(0, fast=0.1, observer=lambda years: earth(years - lag))
    catalog = catalog_of(sky, observer=earth(sky.years - lag) * u.au)
    ax = plot.plot_track(catalog, np.nanargmax(catalog.objects["parallax"]), Figure().subplots())
    points, curve = ax.lines[0].get_xydata(), ax.lines[-1].get_xydata()
    assert np.ptp(points, axis=0).max() > 500
    assert np.linalg.norm(points[:, None] - curve, axis=-1).min(axis=1).max() < 15
    assert (len(curve) == len(points)) == (lag > 0)
    assert ax.xaxis_inverted()


def test_catalogs_with_nothing_to_show():
    sky = moving_mosaic(0, years=(2020, 2020))
    catalog = catalog_of(sky)
    assert "two epochs" in plot.plot_motions(catalog, Figure().subplots()).texts[0].get_text()
    assert len(plot.plot_track(catalog, 0, Figure().subplots()).lines) == 1
    with pytest.raises(ValueError, match="object_id must be one of"):
        plot.plot_track(catalog, -1)
    with pytest.raises(ValueError, match="motions=True"):
        plot.plot_motions(catalog_of(sky, motions=False))
    with pytest.raises(TypeError, match="build_catalog"):
        plot.plot_motions(catalog.objects)
