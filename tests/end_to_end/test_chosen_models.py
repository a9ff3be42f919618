"""What the default, fit="auto", chooses, against known truth."""

import warnings
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.wcs import WCS, Sip

from astro_ptgrefine import (
    ResidualPatternWarning,
    refine_images,
    refine_pointing,
    update_header,
    write_images,
)
from astro_ptgrefine.simulate import simulate_mosaic
from tests.end_to_end.scenes import (
    assert_right,
    refine,
    rms,
    true_matches,
    with_frames,
    with_own_offset,
    with_tables,
    z_scores,
)
from tests.wcs import kinds

SHARP = {"stars": 120, "references": 50, "centroid_sigma": 0.04, "reference_sigma": 5 * u.mas}


def with_barrel(wcs, pixels, mixed=1):
    """A WCS that is off by this much at the corners, by a cubic. It is radial unless ``mixed``
    changes its mixed terms.
    """
    wcs, k = wcs.deepcopy(), pixels / (wcs.pixel_shape[0] / np.sqrt(2)) ** 3
    a = np.zeros((4, 4))
    a[3, 0], a[1, 2] = k, mixed * k
    wcs.sip, wcs.wcs.ctype = (
        Sip(a, a.T, None, None, wcs.wcs.crpix),
        ["RA---TAN-SIP", "DEC--TAN-SIP"],
    )
    return wcs


def scaled(mosaic, factor):
    for wcs in mosaic.wcs:
        wcs.wcs.cd *= factor
    return mosaic


def models(result):
    return set(result.frames["model"].tolist())


def over_clean(mosaic, result, clean):
    """The error, over that of the same stars under headers that lack nothing."""
    relative = mosaic.reference is None
    best = refine(clean, fit="rigid", groups=clean.groups)
    return rms(mosaic.errors(result.wcs, relative=relative)) / rms(
        clean.errors(best.wcs, relative=relative)
    )


@pytest.mark.parametrize("scene", [{}, {"references": 0}, {"chips": 2}], ids=str)
@pytest.mark.parametrize("columns", [None, ("x", "y", "flux")])
def test_good_headers_get_the_rigid_result(scene, columns, seed):
    mosaic = simulate_mosaic(4, 3, seed=seed, **scene)
    mosaic = with_tables(mosaic, lambda table: table[columns or table.colnames])
    chosen, rigid = (refine(mosaic, groups=mosaic.groups, fit=fit) for fit in ("auto", "rigid"))
    assert models(chosen) == {"rigid"}
    assert all(a.wcs.compare(b.wcs) for a, b in zip(chosen.wcs, rigid.wcs, strict=True))
    assert (chosen.covariance() == rigid.covariance()).all()


def test_exact_positions_call_for_no_more_terms():
    mosaic = simulate_mosaic(3, 3, centroid_sigma=1e-9, reference_sigma=1e-6 * u.mas)
    assert models(refine(with_tables(mosaic, lambda table: table["x", "y"]))) == {"rigid"}


@pytest.mark.parametrize(
    ("fault", "model", "most"),
    [
        ({"scale_sigma": 2e-3}, "similarity", 1.5),
        ({"scale_sigma": 1e-3, "skew_sigma": 1e-3}, "affine", 1.9),
        ({"distortion": 2}, "distortion 3", 1.7),
        ({"distortion": 2, "distortion_degree": 5}, "distortion 5", 2.3),
        ({"distortion": 2, "scale_sigma": 1e-3, "skew_sigma": 1e-3}, "affine + distortion 3", 2.2),
    ],
    ids=str,
)
def test_the_terms_that_the_headers_lack_are_found(fault, model, most, seed):
    mosaic = simulate_mosaic(4, 4, seed=seed, **SHARP, **fault)
    result = refine(mosaic)
    assert all(model in name for name in models(result))
    assert model in repr(result)
    assert over_clean(mosaic, result, simulate_mosaic(4, 4, seed=seed, **SHARP)) < most
    assert rms(z_scores(mosaic, result)) == pytest.approx(1, abs=0.5)


@pytest.mark.parametrize("references", [50, 1.5])
def test_a_scale_that_all_share_costs_nothing(references, seed):
    scene = SHARP | {"seed": seed, "references": references}
    mosaic = scaled(simulate_mosaic(5, 5, **scene), 1.001)
    result = refine(mosaic)
    assert (models(result), set(result.frames["fit"])) == ({"rigid + shared scale"}, {"similarity"})
    assert_right(mosaic, result, mas=40)


def test_a_mosaic_too_large_to_try_every_model_shows_its_scale(monkeypatch):
    monkeypatch.setattr("astro_ptgrefine.engine.select.score_tests.SAMPLE_GROUPS", 0)
    assert models(refine(scaled(simulate_mosaic(5, 5, **SHARP), 1.01))) == {"rigid + shared scale"}


@pytest.mark.parametrize(
    ("fault", "model"),
    [
        ({}, "rigid"),
        ({"scale_sigma": 2e-3}, "similarity"),
        ({"distortion": 2}, "distortion 3"),
        ({"distortion": 2, "chips": 2}, "distortion 3"),
    ],
    ids=str,
)
def test_a_very_large_mosaic_gets_the_model_of_a_sample(fault, model, seed, monkeypatch, caplog):
    mosaic = simulate_mosaic(6, 5, seed=seed, **SHARP, **fault)
    whole = refine(mosaic, groups=mosaic.groups)
    monkeypatch.setattr("astro_ptgrefine.engine.select.sample.SAMPLE_GROUPS", 9)
    with caplog.at_level("DEBUG", "astro_ptgrefine"):
        result = refine(mosaic, groups=mosaic.groups)
    assert not fault or f"choosing the model on {9 * len(mosaic.wcs) // 30} of" in caplog.text
    assert all(model in name for name in models(result))
    assert rms(mosaic.errors(result.wcs)) < 1.2 * rms(mosaic.errors(whole.wcs))


def test_a_sample_that_shows_two_distortions_gives_its_detector_neither(seed, monkeypatch):
    monkeypatch.setattr("astro_ptgrefine.engine.select.sample.SAMPLE_GROUPS", 12)
    clean = simulate_mosaic(6, 5, seed=seed, **SHARP)
    bent = {i: with_barrel(clean.wcs[i], 2) for i in range(30) if (i + i // 6) % 2}
    with pytest.warns(ResidualPatternWarning):
        result = refine(with_frames(clean, "wcs", bent))
    assert all(result.wcs[i].sip is None for i in range(30) if i not in bent)


def test_one_odd_frame_in_a_sample_leaves_the_rest_their_distortion(seed, monkeypatch):
    monkeypatch.setattr("astro_ptgrefine.engine.select.sample.SAMPLE_GROUPS", 30)
    clean = simulate_mosaic(9, 7, seed=seed, **SHARP)
    bent = {i: with_barrel(wcs, 2 + 0.5 * (i == 31)) for i, wcs in enumerate(clean.wcs)}
    with warnings.catch_warnings(action="ignore", category=ResidualPatternWarning):
        result = refine(mosaic := with_frames(clean, "wcs", bent))
    assert np.median(mosaic.errors(result.wcs)) < 20 * u.mas


def test_frames_without_a_reference_keep_a_typical_scale(seed):
    mosaic = simulate_mosaic(3, 3, seed=seed, references=0, stars=100)
    mosaic.wcs[4].wcs.cd *= 1.01  # the best connected
    assert_right(mosaic, refine(mosaic), mas=200)


@pytest.mark.parametrize("references", [50, 0])
def test_chips_find_their_places(references, seed, rng):
    mosaic = simulate_mosaic(3, 3, chips=2, seed=seed, **SHARP | {"references": references})
    places = rng.normal(0, 3, (4, 2))
    for wcs, detector in zip(mosaic.wcs, mosaic.detectors, strict=True):
        wcs.wcs.crpix += places[detector]
    result = refine(mosaic, groups=mosaic.groups)
    assert sum("chip place" in name for name in result.frames["model"]) >= 27
    assert_right(mosaic, result, mas=25)


def test_a_chip_with_no_stars_is_as_uncertain_as_the_others_are_misplaced(seed):
    mosaic = simulate_mosaic(2, 2, chips=2, seed=seed, **SHARP)
    for wcs, detector in zip(mosaic.wcs, mosaic.detectors, strict=True):
        wcs.wcs.crpix += [[0, 0], [3, -2], [-2, 3], [1, 4]][detector]
    mosaic = with_frames(mosaic, "catalogs", dict.fromkeys(range(1, 16, 4), mosaic.catalogs[0][:0]))
    assert np.abs(z_scores(mosaic, refine(mosaic, groups=mosaic.groups))).max() < 5


@pytest.mark.parametrize("repeats", [1, 4])
def test_no_chip_leaves_for_a_scale_that_its_exposure_shares(repeats, seed):
    hubble = {"size": 2048, "pixel_scale": 0.05 * u.arcsec, "reference_sigma": 1 * u.mas}
    mosaic = simulate_mosaic(1, 1, repeats=repeats, chips=2, seed=seed, **SHARP | hubble)
    result = refine(scaled(mosaic, 1.0002), groups=mosaic.groups)
    assert models(result) == {"similarity"}
    assert_right(mosaic, result, mas=1)


@pytest.mark.parametrize("exposures", [2, 3])
def test_one_stray_chip_does_not_bend_the_model(exposures, seed):
    mosaic = simulate_mosaic(exposures, 1, chips=2, seed=seed, **SHARP)
    mosaic.wcs[5].wcs.crpix += [0.5, 0.3]
    result = refine(mosaic, groups=mosaic.groups)
    assert (models(result), with_own_offset(result)) == ({"rigid"}, [5])
    assert_right(mosaic, result, mas=30)


@pytest.mark.parametrize("bent", [[7], range(0, 16, 2)], ids=["one", "half"])
def test_frames_whose_distortions_differ_do_not_share_one(bent, seed):
    clean = simulate_mosaic(4, 4, seed=seed, **SHARP)
    mosaic = with_frames(clean, "wcs", {i: with_barrel(clean.wcs[i], 2) for i in bent})
    result, good = refine(mosaic), ~np.isin(np.arange(16), bent)
    assert_right(mosaic, result, mas=35)
    assert all(result.wcs[i].sip is None for i in np.flatnonzero(good))
    assert rms(mosaic.errors(result.wcs)[good]) < 1.3 * rms(clean.errors(refine(clean).wcs)[good])


def test_a_cubic_that_a_scale_half_hides(seed):
    mosaic = scaled(simulate_mosaic(1, 1, seed=seed, **SHARP), 1 - 0.45 * 2 / 181)
    assert_right(mosaic, refine(replace(mosaic, wcs=[with_barrel(mosaic.wcs[0], 2)])), mas=40)


@pytest.mark.parametrize(("repeats", "stars"), [(1, 600), (8, 600), (1, 8000)])
def test_a_camera_lens_is_matched_to_its_corners(repeats, stars, seed):
    lens = {"size": 2048, "pixel_scale": 30 * u.arcsec, "stars": stars, "references": stars * 0.7}
    mosaic = simulate_mosaic(1, 1, repeats=repeats, seed=seed, **SHARP | lens)
    mosaic = replace(mosaic, true_wcs=[with_barrel(wcs, 60) for wcs in mosaic.true_wcs])
    for table, wcs, ids in zip(mosaic.catalogs, mosaic.true_wcs, mosaic.star_ids, strict=True):
        stars = mosaic.stars[ids]
        xy = wcs.all_world2pix(stars["ra"].value, stars["dec"].value, 0, tolerance=1e-6, maxiter=99)
        table["x"], table["y"] = np.random.default_rng(ids[0]).normal(xy, table["x_err"])
    result = refine(mosaic)
    assert_right(mosaic, result, mas=400)  # 0.013 pixel
    assert result.frames["n_absolute"].min() > 0.97 * min(
        np.isin(ids, mosaic.reference_ids).sum() for ids in mosaic.star_ids
    )


def test_a_distortion_seen_on_half_of_the_detector_holds_on_the_other(seed):
    mosaic = simulate_mosaic(1, 1, repeats=6, seed=seed, **SHARP | {"references": 100})
    mosaic = replace(mosaic, wcs=[with_barrel(wcs, 2) for wcs in mosaic.wcs])
    mosaic = with_tables(mosaic, lambda table: table[table["x"] < 140])
    assert_right(mosaic, refine(mosaic), mas=100)


@pytest.mark.filterwarnings("ignore::astro_ptgrefine.ResidualPatternWarning")
def test_a_blemish_among_the_only_stars_does_not_run_wild(seed):
    mosaic = simulate_mosaic(
        1, 1, repeats=4, seed=seed, **SHARP | {"stars": 900, "references": 900}
    )

    def blemished(table):
        x, y = (np.asarray(table[axis] - 127.5) / 25 for axis in "xy")
        table["x"] += 0.5 * (x * x - 1) * np.exp(-(x * x + y * y) / 2)
        return table[np.hypot(x, y) < 2]

    mosaic = with_tables(mosaic, blemished)
    assert mosaic.errors(refine(mosaic).wcs).max() < 0.5 * 1.2 * u.arcsec


def test_errors_allow_for_a_pattern_that_is_carried_beyond_the_stars(seed):
    mosaic = simulate_mosaic(
        1, 1, repeats=6, seed=seed, **SHARP | {"stars": 900, "references": 900}
    )
    mosaic = replace(mosaic, wcs=[with_barrel(wcs, 6, mixed=-1) for wcs in mosaic.wcs])
    mosaic = with_tables(mosaic, lambda table: table[(table["x"] < 70) & (table["y"] < 70)])
    with pytest.warns(ResidualPatternWarning, match="No fuller model is safe"):
        assert np.abs(z_scores(mosaic, refine(mosaic))).max() < 5


def test_frames_that_hardly_differ_do_not_shrink_their_noise_away(seed):
    """A polynomial that draws the whole sky together would make every residual smaller."""
    mosaic = simulate_mosaic(1, 1, repeats=30, dither=0.002, seed=seed, references=0, stars=300)
    assert models(refine(with_tables(mosaic, lambda table: table["x", "y"]))) == {"rigid"}


@pytest.mark.filterwarnings("ignore::astro_ptgrefine.ResidualPatternWarning")
def test_an_anchor_that_the_user_names_is_not_bent(seed):
    scene = {"references": 0, "roll": 180 * u.deg, "distortion": 2, "repeats": 5}
    mosaic = simulate_mosaic(1, 1, seed=seed, **SHARP | scene)
    result, rigid = (refine(mosaic, anchor=2, fit=fit) for fit in ("auto", "rigid"))
    assert result.wcs[2].wcs.compare(mosaic.wcs[2].wcs)
    assert (result.wcs[2].sip, result.frames["ra_err"][2]) == (None, 0)
    assert np.median(result.frames["rms_after"] / rigid.frames["rms_after"]) < 0.5


def test_a_given_degree_is_kept_and_the_rest_chosen(seed):
    mosaic = simulate_mosaic(3, 3, seed=seed, **SHARP, distortion=1, scale_sigma=2e-3)
    result = refine(mosaic, distortion=4)
    assert (set(result.frames["fit"]), result.wcs[0].sip.a_order) == ({"similarity"}, 4)
    assert_right(mosaic, result, mas=30)


def test_given_matches_choose_too_unless_the_fit_is_plain(seed):
    mosaic = simulate_mosaic(3, 3, seed=seed, **SHARP, distortion=1)
    assert_right(mosaic, refine(mosaic, matches=true_matches(mosaic)), mas=25)
    assert models(refine(mosaic, matches=true_matches(mosaic), robust=False)) == {"rigid"}


def test_the_header_names_the_model(tmp_path):
    mosaic = simulate_mosaic(2, 2, **SHARP, distortion=1, scale_sigma=2e-3)
    result = refine_images(list(mosaic.render()), mosaic.reference, catalogs=mosaic.catalogs)
    header = fits.getheader(write_images(result, tmp_path)[0])
    assert (header["PTGRMODL"], header["A_ORDER"]) == (result.frames["model"][0], 3)


@pytest.mark.parametrize("kind", kinds.KINDS)
def test_each_kind_of_wcs_gets_the_best_model_that_it_can_carry(kind, rng):
    header = kinds.make_header(kind)
    wcs, size = kinds.read(header), np.array([header["NAXIS1"], header["NAXIS2"]])
    pixel = rng.uniform(0, size - 1, (300, 2))
    away = 2 * pixel / size - 1
    seen = rng.normal(pixel + 1.5 * away + 0.3 * away**2, 0.02)
    stars = SkyCoord(*kinds.sky(wcs, *pixel.T).T, representation_type="cartesian").spherical
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = refine_pointing(
            Table(seen, names="xy"), wcs, QTable([stars.lon, stars.lat], names=["ra", "dec"])
        )
    is_bent = "distortion" in result.frames["model"][0]
    assert ["cannot carry" in str(w.message) for w in caught] == [True] * (not is_bent)
    read = kinds.read(update_header(header, result.wcs[0]))
    scale = np.linalg.norm(
        np.diff(kinds.sky(wcs, np.array([9.0, 10]), np.array([9.0, 10])), axis=0)
    )
    miss = np.linalg.norm(kinds.sky(read, *seen.T) - kinds.sky(wcs, *pixel.T), axis=1) / scale
    assert rms(miss) < (0.03 if is_bent else 0.12)


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_real_hsc_chips_against_stars_that_were_held_out(real_data):
    paths = sorted(real_data.glob("hsc/*.fits"))[::3]
    gaia = np.loadtxt(real_data / "hsc/gaia_cat.dat")
    gaia = SkyCoord(*gaia[np.isfinite(gaia).all(axis=1)].T, unit="rad")
    tables, wcs = [Table.read(p) for p in paths], [WCS(fits.getheader(p)) for p in paths]
    is_held_out = np.arange(len(gaia)) % 8 == 0
    with warnings.catch_warnings(action="ignore"):
        result = refine_pointing(tables, wcs, gaia[~is_held_out])
    assert result.frames["refined"].all()
    found = [new.pixel_to_world(t["x"], t["y"]) for t, new in zip(tables, result.wcs, strict=True)]
    apart = np.hstack([sky.match_to_catalog_sky(gaia[is_held_out])[1].mas for sky in found])
    assert np.median(apart[apart < 2000]) < 50, np.percentile(apart[apart < 2000], [50, 90])
