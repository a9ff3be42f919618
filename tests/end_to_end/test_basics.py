"""The main job on clean input, its options, and its messages."""

import copy
import dataclasses

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table
from astropy.wcs import WCS

from astro_ptgrefine import (
    NotRefinedWarning,
    ReferenceWarning,
    match_sources,
    refine_images,
    refine_pointing,
)
from astro_ptgrefine.simulate import simulate_mosaic
from tests.end_to_end.scenes import (
    assert_right,
    centres,
    refine,
    rms,
    true_matches,
    with_frames,
    with_tables,
    z_scores,
)


@pytest.fixture(scope="module")
def mosaic():
    return simulate_mosaic(4, 3, seed=1)


@pytest.fixture(scope="module")
def result(mosaic):
    return refine(mosaic)


SCENES = {
    "raster": {"nx": 10, "ny": 10},
    "sparse": {"nx": 12, "ny": 9, "overlap": 0.2, "stars": 8, "references": 7},
    "few references": {"nx": 10, "ny": 10, "references": 1},
    "pole": {"nx": 9, "ny": 9, "centre": SkyCoord(12, 89.99, unit="deg"), "references": 3},
    "across RA 0": {"nx": 60, "ny": 2, "centre": SkyCoord(0, 0, unit="deg"), "references": 3},
    "stack": {"nx": 1, "ny": 1, "repeats": 120, "roll": 180 * u.deg, "cosmic_rays": 40},
}


@pytest.mark.filterwarnings("ignore::astro_ptgrefine.NotRefinedWarning")
@pytest.mark.parametrize("name", SCENES)
def test_as_accurate_as_with_true_identities_and_priors(name):
    mosaic = simulate_mosaic(**SCENES[name])
    result = refine(mosaic)
    truth = {"pointing_sigma": 0.85 * u.arcsec, "twist_sigma": 20 * u.arcsec, "robust": False}
    best = refine(mosaic, matches=true_matches(mosaic), **truth)
    done = result.frames["refined"]
    assert done.mean() > 0.97
    assert rms(mosaic.errors(result.wcs)[done]) < 1.1 * rms(mosaic.errors(best.wcs)[done])
    assert np.abs(z_scores(mosaic, result)).max() < 4.5
    assert result.chi2 / result.dof == pytest.approx(1, abs=0.12)


def test_error_bars_and_their_correlations_are_true():
    whitened = []
    for seed in range(25):
        mosaic = simulate_mosaic(3, 3, seed=seed, references=4)
        result = refine(mosaic, pointing_sigma=0.85 * u.arcsec, twist_sigma=20 * u.arcsec)
        true = centres(mosaic.true_wcs)
        above = SkyCoord([w.pixel_to_world(127.5, 128.5) for w in mosaic.true_wcs])
        twist = (result.frames["pa"] - true.position_angle(above) + 180 * u.deg) % (360 * u.deg)
        offsets = [*true.spherical_offsets_to(centres(result.wcs)), twist - 180 * u.deg]
        error = np.column_stack([offset.to_value(u.arcsec) for offset in offsets]).ravel()
        whitened.append(np.linalg.solve(np.linalg.cholesky(result.covariance().value), error))
    assert rms(whitened) == pytest.approx(1, abs=0.08)


def test_the_table_describes_the_new_wcs(mosaic, result):
    frames, new, old = result.frames, centres(result.wcs), centres(mosaic.wcs)
    assert isinstance(frames, QTable)
    assert SkyCoord(frames["ra"], frames["dec"]).separation(new).max() < 0.01 * u.mas
    east, north = old.spherical_offsets_to(new)
    assert u.allclose(
        [frames["shift_east"], frames["shift_north"]], [east, north], atol=0.01 * u.mas
    )
    assert (frames["rms_after"] < frames["rms_before"]).all()
    assert (frames["tied_to"] == "reference").all()
    for i, row in enumerate(frames):
        stars = result.matches["star"][result.matches["frame"] == i]
        others = result.matches[np.isin(result.matches["star"], stars)]
        assert row["n_absolute"] == np.sum(others["frame"] == -1)
        assert row["n_relative"] == len(set(others["star"][~np.isin(others["frame"], [i, -1])]))
    assert "Refined 12 of 12 frames, tied to the reference" in str(result)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.chi2 = 0


def test_matches_are_the_true_stars(mosaic, result):
    identities = [*mosaic.star_ids, mosaic.reference_ids]
    true = np.array([identities[frame][row] for frame, row in result.matches["frame", "row"]])
    assert len(set(zip(true, result.matches["star"], strict=True))) == len(set(true))
    all_true = np.concatenate(identities)
    assert len(true) > 0.99 * np.sum(np.bincount(all_true)[all_true] > 1)


def test_matches_go_back_in(mosaic, result):
    matches = match_sources(mosaic.catalogs, mosaic.wcs, mosaic.reference)
    again = refine(mosaic, matches=matches)
    assert centres(again.wcs).separation(centres(result.wcs)).max() < 1 * u.mas


def test_wrong_given_matches_are_rejected(mosaic):
    matches, rng = true_matches(mosaic), np.random.default_rng(0)
    for frame, count in [(0, 5), (3, 8), (7, None)]:
        rows = rng.permutation(np.flatnonzero(matches["frame"] == frame))[:count]
        matches["row"][rows] = np.roll(matches["row"][rows], 1)
    with pytest.warns(NotRefinedWarning, match="1 of 12"):
        result = refine(mosaic, matches=matches)
    assert_right(mosaic, result, frames=np.arange(12) != 7)


def test_inputs_are_not_changed(mosaic):
    before = copy.deepcopy(mosaic)
    result = refine(mosaic, fit="affine")
    for name in ("catalogs", "wcs"):
        for old, new in zip(getattr(before, name), getattr(mosaic, name), strict=True):
            assert (old == new).all() if name == "catalogs" else old.wcs.compare(new.wcs)
    assert (before.reference == mosaic.reference).all()
    assert not {id(w) for w in result.wcs} & {id(w) for w in mosaic.wcs}


@pytest.mark.parametrize("anchor", [None, 0, -1])
def test_relative_refinement_holds_its_anchor(anchor):
    mosaic = simulate_mosaic(3, 3, seed=2, references=0)
    result = refine(mosaic, anchor=anchor)
    fixed = 4 if anchor is None else anchor
    assert_right(mosaic, result)
    assert result.wcs[fixed].wcs.compare(mosaic.wcs[fixed].wcs)
    assert "anchor" in result.frames["status"][fixed]
    assert result.frames["ra_err"][fixed] == 0
    assert not result.covariance(fixed).value.any()
    errors = np.diag(result.covariance().value)[::3] ** 0.5
    np.testing.assert_allclose(errors, result.frames["ra_err"].value, rtol=1e-5)


def test_relative_error_bars_are_true():
    z = []
    for seed in range(30):
        mosaic = simulate_mosaic(4, 2, seed=seed, references=0)
        result = refine(with_frames(mosaic, "wcs", {0: mosaic.true_wcs[0]}), anchor=0)
        east, north = centres(mosaic.true_wcs).spherical_offsets_to(centres(result.wcs))
        z += [east[1:] / result.frames["ra_err"][1:], north[1:] / result.frames["dec_err"][1:]]
    assert rms(u.Quantity(z).to_value(u.one)) == pytest.approx(1, abs=0.2)


def test_one_table_and_one_wcs(mosaic):
    result = refine_pointing(mosaic.catalogs[0], mosaic.wcs[0], mosaic.reference)
    assert centres(result.wcs).separation(centres(mosaic.true_wcs[:1])) < 100 * u.mas


def test_shifts_only(mosaic):
    result = refine(mosaic, fit="shift")
    assert_right(mosaic, result)
    assert np.abs(result.frames["twist"]).max() < 0.01 * u.arcsec


def test_reference_matches_only(mosaic):
    result = refine(mosaic, reference_only=True)
    assert_right(mosaic, result)
    assert not result.frames["n_relative"].any()
    assert (result.frames["n_absolute"] > 8).all()


def test_brightest(mosaic):
    result = refine(mosaic, brightest=10)
    for frame, row in result.matches[result.matches["frame"] >= 0]["frame", "row"]:
        flux = mosaic.catalogs[frame]["flux"]
        assert np.sum(flux > flux[row]) < 10
    assert_right(mosaic, result)


def test_flux_tolerance(mosaic):
    table = mosaic.catalogs[5].copy()
    table["flux"][::2] *= 3
    varied = with_frames(mosaic, "catalogs", {5: table})
    strict, loose = (refine(varied, flux_tolerance=t).matches for t in (0.5, None))
    for matches, has_variables in [(strict, False), (loose, True)]:
        seen = matches[matches["frame"] >= 0]
        shared = seen[np.bincount(seen["star"])[seen["star"]] > 1]
        assert np.any(shared["row"][shared["frame"] == 5] % 2 == 0) == has_variables


def test_frames_of_different_size_and_scale():
    wide = simulate_mosaic(2, 2, seed=5, stars=600, references=0)
    stars, rng = SkyCoord(wide.stars["ra"], wide.stars["dec"]), np.random.default_rng(5)
    catalogs, wcs, true = list(wide.catalogs), list(wide.wcs), list(wide.true_wcs)
    for x, y in [(40, 40), (215, 30), (35, 210)]:
        small = wide.true_wcs[0].deepcopy()
        small.wcs.crval = wide.true_wcs[0].pixel_to_world_values(x, y)
        small.wcs.cd, small.wcs.crpix, small.pixel_shape = (
            small.wcs.cd / 20,
            (512, 400),
            (1024, 800),
        )
        xy = np.array(small.world_to_pixel(stars))
        xy = xy[:, (xy > 0).all(axis=0) & (xy[0] < 1023) & (xy[1] < 799)]
        xy += rng.normal(0, 0.1, xy.shape)
        catalogs.append(Table([*xy, *np.full_like(xy, 0.1)], names=["x", "y", "x_err", "y_err"]))
        true.append(small.deepcopy())
        small.wcs.crval += rng.normal(0, 1 / 3600, 2)
        wcs.append(small)
    wcs[0] = true[0]
    result = refine_pointing(catalogs, wcs, anchor=0)
    assert centres(result.wcs).separation(centres(true)).max() < 120 * u.mas


def test_priors_come_from_the_header():
    mosaic = simulate_mosaic(2, 1, seed=1)
    hdus = mosaic.render()
    free = refine_images(hdus, mosaic.reference, catalogs=mosaic.catalogs)
    for hdu in hdus:
        hdu.header.update(CRDER1=1 / 3600, CRDER2=2 / 3600, UNCRTPA=5 / 3600)
    held = refine_images(hdus, mosaic.reference, catalogs=mosaic.catalogs)
    given = refine(mosaic, pointing_sigma=[[1, 2], [1, 2]] * u.arcsec, twist_sigma=5 * u.arcsec)
    assert u.allclose(held.frames["pa_err"], given.frames["pa_err"], rtol=1e-4)
    assert (held.frames["pa_err"] < 5 * u.arcsec).all()
    assert (free.frames["pa_err"] > 10 * u.arcsec).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"search_radius": 3}, "search_radius must be an angle with a unit"),
        ({"pointing_sigma": 1 * u.m}, "pointing_sigma must be an angle with a unit"),
        ({"twist_sigma": -1 * u.deg}, "twist_sigma must be positive"),
        ({"pointing_sigma": [1, 2, 3] * u.arcsec}, "3 values for 12 frames"),
        ({"fit": "rshift"}, "fit must be one of 'shift'"),
        ({"groups": [0, 1]}, "groups has 2 labels for 12 frames"),
        ({"anchor": 0}, "where there is no reference"),
        ({"anchor": 12}, "anchor must be a whole number from 0 to 11"),
        ({"distortion": 1}, "distortion must be a whole number from 2 to 5"),
        ({"brightest": 0}, "brightest must be"),
        ({"flux_tolerance": -1}, "flux_tolerance must be"),
        ({"obstime": 2020.0}, "obstime must be a Time"),
        ({"matches": {"star": [0], "frame": [0]}}, "no column 'row'"),
        ({"matches": {"star": [0], "frame": [12], "row": [0]}}, "names frame 12"),
        ({"matches": {"star": [0], "frame": [1], "row": [999]}}, "row 999 of frame 1"),
        ({"matches": {"star": [0, 0], "frame": [1, 1], "row": [0, 1]}}, "two rows of frame 1"),
    ],
)
def test_bad_options_are_named(mosaic, options, message):
    with pytest.raises(ValueError, match=message):
        refine(mosaic, **options)


def test_bad_frames_are_named(mosaic):
    with pytest.raises(ValueError, match="12 catalogs and 11 WCS"):
        refine_pointing(mosaic.catalogs, mosaic.wcs[1:])
    with pytest.raises(ValueError, match=r"(?s)frame 2.*\by\b"):
        refine(with_frames(mosaic, "catalogs", {2: mosaic.catalogs[2]["x", "flux"]}))
    with pytest.raises(ValueError, match=r"frame 3.*celestial"):
        refine(with_frames(mosaic, "wcs", {3: WCS(naxis=2)}))


def test_a_reference_that_covers_nothing(mosaic):
    elsewhere = mosaic.reference.copy()
    elsewhere["dec"] *= -1
    with pytest.warns(ReferenceWarning, match="covers none of the frames"):
        result = refine_pointing(mosaic.catalogs, mosaic.wcs, elsewhere)
    assert (result.frames["tied_to"] == "frames").all()
    assert (result.frames["ra_err"] > 0.3 * u.arcsec).all()


def test_no_sources_at_all(mosaic):
    with pytest.warns(NotRefinedWarning, match="12 of 12"):
        result = refine(with_tables(mosaic, lambda table: table[:0]))
    assert set(result.frames["status"]) == {"no usable sources"}
    assert np.isnan(result.covariance([0, 1])).all()
    assert len(result.matches) == result.dof == 0


def test_the_savings_of_very_large_runs_change_nothing(mosaic, result, monkeypatch):
    monkeypatch.setattr("astro_ptgrefine.wcs.adapters._VERY_MANY", 3)
    for module in ("wcs.adapters", "inputs.frames"):
        monkeypatch.setattr(f"astro_ptgrefine.{module}.AT_ONCE", 5)
    again = refine(mosaic)
    assert (again.frames == result.frames).all()
    assert [w.to_header_string() for w in again.wcs] == [w.to_header_string() for w in result.wcs]


@pytest.mark.parametrize("references", [20, 2])
def test_refining_twice_is_harmless(references):
    mosaic = simulate_mosaic(6, 6, references=references)
    first = refine(mosaic)
    second = refine(dataclasses.replace(mosaic, wcs=first.wcs))
    assert rms(mosaic.errors(second.wcs)) < 1.15 * rms(mosaic.errors(first.wcs))
    for name in ("ra_err", "dec_err", "pa_err"):
        assert 0.9 < np.median(second.frames[name] / first.frames[name]) < 2
