"""Extraction from real frames, against Gaia and against other people's catalogs."""

import numpy as np
from astropy.io import fits
from astropy.table import Table
from scipy.spatial import KDTree

from astro_ptgrefine import extract_sources, refine_images
from astro_ptgrefine.core.sphere import to_angles
from astro_ptgrefine.inputs.reference import read_reference
from tests.extraction.scenes import rms


def offsets_from(table, x, y):
    found = np.column_stack([table["x"], table["y"]])
    given = np.column_stack([x, y])
    return found[KDTree(found).query(given)[1]] - given


def plain_centroid(data, place):
    """The textbook iteration, with a Gaussian window of 0.8 pixels."""
    x, y = np.rint(place).astype(int)[:, None, None] + np.mgrid[-3:4, -3:4]
    for _ in range(15):
        light = data[y, x] * np.exp(-((x - place[0]) ** 2 + (y - place[1]) ** 2) / 2 / 0.8**2)
        place = np.array([np.sum(light * x), np.sum(light * y)]) / light.sum()
    return place


def test_refined_irac_frames_put_independent_centroids_on_gaia(real_data):
    paths = sorted((real_data / "irac").glob("*_clean.fits"))
    regions = real_data / "irac" / "gaia_wise1828.reg"
    result = refine_images(paths, regions)
    assert result.frames["refined"].all()
    gaia = to_angles(read_reference(regions).vector)
    offsets = []
    for path, wcs in zip(paths, result.wcs, strict=True):
        data = np.nan_to_num(fits.getdata(path))
        near = np.all(np.abs(np.array(wcs.wcs_world2pix(*gaia, 0)) - 127.5) < 120, axis=0)
        places = wcs.all_world2pix(np.transpose(gaia)[near], 0)
        places = [p for p in places if data[round(p[1]), round(p[0])] > 0.3]
        assert len(places) > 50
        offsets.append(np.median([plain_centroid(data, p) - p for p in places], axis=0))
    assert 1220 * np.sqrt(2) * rms(offsets) < 45  # mas; the input is 900 off


def test_an_archive_frame_agrees_with_sextractor_but_for_cosmic_rays(real_data):
    folder = real_data / "irac" / "archive"
    table = extract_sources(folder / "SPITZER_I1_47157760_0233_0000_2_cbcd.fits")
    assert 1.3 < table.meta["fwhm"] < 1.8
    other = Table.read(folder / "Zcatalog.wei.txt", format="ascii.sextractor")
    miss = np.hypot(*offsets_from(table, other["XWIN_IMAGE"] - 1, other["YWIN_IMAGE"] - 1).T)
    stars = (other["FLAGS"] == 0) & (other["FWHM_IMAGE"] > 1.4) & (other["ELLIPTICITY"] < 0.2)
    # About half of those are cosmic rays, and its centroids have a pixel-phase error of 0.1 pixel.
    assert np.sum(miss[stars] < 0.2) > stars.sum() / 2
    assert np.median(miss[stars & (miss < 1)]) < 0.15
    # Its second and fourth brightest are a cosmic ray's blob and a track: absent, or distrusted.
    trusted = table[table["x_err"] < 5 * table["x_err"][:10].min()]
    assert np.hypot(*offsets_from(trusted, [86.6, 127.0], [34.4, 114.9]).T).min() > 1.5


def test_a_wircam_frame_agrees_with_its_catalog(real_data):
    table = extract_sources(real_data / "wircam" / "wircam_H2_1838749p.fits.fz")
    other = fits.getdata(real_data / "wircam" / "wircam_H2_1838749p_eph.fits.fz.fcat", 1)
    bright = other[np.argsort(-other["flux"])[:300]]
    miss = offsets_from(table, bright["x"] - 1, bright["y"] - 1)
    assert np.mean(np.hypot(*miss.T) < 0.5) > 0.9
    assert np.all(np.abs(np.median(miss, axis=0)) < 0.06)
