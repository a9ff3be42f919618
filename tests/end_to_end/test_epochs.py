"""Frames that span years, of stars with proper motions and parallaxes."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import CartesianRepresentation, Distance, SkyCoord, get_body_barycentric
from astropy.time import Time

from astro_ptgrefine import refine_images
from tests.end_to_end.epochs import CLUSTER, FIELD, earth, moving_mosaic, seen_at
from tests.end_to_end.scenes import assert_right, refine, rms, z_scores

HYADES = [(1.0, (100, -30), 2, 21)]


def used_share(mosaic, result):
    return np.sum(result.matches["frame"] >= 0) / sum(map(len, mosaic.catalogs))


@pytest.mark.parametrize("years", [(2010, 2020), (2017.2, 2017.7, 2019.4, 2022.3, 2025.1)], ids=len)
def test_field_stars_tie_the_epochs_with_true_errors(years, seed):
    mosaic = moving_mosaic(seed, years=years, nx=2, ny=2).mosaic
    result = refine(mosaic)
    assert_right(mosaic, result, mas=2)
    assert result.converged
    assert used_share(mosaic, result) > 0.85
    assert result.chi2 / result.dof == pytest.approx(1, abs=0.15)
    assert np.allclose(result.frames["error_scale"], 1, atol=0.1)


def test_error_bars_match_the_errors_over_many_skies():
    skies = [moving_mosaic(seed, CLUSTER, stars=60, references=5).mosaic for seed in range(12)]
    assert 0.75 < rms([z_scores(mosaic, refine(mosaic)) for mosaic in skies]) < 1.25


@pytest.mark.parametrize("cluster", [CLUSTER, HYADES], ids=["Pleiades", "Hyades"])
@pytest.mark.parametrize("dec", [40, 90])
def test_a_cluster_does_not_pull_against_a_few_field_stars(cluster, dec, seed):
    centre = SkyCoord(0, dec, unit="deg")
    mosaic = moving_mosaic(seed, cluster, nx=2, references=5, centre=centre).mosaic
    result = refine(mosaic)
    assert_right(mosaic, result, mas=3)
    assert used_share(mosaic, result) > 0.85


def test_a_cluster_on_one_side_does_not_bend_the_mosaic(seed):
    layout = {"nx": 6, "years": (2010, 2020), "references": 3, "overlap": 0.1, "stars": 300}
    cluster, field = (moving_mosaic(seed, kind, **layout).mosaic for kind in (CLUSTER, FIELD))
    is_member = np.asarray(field.stars["ra"] < np.quantile(field.stars["ra"], 0.4))
    for table, other, ids in zip(field.catalogs, cluster.catalogs, field.star_ids, strict=True):
        for axis in "xy":
            table[axis] = np.where(is_member[ids], other[axis], table[axis])
    result = refine(field)
    assert_right(field, result, mas=4)
    assert rms(z_scores(field, result)) < 1.8


def test_gates_are_roomy_enough_to_find_a_second_population(seed):
    kinds = [(0.8, (10, -20), 0.5, 7), (0.2, (-3, 2), 3, 1)]
    mosaic = moving_mosaic(seed, kinds, years=(2000, 2020), references=0, dither=0, fast=0).mosaic
    assert used_share(mosaic, refine(mosaic)) > 0.88


def test_gates_are_cramped_in_a_crowd(seed):
    crowd = {"size": 256, "stars": 3000, "references": 60, "pointing_sigma": 50 * u.mas}
    years = (1990, 1990, 2020, 2020)
    mosaic = moving_mosaic(seed, [(1, (0, 0), 15, 1)], years, fast=0, **crowd).mosaic
    result = refine(mosaic)
    assert_right(mosaic, result, mas=3)
    assert used_share(mosaic, result) > 0.3


def test_a_detection_off_its_track_is_left_out(seed):
    mosaic = moving_mosaic(seed, years=tuple(np.linspace(2010, 2025, 12)), fast=0).mosaic
    table = mosaic.catalogs[1]
    wrong = np.flatnonzero(table["x_err"] < 0.035)[::8]
    table["x"][wrong] += 0.5
    matches = refine(mosaic).matches
    assert wrong.size > 3
    assert not np.isin(matches["row"][matches["frame"] == 1], wrong).any()


@pytest.mark.parametrize("stated", [np.nan, 1 / 3], ids=["missing", "too small"])
def test_errors_are_told_from_motions(stated, seed):
    mosaic = moving_mosaic(seed).mosaic
    for table in mosaic.catalogs:
        table["x_err"] = table["y_err"] = stated * table["x_err"]
    result = refine(mosaic)
    assert_right(mosaic, result, mas=2)
    assert np.isnan(stated) or np.allclose(result.frames["error_scale"], 3, rtol=0.15)


@pytest.mark.parametrize("columns", [("parallax",), ("parallax", "pmra", "pmdec")], ids=len)
def test_error_bars_allow_for_what_the_reference_lacks(columns, seed):
    mosaic = moving_mosaic(seed, [(1, (0, 0), 6, 2)], references=60).mosaic
    mosaic.reference.remove_columns(columns)
    if "pmra" in columns:  # the whole field has drifted since
        mosaic.reference["dec"] -= 4 * u.mas * 16
        mosaic.reference["ref_epoch"] = 2000.0
    assert np.abs(z_scores(mosaic, refine(mosaic))).max() < 3.5


def test_without_a_reference_the_frames_follow_the_mean_of_the_stars(seed):
    mosaic = moving_mosaic(seed, [(1, (0, 0), 6, 0)], references=0, stars=400).mosaic
    result = refine(mosaic)
    assert_right(mosaic, result, mas=5)
    assert np.allclose(result.frames["error_scale"], 1, atol=0.1)


@pytest.mark.parametrize("anchor", [[0, 5], [0, 1, 2, 3]], ids=len)
def test_anchors_of_different_dates_say_how_a_cluster_moves(anchor, seed):
    mosaic = moving_mosaic(seed, [(1, (20, -45), 1, 1)], references=0).mosaic
    for frame in anchor:
        mosaic.wcs[frame] = mosaic.true_wcs[frame]
    result = refine(mosaic, anchor=anchor)
    assert result.converged
    assert mosaic.errors(result.wcs).max() < 4 * u.mas


def nearby(seed, observer, **scene):
    """One epoch, whose reference has a parallax of 300 mas for every star."""
    mosaic = moving_mosaic(seed, years=(2020.3,) * 2, fast=0, observer=observer, **scene).mosaic
    stars = mosaic.reference
    sky = SkyCoord(stars["ra"], stars["dec"])
    from_sun = seen_at(sky, np.tile([0, 0, -300.0], (len(sky), 1)), 2016, observer([2020.3])[0])
    stars["ra"], stars["dec"] = from_sun.lon, from_sun.lat
    stars["parallax"] += 300 * u.mas
    return mosaic


def test_the_parallaxes_of_a_reference_are_applied(seed):
    mosaic = nearby(seed, earth)
    assert_right(mosaic, refine(mosaic), mas=2)
    ignored = refine(mosaic, reference_columns={"parallax": None})
    assert mosaic.errors(ignored.wcs).min() > 150 * u.mas

    table = mosaic.reference
    sky = SkyCoord(
        table["ra"],
        table["dec"],
        Distance(parallax=table["parallax"]),
        pm_ra_cosdec=table["pmra"],
        pm_dec=table["pmdec"],
        obstime="J2016",
    )
    assert_right(mosaic, refine(replace(mosaic, reference=sky)), mas=3)


def trailing(years):
    """A spacecraft that is a third of an orbit behind the Earth."""
    return earth(np.asarray(years) - 1 / 3)


def spitzer_cards():
    sun = get_body_barycentric("sun", Time(2020.3, format="jyear", scale="tdb")).xyz
    position = (trailing([2020.3])[0] * u.au - sun).to_value(u.km)
    return dict(zip(["SPTZR_X", "SPTZR_Y", "SPTZR_Z"], position.tolist(), strict=True))


def test_a_spacecraft_is_placed_by_a_keyword_or_by_its_tables(seed):
    mosaic, place = nearby(seed, trailing), trailing([2020.3] * 2) * u.au
    assert mosaic.errors(refine(mosaic).wcs).min() > 150 * u.mas
    for observer in (place, place[0], SkyCoord(CartesianRepresentation(place.T))):
        assert_right(mosaic, refine(mosaic, observer=observer), mas=2)
    for table in mosaic.catalogs:
        table.meta.update(spitzer_cards())
    assert_right(mosaic, refine(mosaic), mas=2)


def test_a_spacecraft_is_placed_by_its_headers():
    mosaic = nearby(0, trailing, size=256, stars=30, references=20)
    hdus = mosaic.render()
    for hdu in hdus:
        hdu.header.update(spitzer_cards())
    assert_right(mosaic, refine_images(hdus, mosaic.reference, catalogs=mosaic.catalogs), mas=3)


@pytest.mark.parametrize(
    ("observer", "message"),
    [
        ([1, 0, 0], "position from the barycentre"),
        (np.ones((3, 3)) * u.au, "one for each of the 2"),
        (SkyCoord(1, 2, unit="deg"), "with a distance"),
        ([1.5e6, 0, 0] * u.km, "frame 0 at 0.01 au"),
    ],
)
def test_a_wrong_observer_is_refused(observer, message):
    with pytest.raises(ValueError, match=message):
        refine(moving_mosaic(0, years=(2020, 2021)).mosaic, observer=observer)
