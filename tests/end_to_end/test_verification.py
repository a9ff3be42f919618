"""Skies with a second answer that also beats chance. None may be passed as good."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from astro_ptgrefine import NotRefinedWarning
from astro_ptgrefine.simulate import simulate_mosaic
from tests.end_to_end.scenes import (
    assert_right,
    assert_right_or_left_alone,
    joined,
    nudged,
    refine,
    stack,
    with_comet,
    with_frames,
    with_reference,
    with_rows,
    with_tables,
    with_things,
)

either_mode = pytest.mark.parametrize("references", [20, 0], ids=["absolute", "relative"])
may_be_left_alone = pytest.mark.filterwarnings("ignore::astro_ptgrefine.NotRefinedWarning")


def evenly_matched(seed, rng, repeats=4, listed=0, **scene):
    """Eight stars and a comet of eight pieces. ``listed`` of the stars are in a reference."""
    mosaic = with_tables(stack(repeats, seed, dither=4, references=0, **scene), lambda t: t[:0])
    stars = rng.uniform(30, 225, (2, 8))
    mosaic = with_comet(with_things(mosaic, lambda i: stars, rng, flux=1e3), 8, rng, (9, -5))
    return with_reference(mosaic, stars[:, :listed]) if listed else mosaic


@either_mode
@pytest.mark.parametrize("speed", [(1.5, 1), (4, -1.5), (12, 9)], ids=str)
def test_many_stars_beat_a_bright_comet(speed, references, seed, rng):
    mosaic = with_comet(stack(5, seed, references=references), 7, rng, speed)
    assert_right(mosaic, refine(mosaic))


def test_stars_beat_a_comet_that_the_headers_follow(seed, rng):
    """The comet then matches in the tightest search, which never sees the stars."""
    mosaic = with_comet(stack(5, seed, references=0), 7, rng, (15, 0))
    mosaic = replace(mosaic, wcs=[nudged(w, -15 * i, 0) for i, w in enumerate(mosaic.wcs)])
    assert_right(mosaic, refine(mosaic))


def test_a_comet_with_as_many_pieces_as_there_are_stars_is_ambiguous(seed, rng):
    mosaic = evenly_matched(seed, rng)
    with pytest.warns(NotRefinedWarning, match="4 of 4.*ambiguous.* arcsec apart"):
        result = refine(mosaic)
    assert all(status.startswith("ambiguous") for status in result.frames["status"])


@pytest.mark.parametrize(
    "prior", [{"pointing_sigma": 0.85 * u.arcsec}, {"search_radius": 5 * u.arcsec}], ids=str
)
def test_a_prior_decides_between_comet_and_stars(prior, seed, rng):
    mosaic = evenly_matched(seed, rng)
    assert_right(mosaic, refine(mosaic, **prior))


@pytest.mark.parametrize("listed", [4, 8])
def test_the_reference_decides_between_comet_and_stars(listed, seed, rng):
    mosaic = evenly_matched(seed, rng, listed=listed)
    mosaic = replace(mosaic, wcs=[nudged(w, -9 * i, 5 * i) for i, w in enumerate(mosaic.wcs)])
    assert_right(mosaic, refine(mosaic), mas=200)


def test_a_few_reference_stars_outweigh_many_frames_that_are_in_doubt(seed, rng):
    mosaic = evenly_matched(seed, rng, repeats=7, listed=4)
    assert_right(mosaic, refine(mosaic), mas=200)


def test_a_frame_without_the_comet_decides(seed, rng):
    mosaic = evenly_matched(seed, rng, repeats=3)
    mosaic = with_frames(mosaic, "catalogs", {2: mosaic.catalogs[2][:8]})
    mosaic = with_frames(mosaic, "wcs", {1: nudged(mosaic.wcs[1], -9, 5)})
    assert_right(mosaic, refine(mosaic))


def test_the_errors_of_the_other_frames_decide(seed, rng):
    """Half the stars of one frame are recorded 20 pixels off, as if its telescope had jumped."""
    mosaic = simulate_mosaic(4, 4, seed=seed, references=0)
    table = mosaic.catalogs[5].copy()
    table["x"][::2] += 20
    mosaic = with_frames(mosaic, "catalogs", {5: table})
    assert_right(mosaic, refine(mosaic))


@may_be_left_alone
def test_a_comet_does_not_beat_stars_that_stay_put(seed, rng):
    """The stars of frames that were not dithered look like hot pixels."""
    mosaic = with_comet(stack(5, seed, dither=0, references=0), 6, rng, (9, -5))
    assert_right_or_left_alone(mosaic, refine(mosaic))
    assert_right(mosaic, refine(mosaic, pointing_sigma=0.85 * u.arcsec))


@either_mode
@pytest.mark.parametrize("flutter", [0.3, 0.7])
def test_branches_that_outnumber_the_stars(flutter, references, seed, rng):
    mosaic, twigs = stack(5, seed, references=references), rng.uniform(0, [255, 80], (200, 2)).T
    mosaic = with_tables(mosaic, lambda t: with_rows(t, *rng.normal(twigs, flutter), 1e5, 0.03))
    assert_right(mosaic, refine(mosaic))


def grid(seed, rng, pitch=24, stars=0, listed=False, dither=20):
    mosaic = stack(4, seed, dither=dither, references=0)
    holes = pitch * (np.indices((30, 30)).reshape(2, -1) - 9.7)
    holes = np.column_stack([holes, rng.uniform(0, 255, (2, stars))])
    mosaic = with_things(with_tables(mosaic, lambda table: table[:0]), lambda i: holes, rng)
    mosaic = with_tables(mosaic, lambda table: table[rng.random(len(table)) < 0.97])
    mosaic = with_frames(mosaic, "wcs", {1: nudged(mosaic.wcs[1], pitch, 0)})
    return with_reference(mosaic, holes) if listed else mosaic


@pytest.mark.parametrize("listed", [False, True])
def test_a_grid_is_ambiguous(listed, seed, rng):
    with pytest.warns(NotRefinedWarning, match="4 of 4.*ambiguous"):
        refine(grid(seed, rng, listed=listed))


@may_be_left_alone
@pytest.mark.parametrize("listed", [False, True])
def test_stars_among_a_grid_decide(listed, seed, rng):
    mosaic = grid(seed, rng, stars=40, listed=listed)
    assert assert_right_or_left_alone(mosaic, refine(mosaic)).all()


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize(
    "prior", [{"pointing_sigma": 0.85 * u.arcsec}, {"search_radius": 8 * u.arcsec}], ids=str
)
def test_a_prior_decides_on_a_grid(prior, listed, seed, rng):
    mosaic = grid(seed, rng, listed=listed)
    mosaic = with_frames(mosaic, "wcs", {1: nudged(mosaic.wcs[1], -24, 0)})
    assert_right(mosaic, refine(mosaic, **prior))


def with_ghosts(table, dim=20, step=(9, 4)):
    return with_rows(table, table["x"] + step[0], table["y"] + step[1], table["flux"] / dim)


@either_mode
@pytest.mark.parametrize("header", [(0, 0), (-9, -4)], ids=["right", "on the ghosts"])
def test_stars_beat_their_ghosts(header, references, seed):
    mosaic = stack(4, seed, references=references)
    mosaic = with_frames(mosaic, "catalogs", {2: with_ghosts(mosaic.catalogs[2])})
    mosaic = with_frames(mosaic, "wcs", {2: nudged(mosaic.wcs[2], *header)})
    assert_right(mosaic, refine(mosaic))


@pytest.mark.parametrize("faint_knots", [0, 6])
def test_knots_on_the_spikes_of_lost_reference_stars_are_ambiguous(faint_knots, seed, rng):
    """The reference stars are saturated and dropped, and each leaves the same knots."""
    stars, mosaic = rng.uniform(35, 220, (2, 12)), stack(2, seed, stars=100, references=0)
    knots = np.append(8 * 1j ** np.arange(4), 13 * np.exp(1j * np.arange(faint_knots)))
    places = (stars[:, :, None] + np.array([knots.real, knots.imag])[:, None]).reshape(2, -1)
    flux = np.tile(np.where(np.abs(knots) < 10, 2.0, 0.2), 12)
    mosaic = with_reference(with_things(mosaic, lambda i: places, rng, flux), stars)
    with pytest.warns(NotRefinedWarning, match="2 of 2.*ambiguous"):
        refine(mosaic)


def test_frames_that_are_all_doubled_alike_have_one_best_answer(seed):
    mosaic = with_tables(stack(4, seed, references=0), lambda table: with_ghosts(table, dim=1))
    mosaic = with_frames(mosaic, "wcs", {2: nudged(mosaic.wcs[2], -9, -4)})
    assert_right(mosaic, refine(mosaic))


def test_one_doubled_frame_is_ambiguous(seed):
    mosaic = stack(4, seed)
    mosaic = with_frames(mosaic, "catalogs", {2: with_ghosts(mosaic.catalogs[2], dim=1)})
    with pytest.warns(NotRefinedWarning, match="1 of 4.*frame 2: ambiguous.* 12 arcsec apart"):
        assert_right(mosaic, refine(mosaic), frames=[0, 1, 3])


def test_a_false_offset_between_frames_does_not_override_the_reference(seed, rng):
    """The things that the frames share outnumber the stars, so no other offset can beat them."""
    mosaic, things = stack(4, seed, stars=25), rng.uniform(0, 255, (2, 150))
    step = np.array([[14.0], [-9.0]])
    mosaic = with_things(mosaic, lambda i: things + i * step, rng)
    mosaic = replace(mosaic, wcs=[nudged(w, *(-i * step[:, 0])) for i, w in enumerate(mosaic.wcs)])
    result = refine(mosaic)
    assert_right(mosaic, result)
    assert (result.frames["n_absolute"] > 8).all()


def test_a_frame_that_shows_only_the_comet_is_not_tied_through_it(seed, rng):
    mosaic = stack(4, seed)
    mosaic = with_comet(with_frames(mosaic, "catalogs", {3: mosaic.catalogs[3][:0]}), 7, rng)
    with pytest.warns(NotRefinedWarning, match="1 of 4.*frame 3.*not the reference stars"):
        assert_right(mosaic, refine(mosaic), frames=slice(3))


def test_a_deep_frame_whose_reference_stars_are_saturated_stays_tied(seed):
    mosaic = stack(3, seed, stars=80)
    faint = ~np.isin(mosaic.star_ids[1], mosaic.reference_ids)
    mosaic = with_frames(mosaic, "catalogs", {1: mosaic.catalogs[1][faint]})
    result = refine(mosaic)
    assert_right(mosaic, result)
    assert "does not show its reference stars" in result.frames["status"][1]


def two_skies(seed, sizes, references=0):
    first = stack(sizes[0], seed, references=references)
    return first, joined(first, stack(sizes[1], seed + 100, references=0))


@pytest.mark.parametrize(("anchor", "standing"), [(None, [2, 3, 4]), (0, [0, 1]), (4, [2, 3, 4])])
def test_sets_that_lie_on_each_other_and_share_nothing(anchor, standing, seed):
    with pytest.warns(NotRefinedWarning, match="lies on another and shares no stars"):
        result = refine(two_skies(seed, (2, 3))[1], anchor=anchor)
    assert np.flatnonzero(result.frames["refined"]).tolist() == standing


def test_the_tied_set_stands_however_small(seed):
    first, both = two_skies(seed, (2, 4), references=60)
    ours = both.reference[
        first.true_wcs[0].footprint_contains(SkyCoord(both.reference["ra"], both.reference["dec"]))
    ][:5]
    with pytest.warns(NotRefinedWarning, match="4 of 6.*lies on another"):
        result = refine(replace(both, reference=ours))
    assert result.frames["tied_to"].tolist() == ["reference"] * 2 + [""] * 4


def test_sets_that_barely_overlap_by_their_headers_both_stand(seed):
    rich = joined(
        stack(3, seed, 1, stars=300, references=0), stack(3, seed + 1, 1, stars=300, references=0)
    )
    aside = {i: nudged(rich.wcs[i], 240, 0) for i in (3, 4, 5)}
    result = refine(with_frames(rich, "wcs", aside))
    assert result.frames["mosaic"].tolist() == [0, 0, 0, 1, 1, 1]
