"""Every copy of a WCS follows, and stwcs, SExtractor and SWarp read what astropy reads."""

import shutil
import subprocess
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import QTable

from astro_ptgrefine import apply_solution, restore_image, write_images
from astro_ptgrefine.io.writing import write_outputs
from astro_ptgrefine.simulate import simulate_mosaic
from astro_ptgrefine.wcs.regions import moved_region
from tests.reuse.scenes import apart, halved, header_wcs, refined, region_of, regions_apart
from tests.wcs.files import camera, header, noise, pretend_refined, save
from tests.wcs.kinds import make_header, read

RELEASE = Path(__file__).resolve().parent.parent / "data" / "release-0.1.0"
SEXTRACTOR = shutil.which("source-extractor") or shutil.which("sex")
SWARP = shutil.which("SWarp")
STARS = np.array([[x, y] for x in (30, 130, 230) for y in (25, 170)])


def cards(path):
    with fits.open(path) as hdus:
        return [
            {k: v for k, v in h.header.items() if k not in ("CHECKSUM", "DATASUM")} for h in hdus
        ]


def test_copies_follow_and_come_back(tmp_path):
    science, region = header("sip"), region_of(read(header("sip", NAXIS1=50, NAXIS2=40)))
    parts = {
        "SCI": fits.ImageHDU(noise(), science),
        "ERR": fits.ImageHDU(noise(), science),
        "DQ": fits.ImageHDU(None, header()),
        "VAR": fits.ImageHDU(noise(), header("sip", lon=150.001)),  # left behind by another program
        "BKG": fits.ImageHDU(noise()[::2, ::2], halved(read(header())).to_header()),
        "OURS": fits.ImageHDU(noise(), header()),
        "FINDER": fits.ImageHDU(noise(), header(lon=150.001)),
    }
    hdus = fits.HDUList([fits.PrimaryHDU(), *parts.values()])
    for name, hdu in parts.items():
        hdu.name = name
    hdus[0].header["S_REGION"] = hdus[1].header["S_REGION"] = region
    hdus.writeto(original := tmp_path / "a.fits")
    path = original
    for folder in ("once", "twice"):
        result = pretend_refined(path)
        (path,) = write_images(result, tmp_path / folder)
        new = result.wcs[0]
        assert max(apart(header_wcs(path, name), new) for name in ("SCI", "ERR", "VAR")) < 0.01
        for name in ("DQ", "BKG", "OURS"):
            assert header_wcs(path, name).wcs.crval == pytest.approx(
                new.wcs.crval, abs=1e-10, rel=0
            )
        assert all(
            regions_apart(fits.getval(path, "S_REGION", i), region_of(new)) < 0.02 for i in (0, 1)
        )
        assert fits.getheader(path, "FINDER") == fits.getheader(original, "FINDER")
    restore_image(path, tmp_path / "back.fits")
    assert cards(tmp_path / "back.fits") == cards(original)


def test_the_copies_of_a_chip_that_was_not_refined_stay(tmp_path):
    hdus = camera()
    hdus["ERR", 2].header.update(header(lon=150.04))
    hdus.writeto(tmp_path / "a.fits")
    weights = [
        fits.ImageHDU(hdu.data, hdus[4 if i > 3 else 1].header)
        for i, hdu in enumerate(hdus[1:5], 1)
    ]
    fits.HDUList([fits.PrimaryHDU(), *weights]).writeto(tmp_path / "a.weight.fits")
    result = pretend_refined(tmp_path / "a.fits", skip=[1])
    write_images(result, out := tmp_path / "out")
    assert cards(out / "a.fits")[5] == cards(tmp_path / "a.fits")[5]
    assert cards(out / "a.weight.fits")[4] == cards(tmp_path / "a.weight.fits")[4]
    assert apart(header_wcs(out / "a.weight.fits", 1), result.wcs[0]) < 0.01


def test_weight_files_go_along_and_come_back(tmp_path):
    paths = [save(tmp_path / day / "a.fits") for day in ("mon", "tue")]
    weights = [save(path.with_name("a.weight.fits")) for path in paths]
    result = pretend_refined(paths)
    written = write_images(result, tmp_path / "out")
    assert [path.name for path in written] == ["mon_a.fits", "tue_a.fits"]
    assert apart(header_wcs(tmp_path / "out" / "tue_a.weight.fits"), result.wcs[1]) < 0.01
    restore_image(written[1], tmp_path / "b.fits")
    assert cards(tmp_path / "b.weight.fits") == cards(weights[1])


def test_shapes_of_a_region():
    text = "Union ICRS (Circle 10 20 0.5 POLYGON J2000 -1 2 3 4 5 6) POLYGON GALACTIC 1 2 3 4 5 6"
    assert moved_region(text, lambda vectors: vectors * [1, 1, -1]).replace(".000000000", "") == (
        "Union ICRS (Circle 10 -20 0.5 POLYGON J2000 -1 -2 3 -4 5 -6) POLYGON GALACTIC 1 2 3 4 5 6"
    )


def test_files_of_the_last_release(tmp_path):
    mosaic = simulate_mosaic(2, 1, size=64, pointing_sigma=2 * u.arcsec)
    names = ["a_flt.fits.gz", "b_flt.fits.gz"]
    old = [RELEASE / "refined" / name for name in names]
    restore_image(old[0], tmp_path / "back.fits.gz")
    assert cards(tmp_path / "back.fits.gz") == cards(RELEASE / names[0])

    # That release left ERR and S_REGION behind. They catch up, and can still be restored.
    result = refined(mosaic, old, fit="affine")
    new = write_images(result, tmp_path / "again")[0]
    assert apart(header_wcs(new, "ERR"), result.wcs[0]) < 0.01
    corners = " ".join(f"{angle:.9f}" for angle in result.wcs[0].calc_footprint().ravel())
    assert regions_apart(fits.getval(new, "S_REGION", "SCI"), f"POLYGON ICRS {corners}") < 0.02
    restore_image(new, new, overwrite=True)
    assert cards(new) == cards(RELEASE / names[0])
    assert apart(apply_solution(result, RELEASE / names[1]).wcs[0], result.wcs[1]) < 0.01

    for name, table in (("frames", result.frames), ("matches", result.matches)):
        stored = QTable.read(RELEASE / "refined" / f"{name}.ecsv")
        assert stored.meta["format_version"] == table.meta["format_version"]
        assert all(stored[column].unit == table[column].unit for column in stored.colnames)


@pytest.mark.filterwarnings("ignore")  # stwcs has much to say of any file
def test_stwcs_finds_each_solution(real_data, tmp_path):
    wcsutil = pytest.importorskip("stwcs.wcsutil")
    with fits.open(real_data / "wcs" / "j94f05bgq_flt.fits") as hdus:
        for chip in (1, 2):
            hdus["SCI", chip].data = noise()
            hdus["SCI", chip].header.update(
                WCSNAME="IDC_qbu1641sj-FIT_IMG_GSC242", RMS_RA=20.0, NMATCH=9, FITGEOM="rscale"
            )
        hdus[0].header["REFFRAME"] = "ICRS"
        hdus.writeto(path := tmp_path / "a_flt.fits")
    original, solutions = path, [wcsutil.HSTWCS(str(path), ext=4)]
    for folder in ("once", "twice"):
        result = pretend_refined(path)
        (path,) = write_images(result, tmp_path / folder)
        solutions.append(result.wcs[1])
    names = wcsutil.altwcs.wcsnames(str(path), ext=4)
    assert names == wcsutil.altwcs.wcsnames(str(path), ext=1)
    assert len(set(names.values())) == len(names)
    assert names[" "] == fits.getval(path, "WCSNAME", 5) == "IDC_qbu1641sj-FIT_REL_PTGREFINE_2"
    assert not {"RMS_RA", "NMATCH", "FITGEOM"} & set(fits.getheader(path, 4))
    keys = {name: key for key, name in names.items()}
    for wanted, name in zip(
        solutions, ["IMG_GSC242", "REL_PTGREFINE", "REL_PTGREFINE_2"], strict=True
    ):
        copy = str(shutil.copy(path, tmp_path / f"{name}.fits"))
        if (key := keys[f"IDC_qbu1641sj-FIT_{name}"]) != " ":
            wcsutil.altwcs.restoreWCS(copy, ext=[1, 4], wcskey=key)
        assert apart(wcsutil.HSTWCS(copy, ext=4), wanted) < 0.01
        assert ("RMS_RA" in fits.getheader(copy, 4)) == (name == "IMG_GSC242")
    restore_image(path, tmp_path / "back.fits")
    assert cards(tmp_path / "back.fits") == cards(original)


def star_image(cards):
    y, x = np.mgrid[:200, :260]
    light = sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / 8) for a, b in STARS)
    return fits.PrimaryHDU(
        (1e4 * light + np.random.default_rng(0).normal(0, 1, x.shape)).astype("f4"), cards
    )


def tnx_header(series):
    """With a Chebyshev (1), Legendre (2) or plain (3) surface."""
    cards = make_header(
        CTYPE1="RA---TNX", CTYPE2="DEC--TNX", EQUINOX=2000.0, WAT0_001="system=image"
    )
    for n, (axis, name) in enumerate([("ra", "lngcor"), ("dec", "latcor")], 1):
        terms = " ".join(f"{t:.7e}" for t in np.random.default_rng(n).normal(0, 1e-4, 10))
        text = f'wtype=tnx axtype={axis} {name} = "{series}. 4. 4. 2. -0.2 0.3 -0.3 0.1 {terms} "'
        cards.update(
            {f"WAT{n}_{i // 68 + 1:03}": text[i : i + 68] for i in range(0, len(text), 68)}
        )
    return cards


def extracted(path):
    """Pixel positions, 0-based, and where SExtractor says that they are."""
    (path.parent / "columns").write_text("XWIN_IMAGE\nYWIN_IMAGE\nALPHAWIN_J2000\nDELTAWIN_J2000\n")
    options = "-PARAMETERS_NAME columns -FILTER N -DETECT_THRESH 50 -CATALOG_TYPE FITS_1.0"
    command = [SEXTRACTOR, path.name, *options.split(), "-CATALOG_NAME", "stars.cat"]
    subprocess.run(command, cwd=path.parent, check=True, capture_output=True)
    x, y, ra, dec = (
        np.array(c, float) for c in zip(*fits.getdata(path.parent / "stars.cat"), strict=True)
    )
    assert len(x) == len(STARS)
    return x - 1, y - 1, SkyCoord(ra, dec, unit="deg")


@pytest.mark.skipif(not SEXTRACTOR, reason="needs SExtractor")
@pytest.mark.parametrize("kind", ["cd", "crota", "tpv", "equinox", "tnx 1", "tnx 2", "tnx 3"])
def test_sextractor_reads_what_astropy_reads(tmp_path, kind):
    if kind.startswith("tnx"):
        cards = tnx_header(kind[-1])
    else:
        cards = make_header("cd", EQUINOX=2000.0) if kind == "equinox" else make_header(kind)
    star_image(cards).writeto(path := tmp_path / "a.fits")
    for folder in ("once", "twice"):
        result = pretend_refined(path)
        (path,) = write_images(result, tmp_path / folder)
        x, y, found = extracted(path)
        for wcs in (header_wcs(path), result.wcs[0]):
            assert found.separation(wcs.pixel_to_world(x, y).icrs).max() < 0.5 * u.mas


def test_a_frame_that_is_only_implied_is_stated(tmp_path):
    result = pretend_refined(path := save(tmp_path / "a.fits", EQUINOX=2000.0))
    for tied_to, system in (("reference", "ICRS"), ("frames", "FK5")):
        result.frames["tied_to"] = tied_to
        (written,) = write_images(result, tmp_path / tied_to)
        assert fits.getval(written, "RADESYS") == system
        assert apart(header_wcs(written), result.wcs[0]) < 0.01
        restore_image(written, written, overwrite=True)
        assert cards(written) == cards(path)


@pytest.mark.parametrize(
    "kind", ["cd", "pc", "crota", "sip", "tpv", "zpn", "galactic", "swapped cd"]
)
def test_a_head_file_overrides_the_header(tmp_path, kind):
    star_image(make_header(kind)).writeto(path := tmp_path / "a.fits")
    result = pretend_refined(path)
    (head,) = write_outputs(result, None, overwrite=False, heads=True).written
    assert head == tmp_path / "a.head"
    merged = fits.getheader(path)
    merged.update(fits.Header.fromtextfile(head))
    assert apart(read(merged), result.wcs[0]) < 0.1


@pytest.mark.skipif(not (SWARP and SEXTRACTOR), reason="needs SWarp and SExtractor")
@pytest.mark.parametrize("kind", ["pc", "sip", "tpv"])
def test_swarp_puts_the_stars_where_the_head_file_says(tmp_path, kind):
    chips = [star_image(make_header(kind, lon=lon)) for lon in (150.0, 151.0)]
    hdus = [fits.ImageHDU(chip.data, chip.header, "SCI", ver=i + 1) for i, chip in enumerate(chips)]
    hdus.insert(1, fits.ImageHDU(np.ones((200, 260), "f4"), name="ERR"))
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "a.fits")
    result = pretend_refined(tmp_path / "a.fits")
    write_outputs(result, None, overwrite=False, heads=True)
    command = [SWARP, "a.fits[3]", "-SUBTRACT_BACK", "N", "-PROJECTION_ERR", "0"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    found = extracted(tmp_path / "coadd.fits")[2]
    distance = found.match_to_catalog_sky(result.wcs[1].pixel_to_world(*STARS.T))[1]
    assert distance.max() < 20 * u.mas  # of a correction of 10 arcsec, in pixels of 1 arcsec
