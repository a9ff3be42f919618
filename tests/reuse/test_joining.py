"""New frames join an old mosaic, which stays where it is."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData

from astro_ptgrefine import InputWarning, __version__, refine_images, refine_pointing, write_images
from astro_ptgrefine.reuse.reference_image import image_stars, is_image
from tests.reuse.scenes import apart, header_wcs, save_exposures, small_mosaic

MOSAIC = small_mosaic(6, 1)


def mixed(true, mosaic=MOSAIC):
    return [(mosaic.true_wcs if i in true else mosaic.wcs)[i] for i in range(len(mosaic.wcs))]


@pytest.mark.parametrize("fit", ["shift", "rigid", "affine"])
def test_several_anchors_stay_and_hold_the_rest(fit):
    wcs = mixed([0, 5])
    both, one = (refine_pointing(MOSAIC.catalogs, wcs, anchor=a, fit=fit) for a in ([0, -1], 0))
    assert apart(both.wcs[0], wcs[0]) == apart(both.wcs[5], wcs[5]) == 0 < apart(one.wcs[5], wcs[5])
    assert both.frames["ra_err"][[0, 5]].value.tolist() == [0, 0]
    assert both.frames["dec_err"][4] < 0.8 * one.frames["dec_err"][4]
    assert MOSAIC.errors(both.wcs).max() < 0.15 * u.arcsec


def test_the_error_bars_between_anchors_are_true():
    sigmas = []
    for seed in range(12):
        mosaic = small_mosaic(5, 1, seed=seed)
        result = refine_pointing(mosaic.catalogs, mixed([0, 4], mosaic), anchor=[0, 4])
        for row, new, true in list(zip(result.frames, result.wcs, mosaic.true_wcs, strict=True))[
            1:4
        ]:
            offset = true.pixel_to_world(63.5, 63.5).spherical_offsets_to(
                new.pixel_to_world(63.5, 63.5)
            )
            sigmas += [
                (o / row[n]).to_value(1) for o, n in zip(offset, ("ra_err", "dec_err"), strict=True)
            ]
    assert 0.7 < np.std(sigmas) < 1.3


def test_anchors_that_disagree_are_pointed_out():
    with pytest.warns(Warning, match="frames") as caught:
        refine_pointing(MOSAIC.catalogs, MOSAIC.wcs, anchor=[0, 1, 4])
    assert any("held fixed do not agree" in str(warning.message) for warning in caught)
    with pytest.raises(ValueError, match="anchor must be a whole number from 0 to 5; got 6"):
        refine_pointing(MOSAIC.catalogs, MOSAIC.wcs, anchor=[0, 6])


def old_and_new(folder, reference):
    paths = save_exposures(MOSAIC, folder)
    first = refine_images(paths[:2], reference, catalogs=MOSAIC.catalogs[:2])
    return first, [*write_images(first, folder / "old"), *paths[2:]]


def test_tied_frames_hold_new_ones_on_the_reference(tmp_path):
    first, paths = old_and_new(tmp_path, MOSAIC.reference)
    result = refine_images(paths, catalogs=MOSAIC.catalogs)
    written = write_images(result, tmp_path / "new")
    assert [p.read_bytes() for p in written[:2]] == [p.read_bytes() for p in paths[:2]]
    assert set(result.frames["tied_to"]) == {"reference"}
    assert u.allclose(result.frames["ra_err"][:2], first.frames["ra_err"], 1e-5)
    assert (result.frames["ra_err"][2:] > first.frames["ra_err"][1]).all()
    assert u.allclose(np.diag(result.covariance())[1::3], result.frames["dec_err"] ** 2)
    assert MOSAIC.errors([header_wcs(path) for path in written]).max() < 0.4 * u.arcsec
    assert "tied already" in fits.getval(written[4], "PTGRREF")

    with pytest.warns(InputWarning, match="2 frames that were tied to a reference.*have moved"):
        refine_images(paths, catalogs=MOSAIC.catalogs, anchor=4)


def test_a_mosaic_without_a_reference_keeps_its_place(tmp_path):
    first, paths = old_and_new(tmp_path, None)
    result = refine_images(paths, catalogs=MOSAIC.catalogs)
    assert max(map(apart, result.wcs, first.wcs)) < 60
    assert set(result.frames["tied_to"]) == {"frames"}


@pytest.fixture(scope="module")
def good_images():
    hdus = small_mosaic(2, 1).render()
    for hdu, wcs in zip(hdus, small_mosaic(2, 1).true_wcs, strict=True):
        hdu.header.update(wcs.to_header())
    return hdus


def test_an_image_is_the_reference(good_images, tmp_path):
    mosaic, hdu = small_mosaic(2, 1), good_images[0]
    hdu.writeto(path := tmp_path / "deep.fits")
    ccd = CCDData(hdu.data, unit="electron", wcs=mosaic.true_wcs[0])
    for reference in (hdu, ccd, good_images, str(tmp_path / "d*.fits"), path):
        result = refine_pointing(mosaic.catalogs, mosaic.wcs, reference)
        assert set(result.frames["tied_to"]) == {"reference"}
        assert mosaic.errors(result.wcs).max() < 0.15 * u.arcsec
    assert result.frames.meta["reference"] == "deep.fits"


def test_a_star_on_two_reference_images_counts_once(good_images):
    both, first, second = map(image_stars, [good_images, *good_images])
    assert max(len(first), len(second)) < len(both) < len(first) + len(second) - 10


def test_a_catalog_beside_an_image_is_still_a_catalog(good_images):
    table = fits.table_to_hdu(MOSAIC.reference)
    assert not is_image(fits.HDUList([good_images[0], table]))
    table.columns.change_name("ra", "A")
    table.columns.change_name("dec", "D")
    both, names = fits.HDUList([good_images[0], table]), {"ra": "A", "dec": "D"}
    result = refine_pointing(MOSAIC.catalogs, MOSAIC.wcs, both, reference_columns=names)
    assert (result.frames["n_absolute"] > 0).all()
    with pytest.raises(ValueError, match=r"reference image cannot be used.*no WCS"):
        refine_pointing(MOSAIC.catalogs, MOSAIC.wcs, fits.PrimaryHDU(np.ones((9, 9))))


def test_tables_and_headers_name_the_reference_and_the_options(tmp_path):
    MOSAIC.reference.write(stars := tmp_path / "étoiles.ecsv")
    options = {"fit": "affine", "search_radius": 9 * u.arcsec, "catalogs": MOSAIC.catalogs}
    result = refine_images(save_exposures(MOSAIC, tmp_path), stars, **options)
    header = fits.getheader(write_images(result, tmp_path / "out")[0])
    assert result.frames.meta == result.matches.meta
    assert (result.frames.meta["reference"], header["PTGRREF"]) == (stars.name, r"\xe9toiles.ecsv")
    assert result.frames.meta["software"] == header["PTGRSOFT"] == f"astro_ptgrefine {__version__}"
    for words in ("fit=affine", "search_radius=9.0 arcsec", "catalogs=<list of 6>"):
        assert words in header["PTGROPTS"]


def test_old_ties_allow_for_the_drift_of_the_stars(tmp_path):
    paths = save_exposures(MOSAIC, tmp_path / "in")
    for years, path in enumerate(paths):
        fits.setval(path, "MJD-OBS", value=55000 + 3652.5 * (years % 2))
    tied = write_images(refine_images(paths, MOSAIC.reference, catalogs=MOSAIC.catalogs), tmp_path)
    again = refine_images(tied, catalogs=MOSAIC.catalogs).frames
    assert (again["shift_east"] == 0).all()
    joined = refine_images([tied[0], *paths[1:]], catalogs=MOSAIC.catalogs).frames
    assert joined["ra_err"][0] < 100 * u.mas < joined["ra_err"][1]
