"""Scale, skew and distortion."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from astro_ptgrefine import ResidualPatternWarning, update_header
from astro_ptgrefine.simulate import simulate_mosaic
from tests.end_to_end.scenes import assert_right, centres, refine, rms, with_frames, z_scores


def scales(wcs):
    return np.array([np.sqrt(abs(np.linalg.det(w.pixel_scale_matrix))) for w in wcs])


@pytest.mark.parametrize("chips", [1, 2])
@pytest.mark.parametrize(("fit", "skew"), [("similarity", 0), ("affine", 2e-3)])
def test_scale_and_skew_are_recovered(fit, skew, chips, seed):
    mosaic = simulate_mosaic(6, 6, seed=seed, chips=chips, scale_sigma=6e-3, skew_sigma=skew)
    result = refine(mosaic, fit=fit, groups=mosaic.groups)
    assert_right(mosaic, result)
    assert set(result.frames["fit"]) == {fit}
    assert rms(z_scores(mosaic, result)) == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize("sky", [12, 34])
def test_a_far_chance_link_does_not_bend_a_skewed_frame(sky):
    """Skies in which an exposure first matches on a strip of true stars and one false one."""
    mosaic = simulate_mosaic(3, 3, seed=sky, chips=3, scale_sigma=5e-3, skew_sigma=3e-3)
    result = refine(mosaic, fit="affine", groups=mosaic.groups, robust=False)
    assert_right(mosaic, result)


def test_chips_that_agree_overrule_a_bent_solution_for_their_group():
    mosaic = simulate_mosaic(3, 3, seed=66, chips=2, scale_sigma=8e-3, skew_sigma=5e-3)
    assert_right(mosaic, refine(mosaic, fit="affine", groups=mosaic.groups))


def test_a_scale_error_on_a_large_crowded_frame(seed):
    options = {"size": 2048, "pixel_scale": 0.3 * u.arcsec, "stars": 2000, "references": 1000}
    mosaic = simulate_mosaic(2, 1, seed=seed, **options)
    for wcs in mosaic.wcs:
        wcs.wcs.cd *= 1.015
    assert_right(mosaic, refine(mosaic, fit="similarity"), mas=15)


def test_a_scale_error_on_a_large_sparse_frame(seed):
    options = {"size": 4096, "pixel_scale": 0.3 * u.arcsec, "stars": 300, "references": 20}
    mosaic = simulate_mosaic(1, 1, seed=seed, **options)
    mosaic.wcs[0].wcs.cd *= 1.019
    assert_right(mosaic, refine(mosaic, fit="similarity"), mas=90)


def test_too_few_stars_fall_back(seed):
    mosaic = simulate_mosaic(4, 4, seed=seed, scale_sigma=2e-4)
    table = mosaic.catalogs[5]
    mosaic = with_frames(mosaic, "catalogs", {5: table[np.argsort(table["flux"])[-2:]]})
    result = refine(mosaic, fit="affine")
    assert_right(mosaic, result, mas=400)
    assert list(result.frames["fit"][4:6]) == ["affine", "rigid"]
    assert "falls back to 'rigid'" in result.frames["status"][5]


@pytest.mark.parametrize("fit", ["similarity", "affine"])
def test_a_relative_mosaic_does_not_shrink(fit, seed):
    mosaic = simulate_mosaic(8, 8, seed=seed, references=0, scale_sigma=2e-3, centroid_sigma=0.3)
    mosaic = with_frames(mosaic, "wcs", {27: mosaic.true_wcs[27]})
    result = refine(mosaic, fit=fit, anchor=27)
    assert np.mean(scales(result.wcs) / scales(mosaic.true_wcs)) == pytest.approx(1, abs=1e-3)
    assert result.wcs[27].wcs.compare(mosaic.wcs[27].wcs)


@pytest.mark.parametrize(
    "scene",
    [{"references": 40}, {"references": 0, "roll": 180 * u.deg}, {"references": 40, "chips": 2}],
    ids=["reference", "roll angles", "chips"],
)
def test_distortion_is_recovered(scene, seed):
    mosaic = simulate_mosaic(4, 4, seed=seed, stars=120, distortion=1.5, **scene)
    result = refine(mosaic, distortion=3, groups=mosaic.groups)
    assert_right(mosaic, result, mas=80)
    assert result.chi2 / result.dof == pytest.approx(1, abs=0.08)
    assert np.allclose(result.frames["error_scale"], 1)
    variance = np.diag(result.covariance([0, 3]).value)
    np.testing.assert_allclose(
        variance[::3] ** 0.5, result.frames["ra_err"][[0, 3]].value, rtol=1e-5
    )

    chips = scene.get("chips", 1) ** 2
    np.testing.assert_allclose(result.wcs[0].sip.a, result.wcs[chips].sip.a, rtol=1e-2, atol=1e-12)
    read = WCS(update_header(fits.Header(mosaic.wcs[0].to_header()), result.wcs[0]))
    assert (
        read.pixel_to_world(3, 250).separation(result.wcs[0].pixel_to_world(3, 250)) < 0.1 * u.mas
    )


def test_chips_are_known_by_their_place_not_their_order(seed, rng):
    mosaic = simulate_mosaic(2, 2, chips=2, seed=seed, stars=100, references=60, distortion=1)
    order = rng.permutation(16)
    lists = {name: [getattr(mosaic, name)[i] for i in order] for name in ("catalogs", "wcs")}
    result = refine(mosaic, distortion=3, groups=mosaic.groups)
    again = refine(replace(mosaic, **lists), distortion=3, groups=mosaic.groups[order])
    assert centres(again.wcs).separation(centres(result.wcs)[order]).max() < 1e-3 * u.mas


@pytest.mark.parametrize(
    "scene", [{"stars": 8, "references": 8}, {"repeats": 5, "dither": 0, "references": 0}], ids=str
)
def test_distortion_that_the_data_cannot_constrain(scene, seed):
    mosaic = simulate_mosaic(1, 1, seed=seed, **scene)
    with pytest.raises(ValueError, match="cannot constrain distortion=4"):
        refine(mosaic, fit="affine", distortion=4)


@pytest.mark.parametrize("references", [40, 0])
@pytest.mark.parametrize(
    ("fault", "advice"),
    [({"scale_sigma": 4e-3}, "fit='affine'"), ({"distortion": 3}, "distortion=3")],
)
def test_a_pattern_in_the_residuals_is_reported(fault, advice, references, seed):
    scene = {"seed": seed, "stars": 100, "references": references, "roll": 180 * u.deg}
    mosaic = simulate_mosaic(3, 3, **scene, **fault)
    with pytest.warns(ResidualPatternWarning, match=advice):
        result = refine(mosaic, fit="rigid")
    clean = refine(simulate_mosaic(3, 3, **scene))
    assert np.median(result.frames["ra_err"]) > 3 * np.median(clean.frames["ra_err"])
    if references:
        assert np.abs(z_scores(mosaic, result)).max() < 4


def test_one_frame_with_the_wrong_scale(seed):
    mosaic = simulate_mosaic(4, 3, seed=seed)
    mosaic.wcs[5].wcs.cd *= 1.01
    with pytest.warns(ResidualPatternWarning, match="1 of 12"):
        result = refine(mosaic, fit="rigid")
    assert_right(mosaic, result, frames=np.arange(12) != 5)
    assert result.frames["ra_err"][5] > mosaic.errors(result.wcs)[5] / 4
