"""A solution carried to other products puts the same sky on the same light."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from astropy.wcs import WCS

from astro_ptgrefine import (
    NotRefinedWarning,
    Refinement,
    apply_solution,
    refine_images,
    refine_pointing,
    write_images,
)
from tests.reuse.scenes import (
    SIZE,
    apart,
    blank,
    halved,
    header_wcs,
    refined,
    save_exposures,
    small_mosaic,
)
from tests.wcs.kinds import grid, sky, worst_mas

MOSAIC = small_mosaic(3, 1)
MODELS = {
    "rigid": ({}, {"fit": "rigid"}),
    "affine": ({"scale_sigma": 2e-3, "skew_sigma": 1e-3}, {"fit": "affine"}),
    "polynomial": ({"distortion": 1.0, "stars": 150, "references": 100}, {"distortion": 3}),
}


@pytest.fixture
def result(tmp_path):
    return refined(MOSAIC, save_exposures(MOSAIC, tmp_path))


@pytest.mark.parametrize("model", MODELS)
def test_cutouts_and_binned_copies(tmp_path, model):
    errors, options = MODELS[model]
    mosaic = small_mosaic(2, 2, **errors)
    refined(mosaic, save_exposures(mosaic, tmp_path), **options).write(tmp_path / "s.fits")
    result, wcs, time = Refinement.read(tmp_path / "s.fits"), mosaic.wcs[1], 60000.3 + 1 / 144
    cutout, binned = wcs[70:120, 10:50], halved(wcs)
    images = [
        blank(cutout, (50, 40), **{"MJD-OBS": time}),
        blank(binned, (64, 64), **{"MJD-OBS": time}),
    ]
    applied = apply_solution(result, images)
    assert applied.frames["from_frame"].tolist() == [1, 1]
    new = [header_wcs(path) for path in write_images(applied, tmp_path / "out")]
    x, y = grid(new[0])
    assert worst_mas(sky(new[0], x, y), sky(result.wcs[1], x + 10, y + 70)) < 2
    x, y = grid(new[1])
    assert worst_mas(sky(new[1], x, y), sky(result.wcs[1], 2 * x + 0.5, 2 * y + 0.5)) < 2
    assert apart(wcs, result.wcs[1]) > 500


def test_a_cube_keeps_its_third_axis(result, tmp_path):
    cube = blank(MOSAIC.wcs[2], (3, SIZE, SIZE), WCSAXES=3, CTYPE3="FREQ", CRVAL3=1e9, CDELT3=1e6)
    (path,) = write_images(apply_solution(result, cube, frames=2), tmp_path / "out")
    wcs = header_wcs(path)
    assert apart(wcs.celestial, result.wcs[2]) < 0.01
    assert wcs.pixel_to_world_values(0, 0, 1)[2] == 1.002e9


def test_errors_are_those_at_the_image(result):
    whole, corner = MOSAIC.wcs[0], MOSAIC.wcs[0][:20, :20]
    applied = apply_solution(result, [blank(whole), blank(corner, (20, 20))], frames=[0, 0])
    for name in ("ra", "dec", "pa", "ra_err", "pa_err", "shift_east", "shift_north", "twist"):
        assert u.allclose(applied.frames[name][0], result.frames[name][0], 1e-4), name
    # Draw pointings of the frame, and see where the centre of the corner goes.
    draws = np.random.default_rng(0).multivariate_normal(
        [0] * 3, result.covariance(0).value, 20_000
    )
    centre, there = (result.wcs[0].pixel_to_world(p, p) for p in ((SIZE - 1) / 2, 9.5))
    east, north = (angle.rad for angle in centre.spherical_offsets_to(there))
    moved = draws[:, :2] + draws[:, 2:] * [north, -east]
    found = [applied.frames[name][1].value for name in ("ra_err", "dec_err")]
    assert found == pytest.approx(moved.std(axis=0), rel=0.02)
    assert np.diag(applied.covariance(1).value)[:2] == pytest.approx(np.square(found))
    assert applied.covariance()[0, 3].value == pytest.approx(
        np.mean(draws[:, 0] * moved[:, 0]), 0.05
    )


def test_pairing_by_time_by_label_and_by_name(tmp_path):
    for folder, cards in [("time", {}), ("name", {"MJD-OBS": 60000.0})]:
        result = refined(MOSAIC, save_exposures(MOSAIC, tmp_path / folder, **cards))
        others = save_exposures(MOSAIC, tmp_path / folder, "flt", **cards)
        if folder == "time":
            others = [path.rename(path.with_name(f"{9 - i}.fits")) for i, path in enumerate(others)]
        assert apply_solution(result, others[::-1]).frames["from_frame"].tolist() == [2, 1, 0]
    labelled = [blank(wcs, ROOTNAME=f"j8{i}q") for i, wcs in enumerate(MOSAIC.wcs)]
    shifted = blank(MOSAIC.wcs[0], ROOTNAME="J81Q")
    assert apply_solution(refined(MOSAIC, labelled), shifted).frames["from_frame"][0] == 1


def test_chips_of_one_exposure_are_told_apart():
    mosaic = small_mosaic(1, 1, chips=2)
    chips = [fits.ImageHDU(np.ones((SIZE, SIZE)), wcs.to_header()) for wcs in mosaic.wcs]
    primary = fits.PrimaryHDU(header=fits.Header({"EXPNUM": 7}))
    result = refined(mosaic, fits.HDUList([primary, *chips]))
    applied = apply_solution(result, fits.HDUList([primary, *chips[::-1]]))
    assert applied.frames["from_frame"].tolist() == [3, 2, 1, 0]


def test_it_refuses_to_guess(result, tmp_path):
    later, unknown = blank(MOSAIC.wcs[0], **{"MJD-OBS": 60000.3001}), blank(MOSAIC.wcs[0])
    for image in (later, unknown):
        with pytest.raises(ValueError, match=r"nothing shows that image_0.*frames"):
            apply_solution(result, image)
    with pytest.warns(NotRefinedWarning, match="nothing shows"):
        applied = apply_solution(result, [later, tmp_path / "x1_flc.fits"])
    assert applied.frames["refined"].tolist() == [False, True]
    assert apart(applied.wcs[0], MOSAIC.wcs[0]) < 1e-3
    assert np.isnan(applied.covariance(0)).all()

    series = small_mosaic(1, 1, repeats=2, dither=0)
    twins = [blank(series.wcs[0], EXPID=1) for _ in range(2)]
    with pytest.raises(ValueError, match="could go with image_0 or image_1"):
        apply_solution(refined(series, twins), twins[0])


def test_frames_are_checked(result):
    image = blank(MOSAIC.wcs[0])
    for frames, words in [([0, 1], "2 numbers for 1 images"), ([3], "from 0 to 2"), (0.5, "0.5")]:
        with pytest.raises(ValueError, match=words):
            apply_solution(result, image, frames=frames)


def test_no_image_is_corrected_twice(result, tmp_path):
    others = save_exposures(MOSAIC, tmp_path, "flt")
    once = write_images(apply_solution(result, others), tmp_path / "once")
    twice = write_images(apply_solution(result, once), tmp_path / "twice")
    assert [p.read_bytes() for p in twice] == [p.read_bytes() for p in once]

    # A second refinement starts from the first, and its products may or may not have followed.
    second = refined(MOSAIC, write_images(result, tmp_path / "first"), fit="affine")
    third = refined(MOSAIC, sorted(tmp_path.glob("*flc.fits")), fit="shift")
    for solution, images in [(second, others), (second, once), (third, once)]:
        assert max(map(apart, apply_solution(solution, images).wcs, solution.wcs)) < 0.01


def test_a_copy_binned_after_another_refinement_is_refused(result, tmp_path):
    header = fits.getheader(write_images(result, tmp_path / "out")[0])
    header.update(halved(WCS(header)).to_header())
    other = refined(MOSAIC, sorted(tmp_path.glob("*.fits")), fit="shift")
    with pytest.warns(NotRefinedWarning, match="binned or resampled"):
        apply_solution(other, binned := fits.PrimaryHDU(np.ones((64, 64)), header))
    stars = {axis: (MOSAIC.catalogs[0][axis] - 0.5) / 2 for axis in "xy"}
    of_binned = refine_images(binned, MOSAIC.reference, catalogs=stars)
    with pytest.warns(NotRefinedWarning, match="binned or resampled"):
        apply_solution(of_binned, tmp_path / "x0_flc.fits")


def test_a_matrix_that_hides_the_kept_one_is_noticed(result, tmp_path):
    header = MOSAIC.wcs[0].to_header()
    for key in list(header["PC*"]):
        header.rename_keyword(key, key.replace("PC", "CD"))
    image = fits.PrimaryHDU(np.ones((SIZE, SIZE)), header)
    (path,) = write_images(apply_solution(result, image, frames=0), tmp_path / "out")
    image.header = fits.getheader(path)
    image.header.update(WCS(image.header).to_header())  # PC, on top of CD
    other = refined(MOSAIC, sorted(tmp_path.glob("*.fits")), fit="shift")
    with pytest.warns(NotRefinedWarning, match="first WCS is lost"):
        apply_solution(other, image, frames=0)


def test_a_polynomial_is_not_carried_beyond_its_frame():
    mosaic = small_mosaic(2, 2, **MODELS["polynomial"][0])
    result = refine_pointing(mosaic.catalogs, mosaic.wcs, mosaic.reference, distortion=3)
    with pytest.warns(NotRefinedWarning, match="reaches beyond frame 0"):
        apply_solution(result, blank(mosaic.wcs[0], (400, 400)), frames=0)


def test_a_solution_from_tables():
    wcs = [one.deepcopy() for one in MOSAIC.wcs]
    result, image = refine_pointing(MOSAIC.catalogs, wcs, MOSAIC.reference), np.ones((SIZE, SIZE))
    image = NDData(image, wcs=MOSAIC.wcs[1])
    with pytest.raises(ValueError, match="Give frames"):
        apply_solution(result, image)
    assert apart(apply_solution(result, image, frames=[1]).wcs[0], result.wcs[1]) < 0.01
    wcs[1].wcs.crval = result.wcs[1].wcs.crval
    with pytest.warns(NotRefinedWarning, match="altered after the refinement"):
        apply_solution(result, image, frames=[1])
