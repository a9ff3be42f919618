"""Catalogs of stars that move, against the simulated truth and a plain fit."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.time import Time

from astro_ptgrefine import Catalog, InputWarning, Refinement, build_catalog
from astro_ptgrefine.catalog.motions import frame_share
from astro_ptgrefine.cli import main
from tests.archive.archives import header_of, write_lists
from tests.catalog.baselines import sources, tan_wcs
from tests.end_to_end.epochs import (
    CLUSTER,
    YEARS,
    earth,
    moving_mosaic,
    pulls,
    well_seen,
    whole_objects,
)
from tests.end_to_end.scenes import refine, rms

NEW = ["pmra", "pmra_err", "pmdec", "pmdec_err", "parallax", "parallax_err", "ref_epoch"]
MIXED = [(0.5, (20, -45), 1, 7), (0.5, (-3, 2), 6, 1)]
SCENES = {
    "field": {},
    "two populations": {"populations": MIXED},
    "several frames a visit": {"years": np.repeat([2005.1, 2012.6, 2023.4], 3)},
    "cosmic rays": {"cosmic_rays": 300},
    "crowded": {"size": 512, "stars": 1200, "populations": CLUSTER},
    "plates": {"years": (1950.1, 1952.6, 1990.9, 2020.3), "pixel_scale": 1 * u.arcsec},
    "a long series": {"years": np.linspace(2015, 2025, 60), "stars": 40},
    "across RA 0": {"centre": SkyCoord(0, -70, unit="deg"), "nx": 2},
}


def with_true_wcs(sky, **options):
    return build_catalog(sky.mosaic.catalogs, sky.mosaic.true_wcs, motions=True, **options)


@pytest.mark.parametrize("name", SCENES)
def test_stars_stay_whole_and_their_errors_are_true(name):
    sky = moving_mosaic(0, fast=0.1, **SCENES[name])
    catalog, stars = with_true_wcs(sky), well_seen(sky)
    is_whole = whole_objects(sky, catalog)[stars] >= 0
    assert is_whole.mean() > 0.98
    assert is_whole[np.hypot(*sky.truth[stars, :2].T) > 100].mean() > 0.9
    assert rms(pulls(sky, catalog)) == pytest.approx(1, abs=0.15)
    assert np.isin(catalog.objects["n_detections"], range(1, len(sky.years) + 1)).all()


def test_stars_of_an_arcsecond_a_year_are_linked():
    sky, rng = moving_mosaic(0, fast=0), np.random.default_rng(0)
    stars = well_seen(sky)[:10]
    turn = np.zeros(len(sky.truth), complex)
    turn[stars] = 10 * np.exp(2j * np.pi * rng.random(stars.size))  # pixels a year
    for table, ids, year in zip(sky.mosaic.catalogs, sky.mosaic.star_ids, sky.years, strict=True):
        table["x"] += turn[ids].real * (year - 2021)
        table["y"] += turn[ids].imag * (year - 2021)
    catalog = with_true_wcs(sky)
    objects = whole_objects(sky, catalog)[stars]
    assert (objects >= 0).all()
    speed = np.hypot(catalog.objects["pmra"], catalog.objects["pmdec"])[objects]
    assert u.allclose(speed, 1 * u.arcsec / u.yr, rtol=0.03)


def test_cosmic_rays_do_not_make_fast_stars():
    sky = moving_mosaic(0, cosmic_rays=40, fast=0)
    catalog = with_true_wcs(sky)
    of_rays = catalog.detections["object_id"][np.concatenate(sky.mosaic.star_ids) < 0]
    assert np.mean(catalog.objects["n_detections"][of_rays] > 1) < 0.02


def test_a_detection_off_its_track_is_set_loose():
    sky = moving_mosaic(0, years=np.linspace(2010, 2025, 12), fast=0)
    wrong = np.flatnonzero(sky.mosaic.catalogs[0]["x_err"] < 0.035)[::8]
    sky.mosaic.catalogs[0]["x"][wrong] += 0.6
    catalog = with_true_wcs(sky)
    assert wrong.size > 3
    assert (catalog.objects["n_detections"][catalog.detections["object_id"][wrong]] == 1).all()


@pytest.mark.parametrize("stated", [np.nan, 1 / 3], ids=["missing", "too small"])
def test_errors_are_measured_about_the_tracks(stated):
    sky = moving_mosaic(0, stars=200)
    for table in sky.mosaic.catalogs:
        table["x_err"] = table["y_err"] = stated * table["x_err"]
    catalog = with_true_wcs(sky)
    assert np.mean(whole_objects(sky, catalog)[well_seen(sky)] >= 0) > 0.98
    assert rms(pulls(sky, catalog)) == pytest.approx(1, abs=0.15)


def one_star(years, pmra=40.0, pmdec=-25.0, parallax=30.0, noise=0.0, **options):
    """Its catalog, and for a plain fit its design and offsets in mas, from RA 150 and Dec 0."""
    years, rng = np.array(years), np.random.default_rng(0)
    east, north = SkyCoord([240, 0], [0, 90], unit="deg").cartesian.xyz.value.T
    one, none, b = np.ones(years.size), np.zeros(years.size), earth(years)
    design = np.array(
        [[one, none, years - 2020, none, -b @ east], [none, one, none, years - 2020, -b @ north]]
    )
    design = design.transpose(2, 0, 1)
    offset = rng.normal(design @ [0, 0, pmra, pmdec, parallax], noise)
    wcs = tan_wcs(150, 0)
    sky = SkyCoord(150, 0, unit="deg").spherical_offsets_by(*offset.T * u.mas)
    tables = [sources(xy, sigma=0.002) for xy in np.column_stack(wcs.world_to_pixel(sky))]
    options = {"obstime": Time(years, format="jyear"), "error_floor": 0} | options
    catalog = build_catalog(tables, [wcs] * years.size, motions=True, **options)
    return catalog, design.reshape(-1, 5), offset.ravel()


def test_the_fit_is_plain_least_squares():
    catalog, design, offset = one_star(YEARS, noise=2.0)
    (star,) = catalog.objects
    value, covariance = np.linalg.lstsq(design, offset)[0], 4 * np.linalg.inv(design.T @ design)
    for k, name in enumerate(("pmra", "pmdec", "parallax"), 2):
        assert star[name].value == pytest.approx(value[k], abs=0.002)
        assert star[f"{name}_err"].value == pytest.approx(covariance[k, k] ** 0.5, rel=1e-3)
    assert star["ref_epoch"] == pytest.approx(np.mean(YEARS))
    then = value[:2] + value[2:4] * (star["ref_epoch"] - 2020)
    found = (star["ra"] - 150 * u.deg).to_value(u.mas), star["dec"].to_value(u.mas)
    assert found == pytest.approx(then, abs=0.01)
    residual = np.hypot(*(offset - design @ value).reshape(-1, 2).T)
    assert catalog.detections["residual"].to_value(u.mas) == pytest.approx(residual, abs=0.01)


@pytest.mark.parametrize(
    ("years", "fitted"),
    [
        ([2020.0], 2),
        ([2020.0, 2020.0001, 2020.0002], 2),
        ([2015.0, 2020.4], 4),
        ([2015.0, 2015.001, 2020.4, 2020.401], 4),
        ([2015.0, 2016.01, 2017.0, 2020.99], 4),
        ([2015.4, 2015.9, 2016.4], 5),
    ],
)
def test_fewer_parameters_where_the_dates_allow_no_more(years, fitted):
    (star,) = one_star(years, parallax=0.0)[0].objects
    known = [bool(np.isfinite(star[name])) for name in NEW]
    assert known == [fitted >= 4] * 4 + [fitted == 5] * 2 + [True]
    assert fitted < 4 or star["pmra"].value == pytest.approx(40, abs=0.01)


def test_a_parallax_that_cannot_be_fitted_is_in_the_error_of_the_motion():
    (star,) = one_star([2020.4, 2020.9], pmra=200.0, parallax=20.0)[0].objects
    assert 5 * 5.7 < abs(star["pmra"].value - 200) < 2 * star["pmra_err"].value  # 5.7 from noise


def test_the_observer_can_be_given():
    further = 2 * earth(np.array(YEARS)) * u.au
    assert one_star(YEARS, observer=further)[0].objects["parallax"].value == pytest.approx(
        15, abs=0.01
    )
    with pytest.raises(ValueError, match="without motions=True"):
        build_catalog([sources((1, 1))], [tan_wcs(150, 0)], observer=further[0])


def test_frames_with_no_date_are_matched_and_named():
    sky = moving_mosaic(0, fast=0)
    dates = Time(np.ma.masked_equal(sky.years, YEARS[1]), format="jyear")
    sky.mosaic.true_wcs[1].wcs.mjdobs, sky.mosaic.true_wcs[1].wcs.dateobs = np.nan, ""
    with pytest.warns(InputWarning, match="1 of 6 frames, such as frame 1") as caught:
        catalog = with_true_wcs(sky, obstime=dates)
    assert caught[0].filename == __file__
    assert np.mean(whole_objects(sky, catalog)[well_seen(sky)] >= 0) > 0.98
    assert rms(pulls(sky, catalog)) == pytest.approx(1, abs=0.2)


def test_one_epoch_and_empty_tables_give_the_plain_catalog():
    sky = moving_mosaic(0, years=(2020, 2020, 2020))
    plain, moving = build_catalog(sky.mosaic.catalogs, sky.mosaic.true_wcs), with_true_wcs(sky)
    assert set(moving.objects.colnames) - set(plain.objects.colnames) == set(NEW)
    for name in ("ra", "dec", "ra_err", "scatter"):
        assert u.allclose(moving.objects[name], plain.objects[name], equal_nan=True, rtol=1e-6)
    empty = replace(sky.mosaic, catalogs=[table[:0] for table in sky.mosaic.catalogs])
    assert len(with_true_wcs(replace(sky, mosaic=empty)).objects) == 0


def test_errors_include_the_share_of_the_frames():
    """With rough motions in the reference, the frames drift by more than the stars' own errors."""
    with_share, without = [], []
    for seed in range(30):
        sky = moving_mosaic(seed, CLUSTER, references=8, stars=50)
        reference, rng = sky.mosaic.reference, np.random.default_rng(seed)
        for name in ("pmra", "pmdec"):
            reference[name] += rng.normal(0, 2, len(reference)) * u.mas / u.yr
            reference[f"{name}_err"] = 2 * u.mas / u.yr
        result = refine(sky.mosaic)
        for found, wcs in ((with_share, result.wcs), (without, list(result.wcs))):
            catalog = build_catalog(sky.mosaic.catalogs, wcs, motions=True)
            found.append(rms(pulls(sky, catalog)[:, :2]))
    assert 0.8 < rms(with_share) < 1.2 < 1.6 < rms(without)


@pytest.fixture(scope="module")
def solved():
    sky = moving_mosaic(0, nx=5, stars=40, references=3)
    result = refine(sky.mosaic)
    return sky, result, build_catalog(sky.mosaic.catalogs, result.wcs, motions=True)


def test_the_share_is_what_drawing_the_frames_errors_gives(solved):
    sky, result, catalog = solved
    own = build_catalog(sky.mosaic.catalogs, list(result.wcs), motions=True).objects
    draws = np.random.default_rng(0).multivariate_normal(
        np.zeros(3 * len(sky.years)), result.covariance().value, 4000
    )
    for star in np.flatnonzero(np.isfinite(own["parallax"]))[::15]:
        seen = catalog.detections[catalog.detections["object_id"] == star]
        frame, place = np.asarray(seen["frame"]), SkyCoord(seen["ra"], seen["dec"])
        centre = SkyCoord(result.frames["ra"][frame], result.frames["dec"][frame])
        x, y = (offset.rad for offset in centre.spherical_offsets_to(place))
        east, north, twist = draws.reshape(len(draws), -1, 3)[:, frame].transpose(2, 0, 1)
        axes = [place[0].directional_offset_by(a * u.deg, 90 * u.deg) for a in (90, 0)]
        years, factors = (
            sky.years[frame] - 2020,
            [-earth(sky.years[frame]) @ a.cartesian.xyz.value for a in axes],
        )
        design = np.column_stack(
            [np.kron(np.eye(2), np.c_[years * 0 + 1, years]), np.ravel(factors)]
        )
        weight = np.tile(1 / seen["position_err"].value, 2)
        moved = np.hstack([east + twist * y, north - twist * x]) * 1000
        expected = np.linalg.lstsq(design * weight[:, None], (moved * weight).T)[0].std(axis=1)
        for name, k in (("pmra_err", 1), ("pmdec_err", 3), ("parallax_err", 4)):
            share = np.sqrt(catalog.objects[name][star] ** 2 - own[name][star] ** 2)
            assert share.value == pytest.approx(expected[k], rel=0.05)


def test_the_share_does_not_depend_on_how_the_work_is_cut(solved, monkeypatch, tmp_path):
    sky, result, catalog = solved
    result.write(tmp_path / "solution.fits")
    monkeypatch.setattr(frame_share, "_FRAMES_AT_ONCE", 5)
    monkeypatch.setattr(frame_share, "_NUMBERS_AT_ONCE", 2000)
    with ThreadPoolExecutor(1) as pool:
        saved = Refinement.read(tmp_path / "solution.fits")
        again = build_catalog(sky.mosaic.catalogs, saved, motions=True, executor=pool)
    assert u.allclose(
        again.objects["pmra_err"], catalog.objects["pmra_err"], rtol=1e-4, equal_nan=True
    )
    monkeypatch.setattr(frame_share, "_MOST_FRAMES", 12)
    thinned = build_catalog(sky.mosaic.catalogs, result, motions=True)
    ratio = thinned.objects["pmra_err"] / catalog.objects["pmra_err"]
    assert np.nanmedian(ratio.value) == pytest.approx(1, abs=0.1)


def test_the_objects_can_be_saved_and_serve_as_a_reference(solved, tmp_path):
    catalog = solved[2]
    catalog.write(tmp_path / "catalog.fits")
    saved = Catalog.read(tmp_path / "catalog.fits")
    for name in NEW:
        np.testing.assert_array_equal(saved.objects[name], catalog.objects[name])
    later = moving_mosaic(0, years=np.add(YEARS, 12), nx=5, stars=40, references=3).mosaic
    assert later.errors(refine(replace(later, reference=saved.objects)).wcs).max() < 10 * u.mas


def test_the_command_gives_what_the_functions_give(solved, tmp_path):
    sky, _, catalog = solved
    lists = write_lists(tmp_path, sky.mosaic.catalogs, map(header_of, sky.mosaic.wcs))
    sky.mosaic.reference.write(reference := tmp_path / "reference.ecsv")
    output = tmp_path / "out.fits"
    assert (
        main(["catalog", *lists, "--motions", "-q", "-r", str(reference), "-o", str(output)]) == 0
    )
    found = Catalog.read(output).objects
    for name in NEW:
        np.testing.assert_allclose(
            *(np.sort(t[name].value) for t in (found, catalog.objects)), atol=0.01
        )


def test_a_catalog_of_release_0_1_0_opens():
    old = Catalog.read(Path(__file__).parent / "data" / "catalog-0.1.0.fits")
    assert (len(old.objects), len(old.detections), len(old.frames)) == (7, 13, 2)
    star = old.objects[0]
    found = old.cone_search(SkyCoord(star["ra"], star["dec"]), 1 * u.arcsec)
    assert len(found.detections) == star["n_detections"]
