"""A refined WCS is right over the whole of its frame, or says where it is not."""

import re
from dataclasses import replace
from itertools import product

import astropy.units as u
import numpy as np
import pytest

from astro_ptgrefine import NotRefinedWarning, ResidualPatternWarning
from astro_ptgrefine.engine import candidate, driver
from astro_ptgrefine.simulate import simulate_mosaic
from tests.end_to_end.scenes import (
    assert_right,
    nudged,
    refine,
    rms,
    stack,
    with_frames,
    with_rows,
    with_tables,
)
from tests.end_to_end.troubles import (
    Scene,
    are_wrong,
    judge,
    lens,
    random_scene,
    seen_through,
    with_headers,
)

SHARP = {"size": 1024, "centroid_sigma": 0.04, "reference_sigma": 20 * u.mas}


def good_part(status, size):
    """The corners of the part that a status vouches for, as x + iy."""
    found = re.search(r"good only for x from (\d+) to (\d+) and y from (\d+) to (\d+)", status)
    left, right, bottom, top = np.minimum(np.array(found.groups(), float), size - 1)
    return np.array([left, right, left, right]) + 1j * np.array([bottom, bottom, top, top])


def test_a_short_campaign_has_no_wrong_frame(seed):
    errors = np.concatenate([judge(random_scene(seed, run)[0]) for run in range(40)])
    assert not are_wrong(errors).any()
    assert np.mean(errors[:, 0] < 1) > 0.9
    assert np.nanmedian(errors[:, 1] / errors[:, 0]) < 2


@pytest.mark.parametrize("layout", [{}, {"repeats": 4}, {"chips": 2}], ids=str)
@pytest.mark.parametrize("axes", [(1.03, 1.03), (0.95, 0.95), (1.02, 0.99)], ids=str)
def test_a_scale_that_matches_only_on_a_patch(axes, layout, seed):
    mosaic = simulate_mosaic(1, 1, seed=seed, stars=200, references=60, **SHARP, **layout)
    errors = judge(with_headers(Scene(mosaic), np.diag(axes)))
    assert errors[:, 0].max() < 0.15


@pytest.mark.parametrize("pixels", [3, -10])
def test_a_lens_seen_by_few_stars_gets_one_radial_term(pixels, seed):
    mosaic = stack(1, seed, stars=60, references=18, **SHARP)
    scene = seen_through(mosaic, lens(1024, pixels))
    result = scene.refine()
    assert "radial distortion 3" in result.frames["model"][0]
    assert scene.misses(result, 0).max() < min(0.5, 4 * scene.stated(result, 0))
    assert "a radial distortion" in result.history[-1]


def with_chance_star(scene, counterpart):
    """Empty a corner of the only frame, but for a false source with a reference star at x + iy."""
    table, reference = scene.mosaic.catalogs[0], scene.mosaic.reference
    table = with_rows(table[table["x"] + table["y"] > 600], [12.0], [20.0], 1e4, 0.04)
    reference = reference[np.append(np.arange(len(reference)), 0)]
    sky = scene.mosaic.true_wcs[0].pixel_to_world_values([counterpart.real], [counterpart.imag])
    reference["ra"][-1:], reference["dec"][-1:] = sky * u.deg
    return replace(scene, mosaic=replace(scene.mosaic, catalogs=[table], reference=reference))


def test_a_chance_star_in_an_empty_corner_does_not_bend_a_lens(seed):
    scene = seen_through(stack(1, seed, stars=28, references=28, **SHARP), lens(1024, -7))
    assert not are_wrong(judge(with_chance_star(scene, scene.ideal(15 + 16j)))).any()


def test_a_chance_star_that_nothing_tests_does_not_hide_a_skew():
    """In this sky the first offset has a strip of true stars, and the false one."""
    scene = seen_through(stack(1, 10, stars=20, references=20, **SHARP), lens(1024, 0))
    scene = with_chance_star(with_headers(scene, np.diag([1.02, 1])), 2 + 20j)
    assert not are_wrong(judge(scene)).any()


def test_max_err_is_the_error_at_the_worst_corner(seed):
    ratios, corners = [], 255 * np.array([0, 1, 1j, 1 + 1j])
    for sky in range(8):  # the frames of one mosaic share much of their error
        scene = Scene(simulate_mosaic(8, 6, seed=8 * seed + sky, overlap=0.3))
        result = scene.refine()
        ratios += [scene.misses(result, i, corners) / scene.stated(result, i) for i in range(48)]
    assert 0.8 < rms(ratios) < 1.1
    frames = result.frames
    assert (frames["max_err"] > np.hypot(frames["ra_err"], frames["dec_err"])).all()


def test_max_err_is_zero_for_an_anchor_and_unknown_for_a_frame_left_alone():
    mosaic = stack(3, 0, references=0)
    with pytest.warns(NotRefinedWarning):
        frames = refine(
            with_frames(mosaic, "catalogs", {2: mosaic.catalogs[2][:0]}), anchor=0
        ).frames
    assert frames["max_err"][0] == 0
    assert frames["max_err"][1] > 0
    assert np.isnan(frames["max_err"][2])


def test_max_err_covers_a_lens_that_stars_on_a_patch_cannot_show():
    n_off = 0
    for seed in range(12):
        mosaic = stack(1, seed, stars=80, references=80, size=1024, centroid_sigma=0.15)
        scene = seen_through(mosaic, lens(1024, 3))
        patch = with_tables(scene.mosaic, lambda t: t[np.hypot(t["x"] - 512, t["y"] - 512) < 200])
        scene = replace(scene, mosaic=patch)
        result = scene.refine()
        worst, stated = scene.misses(result, 0).max(), scene.stated(result, 0)
        assert not are_wrong(np.array([[worst, stated]])).any()
        n_off += worst > 6 * scene.stated(scene.refine(fit="rigid"), 0)
        assert scene.misses(result, 0, good_part(result.frames["status"][0], 1024)).max() < 2
    assert n_off > 6  # the error of the fitted terms alone would be far too small


def test_a_shared_distortion_is_no_error_between_frames_without_a_reference(seed):
    scene = seen_through(stack(5, seed, dither=20, stars=200, references=0, **SHARP), lens(1024, 8))
    result = scene.refine()
    assert "distortion" in result.frames["model"][0]
    assert max(scene.stated(result, frame) for frame in range(5)) < 0.3
    assert not any("good only" in status for status in result.frames["status"])


def fisheye(z, middle=511.5 + 511.5j, focal=650):
    """An equidistant lens, 90 degrees along a side, against a gnomonic one."""
    angle = np.minimum(np.abs(z - middle) / focal, 1.4) + 1e-9
    return middle + (z - middle) * np.tan(angle) / angle


def overscan_gap(z):
    """Thirty columns of overscan lie between two amplifiers, and the header does not know."""
    return z - 30 * np.clip((z.real - 690) / 30, 0, 1)


@pytest.mark.parametrize("ideal", [fisheye, overscan_gap])
def test_a_frame_that_no_model_fits_is_not_plainly_ok(ideal, seed):
    sky = simulate_mosaic(3, 3, seed=seed, overlap=0, stars=200, references=200, **SHARP)
    true = sky.true_wcs[4]
    wanted = np.dot([1, 1j], true.world_to_pixel_values(sky.stars["ra"], sky.stars["dec"]))
    steps = np.arange(1024.0)
    if ideal is fisheye:
        middle = 511.5 + 511.5j
        radius = np.abs(wanted - middle)
        z = middle + (wanted - middle) * 650 * np.arctan(radius / 650) / radius
    else:
        z = np.interp(wanted.real, ideal(steps), steps, -1, -1) + 1j * wanted.imag
    z = z[(np.minimum(z.real, z.imag) > 0) & (np.maximum(z.real, z.imag) < 1023)]
    seen = np.random.default_rng(seed).normal([z.real, z.imag], 0.04)
    table = with_rows(sky.catalogs[4][:0], *seen, 1e3, 0.04)
    frame = {"catalogs": [table], "wcs": [sky.wcs[4]], "true_wcs": [true], "groups": None}
    scene = Scene(replace(sky, **frame), ideal)

    result = scene.refine()

    status = result.frames["status"][0]
    if result.frames["refined"][0] and scene.misses(result, 0).max() > 1:
        assert re.search("its stars do not match|too few stars fix it", status)
        assert scene.stated(result, 0) > 1
    if ideal is overscan_gap:
        assert scene.misses(result, 0, good_part(status, 1024) * 0.85).max() < 1


def test_a_part_whose_stars_do_not_match_raises_a_warning(seed, rng):
    mosaic = stack(1, seed, stars=150, references=150)
    table = mosaic.catalogs[0].copy()
    is_right = table["x"] > 128
    table["y"][is_right] = rng.uniform(0, 255, is_right.sum())
    with pytest.warns(ResidualPatternWarning, match="the stars of some part fail to match"):
        result = refine(with_frames(mosaic, "catalogs", {0: table}))
    assert "good only for x from 0 to 128 and y from 0 to 256" in result.frames["status"][0]
    assert "in part     1 WCS" in repr(result)


def test_a_masked_part_and_close_doubles_are_no_sign_of_a_wrong_wcs(seed):
    mosaic = stack(3, seed, stars=300, references=300)
    masked, doubled = mosaic.catalogs[0], mosaic.catalogs[1]
    right = doubled[doubled["x"] > 128]
    doubled = with_rows(doubled, right["x"] + 0.26, right["y"], right["flux"], 0.3)
    doubled["x_err"] = doubled["y_err"] = 0.3
    mosaic = with_frames(mosaic, "catalogs", {0: masked[masked["y"] < 128], 1: doubled})
    assert set(refine(mosaic).frames["status"]) == {"ok"}


def test_a_masked_corner_is_not_held_against_the_frame_over_it(seed):
    mosaic = stack(2, seed, stars=300, references=0)
    table = mosaic.catalogs[0]
    masked = table[(table["x"] > 150) | (table["y"] > 150)]
    statuses = refine(with_frames(mosaic, "catalogs", {0: masked})).frames["status"]
    assert not any("do not match" in status for status in statuses)


def test_a_shallow_half_is_not_held_against_the_frame_over_it(seed):
    mosaic = stack(2, seed, stars=1000, references=0, dither=2)
    table = mosaic.catalogs[0]
    clouded = table[(table["x"] > 128) | (table["flux"] > np.quantile(table["flux"], 0.85))]
    statuses = refine(with_frames(mosaic, "catalogs", {0: clouded})).frames["status"]
    assert not any("do not match" in status for status in statuses)


def test_a_frame_with_too_few_stars_to_show_a_fault_shares_that_of_its_fellows(seed):
    mosaic = stack(4, seed, dither=2, stars=200, references=200, **SHARP)
    scene = seen_through(mosaic, overscan_gap)
    table = scene.mosaic.catalogs[3]
    sparse = with_frames(scene.mosaic, "catalogs", {3: table[table["x"] < 600][:15]})
    errors = judge(replace(scene, mosaic=sparse))
    assert errors[3, 0] > 10
    assert not are_wrong(errors).any()


def test_a_raster_that_is_oblong_and_scaled_among_cosmic_rays(seed, rng):
    """The quad search gives each frame the scale of the patch that it happened to find."""
    mosaic = simulate_mosaic(
        3, 2, seed=seed, size=1024, stars=300, references=180, cosmic_rays=1000
    )
    mosaic.reference["mag"] = -2.5 * np.log10(mosaic.stars["flux"][mosaic.reference_ids])
    errors = judge(with_headers(Scene(mosaic), 0.9 * np.diag([0.95, 1])))
    assert np.nanmax(errors[:, 0], initial=0) < 1


def test_one_chance_pair_between_chips_does_not_move_them(seed, rng):
    """Under the rigid model, two unrelated sources at the edges of two chips fall together."""
    mosaic = stack(3, seed, dither=40, chips=2, stars=200, references=0, **SHARP)
    scene = seen_through(mosaic, lens(1024, 3))
    catalogs = [
        t[(abs(t["x"] - 512) < 440) & (abs(t["y"] - 512) < 440)] for t in scene.mosaic.catalogs
    ]
    edge = np.array(
        [[1023.0, 1023, 0, 0, 900, 100, 900, 100], [900, 100, 900, 100, 1023, 1023, 0, 0]]
    )
    for a, b in product(range(4), range(4, 12)):
        xy = np.array(mosaic.true_wcs[b].world_to_pixel(mosaic.true_wcs[a].pixel_to_world(*edge)))
        if a != b % 4 and (on := np.flatnonzero((abs(xy - 511.5) < 511).all(axis=0))[:1]).size:
            catalogs[a] = with_rows(catalogs[a], *edge[:, on], 1e3, 0.2)
            catalogs[b] = with_rows(catalogs[b], *xy[:, on], 1e3, 0.2)
            break
    result = replace(scene, mosaic=replace(scene.mosaic, catalogs=catalogs)).refine()
    assert set(result.frames["model"]) == {"rigid + radial distortion 3"}


def test_errors_do_not_grow_to_take_in_chance_pairs(seed, rng):
    """A few true sources have a wide tail of errors, and lie among very many cosmic rays."""
    mosaic = stack(4, seed, size=1024, stars=25, references=0, centroid_sigma=0.03)

    def spoilt(table):
        for axis in "xy":
            table[axis] += rng.normal(0, 1.2, len(table)) * (rng.random(len(table)) < 0.2)
        return with_rows(table, *rng.uniform(0, 1023, (2, 1500)), 1.0)["x", "y", "flux"]

    mosaic = with_tables(mosaic, spoilt)
    result = refine(mosaic)
    is_false = result.matches["row"] >= [len(mosaic.star_ids[i]) for i in result.matches["frame"]]
    assert is_false.mean() < 0.3
    assert_right(mosaic, result, mas=600)


def test_a_frame_does_not_leave_a_header_that_explains_more(seed, rng, monkeypatch):
    """The first search is made to find only a few things that have moved."""
    mosaic = stack(2, seed, stars=150, references=0, pointing_sigma=0.1 * u.arcsec)
    things = rng.uniform(30, 220, (2, 5))
    sky = mosaic.true_wcs[0].pixel_to_world_values(*things)
    moved = np.array(mosaic.true_wcs[1].world_to_pixel_values(*sky)) + 6
    tables = [
        with_rows(t, *xy, 1e9) for t, xy in zip(mosaic.catalogs, (things, moved), strict=True)
    ]
    find_pairs = candidate.find_pairs

    def among_the_brightest(problem, state, excluded, effort):
        return find_pairs(problem, state, problem.survey.detections.flux < 1e9, effort)

    monkeypatch.setattr(candidate, "find_pairs", among_the_brightest)
    result = refine(replace(mosaic, catalogs=tables))
    assert_right(mosaic, result)
    assert result.history == (
        "Much of frames 0 and 1 was unexplained, and the matches at the input WCS explain more.",
    )


def test_the_history_tells_each_revision(seed):
    mosaic = stack(4, seed, stars=100, references=60)
    assert refine(mosaic).history == ()
    turned = with_frames(mosaic, "wcs", {2: nudged(mosaic.wcs[2], twist=90)})
    scene = with_headers(Scene(turned), 1.002 * np.eye(2))
    first, *_, last = scene.refine().history
    assert first == "The quad search gave frame 2 a new initial WCS."
    assert last == "The matches called for a shared scale."


def test_the_driver_stops_at_its_limit_and_refuses_what_is_unverified(seed, rng, monkeypatch):
    monkeypatch.setattr(driver, "MAX_REVISIONS", 0)
    mosaic = stack(4, seed)
    table = mosaic.catalogs[2]
    doubled = with_rows(table, table["x"] + 9, table["y"] + 4, table["flux"])
    with pytest.warns(NotRefinedWarning, match="1 of 4.*frame 2: its matches never settled"):
        refine(with_frames(mosaic, "catalogs", {2: doubled}))


def test_a_long_series_with_no_reference_loses_no_frame():
    """Among so many, some frames share a dither, and all their stars look like hot pixels."""
    mosaic = simulate_mosaic(1, 1, repeats=1000)
    assert_right(m := replace(mosaic, reference=None), refine(m))


@pytest.mark.parametrize("fault", ["few stars", "bad seeing"])
def test_the_automatic_anchor_is_a_good_frame(fault, seed, rng):
    mosaic = stack(6, seed, stars=100, references=0, scale_sigma=3e-3, centroid_sigma=0.03)

    def anchor_of(mosaic):
        return ["anchor" in status for status in refine(mosaic).frames["status"]].index(True)

    usual = anchor_of(mosaic)
    table = mosaic.catalogs[usual][: 30 if fault == "few stars" else None].copy()
    if fault == "bad seeing":
        table["x_err"] = table["y_err"] = 3 * table["x_err"]
    assert anchor_of(with_frames(mosaic, "catalogs", {usual: table})) != usual


def test_frames_of_hot_pixels_alone_are_not_refined(seed, rng):
    """Nothing was dithered, so only their places in their pixels tell them from stars."""
    mosaic, hot = stack(4, seed, dither=0, references=0), rng.integers(0, 256, (2, 80))
    only_hot = with_tables(mosaic, lambda t: with_rows(t[:0], *rng.normal(hot, 0.03), 1e4, 0.03))
    with pytest.warns(NotRefinedWarning, match="4 of 4"):
        refine(only_hot)
    both = with_tables(mosaic, lambda t: with_rows(t, *rng.normal(hot, 0.03), 1e4, 0.03))
    result = refine(both)
    assert_right(both, result)
    assert result.frames["n_relative"].max() < 60


def test_stars_that_other_frames_confirm_lead_the_quad_search(seed, rng):
    mosaic = stack(4, seed, size=2048, stars=40, references=30)

    def with_cosmic_rays(table):
        return with_rows(table, *rng.uniform(0, 2047, (2, 600)), rng.choice(table["flux"], 600))

    scene = with_headers(Scene(with_tables(mosaic, with_cosmic_rays)), twist=40)
    assert judge(scene)[:, 0].max() < 0.5


def test_one_oblong_frame_gets_terms_of_its_own(seed):
    mosaic = simulate_mosaic(3, 3, seed=seed, stars=100, references=60)
    odd = with_headers(Scene(mosaic), np.diag([1.05, 1])).mosaic.wcs[4]
    errors = judge(Scene(with_frames(mosaic, "wcs", {4: odd})))
    assert errors[:, 0].max() < 0.3


def test_false_sources_on_a_patch_are_seldom_a_sign_of_a_wrong_wcs(seed, rng):
    def with_knots(table):
        return with_rows(table, *rng.uniform(5, 60, (2, 60)), 1.0)

    n_blamed = 0
    for sky in range(10):
        mosaic = with_tables(stack(3, 10 * seed + sky, stars=60, references=0), with_knots)
        n_blamed += sum("do not match" in text for text in Scene(mosaic).refine().frames["status"])
    assert n_blamed < 10  # of 30; counting every source would blame nearly all


@pytest.mark.parametrize(
    ("layout", "sky"), [({"nx": 2}, 0), ({"nx": 2}, 2), ({"nx": 1, "repeats": 3}, 0)], ids=str
)
def test_a_chip_is_put_right_where_chips_alone_would_fall_apart(layout, sky):
    """With no reference, each chip overlaps only some of the others."""
    mosaic = simulate_mosaic(ny=1, chips=2, seed=sky, references=0, **layout)
    scene = Scene(with_frames(mosaic, "wcs", {sky: nudged(mosaic.wcs[sky], 30)}))
    result = scene.refine()
    assert "an offset of its own" in result.frames["status"][sky]
    assert np.ptp([scene.misses(result, i).mean() for i in range(len(mosaic.wcs))]) < 1


def test_a_chip_that_is_lost_has_an_error_as_large_as_the_search(seed):
    mosaic = stack(2, seed, chips=2, stars=100, references=60)
    table = mosaic.catalogs[0].copy()
    table["x"] = table["x"][::-1]
    result = Scene(with_frames(mosaic, "catalogs", {0: table})).refine(search_radius=200 * u.arcsec)
    assert result.frames["max_err"][0] >= 199 * u.arcsec
    assert set(result.frames["status"][1:]) == {"ok"}


def test_chips_that_match_each_other_and_not_the_reference_say_so(seed):
    mosaic = stack(3, seed, chips=2, dither=3, stars=60, references=30)
    reference, true = mosaic.reference.copy(), mosaic.true_wcs[0]
    x, y = true.world_to_pixel_values(reference["ra"], reference["dec"])
    is_on = (np.minimum(x, y) > 0) & (np.maximum(x, y) < 255)
    reference["ra"][is_on] = reference["ra"][is_on][::-1]
    statuses = Scene(replace(mosaic, reference=reference)).refine().frames["status"]
    assert ["do not match" in status for status in statuses] == [True, False, False, False] * 3


def test_the_stars_that_chips_find_alone_are_kept():
    """In this sky a wrong scale first leaves a chip with few of its stars."""
    mosaic = stack(3, 0, chips=2, stars=30, references=15, size=512, centroid_sigma=0.04, dither=20)
    scene = Scene(with_tables(mosaic, lambda table: table["x", "y", "flux"]))
    scene = with_headers(scene, 0.964 * np.eye(2), twist=0.9)
    result = scene.refine()
    assert "The chips found more stars by themselves than their groups had." in result.history
    assert max(scene.misses(result, frame).max() for frame in range(12)) < 0.5


def test_a_fill_value_for_a_position_is_left_out():
    mosaic = simulate_mosaic(2, 1, seed=1)
    table = mosaic.catalogs[0].copy()
    table["x"][0] = 9.97e36
    assert_right(mosaic, refine(with_frames(mosaic, "catalogs", {0: table})))
