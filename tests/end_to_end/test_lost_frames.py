"""Frames whose WCS is turned, mirrored, scaled or far off, against known truth."""

import re
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from astro_ptgrefine import refine_pointing, regrouping
from astro_ptgrefine.core.sphere import to_angles
from astro_ptgrefine.simulate import simulate_mosaic
from tests.end_to_end.scenes import (
    assert_right,
    assert_right_or_left_alone,
    nudged,
    refine,
    rms,
    scattered,
    stack,
    with_frames,
    with_rows,
    with_tables,
    with_things,
)
from tests.wcs import kinds

pytestmark = pytest.mark.filterwarnings("ignore::astro_ptgrefine.NotRefinedWarning")
either_mode = pytest.mark.parametrize("references", [25, 0], ids=["absolute", "relative"])
MIRROR = np.diag([-1.0, 1.0])


def misdescribed(mosaic, frames, matrix=((1, 0), (0, 1)), **nudge):
    wcs = {i: nudged(mosaic.wcs[i], **nudge) for i in frames}
    for one in wcs.values():
        one.wcs.cd = one.wcs.cd @ matrix
        one.wcs.set()
    return with_frames(mosaic, "wcs", wcs)


def all_wrong(mosaic, rng, scale=1.0):
    """Each frame is mirrored, at a roll of its own, and up to half its width away."""
    for i, wcs in enumerate(mosaic.wcs):
        dx, dy = rng.uniform(-0.5, 0.5, 2) * wcs.pixel_shape
        mosaic = misdescribed(mosaic, [i], scale * MIRROR, dx=dx, dy=dy, twist=rng.uniform(0, 360))
    return mosaic


@either_mode
def test_a_meridian_flip_costs_no_accuracy(references, seed):
    clean = stack(8, seed, references=references)
    mosaic = misdescribed(clean, range(5, 8), twist=180)
    result = refine(mosaic)
    assert_right(mosaic, result)
    errors = [rms(clean.errors(r.wcs, relative=not references)) for r in (result, refine(clean))]
    assert errors[0] < 1.2 * errors[1]
    assert set(result.frames["model"]) == {"rigid"}


@pytest.mark.parametrize("scale", [0.5, 0.93, 1, 2])
@pytest.mark.parametrize("columns", [None, ("x", "y")], ids=["ranked", "unranked"])
def test_everything_is_wrong(scale, columns, seed, rng):
    mosaic = all_wrong(stack(4, seed, stars=60, references=50), rng, scale)
    mosaic = with_tables(mosaic, lambda table: table[columns] if columns else table)
    before = [wcs.deepcopy() for wcs in mosaic.wcs]
    assert_right(mosaic, refine(mosaic))
    assert all(a.wcs.compare(b.wcs) for a, b in zip(before, mosaic.wcs, strict=True))


def test_field_rotation_with_one_header_for_all(seed):
    mosaic = stack(8, seed, references=0, roll=180 * u.deg)
    mosaic = replace(mosaic, wcs=[mosaic.wcs[0]] * 8)
    assert_right(mosaic, refine(mosaic))


def test_frames_that_matched_through_small_twists_stay_there(seed):
    mosaic = stack(30, seed, dither=3, references=0, stars=100, centroid_sigma=0.03)
    for i in range(1, 30):
        mosaic = misdescribed(mosaic, [i], twist=0.6 * i if i < 29 else 180)
    result = refine(mosaic, anchor=0)
    assert_right(mosaic, result)
    assert result.frames["status"][20].endswith("turned by 12 deg")


def test_one_star_does_not_place_a_frame_among_turned_ones(seed, rng):
    """A star at the middle of a frame matches at any roll."""
    mosaic = stack(10, seed, dither=0, pointing_sigma=0.1 * u.arcsec)
    mosaic = with_frames(mosaic, "catalogs", {9: mosaic.catalogs[9][:0]})
    mosaic = with_things(mosaic, lambda i: [[127.5], [127.5]], rng)
    mosaic = misdescribed(misdescribed(mosaic, [7, 8], twist=180), [9], twist=70)
    assert assert_right_or_left_alone(mosaic, refine(mosaic))[:9].all()


def test_hot_pixels_do_not_hold_turned_frames_together(seed, rng):
    mosaic, hot = stack(8, seed, references=0, roll=180 * u.deg), rng.uniform(0, 255, (2, 40))
    mosaic = with_tables(mosaic, lambda table: with_rows(table, *rng.normal(hot, 0.01), 1e4))
    mosaic = replace(mosaic, wcs=[mosaic.wcs[0]] * 8)
    assert assert_right_or_left_alone(mosaic, refine(mosaic)).sum() >= 7


@either_mode
def test_a_slew_of_a_frame(references, seed):
    mosaic = misdescribed(simulate_mosaic(4, 4, seed=seed, references=references), [5], dx=250)
    result = refine(mosaic)
    assert_right(mosaic, result)
    said = re.fullmatch(r"ok: its WCS had to be moved by (\d+) arcsec", result.frames["status"][5])
    assert int(said[1]) == pytest.approx(300, abs=4)


def test_frames_are_found_through_each_other_where_the_reference_is_sparse(seed):
    mosaic = misdescribed(simulate_mosaic(5, 4, seed=seed, references=2), range(10, 20), twist=180)
    assert_right(mosaic, refine(mosaic), mas=300)


def test_a_frame_with_too_few_stars_follows_its_neighbour(seed):
    mosaic = misdescribed(stack(6, seed, references=40), range(6), twist=115)
    table = mosaic.catalogs[3]
    is_known = np.isin(mosaic.star_ids[3], mosaic.reference_ids)
    mosaic = with_frames(mosaic, "catalogs", {3: table[is_known][:3]})
    assert_right(mosaic, refine(mosaic), mas=700)


def test_a_chance_offset_at_the_centre_of_a_flip_is_not_believed(seed, rng):
    """Stars that lie in pairs about the centre match themselves in a frame that is upside down."""
    mosaic = stack(6, seed, dither=3, references=0, stars=60)
    pairs = rng.uniform(20, 235, (2, 3))
    sky = mosaic.true_wcs[0].pixel_to_world_values(*np.hstack([pairs, 255 - pairs]))
    catalogs = [
        with_rows(table, *rng.normal(wcs.world_to_pixel_values(*sky), 0.1), 1e6)
        for table, wcs in zip(mosaic.catalogs, mosaic.true_wcs, strict=True)
    ]
    mosaic = misdescribed(replace(mosaic, catalogs=catalogs), range(4, 6), twist=180)
    assert_right(mosaic, refine(mosaic))


def test_the_chips_of_a_camera_turn_together(seed):
    mosaic = simulate_mosaic(2, 1, chips=2, repeats=2, seed=seed)
    for i in np.flatnonzero(mosaic.groups == 1):
        mosaic.wcs[i].wcs.cd = -mosaic.wcs[i].wcs.cd
    assert_right(mosaic, refine(mosaic, groups=mosaic.groups))


def test_the_others_are_laid_on_an_anchor(seed):
    mosaic = misdescribed(stack(5, seed, references=0), range(1, 5), MIRROR)
    result = refine(mosaic, anchor=0)
    assert_right(mosaic, result)
    assert result.wcs[0].wcs.compare(mosaic.wcs[0].wcs, tolerance=1e-12)


@pytest.mark.parametrize("dec", [89.99, -90])
def test_at_a_pole(dec, seed, rng):
    mosaic = stack(3, seed, references=40, centre=SkyCoord(10, dec, unit="deg"))
    mosaic = all_wrong(mosaic, rng, 1.3)
    assert_right(mosaic, refine(mosaic))


@pytest.mark.parametrize("twist", [30, 100])
def test_a_large_twist_sigma_bounds_the_search(twist, seed):
    mosaic = misdescribed(stack(4, seed), [1], twist=twist)
    assert_right(mosaic, refine(mosaic, twist_sigma=twist / 3 * u.deg))
    result = refine(mosaic, twist_sigma=twist / 6 * u.deg)
    assert assert_right_or_left_alone(mosaic, result).tolist() == [True, False, True, True]
    assert result.wcs[1].wcs.compare(mosaic.wcs[1].wcs)


def test_a_rigid_fit_turns_a_frame_but_does_not_scale_it(seed):
    mosaic = misdescribed(misdescribed(stack(4, seed), [1], twist=90), [2], 1.5 * np.eye(2))
    result = refine(mosaic, fit="rigid")
    assert assert_right_or_left_alone(mosaic, result).tolist() == [True, True, False, True]
    assert result.frames["status"][2].endswith("if scaled by 0.67: leave out fit")


@either_mode
def test_unrelated_frames_among_lost_ones_are_left_alone(references, seed, rng):
    mosaic = misdescribed(stack(8, seed, references=references), range(4, 8), twist=180)
    junk = {i: scattered(mosaic.catalogs[i].copy(), rng) for i in (0, 5)}
    result = refine(with_frames(mosaic, "catalogs", junk))
    assert np.flatnonzero(~assert_right_or_left_alone(mosaic, result)).tolist() == [0, 5]
    assert result.wcs[5].wcs.compare(mosaic.wcs[5].wcs)


def test_frames_that_match_at_once_are_not_searched(monkeypatch):
    monkeypatch.setattr(
        regrouping, "place_lost_frames", lambda *_: pytest.fail("the wide search ran")
    )
    for references in (20, 0):
        assert refine(simulate_mosaic(4, 4, references=references)).frames["refined"].all()


@pytest.mark.parametrize("kind", ["cd", "pc", "crota", "sip", "tpv", "gwcs"])
@pytest.mark.parametrize("factor", [-1, 1j, 1.4j], ids=["flip", "mirror", "mirror and scale"])
def test_each_kind_of_wcs_keeps_its_distortion(kind, factor, rng):
    """The truth is the input WCS, turned, mirrored and scaled about the middle of the frame."""
    wcs = kinds.make_gwcs() if kind == "gwcs" else kinds.read(kinds.make_header(kind))
    corners = np.array(kinds.grid(wcs))
    x, y = rng.uniform(corners.min(axis=1), corners.max(axis=1), (80, 2)).T
    middle = SkyCoord(*to_angles(kinds.sky(wcs, *corners.mean(axis=1)[:, None])), unit="deg")

    def truth(x, y):
        sky = SkyCoord(*to_angles(kinds.sky(wcs, x, y)), unit="deg")
        z = np.tan(middle.separation(sky).rad) * np.exp(1j * middle.position_angle(sky).rad)
        z = factor * (z.conj() if factor.imag else z)
        return middle.directional_offset_by(np.angle(z) * u.rad, np.arctan(abs(z)) * u.rad)

    result = refine_pointing([Table({"x": x, "y": y})], [wcs], truth(x, y))
    assert type(result.wcs[0]) is type(wcs)
    found = SkyCoord(*to_angles(kinds.sky(result.wcs[0], *corners)), unit="deg")
    assert found.separation(truth(*corners)).max() < 5 * u.mas
