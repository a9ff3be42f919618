"""Finding and loading the science frames of whatever users bring."""

import pickle

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, NDData
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from astro_ptgrefine.io.images import list_images
from tests.wcs.files import SHAPE, camera, header, noise, save
from tests.wcs.kinds import read

CBCD = "SPITZER_I1_47157760_0233_0000_2_cbcd.fits"


def only(images):
    (frame,) = list_images(images)
    return frame


def with_extension(data, name, primary=(), **cards):
    first = fits.PrimaryHDU(noise(), header(**dict(primary)))
    return fits.HDUList([first, fits.ImageHDU(data, fits.Header(cards), name)])


def test_a_camera_with_two_chips(tmp_path):
    for name in ("a.fits", "b.fits.gz"):
        camera().writeto(tmp_path / name)
    frames = pickle.loads(pickle.dumps(list_images(str(tmp_path / "*"))))
    assert [f.name for f in frames[1:3]] == ["a.fits[SCI,2]", "b.fits.gz[SCI,1]"]
    assert [f.exposure for f in frames] == [0, 0, 1, 1]
    assert frames[0].detector == frames[2].detector != frames[1].detector
    for frame, chip in zip(frames, (1, 2, 1, 2), strict=True):
        pixels = frame.load()
        assert (frame.problem, frame.epoch) == (None, 2000)
        assert frame.wcs.wcs.crval[0] == pytest.approx(150 + chip / 50)
        assert np.array_equal(pixels.data, noise(chip))
        assert np.argwhere(pixels.mask).tolist() == [[chip, chip]]
        assert np.all(pixels.error == chip)


@pytest.mark.parametrize(
    "names",
    [
        ["CHIP1.SCI", "CHIP2.SCI", "CHIP2.ERR", "CHIP1.ERR"],
        ["SCI1", "SCI2", "ERR2", "ERR1"],
        ["N4", "S7", "S7_RMS", "N4_RMS"],
    ],
)
def test_errors_find_their_chip_by_name(names):
    images = [fits.ImageHDU(np.full(SHAPE, i + 1.0), header(), n) for i, n in enumerate(names)]
    frames = list_images(fits.HDUList([fits.PrimaryHDU(), *images]))
    assert [(f.load().data[0, 0], f.load().error[0, 0]) for f in frames] == [(1, 4), (2, 3)]


def test_a_chip_that_lost_its_wcs_is_reported():
    extensions = [fits.ImageHDU(noise(), h) for h in (header(), None)]
    frames = list_images(fits.HDUList([fits.PrimaryHDU(np.ones((5, 5))), *extensions]))
    assert [f.name for f in frames] == ["image_0[1]", "image_0[2]"]
    assert "has no WCS" in frames[1].problem


@pytest.mark.parametrize(("name", "value"), [("UNCERT", 2), ("VARIANCE", 4), ("IVAR", 0.25)])
def test_kinds_of_uncertainty(name, value):
    assert np.all(only(with_extension(np.full(SHAPE, value, "f4"), name)).load().error == 2)


def test_weights_mask_but_give_no_errors_and_zero_errors_are_none():
    pixels = only(with_extension(np.eye(*SHAPE), "WHT")).load()
    assert pixels.error is None
    assert np.array_equal(pixels.mask, np.eye(*SHAPE) == 0)
    assert only(with_extension(np.zeros(SHAPE), "ERR")).load().error is None


@pytest.mark.parametrize(
    ("primary", "cards", "bad"),
    [
        ({}, {}, [1, 4, 32]),
        ({"TELESCOP": "JWST"}, {}, [1]),
        ({}, {"HIERARCH MP_DETECTED": 5, "MP_CR": 2}, [4]),
    ],
)
def test_flags_that_only_inform_mask_nothing(primary, cards, bad):
    flags = np.zeros(SHAPE, np.int32)
    flags[0, :3] = 1, 4, 32
    mask = only(with_extension(flags, "MASK", primary, **cards)).load().mask
    assert flags[mask].tolist() == bad


def test_ccddata_in_memory_and_saved(tmp_path):
    meta = {"date-obs": "2010-01-01", "GAIN": 2.5}
    ccd = CCDData(noise(), unit="adu", wcs=read(header(CRDER1=1e-3)), meta=meta, mask=noise() > 130)
    ccd.uncertainty = InverseVariance(np.full(SHAPE, 0.25))
    ccd.write(tmp_path / "a.fits")
    for frame in list_images([ccd, tmp_path / "a.fits"]):
        pixels = frame.load()
        assert (frame.problem, frame.wcs.pixel_shape, pixels.gain) == (None, SHAPE[::-1], 2.5)
        assert frame.epoch == pytest.approx(2010, abs=1e-6)
        assert_allclose(frame.pointing_sigma, [np.radians(1e-3), np.nan])
        assert np.array_equal(pixels.mask, ccd.mask)
        assert np.all(pixels.error == 2)
        assert not np.shares_memory(pixels.data, ccd.data)
    assert ccd.wcs.pixel_shape != SHAPE[::-1]


def test_a_wcs_left_in_the_metadata():
    assert only(NDData(noise(), meta=dict(header()))).wcs.wcs.crval[0] == 150


def test_an_image_file_collection(tmp_path):
    ccdproc = pytest.importorskip("ccdproc")
    for name, band in zip("abc", "rgr", strict=True):
        save(tmp_path / f"{name}.fits", FILTER=band)
    collection = ccdproc.ImageFileCollection(tmp_path)
    assert [f.source.name for f in list_images(collection)] == ["a.fits", "b.fits", "c.fits"]
    red = list_images(collection.filter(filter="r"))
    assert [(f.name, f.problem) for f in red] == [("a.fits", None), ("c.fits", None)]


def test_a_bare_array_loads_but_has_no_wcs():
    frame = only(np.ma.masked_greater(noise(), 130))
    assert frame.wcs is None
    assert "has no WCS" in frame.problem
    assert np.array_equal(frame.load().mask, noise() > 130)


@given(
    bscale=st.sampled_from([1, 0.5, 3]),
    bzero=st.sampled_from([0, 32768, -100]),
    suffix=st.sampled_from([".fits", ".fits.gz", ".fit.bz2"]),
    extra_axes=st.integers(0, 2),
)
def test_scaled_integers_with_blanks(tmp_path_factory, bscale, bzero, suffix, extra_axes):
    stored = np.arange(1, 2001, dtype=np.int16).reshape(SHAPE)
    hdu = fits.PrimaryHDU(stored.reshape((1,) * extra_axes + SHAPE), header("sip"))
    hdu.header.update(BSCALE=bscale, BZERO=bzero, BLANK=7)
    hdu.writeto(path := tmp_path_factory.mktemp("scaled") / f"a{suffix}")
    frame = only(path)
    pixels = frame.load()
    assert frame.problem is None
    assert np.array_equal(pixels.mask, stored == 7)
    assert_allclose(pixels.data[stored != 7], stored[stored != 7] * float(bscale) + bzero)


@pytest.mark.parametrize(
    ("data", "masked"),
    [
        (noise(level=7000).astype(np.uint16), True),
        (noise(level=0), True),
        (noise(level=0).round(), False),
        (np.random.default_rng(0).poisson(0.5, SHAPE), False),
        (np.random.default_rng(0).poisson(0.1, SHAPE) * 0.37, False),
        (np.outer(*(np.exp(-((np.arange(n) - 20.0) ** 2) / 4) for n in SHAPE)), False),
    ],
)
def test_zeros_are_masked_only_where_they_cannot_be_measurements(data, masked):
    data[:3] = 0
    mask = only(data).load().mask
    assert np.array_equal(mask, data == 0) if masked else mask is None


def test_priors_follow_the_axes_and_their_units():
    swapped = only(fits.PrimaryHDU(noise(), header("swapped cd", CRDER1=1.0, CRDER2=2.0)))
    assert_allclose(np.degrees(swapped.pointing_sigma), [2, 1])
    arcsec = only(fits.PrimaryHDU(noise(), header("arcsec", CRDER1=36.0, CRDER2=0, UNCRTPA=0.1)))
    assert_allclose(np.degrees([*arcsec.pointing_sigma, arcsec.twist_sigma]), [0.01, np.nan, 0.1])


def test_each_bad_input_says_what_is_wrong(tmp_path):
    (tmp_path / "text.fits").write_text("<html>Not found</html>")
    (tmp_path / "empty.fits").touch()
    no_scale = fits.Header({k: v for k, v in header().items() if not k.startswith("CD")})
    fits.writeto(tmp_path / "bare.fits", noise(), no_scale)
    good = save(tmp_path / "good.fits")
    wanted = {
        tmp_path / "text.fits": "cannot be read as FITS",
        tmp_path / "empty.fits": "cannot be read as FITS",
        tmp_path / "absent.fits": "does not exist",
        tmp_path / "bare.fits": "lacks",
        save(tmp_path / "hours.fits", CRVAL1="10:00:00"): "lacks",
        save(tmp_path / "zero.fits", CD1_1=0, CD1_2=0, CD2_1=0, CD2_2=0): "lacks",
        save(tmp_path / "dark.fits", IMAGETYP="Dark Frame"): "a dark, bias or flat frame",
        save(tmp_path / "renamed.fits", PRODTYPE="wtmap"): "weight or mask image",
        save(tmp_path / "c4d_130901_041500_ood_g_v1.fits"): "uncertainty or mask",
        save(tmp_path / "line.fits", np.ones(5)): "not a 2-D image",
        save(tmp_path / "slit.fits", np.ones((4, 1, 5)), kind="degenerate"): "not both on the sky",
        save(tmp_path / "flat.fits", CTYPE1="X", CTYPE2="Y"): "celestial",
        save(tmp_path / "a_bunc.fits"): "uncertainty",
        tmp_path / "sub" / ".." / "good.fits": "given twice",
    }
    first, *frames = list_images([good, *wanted])
    assert first.problem is None
    for frame, (path, words) in zip(frames, wanted.items(), strict=True):
        assert path.name in frame.problem
        assert words in frame.problem


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_a_file_cut_short_never_loads(tmp_path, name):
    path = save(tmp_path / name)
    path.write_bytes(path.read_bytes()[:6000])
    with pytest.raises((OSError, ValueError), match=f"{name} (cannot be read|is cut short)"):
        only(path).load()


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
@pytest.mark.parametrize("share", [0.3, 0.52, 0.7])
def test_a_camera_cut_short_does_not_lose_chips_in_silence(tmp_path, name, share):
    camera().writeto(path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert "Fetch it again" in only(path).problem


def test_a_huge_image_is_refused_from_its_header(tmp_path):
    cards = fits.PrimaryHDU(np.zeros((1, 1), np.uint8), header()).header
    cards.update(NAXIS1=16_385, NAXIS2=16_384)
    with (tmp_path / "a.fits").open("wb") as stream:
        cards.tofile(stream)
        stream.truncate(2880 * 93_214)
    frame = only(tmp_path / "a.fits")
    assert "the limit is 268,435,456" in frame.problem
    with pytest.raises(ValueError, match="limit"):
        frame.load()


@pytest.mark.parametrize(("images", "error"), [([], ValueError), ([header()], TypeError)])
def test_what_is_no_image_at_all(images, error):
    with pytest.raises(error, match="image"):
        list_images(images)


def test_the_spitzer_archive(real_data):
    folder = real_data / "irac" / "archive"
    frame, cube = list_images(sorted(folder.glob("SPITZER*")))
    assert (frame.name, frame.problem) == (CBCD, None)
    assert (cube.problem, cube.load().data.shape) == (None, (32, 32))
    assert frame.epoch == pytest.approx(2013.9517, abs=1e-4)
    assert frame.twist_sigma == pytest.approx(np.radians(fits.getval(folder / CBCD, "UNCRTPA")))
    pixels = frame.load()
    assert_allclose(pixels.error, fits.getdata(folder / CBCD.replace("cbcd", "cbunc")))
    assert pixels.mask[np.isnan(pixels.data)].all()


def test_wircam(real_data):
    pixels = only(real_data / "wircam" / "wircam_H2_1319412p.fits.fz").load()
    assert np.array_equal(pixels.mask, pixels.data == 0)
    assert (pixels.saturation, pixels.gain) == (65535, 3.8)
