"""JWST and Roman files, written and read back by those missions' own packages."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.modeling import models
from astropy.nddata import NDData

from astro_ptgrefine import InputWarning, apply_solution, refine_images, restore_image, write_images
from astro_ptgrefine.io.images import list_images
from tests.reuse.scenes import (
    SIZE,
    apart,
    blank,
    displaced_stars,
    header_wcs,
    refined,
    region_of,
    regions_apart,
    small_mosaic,
)
from tests.wcs.kinds import read_real

gwcs = pytest.importorskip("gwcs")
asdf = pytest.importorskip("asdf")
# Those packages warn of their own deprecations.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
MOSAIC = small_mosaic(2, 1)


def as_gwcs(wcs):
    """The same as a plain TAN WCS, with the frames of the pipelines."""
    from astropy.coordinates import ICRS

    x, y = 1 - wcs.wcs.crpix
    linear = models.Shift(x) & models.Shift(y) | models.AffineTransformation2D(
        wcs.pixel_scale_matrix
    )
    to_sky = models.Pix2Sky_TAN() | models.RotateNative2Celestial(*wcs.wcs.crval, 180)
    world = gwcs.CelestialFrame(reference_frame=ICRS(), name="world")
    frames = gwcs.Frame2D(name="detector"), gwcs.Frame2D(name="v2v3", unit=(u.deg, u.deg))
    new = gwcs.WCS([(frames[0], linear), (frames[1], to_sky), (world, None)])
    new.bounding_box = [(-0.5, SIZE - 0.5)] * 2
    return new


@pytest.fixture
def jwst():
    return pytest.importorskip("stdatamodels.jwst.datamodels")


def save_jwst(jwst, path, wcs, data, fits_wcs=None):
    with jwst.ImageModel(data=data, dq=np.zeros(data.shape, "u4"), err=np.sqrt(data)) as model:
        model.meta.wcs, model.meta.wcsinfo.s_region = (
            wcs,
            region_of(as_gwcs(fits_wcs) if fits_wcs else wcs),
        )
        for key, value in (fits_wcs.to_header() if fits_wcs else wcs.to_fits_sip()).items():
            if key.startswith(("CR", "CT", "CD", "PC", "A", "B")):
                setattr(model.meta.wcsinfo, key.lower(), value)
        model.meta.exposure.mid_time = 60000.3
        model.meta.coordinates.reference_frame = "ICRS"
        model.save(path)
    return path


def check_jwst(jwst, path, wanted, sip_mas=0.01):
    with jwst.open(path) as model:
        assert apart(model.meta.wcs, wanted) < 0.01
        assert regions_apart(model.meta.wcsinfo.s_region, region_of(wanted)) < 0.05
        assert model.meta.wcs.world_to_pixel(wanted.pixel_to_world(20, 30)) == pytest.approx(
            (20, 30), abs=0.1
        )
        assert apart(header_wcs(path, "SCI"), wanted) < sip_mas
        return model.data.copy(), model.meta.wcs.available_frames


def test_jwst_files_there_and_back(jwst, tmp_path):
    pixels = [hdu.data for hdu in MOSAIC.render()]
    paths = [
        save_jwst(jwst, tmp_path / f"{i}_cal.fits", as_gwcs(wcs), pixels[i], wcs)
        for i, wcs in enumerate(MOSAIC.wcs)
    ]
    written = paths
    for fit in ("rigid", "affine"):
        result = refine_images(written, MOSAIC.reference, fit=fit)
        written = write_images(result, tmp_path / fit)
        assert MOSAIC.errors(result.wcs).max() < 0.1 * u.arcsec
        assert np.array_equal(check_jwst(jwst, written[1], result.wcs[1])[0], pixels[1])
    restore_image(written[1], tmp_path / "back.fits")
    assert check_jwst(jwst, tmp_path / "back.fits", as_gwcs(MOSAIC.wcs[1]))[1] == [
        "detector",
        "v2v3",
        "world",
    ]
    trees = (fits.getdata(path, "ASDF").tobytes() for path in (tmp_path / "back.fits", paths[1]))
    assert next(trees) == next(trees)

    with fits.open(paths[0]) as first, fits.open(paths[1]) as second:
        result = refined(MOSAIC, [first, second])
        check_jwst(jwst, write_images(result, tmp_path / "memory")[0], result.wcs[0])


@pytest.mark.parametrize("name", ["nrcb5-wcs.asdf", "miriwcs.asdf"])
def test_a_real_jwst_wcs_moves_by_200_mas(jwst, real_data, tmp_path, name):
    wcs = read_real(real_data / "wcs" / name)[2]
    shape = (2048, 2048) if "nrc" in name else (1024, 1032)
    path = save_jwst(jwst, tmp_path / "a_cal.fits", wcs, np.ones(shape, "f4"))
    sources, stars = displaced_stars(wcs)
    result = refine_images(path, stars, catalogs=sources)
    (written,) = write_images(result, tmp_path / "out")
    check_jwst(jwst, written, result.wcs[0], sip_mas=5)
    assert apart(result.wcs[0], wcs) == pytest.approx(200, abs=1)


def test_a_stack_of_integrations_with_no_fits_wcs(jwst, tmp_path):
    with jwst.CubeModel(data=np.stack([MOSAIC.render()[0].data] * 2)) as model:
        model.meta.wcs = as_gwcs(MOSAIC.wcs[0])
        model.save(path := tmp_path / "a_calints.fits")
    (written,) = write_images(refine_images(path, MOSAIC.reference), tmp_path / "out")
    with jwst.open(written) as model:
        assert (
            apart(model.meta.wcs, MOSAIC.true_wcs[0]) < 150 < apart(model.meta.wcs, MOSAIC.wcs[0])
        )


def test_a_distortion_goes_into_the_gwcs(jwst, tmp_path):
    mosaic = small_mosaic(2, 1, distortion=1.0, stars=200, references=150)
    blanks = np.ones((SIZE, SIZE), "f4")
    paths = [
        save_jwst(jwst, tmp_path / f"{i}.fits", as_gwcs(w), blanks, w)
        for i, w in enumerate(mosaic.wcs)
    ]
    result = refined(mosaic, paths, distortion=3)
    assert (
        apart(result.wcs[0], refined(mosaic, list(map(blank, mosaic.wcs)), distortion=3).wcs[0]) < 1
    )
    check_jwst(jwst, write_images(result, tmp_path / "out")[0], result.wcs[0], sip_mas=12)


def test_the_gwcs_of_a_grism_follows(jwst, tmp_path):
    imaging = as_gwcs(MOSAIC.wcs[0])
    spectral = gwcs.SpectralFrame(axes_order=(2,), unit=(u.um,), name="wavelength")
    world = gwcs.CompositeFrame([imaging.output_frame, spectral], name="spectrum")
    dispersed = models.Mapping((0, 1, 0)) | imaging.forward_transform & models.Scale(0.01)
    grism = gwcs.WCS([(gwcs.Frame2D(name="detector"), dispersed), (world, None)])
    path = save_jwst(jwst, tmp_path / "g.fits", grism, np.ones((SIZE, SIZE), "f4"), MOSAIC.wcs[0])
    result = refined(MOSAIC, list(map(blank, MOSAIC.wcs)))
    (written,) = write_images(apply_solution(result, path, frames=0), tmp_path / "out")
    with jwst.open(written) as model:
        wanted = (*map(float, result.wcs[0].pixel_to_world_values(50, 9)), 0.5)
        assert model.meta.wcs(50, 9) == pytest.approx(wanted, abs=1e-9, rel=0)
    restore_image(written, written, overwrite=True)
    with jwst.open(written) as model:
        assert model.meta.wcs(50, 9) == grism(50, 9)


def test_a_gwcs_that_cannot_be_read_is_left_with_a_warning(jwst, tmp_path):
    wcs, blanks = MOSAIC.wcs[0], np.ones((SIZE, SIZE), "f4")
    path = save_jwst(jwst, tmp_path / "a.fits", as_gwcs(wcs), blanks, wcs)
    path.write_bytes(path.read_bytes().replace(b"transform/gnomonic", b"transform/unknown_"))
    result = refine_images(path, MOSAIC.reference, catalogs=MOSAIC.catalogs[0])
    with pytest.warns(InputWarning, match=r"Only the FITS WCS.*gwcs cannot be read"):
        (written,) = write_images(result, tmp_path / "out")
    assert apart(header_wcs(written, "SCI"), result.wcs[0]) < 0.01

    # That is also what the last release left. Its gwcs is not tied, whatever the header says.
    written.write_bytes(written.read_bytes().replace(b"transform/unknown_", b"transform/gnomonic"))
    assert fits.getval(written, "PTGRTIED", "SCI") == "reference"
    assert list_images(written)[0].history.tied_to == ""
    again = refine_images(written, MOSAIC.reference, catalogs=MOSAIC.catalogs[0])
    check_jwst(jwst, write_images(again, tmp_path / "again")[0], again.wcs[0])


def test_roman_files_there_and_back(tmp_path):
    roman = pytest.importorskip("roman_datamodels.datamodels")
    paths, pixels = [tmp_path / f"{i}_cal.asdf" for i in range(2)], MOSAIC.render()
    for i, (path, wcs) in enumerate(zip(paths, MOSAIC.wcs, strict=True)):
        model = roman.ImageModel.create_fake_data(shape=(SIZE, SIZE))
        model.data, model.meta.wcs = pixels[i].data, as_gwcs(wcs)
        model.dq[:] = 2  # not DO_NOT_USE
        model.meta.wcsinfo.s_region, model.meta.observation.observation_id = (
            region_of(model.meta.wcs),
            f"00{i}",
        )
        model.save(path)
    result = refine_images(paths, MOSAIC.reference)
    assert MOSAIC.errors(result.wcs).max() < 0.1 * u.arcsec
    written = write_images(result, tmp_path / "out")
    again = write_images(apply_solution(result, written[::-1]), tmp_path / "again")
    for path in (written[1], again[0]):
        with roman.open(path) as model:
            assert apart(model.meta.wcs, result.wcs[1]) < 0.01
            assert regions_apart(model.meta.wcsinfo.s_region, region_of(result.wcs[1])) < 0.05
            assert np.array_equal(model.data, pixels[1].data)
            assert model.meta.ptgrefine["PTGRTIED"] == "reference"
    restore_image(again[0], tmp_path / "back.asdf")
    assert (tmp_path / "back.asdf").read_bytes() == paths[1].read_bytes()


@pytest.mark.parametrize("packing", [None, "zlib"])
def test_an_unfinished_asdf_file_is_refused(tmp_path, packing):
    arrays = {name: MOSAIC.render()[i].data for i, name in enumerate(["data", "var_flat"])}
    tree = asdf.AsdfFile({"meta": {"wcs": as_gwcs(MOSAIC.wcs[0])}, **arrays})
    tree.write_to(path := tmp_path / "a.asdf", all_array_compression=packing)
    whole = path.read_bytes()
    assert list_images(path)[0].problem is None
    for stop in np.linspace(100, whole.index(b"#ASDF BLOCK INDEX") - 1, 12).astype(int):
        for content in (whole[:stop], whole[:stop].ljust(len(whole), b"\0")):
            path.write_bytes(content)
            assert "Fetch it again" in list_images(path)[0].problem


def test_a_solution_passes_between_gwcs_and_fits():
    result = refined(MOSAIC, [NDData(np.ones((SIZE, SIZE)), wcs=as_gwcs(w)) for w in MOSAIC.wcs])
    assert (
        apart(apply_solution(result, blank(MOSAIC.wcs[1]), frames=1).wcs[0], result.wcs[1]) < 0.01
    )
