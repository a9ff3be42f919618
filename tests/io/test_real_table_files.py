"""Catalogs as real programs and archives wrote them."""

import re
import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from astro_ptgrefine.core.sphere import to_angles
from astro_ptgrefine.exceptions import InputWarning
from astro_ptgrefine.inputs.reference import read_reference
from astro_ptgrefine.inputs.sources import read_sources
from astro_ptgrefine.wcs.adapters import wrap_wcs

MAS = u.mas.to(u.rad)


def test_sextractor_text_and_fits_agree(real_data):
    folder = real_data / "irac" / "archive"
    text, binary = (
        read_sources(folder / f"Zcatalog.wei.{s}", None, name=s) for s in ("txt", "fits")
    )
    assert (text.x[0], text.y[0], text.flux[0]) == pytest.approx((85.376, 116.516, 296.4052))
    a, b = np.argsort(text.flux), np.argsort(binary.flux)
    assert_allclose([text.x[a], text.y[a]], [binary.x[b], binary.y[b]], atol=6e-4)
    assert_array_equal(text.usable[a], binary.usable[b])
    assert (len(text.x), text.usable.sum()) == (143, 141)


@pytest.mark.parametrize("number", [1319412, 1838749, 2108902, 2626515])
def test_a_sep_table_shifted_to_count_from_one_is_noticed(real_data, number):
    stem = real_data / "wircam" / f"wircam_H2_{number}p"
    with warnings.catch_warnings(action="ignore"):
        wcs = WCS(fits.getheader(f"{stem}.fits.fz", 1))
    arguments = f"{stem}_eph.fits.fz.fcat", wrap_wcs(wcs, "a")
    with pytest.warns(InputWarning, match="one pixel.*give origin=1"):
        read_sources(*arguments, name="a")
    sources = read_sources(*arguments, name="a", origin=1)
    assert_allclose(wcs.all_pix2world(sources.x, sources.y, 0)[1], sources.table["dde"], rtol=1e-10)
    assert np.isnan(sources.x_err).all()  # the file has zeros


def test_a_region_list_with_no_header(real_data):
    path = real_data / "irac" / "gaia_wise1828.reg"
    expected = np.array(re.findall(r"\(([\d.]+)d, +([\d.]+)d", path.read_text()), float)
    assert_allclose(np.transpose(to_angles(read_reference(path).vector)), expected, rtol=1e-12)


def test_gaia_text_with_no_header(real_data, tmp_path):
    lines = (real_data / "wircam" / "gaia_dr2_calib1.txt").read_text().splitlines()[:2000]
    (path := tmp_path / "gaia.txt").write_text("\n".join(lines))
    with pytest.raises(ValueError, match=r"no header row.*reference_columns"):
        read_reference(path)
    mapping = {"ra": "col2", "dec": "col3", "pmra": "col4", "pmdec": "col5", "ref_epoch": 2015.5}
    stars, plain = read_reference(path, columns=mapping), np.loadtxt(path)
    assert_allclose(np.transpose(to_angles(stars.vector)), plain[:, 1:3], rtol=1e-12)
    speed = np.hypot(*plain[:, 3:5].T)
    assert_allclose(np.linalg.norm(stars.motion, axis=1) / MAS, np.where(speed, speed, np.nan))
    assert_array_equal(stars.epoch, 2015.5)


@pytest.mark.parametrize(
    ("name", "error", "motion"),
    [
        ("1714556098855O-result.csv", "ra_error", "pm"),
        ("1714556098855O-result.vot", "ra_error", "pm"),
        ("1712337806100O-result.ecsv", "ra_error", "pm"),
        ("gaia_dr3_binary2.vot", "e_RA_ICRS", "PM"),
    ],
)
def test_gaia_as_the_archives_send_it(real_data, name, error, motion):
    with warnings.catch_warnings(action="ignore"):
        table = Table.read(real_data / "replies" / name)
    for stars in (read_reference(table), read_reference(real_data / "replies" / name)):
        assert_allclose(stars.ellipse[:, 0] ** 0.5 / MAS, table[error], rtol=1e-6)
        total = np.ma.filled(np.ma.array(table[motion], float), np.nan)
        assert_allclose(np.linalg.norm(stars.motion, axis=1) / MAS, total, atol=2e-3)
        assert_array_equal(stars.epoch, 2016)


def test_2mass_as_irsa_sends_it(real_data):
    stars = read_reference(real_data / "replies" / "Cone.xml")
    assert_allclose(stars.ellipse[0, :2] ** 0.5 / MAS, [80, 70], atol=0.1)
    assert stars.epoch[0] == pytest.approx(1997.81, abs=0.01)


def test_a_saved_error_report_is_not_an_empty_field(real_data):
    with pytest.raises(ValueError, match=r"error report.*not currently reachable"):
        read_reference(real_data / "replies" / "no_server_error.xml")
