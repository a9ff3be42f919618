"""Proper motions."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.table import MaskedColumn, Table
from astropy.time import Time

from astro_ptgrefine import ReferenceWarning
from astro_ptgrefine.simulate import simulate_mosaic
from tests.end_to_end.scenes import assert_right, centres, refine

CAMERA = {"size": 2048, "pixel_scale": 0.2 * u.arcsec, "reference_sigma": 2 * u.mas}


def moving(years, mean, spread, seed, masked=0.0, **scene):
    """Frames taken some years after the reference, of stars with these motions in mas a year."""
    mosaic = simulate_mosaic(1, 1, repeats=len(years), seed=seed, stars=80, **CAMERA, **scene)
    rng = np.random.default_rng(seed)
    motion = rng.normal(mean, spread, (len(mosaic.stars), 2))
    catalogs = [table.copy() for table in mosaic.catalogs]
    for table, wcs, ids, span in zip(
        catalogs, mosaic.true_wcs, mosaic.star_ids, years, strict=True
    ):
        sky = wcs.pixel_to_world(table["x"], table["y"])
        sky = sky.spherical_offsets_by(*motion[ids].T * span * u.mas)
        table["x"], table["y"] = wcs.world_to_pixel(sky)
    reference = Table(mosaic.reference)
    mask = rng.random(len(reference)) < masked
    for name, values in zip(["pmra", "pmdec"], motion[mosaic.reference_ids].T, strict=True):
        reference[name] = MaskedColumn(np.where(mask, 0, values), mask=mask, unit="mas/yr")
    reference["ref_epoch"] = 2016.0
    times = Time(2016.0 + np.array(years), format="jyear")
    return replace(mosaic, catalogs=catalogs, reference=reference), times


@pytest.mark.parametrize("years", [[10] * 4, [-10, 0, 0, 10], [1] * 4], ids=str)
@pytest.mark.parametrize("robust", [True, False], ids=["motions fitted", "motions allowed for"])
def test_a_cluster_with_masked_motions_is_no_bias(years, robust, seed):
    mosaic, times = moving(years, [48, -36], 1, seed, masked=0.4, references=40)
    assert_right(mosaic, refine(mosaic, obstime=times, robust=robust), mas=18)


def test_frames_years_apart_agree_on_moving_stars(seed):
    mosaic, times = moving([-15, -15, 0, 12], 0, 40, seed, references=60)
    result = refine(mosaic, obstime=times)
    assert_right(mosaic, result, mas=15)
    assert (result.frames["n_absolute"] > 40).all()
    assert np.allclose(result.frames["error_scale"], 1)


def test_the_epoch_comes_from_the_wcs(seed):
    mosaic, times = moving([10, 8], [48, -36], 5, seed)
    given = refine(mosaic, obstime=times)
    with pytest.warns(ReferenceWarning, match="no epoch was found for 2 of 2 frames"):
        refine(mosaic)
    for wcs, time in zip(mosaic.wcs, times, strict=True):
        wcs.wcs.mjdobs = time.mjd
    assert centres(refine(mosaic).wcs).separation(centres(given.wcs)).max() < 0.01 * u.mas


def test_errors_grow_with_the_time_span(seed):
    errors = []
    for years in (0, 20):
        mosaic, times = moving([years] * 2, 0, 5, seed)
        mosaic.reference["pmra_err"] = mosaic.reference["pmdec_err"] = 2 * u.mas / u.yr
        errors.append(refine(mosaic, obstime=times).frames["ra_err"])
    assert (errors[1] > 2 * errors[0]).all()


@pytest.mark.parametrize("robust", [True, False], ids=["motions fitted", "motions allowed for"])
@pytest.mark.parametrize("masked", [0.7, 0.9])
def test_a_cluster_with_few_known_motions_has_true_error_bars(masked, robust, seed):
    mosaic, times = moving([-6, 0, 0, 6], [12, -9], 0.5, seed, masked=masked, references=60)
    # With a tenth of the motions known, some skies have only a few stars to go by.
    assert_right(
        mosaic, refine(mosaic, obstime=times, robust=robust), mas=15 if masked < 0.8 else 40
    )


@pytest.mark.filterwarnings("ignore::astro_ptgrefine.ResidualPatternWarning")
def test_a_cluster_with_no_known_motion_does_not_outvote_the_field(seed):
    mosaic, times = moving([10, 10], 0, 2, seed, references=70)
    cluster = np.arange(len(mosaic.reference)) % 12 > 0
    mosaic.reference["pmra"].mask[cluster] = mosaic.reference["pmdec"].mask[cluster] = True
    for name in ("pmra", "pmdec"):  # the known motions give no hint of a drift
        mosaic.reference[name] -= mosaic.reference[name].mean()
    mosaic.reference["dec"][cluster] += 50 / 3.6e6
    assert_right(mosaic, refine(mosaic, obstime=times), mas=40)
