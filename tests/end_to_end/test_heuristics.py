"""Scenes that each need one rule of the engine. tests/benchmarks/ablation.py shows that they do."""

import warnings
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from astro_ptgrefine import NotRefinedWarning, ReferenceWarning
from astro_ptgrefine.simulate import simulate_mosaic
from tests.end_to_end.scenes import (
    assert_right,
    at_offsets,
    centres,
    joined,
    nudged,
    refine,
    rms,
    scattered,
    stack,
    true_matches,
    with_frames,
    with_own_offset,
    with_reference,
    with_rows,
    with_tables,
    with_things,
    z_scores,
)


def test_cosmic_rays_of_a_deep_stack_do_not_make_stars():
    mosaic = stack(300, 0, cosmic_rays=40, references=0)
    matches = refine(mosaic).matches
    true = np.array([mosaic.star_ids[frame][row] for frame, row in matches["frame", "row"]])
    assert np.mean(true < 0) < 0.01


def test_unrelated_frames_of_close_doubles_do_not_match():
    """Every star has the same few knots, as on its spikes."""
    mosaic, rng = simulate_mosaic(8, 8, stars=6, references=0), np.random.default_rng(0)

    def knotted(table):
        stars = scattered(table, rng)
        for dx, dy in [(1.1, 0), (0, 1.1)]:
            table = with_rows(table, stars["x"] + dx, stars["y"] + dy, stars["flux"])
        return table

    with pytest.warns(NotRefinedWarning, match="64 of 64"):
        refine(with_tables(mosaic, knotted))


def test_errors_that_rest_on_few_residuals_are_not_too_small():
    z = []
    for seed in range(150):
        mosaic = with_tables(stack(1, seed), lambda table: table["x", "y"])
        matches = true_matches(mosaic)
        stars = np.flatnonzero(np.bincount(matches["star"]) == 2)[:4]
        z.append(z_scores(mosaic, refine(mosaic, matches=matches[np.isin(matches["star"], stars)])))
    assert np.mean(np.abs(z) > 2.5) < 0.025


def test_whole_pixels_that_all_agree_still_have_an_error(seed):
    mosaic = with_tables(
        stack(1, seed, references=0), lambda t: Table({"x": np.rint(t["x"]), "y": np.rint(t["y"])})
    )
    twice = replace(
        mosaic, catalogs=mosaic.catalogs * 2, wcs=[mosaic.wcs[0], nudged(mosaic.wcs[0], 2, 1)]
    )
    result = refine(twice, anchor=0)
    assert result.frames["ra_err"][1] > 0.9 * 1.2 * u.arcsec / np.sqrt(12 * len(mosaic.catalogs[0]))


def test_a_twist_that_the_stars_cannot_show_is_in_the_error_bar(seed, rng):
    mosaic = stack(12, seed)
    mosaic = with_frames(mosaic, "catalogs", {3: mosaic.catalogs[3][:0]})
    mosaic = with_things(mosaic, lambda i: [[120.0, 126.0, 123.0], [130.0, 130.0, 135.0]], rng)
    mosaic = with_frames(mosaic, "wcs", {3: nudged(mosaic.wcs[3], twist=0.4)})
    frames = refine(mosaic).frames
    assert abs(abs(frames["twist"][3]) - 0.4 * u.deg) < 4 * frames["pa_err"][3]


def test_a_chip_that_is_slightly_out_of_place_gets_a_larger_error(seed):
    mosaic = simulate_mosaic(
        1,
        1,
        chips=2,
        seed=seed,
        stars=200,
        references=200,
        centroid_sigma=0.03,
        reference_sigma=5 * u.mas,
    )
    mosaic.catalogs[1]["x"] += 0.025
    result = refine(mosaic, groups=mosaic.groups, fit="rigid")
    assert result.frames["ra_err"][1] > 0.01 * u.arcsec


def test_stars_in_a_line_do_not_support_a_skew(seed, rng):
    mosaic = stack(4, seed, references=0)
    mosaic = with_frames(mosaic, "catalogs", {2: mosaic.catalogs[2][:0]})
    x = np.array([30.0, 55, 97, 140, 171, 222])
    mosaic = with_things(mosaic, lambda i: [x, 40 + 0.6 * x], rng)
    assert refine(mosaic, fit="affine").frames["fit"].tolist() == [
        "affine",
        "affine",
        "similarity",
        "affine",
    ]


def test_hot_pixels_do_not_crowd_the_stars_out_of_a_search_of_the_reference(seed, rng):
    mosaic, hot = stack(4, seed), rng.uniform(0, 255, (2, 1500))
    mosaic = with_tables(mosaic, lambda table: with_rows(table, *hot, 1e9))
    mosaic = replace(mosaic, wcs=[nudged(wcs, 40, 30) for wcs in mosaic.wcs])
    assert_right(mosaic, refine(mosaic, reference_only=True))


@pytest.mark.parametrize(("jitter", "header"), [(0.1, 1), (0, 40)], ids=["headers_moved", "exact"])
def test_few_stars_beat_hot_pixels(jitter, header, seed, rng):
    scene = {"references": 0, "pointing_sigma": header * u.arcsec / 2}
    mosaic = with_tables(stack(4, seed, dither=15, **scene), lambda table: table[:0])
    stars, hot = rng.uniform(70, 185, (2, 7)), rng.uniform(0, 255, (2, 40))
    mosaic = with_tables(
        with_things(mosaic, lambda i: stars, rng),
        lambda t: with_rows(t, *rng.normal(hot, jitter), 1e5),
    )
    assert_right(mosaic, refine(mosaic))


def test_a_sparse_reference_is_found_far_away(seed):
    mosaic = simulate_mosaic(10, 10, seed=seed, overlap=0.4, references=0.3)
    mosaic = replace(mosaic, wcs=[nudged(wcs, 50, -40) for wcs in mosaic.wcs])
    assert_right(mosaic, refine(mosaic), mas=400)


@pytest.mark.parametrize(("junk", "offset"), [(800, 2), (200, 60)])
def test_faint_stars_under_bright_junk(junk, offset, seed, rng):
    mosaic = stack(2, seed, stars=100, references=0, size=1024, pointing_sigma=0.1 * u.arcsec)
    mosaic = with_tables(mosaic, lambda t: with_rows(t, *rng.uniform(0, 1023, (2, junk)), 1e9))
    mosaic = with_frames(mosaic, "wcs", {1: nudged(mosaic.wcs[1], 4 * offset, 0)})
    assert_right(mosaic, refine(mosaic))


def test_one_tiny_error_does_not_outweigh_the_rest(seed):
    mosaic = stack(3, seed)
    for table in mosaic.catalogs:
        table["x_err"][:3] = 1e-8
    assert_right(mosaic, refine(mosaic))


def test_faint_sources_without_errors_count_for_less(seed):
    mosaic = simulate_mosaic(8, 8, seed=seed, overlap=0.2, references=40, reference_sigma=1 * u.mas)
    by_flux, alike = (
        rms(mosaic.errors(refine(with_tables(mosaic, lambda t, names=names: t[names])).wcs))
        for names in (["x", "y", "flux"], ["x", "y"])
    )
    assert by_flux < 0.95 * alike


def test_priors_that_are_all_too_tight_are_widened(seed):
    mosaic = simulate_mosaic(10, 10, seed=seed, pointing_sigma=60 * u.mas, overlap=0.2)
    result = refine(mosaic, pointing_sigma=5 * u.mas)
    assert rms(z_scores(mosaic, result)) < 1.3


def test_a_shared_offset_carries_the_frames_that_have_no_reference_stars(seed):
    mosaic = simulate_mosaic(8, 1, seed=seed, overlap=-0.1, repeats=2)
    mosaic = replace(mosaic, wcs=[nudged(wcs, 20, 0) for wcs in mosaic.wcs])
    stars = SkyCoord(mosaic.reference["ra"], mosaic.reference["dec"])
    far = stars.separation(centres(mosaic.true_wcs)[0]) > 4 * u.arcmin
    with pytest.warns(ReferenceWarning, match="2 of 16"):
        result = refine(replace(mosaic, reference=mosaic.reference[far]))
    assert mosaic.errors(result.wcs).max() < 4 * u.arcsec


@pytest.mark.parametrize("fault", [{"dx": 8}, {"twist": 0.5}], ids=str)
def test_two_frames_that_contradict_their_priors(fault, seed):
    mosaic = simulate_mosaic(2, 1, seed=seed + 1, references=0)
    mosaic = with_frames(mosaic, "wcs", {1: nudged(mosaic.wcs[1], **fault)})
    result = refine(mosaic, pointing_sigma=0.85 * u.arcsec, twist_sigma=20 * u.arcsec)
    assert_right(mosaic, result)
    assert result.converged
    assert (result.frames["error_scale"] == 1).all()


def test_a_cosmic_ray_does_not_bend_a_sparse_frame():
    scene = {"stars": 15, "cosmic_rays": 40, "references": 1, "overlap": 0.3}
    mosaic = simulate_mosaic(3, 3, seed=21, **scene)
    with warnings.catch_warnings(action="ignore", category=NotRefinedWarning):
        assert np.abs(z_scores(mosaic, refine(mosaic, fit="affine"))).max() < 5


@pytest.mark.parametrize("step", [0.15, 0.2, 0.25])
def test_exact_hot_pixels_at_a_tiny_dither(step, seed, rng):
    mosaic, hot = at_offsets([(0, 0), (step, 0)], seed, rng), rng.uniform(0, 255, (2, 120))
    mosaic = with_tables(mosaic, lambda table: with_rows(table, *hot, flux=1e5))
    assert_right(mosaic, refine(mosaic), mas=50)


def test_hot_pixels_in_a_long_slow_drift(seed, rng):
    mosaic = at_offsets([(0.012 * i, 0.004 * i) for i in range(150)], seed, rng)
    mosaic, hot = replace(mosaic, wcs=mosaic.true_wcs), rng.uniform(0, 255, (2, 60))
    mosaic = with_tables(mosaic, lambda t: with_rows(t, *rng.normal(hot, 0.05), flux=1e5))
    assert_right(mosaic, refine(mosaic), mas=110)


@pytest.mark.parametrize("dither", [0.4, 0.7])
def test_small_dithers_are_not_taken_for_flutter(dither, seed, rng):
    mosaic = at_offsets(rng.normal(0, dither, (16, 2)), seed, rng)
    hot = rng.uniform(0, 255, (2, 120))
    mosaic = with_tables(mosaic, lambda t: with_rows(t, *rng.normal(hot, 0.1), flux=1e5))
    assert_right(mosaic, refine(mosaic), mas=110)


def test_one_noisy_frame_does_not_spoil_the_errors_of_the_rest(seed, rng):
    mosaic = stack(8, seed, stars=100)
    table = mosaic.catalogs[3].copy()
    table["x"], table["y"] = rng.normal([table["x"], table["y"]], 0.35)
    scale = refine(with_frames(mosaic, "catalogs", {3: table})).frames["error_scale"]
    assert scale[3] > 2
    assert np.delete(scale, 3).max() < 1.05


def test_one_frame_overrules_a_prior_that_suits_the_rest(seed):
    mosaic = simulate_mosaic(8, 8, seed=seed)
    mosaic = with_frames(mosaic, "wcs", {9: nudged(mosaic.wcs[9], twist=0.5)})
    assert_right(mosaic, refine(mosaic, pointing_sigma=0.85 * u.arcsec, twist_sigma=20 * u.arcsec))


def test_one_frame_lies_in_the_tail_of_the_ensemble(seed):
    mosaic = simulate_mosaic(8, 8, seed=seed)
    mosaic = with_frames(mosaic, "wcs", {9: nudged(mosaic.wcs[9], twist=0.5)})
    assert_right(mosaic, refine(mosaic))


def test_a_frame_whose_given_matches_are_mostly_wrong_keeps_none(seed, rng):
    mosaic = stack(3, seed)
    matches = true_matches(mosaic)
    rows = np.flatnonzero(matches["frame"] == 1)
    matches["row"][rows[3:]] = np.roll(matches["row"][rows[3:]], 1)
    with pytest.warns(NotRefinedWarning, match="1 of 3.*no consistent matches"):
        refine(mosaic, matches=matches)


def test_a_chip_with_two_stars_does_not_lead_its_group(seed):
    """Its own solution is so vague that it agrees with every chip, the misplaced one too."""
    mosaic = simulate_mosaic(2, 2, chips=2, seed=seed, references=40, twist_sigma=0.3 * u.deg)
    table, sparse = mosaic.catalogs[1].copy(), mosaic.catalogs[0]
    closest_two = sparse[np.argsort(np.hypot(sparse["x"] - 60, sparse["y"] - 60))[:2]]
    table["x"] += 0.7
    mosaic = with_frames(mosaic, "catalogs", {0: closest_two, 1: table})
    assert with_own_offset(refine(mosaic, groups=mosaic.groups)) == [1]


def test_a_deep_set_meets_the_reference_with_the_stars_that_many_frames_saw(seed, rng):
    """No frame alone can find the few reference stars under its bright cosmic rays."""
    mosaic = stack(40, seed, references=0, dither=3)
    mosaic = with_tables(mosaic, lambda t: with_rows(t, *rng.uniform(0, 255, (2, 250)), 1e9))
    table = mosaic.catalogs[0][:30]
    stars = table[np.hypot(table["x"] - 128, table["y"] - 128) < 115][:7]
    mosaic = with_reference(mosaic, [stars["x"], stars["y"]])
    mosaic = replace(mosaic, wcs=[nudged(wcs, 50, 30) for wcs in mosaic.wcs])
    assert_right(mosaic, refine(mosaic), mas=400)


def test_a_good_chip_is_not_blamed_for_the_errors_of_other_frames():
    mosaic = simulate_mosaic(5, 5, chips=2, seed=17, stars=10, references=1)
    result = refine(mosaic, groups=mosaic.groups)
    assert_right(mosaic, result, mas=300)
    assert not with_own_offset(result)


def test_missing_errors_do_not_vanish_behind_those_of_a_rough_reference():
    for seed in range(12):
        mosaic = stack(4, seed, dither=0.5, references=3, stars=100, centroid_sigma=0.03)
        mosaic = with_tables(mosaic, lambda table: table["x", "y"])
        with warnings.catch_warnings(action="ignore", category=ReferenceWarning):
            assert (refine(mosaic).frames["n_relative"] > 70).all()


@pytest.mark.filterwarnings("ignore::astro_ptgrefine.NotRefinedWarning")
def test_stars_are_not_exposed_by_the_errors_of_a_first_solution():
    """Each frame first matches a rough reference by itself, so that they disagree a little."""
    for seed in range(12):
        mosaic = stack(
            2, seed, dither=0, stars=7, references=7, completeness=0.7, centroid_sigma=0.01
        )
        frames = refine(mosaic).frames
        shared = np.intersect1d(*mosaic.star_ids).size
        assert frames["n_relative"][0] >= shared - 1 or not frames["refined"].all()


def test_sets_whose_overlap_holds_only_cosmic_rays_both_stand(seed):
    scene = {"stars": 60, "cosmic_rays": 60, "references": 0, "dither": 1}
    both = joined(stack(4, seed, **scene), stack(4, seed + 50, **scene))
    pairs = zip(both.catalogs, both.star_ids, strict=True)
    both = replace(both, catalogs=[t[(ids < 0) | (abs(t["x"] - 128) < 42)] for t, ids in pairs])
    aside = {i: nudged(both.wcs[i], 180, 0) for i in range(4, 8)}
    assert refine(with_frames(both, "wcs", aside)).frames["refined"].all()


def test_exact_hot_pixels_do_not_join_frames_that_share_no_stars(seed, rng):
    mosaic, hot = stack(3, seed, dither=20, references=0), rng.uniform(0, 255, (2, 60))
    mosaic = with_tables(mosaic, lambda table: with_rows(scattered(table, rng), *hot, 1e5))
    with pytest.warns(NotRefinedWarning, match="3 of 3"):
        refine(mosaic)


def test_one_table_given_twice_is_not_taken_for_hot_pixels(seed):
    one = stack(1, seed, references=0)
    twice = replace(one, catalogs=one.catalogs * 2, true_wcs=one.true_wcs * 2)
    twice = replace(twice, wcs=[one.wcs[0], nudged(one.wcs[0], 9, 5)])
    assert_right(twice, refine(twice), mas=1)
