"""Offsets that are there, and are easy to miss."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest

from astro_ptgrefine import NotRefinedWarning
from astro_ptgrefine.simulate import simulate_mosaic
from tests.end_to_end.scenes import (
    assert_right,
    nudged,
    refine,
    scattered,
    stack,
    with_frames,
    with_reference,
    with_rows,
    with_tables,
    with_things,
)

either_mode = pytest.mark.parametrize("references", [12, 0], ids=["absolute", "relative"])


def visits(seed, rng, n_visits, n_frames, dither, references):
    """Frames that overlap, and share one pointing error for each visit."""
    mosaic = stack(n_visits * n_frames, seed, dither, references=references)
    groups = np.repeat(np.arange(n_visits), n_frames)
    errors = rng.normal(0, 3, (n_visits, 2))[groups]
    wcs = [nudged(true, *error) for true, error in zip(mosaic.true_wcs, errors, strict=True)]
    return replace(mosaic, wcs=wcs), groups


@pytest.mark.parametrize(("n_visits", "references"), [(1, 8), (3, 0)])
@pytest.mark.parametrize("n_frames", [2, 12])
@pytest.mark.parametrize("dither", [0, 10], ids=["bands", "dithers"])
def test_frames_of_one_group_that_overlap(dither, n_frames, n_visits, references, seed, rng):
    mosaic, groups = visits(seed, rng, n_visits, n_frames, dither, 2 * references)
    assert_right(mosaic, refine(mosaic, groups=groups))


def test_copies_do_not_make_unrelated_groups_match(seed, rng):
    mosaic = simulate_mosaic(6, 6, seed=seed, stars=15, references=15)
    once = with_tables(mosaic, lambda table: scattered(table, rng))
    copies = {name: getattr(once, name) * 4 for name in ("catalogs", "wcs", "true_wcs")}
    with pytest.warns(NotRefinedWarning, match="144 of 144"):
        refine(replace(once, **copies), groups=np.tile(np.arange(36), 4))


def test_one_group_alone_is_told_how_to_part(seed, rng):
    mosaic, groups = visits(seed, rng, 1, 3, 0, 0)
    with pytest.warns(NotRefinedWarning, match="3 of 3.*only frames of its own group"):
        refine(mosaic, groups=groups)


@either_mode
@pytest.mark.parametrize("own", [0, 700], ids="{} sources of their own".format)
def test_rich_frames_on_one_pixel_grid(own, references, seed, rng):
    scene = {"size": 2048, "stars": 1500, "references": 20 * references}
    mosaic = simulate_mosaic(1, 1, repeats=3, seed=seed, dither=0, centroid_sigma=0.03, **scene)
    mosaic = with_tables(mosaic, lambda t: with_rows(t, *rng.uniform(0, 2047, (2, own)), 1e-3))
    mosaic = with_tables(replace(mosaic, wcs=mosaic.true_wcs), lambda t: t["x", "y", "flux"])
    assert_right(mosaic, refine(mosaic), mas=20)


def test_stars_on_one_pixel_grid_do_not_match_their_ghosts(seed):
    mosaic = stack(2, seed, dither=0, stars=100, references=0, centroid_sigma=0.03)
    table = mosaic.catalogs[1]
    ghosts = with_rows(table, table["x"] + 9, table["y"] + 4, table["flux"] / 20, 0.03)
    mosaic = with_tables(
        with_frames(mosaic, "catalogs", {1: ghosts}), lambda t: t["x", "y", "flux"]
    )
    assert_right(mosaic, refine(mosaic))


def one_star(seed, rng, listed=((120.0,), (140.0,))):
    mosaic = with_tables(stack(4, seed, references=0), lambda table: table[:0])
    mosaic = with_things(mosaic, lambda i: [[120.0], [140.0]], rng)
    return with_reference(mosaic, listed) if listed else mosaic


@pytest.mark.parametrize("listed", [((120.0,), (140.0,)), None], ids=["absolute", "relative"])
@pytest.mark.parametrize(
    "stated", [{"search_radius": 8 * u.arcsec}, {"pointing_sigma": 1 * u.arcsec}], ids=str
)
def test_a_single_star_in_a_range_that_makes_it_safe(stated, listed, seed, rng):
    mosaic = one_star(seed, rng, listed)
    result = refine(mosaic, **stated)
    assert_right(mosaic, result, mas=400)
    assert set(result.frames["tied_to"]) == {"reference" if listed else "frames"}


def test_a_single_star_among_noise_peaks(seed, rng):
    mosaic = with_tables(
        one_star(seed, rng), lambda t: with_rows(t, *rng.uniform(0, 80, (2, 2)), 1)
    )
    assert_right(mosaic, refine(mosaic, search_radius=14 * u.arcsec), mas=400)


@pytest.mark.parametrize("stated", [{}, {"search_radius": 60 * u.arcsec}], ids=str)
def test_a_single_star_in_a_wide_range_is_left_alone(stated, seed, rng):
    with pytest.warns(NotRefinedWarning, match="4 of 4"):
        refine(one_star(seed, rng), **stated)


def test_a_single_star_with_two_candidates_is_left_alone(seed, rng):
    mosaic = one_star(seed, rng, [[120.0, 122.5], [140.0, 140.0]])
    mosaic = replace(mosaic, wcs=[nudged(wcs, 2, 0) for wcs in mosaic.true_wcs])
    with pytest.warns(NotRefinedWarning, match="4 of 4"):
        refine(mosaic, search_radius=4 * u.arcsec, reference_only=True)


@pytest.mark.filterwarnings("ignore::astro_ptgrefine.NotRefinedWarning")
def test_a_wide_search_finds_all_that_the_default_does(seed):
    mosaic = simulate_mosaic(3, 3, seed=seed, overlap=-0.1, stars=5, references=5)
    found = np.asarray(refine(mosaic).frames["refined"])
    assert found.sum() > 4
    assert_right(mosaic, refine(mosaic, search_radius=15 * u.deg), mas=400, frames=found)
