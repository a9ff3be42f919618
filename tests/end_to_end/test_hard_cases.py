"""Faults that trip other tools. Each is put right, or reported; never passed as good."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack

from astro_ptgrefine import (
    NotRefinedWarning,
    ReferenceWarning,
    ResidualPatternWarning,
    refine_pointing,
)
from astro_ptgrefine.simulate import simulate_mosaic
from tests.end_to_end.scenes import (
    as_if_left_alone,
    assert_right,
    at_offsets,
    centres,
    joined,
    nudged,
    refine,
    rms,
    scattered,
    with_frames,
    with_own_offset,
    with_rows,
    with_tables,
    z_scores,
)

either_mode = pytest.mark.parametrize("references", [20, 0], ids=["absolute", "relative"])
HUBBLE = {"size": 4096, "pixel_scale": 50 * u.mas, "reference_sigma": 2 * u.mas}


@pytest.mark.parametrize("references", [20, 2, 0])
@pytest.mark.parametrize("which", ["one", "each", "common"])
def test_a_quarter_frame_and_a_degree(which, references, seed, rng):
    mosaic = simulate_mosaic(5, 4, seed=seed, references=references)
    errors = {
        "one": {7: (64, -64, 1)},
        "each": dict(enumerate(rng.uniform(-1, 1, (20, 3)) * [64, 64, 1])),
        "common": dict.fromkeys(range(20), (-62, 62, -1)),
    }[which]
    mosaic = with_frames(mosaic, "wcs", {i: nudged(mosaic.wcs[i], *e) for i, e in errors.items()})
    assert_right(mosaic, refine(mosaic), mas=300)


def test_large_errors_in_a_crowded_field(seed, rng):
    mosaic = simulate_mosaic(2, 2, seed=seed, stars=1500, cosmic_rays=1500, references=30, **HUBBLE)
    errors = rng.uniform(-1, 1, (4, 3)) * [1000, 1000, 1]
    mosaic = replace(mosaic, wcs=[nudged(w, *e) for w, e in zip(mosaic.wcs, errors, strict=True)])
    assert_right(mosaic, refine(mosaic), mas=3)


@pytest.mark.parametrize("moved", [[5], range(12)], ids=["one", "all"])
def test_beyond_the_search_range(moved, seed):
    mosaic = simulate_mosaic(4, 3, seed=seed)
    mosaic = with_frames(mosaic, "wcs", {i: nudged(mosaic.wcs[i], 120, 40) for i in moved})
    with pytest.warns(NotRefinedWarning, match=f"{len(moved)} of 12 frames.*table") as caught:
        result = refine(mosaic, search_radius=100 * u.arcsec)
    assert len(caught) == 1
    assert list(np.flatnonzero(~result.frames["refined"])) == list(moved)
    assert "raise search_radius" in result.frames["status"][5]
    assert result.wcs[5].wcs.compare(mosaic.wcs[5].wcs)
    assert_right(mosaic, refine(mosaic, search_radius=3 * u.arcmin))
    assert_right(mosaic, refine(mosaic))


def test_twist_sigma_widens_the_search(seed):
    mosaic = simulate_mosaic(2, 2, seed=seed, **HUBBLE)
    mosaic = with_frames(mosaic, "wcs", {1: nudged(mosaic.wcs[1], twist=12)})
    with pytest.warns(NotRefinedWarning, match="twist_sigma"):
        refine(mosaic, twist_sigma=0.1 * u.deg)
    assert_right(mosaic, refine(mosaic, twist_sigma=4 * u.deg), mas=8)


def test_good_matches_beat_a_wrong_prior(seed):
    mosaic = simulate_mosaic(4, 3, seed=seed)
    mosaic = with_frames(mosaic, "wcs", {3: nudged(mosaic.wcs[3], 20, 0, 0.3)})
    assert_right(mosaic, refine(mosaic, pointing_sigma=10 * u.mas, twist_sigma=20 * u.arcsec))


@either_mode
@pytest.mark.parametrize("dither", [1.5, 5], ids="{} pixels".format)
@pytest.mark.parametrize("jitter", [0, 0.1])
def test_hot_pixels(references, dither, jitter, seed, rng):
    mosaic = simulate_mosaic(1, 1, repeats=8, seed=seed, dither=dither / 256, references=references)
    hot = rng.uniform(0, 255, (2, 120))
    mosaic = with_tables(mosaic, lambda t: with_rows(t, *rng.normal(hot, jitter), flux=1e5))
    assert_right(mosaic, refine(mosaic))


@pytest.mark.parametrize(
    "offsets",
    [[(0, 0), (4, 3)] * 2, [(0.1 * i, 0.05 * i) for i in range(20)], [(0, 0), (0.4, 0.3)]],
    ids=["repeated positions", "drift", "half a pixel"],
)
def test_hot_pixels_where_stars_stay_put_too(offsets, seed, rng):
    mosaic, hot = at_offsets(offsets, seed, rng), rng.uniform(0, 255, (2, 120))
    mosaic = with_tables(mosaic, lambda t: with_rows(t, *rng.normal(hot, 0.05), flux=1e5))
    assert_right(mosaic, refine(mosaic), mas=110)


@pytest.mark.parametrize("offset", [0.03, 0.3, 5.2])
def test_whole_pixel_positions(offset, seed, rng):
    def rounded(table):
        return Table({"x": np.rint(table["x"]), "y": np.rint(table["y"])})

    mosaic = with_tables(at_offsets([(0, 0), (offset, -offset)], seed, rng), rounded)
    result = refine(with_frames(mosaic, "wcs", {0: mosaic.true_wcs[0]}), anchor=0)
    miss = centres(result.wcs).separation(centres(mosaic.true_wcs))[1]
    assert miss < 4 * result.frames["ra_err"][1] < 0.6 * u.arcsec


def test_a_sparse_frame_with_an_unusual_twist(seed):
    mosaic = simulate_mosaic(4, 4, seed=seed)
    mosaic = with_frames(mosaic, "catalogs", {5: mosaic.catalogs[5][:4]})
    mosaic = with_frames(mosaic, "wcs", {5: nudged(mosaic.wcs[5], twist=1)})
    assert_right(mosaic, refine(mosaic), mas=800)


@either_mode
def test_latent_images_of_earlier_frames(references, seed):
    sky = seed + 10  # the first of these has dithers that crowd like flutter
    mosaic = simulate_mosaic(1, 1, repeats=8, seed=sky, dither=4 / 256, references=references)
    catalogs = []
    for i, table in enumerate(mosaic.catalogs):
        for earlier in mosaic.catalogs[max(i - 3, 0) : i]:
            table = with_rows(table, earlier["x"], earlier["y"], earlier["flux"] / 20)
        catalogs.append(table)
    mosaic = replace(mosaic, catalogs=catalogs)
    assert_right(mosaic, refine(mosaic))


def test_frames_with_only_hot_pixels_are_left_alone(seed, rng):
    mosaic = simulate_mosaic(1, 1, repeats=8, seed=seed, dither=4 / 256, references=0)
    mosaic = with_frames(mosaic, "catalogs", {i: mosaic.catalogs[i][:0] for i in (0, 1)})
    hot = rng.uniform(0, 255, (2, 120))
    mosaic = with_tables(mosaic, lambda table: with_rows(table, *hot, flux=1e5))
    with pytest.warns(NotRefinedWarning, match="2 of 8"):
        assert_right(mosaic, refine(mosaic), frames=slice(2, None))


@either_mode
def test_frames_that_were_not_dithered(references, seed):
    mosaic = simulate_mosaic(1, 1, repeats=30, seed=seed, dither=0, references=references)
    assert_right(mosaic, refine(mosaic))


@either_mode
def test_half_are_cosmic_rays(references, seed):
    mosaic = simulate_mosaic(4, 4, seed=seed, cosmic_rays=40, references=references)
    assert_right(mosaic, refine(mosaic))


@pytest.mark.filterwarnings("ignore::astro_ptgrefine.NotRefinedWarning")
@either_mode
def test_frames_with_hardly_any_sources(references, seed):
    mosaic = simulate_mosaic(5, 5, seed=seed, references=references)
    tables = {i: mosaic.catalogs[i][:count] for i, count in [(6, 0), (8, 1), (16, 2)]}
    line = mosaic.catalogs[18]
    tables[18] = line[np.argsort(np.abs(line["y"] - 128))[:4]]
    mosaic = with_frames(mosaic, "catalogs", tables)
    result = refine(mosaic)
    assert result.frames["status"][6] == "no usable sources"
    assert_right(mosaic, result, mas=700, frames=np.asarray(result.frames["refined"]))
    assert result.frames["refined"][[16, 18]].all()
    assert np.abs(result.frames["twist"]).max() < 2 * u.arcmin


@either_mode
def test_a_frame_from_the_wrong_sky(references, seed, rng):
    mosaic = simulate_mosaic(4, 3, seed=seed, references=references)
    wrong = with_frames(mosaic, "catalogs", {5: scattered(mosaic.catalogs[5].copy(), rng)})
    with pytest.warns(NotRefinedWarning, match="1 of 12"):
        result = refine(wrong)
    others = np.arange(12) != 5
    assert_right(mosaic, result, frames=others)
    assert result.wcs[5].wcs.compare(mosaic.wcs[5].wcs)


@pytest.mark.parametrize(
    "scene",
    [
        {"nx": 20, "ny": 15, "stars": 5, "references": 5},
        {"nx": 8, "ny": 8, "stars": 40, "references": 0},
        {"nx": 3, "ny": 3, "stars": 1500, "references": 500, **HUBBLE},
    ],
    ids=["sparse", "relative", "crowded"],
)
def test_unrelated_sources_are_never_refined(scene, seed, rng):
    mosaic = simulate_mosaic(seed=seed, **scene)
    mosaic = with_tables(mosaic, lambda table: scattered(table, rng, scene.get("size", 256)))
    with pytest.warns(NotRefinedWarning):
        assert not refine(mosaic).frames["refined"].any()


def test_unrelated_clusters_do_not_match(seed, rng):
    """Two star clusters have many close pairs, by chance at their own density."""
    mosaic = simulate_mosaic(1, 1, repeats=4, seed=seed, stars=300, references=0)

    def cluster(table):
        table["x"], table["y"] = np.clip(128 + 6 * rng.standard_t(2, (2, len(table))), 0, 255)
        return table

    with pytest.warns(NotRefinedWarning, match="4 of 4"):
        refine(with_tables(mosaic, cluster))


@either_mode
def test_dirty_rows(references, seed, rng):
    mosaic = simulate_mosaic(4, 4, seed=seed, references=references)

    def spoil(table):
        near = table[:8].copy()
        near["x"] += rng.uniform(0.3, 1, len(near))
        table = vstack([table, table[::2], near])
        for name, value in [("x", np.nan), ("y", np.inf), ("x_err", 0), ("y_err", -1)]:
            table[name][rng.integers(len(table), size=2)] = value
        table["x_err"][rng.integers(len(table), size=3)] = np.nan
        table["x_err"][0] = table["y_err"][0] = 1e-12
        return table

    mosaic = with_tables(mosaic, spoil)
    if references:
        mosaic = replace(mosaic, reference=vstack([mosaic.reference] * 2))
    assert_right(mosaic, refine(mosaic), mas=200)


@pytest.mark.parametrize("apart", [0.7, 1.5])
def test_every_star_is_a_close_double(apart, seed, rng):
    mosaic = simulate_mosaic(3, 3, seed=seed, centroid_sigma=0.08)
    angle = rng.uniform(0, 2 * np.pi, len(mosaic.stars))
    catalogs = []
    for table, ids in zip(mosaic.catalogs, mosaic.star_ids, strict=True):
        twin = table.copy()
        twin["x"] += apart * np.cos(angle[ids])
        twin["y"] += apart * np.sin(angle[ids])
        catalogs.append(vstack([table, twin]))
    mosaic = replace(mosaic, catalogs=catalogs)
    assert_right(mosaic, refine(mosaic), mas=200)


@pytest.mark.parametrize(
    ("kind", "offset"), [("deep", 0), ("deep", 50), ("wide", 50), ("mostly unrelated", 0)]
)
def test_awkward_references(kind, offset, seed, rng):
    mosaic = simulate_mosaic(3, 3, seed=seed, references=2 if kind == "mostly unrelated" else 20)
    count, width = {"deep": (20_000, 0.2), "wide": (200_000, 40), "mostly unrelated": (100, 0.2)}[
        kind
    ]
    extra = mosaic.reference[np.zeros(count, int)]
    extra["ra"] = (150 + width * rng.uniform(-0.65, 0.65, count)) * u.deg
    extra["dec"] = (40 + width * rng.uniform(-0.5, 0.5, count)) * u.deg
    wcs = [nudged(w, offset, -offset / 2, offset / 100) for w in mosaic.wcs]
    mosaic = replace(mosaic, wcs=wcs, reference=vstack([mosaic.reference, extra]))
    assert_right(mosaic, refine(mosaic), mas=250)


def without(*names):
    def change(table):
        table.remove_columns(names)
        return table

    return change


def errors_times(factor):
    def change(table):
        table["x_err"] *= factor
        table["y_err"] *= factor
        return table

    return change


def new_zero_point(table):
    table["flux"] *= 10 ** (len(table) % 7 - 3)
    return table


@pytest.mark.parametrize(
    "change",
    [
        without("x_err", "y_err"),
        without("x_err", "y_err", "flux"),
        errors_times(1 / 4),
        errors_times(4),
        new_zero_point,
        lambda table: errors_times(1 / 4 if len(table) % 3 == 0 else 1)(table),
    ],
    ids=["no errors", "nor fluxes", "understated", "overstated", "zero points", "some understated"],
)
@pytest.mark.parametrize("reference_errors", [True, False])
def test_error_bars_stay_true(change, reference_errors, seed):
    mosaic = with_tables(simulate_mosaic(16, 12, seed=seed, overlap=0.4), change)
    if not reference_errors:
        mosaic = replace(mosaic, reference=mosaic.reference["ra", "dec"])
    result = refine(mosaic)
    assert_right(mosaic, result, mas=200)
    assert rms(z_scores(mosaic, result)) == pytest.approx(1, abs=0.2)


def test_error_scale_reports_understated_errors(seed):
    result = refine(with_tables(simulate_mosaic(4, 4, seed=seed), errors_times(1 / 4)))
    assert np.median(result.frames["error_scale"]) == pytest.approx(4, rel=0.1)


def test_sets_that_do_not_touch(seed):
    elsewhere = SkyCoord(300, -20, unit="deg")
    first, second = (
        simulate_mosaic(3, 2, seed=seed),
        simulate_mosaic(2, 2, seed=seed + 1, centre=elsewhere, references=0),
    )
    second = replace(second, wcs=[nudged(wcs, 30, 0) for wcs in second.wcs])
    mosaic = joined(first, second)
    with pytest.warns(ReferenceWarning, match="4 of 10 frames"):
        absolute = refine(mosaic)
    assert list(absolute.frames["tied_to"]) == ["reference"] * 6 + ["frames"] * 4
    assert np.abs(z_scores(mosaic, absolute)).max() < 5
    relative = refine_pointing(mosaic.catalogs, mosaic.wcs, anchor=1)
    anchors = np.flatnonzero(relative.frames["ra_err"] == 0)
    assert anchors[0] == 1
    assert list(relative.frames["mosaic"][anchors]) == [0, 1]
    for result in (absolute, relative):
        assert list(result.frames["mosaic"]) == [0] * 6 + [1] * 4
        assert first.errors(result.wcs[:6], relative=True).max() < 120 * u.mas
        assert second.errors(result.wcs[6:], relative=True).max() < 120 * u.mas
    assert not relative.covariance([0, 9])[:3, 3:].value.any()


@either_mode
def test_chips_move_as_one(references, seed):
    mosaic = simulate_mosaic(3, 3, chips=2, seed=seed, stars=15, references=references / 10)
    mosaic = with_frames(mosaic, "catalogs", {17: mosaic.catalogs[17][:0]})
    result = refine(mosaic, groups=[f"visit {g}" for g in mosaic.groups])
    assert_right(mosaic, result, mas=300)
    before, after = (centres(wcs[16:20]) for wcs in (mosaic.wcs, result.wcs))
    assert u.allclose(before.separation(before[1]), after.separation(after[1]), atol=0.01 * u.mas)


@either_mode
@pytest.mark.parametrize("pixels", [0.6, 3, 40])
def test_a_chip_that_disagrees_with_its_group(references, pixels, seed):
    mosaic = simulate_mosaic(3, 3, chips=2, seed=seed, references=references)
    table = mosaic.catalogs[17].copy()
    table["x"] = table["x"] + pixels
    result = refine(
        with_frames(mosaic, "catalogs", {17: table[table["x"] < 256]}), groups=mosaic.groups
    )
    assert_right(mosaic, as_if_left_alone(result, [17]), frames=np.arange(36) != 17)
    assert with_own_offset(result) == [17]
    on_fellow = mosaic.true_wcs[16].world_to_pixel(mosaic.true_wcs[17].pixel_to_world(100, 100))
    found = result.wcs[17].world_to_pixel(result.wcs[16].pixel_to_world(*on_fellow))
    assert found == pytest.approx((100 + pixels, 100), abs=0.15)


@either_mode
def test_a_chip_that_matches_nothing_moves_with_its_group(references, seed, rng):
    mosaic = simulate_mosaic(3, 3, chips=2, seed=seed, references=references)
    spoilt = with_frames(mosaic, "catalogs", {17: scattered(mosaic.catalogs[17].copy(), rng)})
    with pytest.warns(ResidualPatternWarning, match="1 of 36 frames, such as frame 17"):
        result = refine(spoilt, groups=mosaic.groups)
    assert_right(mosaic, result)
    assert "its stars do not match, and it may be off by" in result.frames["status"][17]
    assert result.frames["max_err"][17] > 10 * u.arcsec


@either_mode
def test_a_chip_that_is_out_of_place_in_every_exposure(references, seed):
    mosaic = simulate_mosaic(3, 3, chips=2, seed=seed, references=references)
    for table in mosaic.catalogs[1::4]:
        table["x"] += 3
    result = refine(mosaic, groups=mosaic.groups, fit="rigid")
    assert_right(mosaic, as_if_left_alone(result, slice(1, 36, 4)), frames=mosaic.detectors != 1)
    assert with_own_offset(result) == list(range(1, 36, 4))


@either_mode
@pytest.mark.parametrize("chips", [1, 2])
def test_order_changes_nothing(references, chips, seed, rng):
    mosaic = simulate_mosaic(4, 3, seed=seed, chips=chips, references=references, cosmic_rays=10)
    result = refine(mosaic, groups=mosaic.groups)
    order = rng.permutation(len(mosaic.wcs))

    def shuffled(table):
        return None if table is None else table[rng.permutation(len(table))]

    catalogs, wcs = [shuffled(mosaic.catalogs[i]) for i in order], [mosaic.wcs[i] for i in order]
    again = refine_pointing(catalogs, wcs, shuffled(mosaic.reference), groups=mosaic.groups[order])
    for i, new in zip(order, again.wcs, strict=True):
        assert (
            new.pixel_to_world(0, 0).separation(result.wcs[i].pixel_to_world(0, 0)) < 1e-3 * u.mas
        )
    assert (refine(mosaic, groups=mosaic.groups).frames == result.frames).all()
