"""What happens to one field, or to one call, must not touch another."""

import inspect
import itertools
import logging
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import NDData
from astropy.table import Table
from astropy.wcs import WCS

from astro_ptgrefine import NotRefinedWarning, match_sources, refine_images, refine_pointing
from astro_ptgrefine.engine import candidate
from astro_ptgrefine.engine.solve import cholesky
from astro_ptgrefine.simulate import simulate_mosaic
from tests.end_to_end.scenes import (
    assert_right,
    joined,
    refine,
    stack,
    true_matches,
    with_frames,
    with_tables,
)
from tests.wcs.kinds import make_gwcs

ELSEWHERE = SkyCoord(300, -20, unit="deg")


@pytest.mark.parametrize("references", [3, 0])
@pytest.mark.parametrize("given_matches", [False, True])
def test_an_unrelated_field_changes_nothing(given_matches, references, seed):
    ours = simulate_mosaic(3, 3, seed=seed, stars=25, references=references)
    theirs = simulate_mosaic(4, 4, centre=ELSEWHERE, centroid_sigma=0.01, references=references)
    ours, theirs = (with_tables(m, lambda table: table["x", "y", "flux"]) for m in (ours, theirs))
    alone, both = refine(ours), refine(joined(ours, theirs))
    if given_matches:
        alone, both = (
            refine(ours, matches=alone.matches),
            refine(joined(ours, theirs), matches=both.matches),
        )
    for name in ("shift_east", "twist", "ra_err", "pa_err"):
        np.testing.assert_array_equal(alone.frames[name], both.frames[name][:9])
    assert both.frames["mosaic"].tolist() == [0] * 9 + [1] * 16
    assert not both.covariance([0, 20])[:3, 3:].value.any()


def test_fields_that_share_a_distortion_are_still_two_mosaics():
    scene = {"stars": 100, "references": 80}
    both = joined(
        simulate_mosaic(2, 2, **scene), simulate_mosaic(2, 2, seed=1, centre=ELSEWHERE, **scene)
    )
    result = refine(both, distortion=2)
    assert result.frames["mosaic"].tolist() == [0] * 4 + [1] * 4
    np.testing.assert_allclose(result.wcs[0].sip.a, result.wcs[7].sip.a, rtol=0.05, atol=1e-9)


def test_a_numerical_failure_leaves_only_its_own_mosaic_alone(monkeypatch):
    ours, theirs = simulate_mosaic(2, 2), simulate_mosaic(3, 1, centre=ELSEWHERE)
    factor = cholesky._inverse_factor
    monkeypatch.setattr(cholesky, "_inverse_factor", lambda a: factor(-a if len(a) == 9 else a))
    both = joined(ours, theirs)
    with pytest.warns(NotRefinedWarning, match="3 of 7.*arithmetic failed.*not positive definite"):
        result = refine(both)
    assert_right(both, result, frames=slice(4))
    assert result.wcs[5].wcs.compare(both.wcs[5].wcs)


@pytest.mark.parametrize("error", [1e-30, 1e30, 1e150])
def test_absurd_errors_of_one_frame_do_not_sink_its_mosaic(error, seed):
    mosaic = stack(4, seed)
    table = mosaic.catalogs[1].copy()
    table["x_err"] = table["y_err"] = error
    assert_right(mosaic, refine(with_frames(mosaic, "catalogs", {1: table})))


@pytest.mark.filterwarnings("ignore::astro_ptgrefine.ResidualPatternWarning")
def test_tiny_stated_errors_with_a_pattern_that_the_model_lacks():
    for seed in range(40):
        mosaic = simulate_mosaic(1, 1, seed=seed, stars=25, references=25, size=4096, distortion=8)
        table, rng = mosaic.catalogs[0], np.random.default_rng(seed)
        table["x_err"] = 1e-4 * 10 ** rng.uniform(0, 0.7, len(table))
        table["y_err"] = table["x_err"] * rng.lognormal(0, 0.1, len(table))
        assert_right(
            mosaic, refine(replace(mosaic, reference=mosaic.reference["ra", "dec"])), mas=3e4
        )


@pytest.mark.filterwarnings("ignore::astro_ptgrefine.ResidualPatternWarning")
@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_real_hsc_chips_under_a_rigid_fit(real_data):
    paths = sorted(real_data.glob("hsc/*.fits"))
    gaia = np.loadtxt(real_data / "hsc/gaia_cat.dat")
    gaia = SkyCoord(*gaia[np.isfinite(gaia).all(axis=1)].T, unit="rad")
    tables, wcs = [Table.read(p) for p in paths], [WCS(fits.getheader(p)) for p in paths]
    result = refine_pointing(tables, wcs, gaia, fit="rigid")
    assert result.frames["refined"].all()
    for table, new in zip(tables, result.wcs, strict=True):
        apart = new.pixel_to_world(table["x"], table["y"]).match_to_catalog_sky(gaia)[1]
        assert (apart < 1 * u.arcsec).sum() >= 3  # chance gives 0.1


@pytest.mark.parametrize("given_matches", [False, True])
def test_errors_stay_as_given_unless_robust(given_matches, seed):
    mosaic = simulate_mosaic(3, 3, seed=seed)
    for table in mosaic.catalogs:
        table["x_err"] = table["y_err"] = 3 * table["x_err"]
    matches = true_matches(mosaic) if given_matches else None
    result = refine(mosaic, robust=False, matches=matches)
    assert (result.frames["error_scale"] == 1).all()
    assert result.chi2 / result.dof < 0.3
    assert (refine(mosaic, matches=matches).frames["error_scale"] < 0.5).all()


def test_sorting_the_table_does_not_change_the_covariance():
    mosaic = simulate_mosaic(3, 2, references=0)
    with pytest.warns(NotRefinedWarning):
        result = refine(with_frames(mosaic, "catalogs", {2: mosaic.catalogs[2][:0]}), anchor=4)
    before = result.covariance()
    result.frames.sort("ra_err")
    np.testing.assert_array_equal(result.covariance(), before)
    assert np.isnan(before[6]).all()
    assert before[12, 12].value == 0


def test_a_run_that_is_cut_short_says_so(monkeypatch):
    mosaic = simulate_mosaic(3, 3, references=2, centroid_sigma=0.5)
    mosaic = with_tables(mosaic, lambda table: table["x", "y"])
    assert refine(mosaic).converged is True
    monkeypatch.setattr(candidate, "_MOST_ROUNDS", 1)
    with pytest.warns(NotRefinedWarning, match="its matches never settled"):
        result = refine(mosaic)
    assert result.converged is False
    assert "did not converge" in str(result)
    for row, new, old in zip(result.frames, result.wcs, mosaic.wcs, strict=True):
        assert ("the iteration did not converge" if row["refined"] else "never settled") in row[
            "status"
        ]
        assert new.wcs.compare(old.wcs) != row["refined"]


def test_a_fault_of_the_package_is_not_blamed_on_the_tables(monkeypatch):
    monkeypatch.setattr(candidate, "rematch", lambda *_: np.ones(2) + np.ones(3))
    with pytest.raises(ValueError, match="could not be broadcast"):
        refine(simulate_mosaic(2, 2))


def test_the_log_tells_each_round(caplog):
    with caplog.at_level(logging.DEBUG, "astro_ptgrefine"):
        refine(simulate_mosaic(2, 2))
    assert "4 frames in 4 groups" in caplog.messages[0]
    assert "round 1" in caplog.messages[1]
    assert "4 of 4 groups connected, 4 to the reference" in caplog.messages[1]
    assert caplog.messages[-1].startswith("verification: 0 groups unverified")


@pytest.mark.parametrize("function", [refine_pointing, refine_images, match_sources])
def test_shared_options_act_as_ordinary_keywords(function):
    parameters = inspect.signature(function).parameters
    assert parameters["search_radius"].kind is inspect.Parameter.KEYWORD_ONLY
    assert (parameters["fit"].default, parameters["groups"].default) == ("auto", None)
    assert ("robust" in parameters) == (function is not match_sources)
    with pytest.raises(TypeError, match="unexpected keyword argument 'radius'"):
        function([], [], radius=1)


def test_warnings_point_at_the_caller():
    mosaic = with_tables(simulate_mosaic(1, 1), lambda table: table[:0])
    with pytest.warns(NotRefinedWarning) as caught:
        refine_pointing(mosaic.catalogs, mosaic.wcs)
    assert caught[0].filename == __file__


def test_an_unusable_image_keeps_its_gwcs():
    pytest.importorskip("gwcs")
    mosaic, wcs = simulate_mosaic(2, 1), make_gwcs()
    dark = NDData(np.zeros((20, 20)), wcs=wcs, meta={"IMAGETYP": "DARK"})
    with pytest.warns(NotRefinedWarning, match="1 of 3.*dark"):
        result = refine_images([*mosaic.render(), dark])
    assert result.wcs[2] is not wcs
    assert result.wcs[2](3, 4) == wcs(3, 4)


def test_matches_that_come_and_go_for_ever_end_the_iteration(monkeypatch):
    rematch, rounds = candidate.rematch, itertools.count()

    def wavering(problem, state):
        state = rematch(problem, state)[0]
        keep = (state.matches.star % 40 > 0) | bool(next(rounds) % 2)
        return state.with_matches(problem, state.matches.keeping(keep)), False

    monkeypatch.setattr(candidate, "rematch", wavering)
    assert refine(simulate_mosaic(3, 3)).converged
    assert next(rounds) < 6
