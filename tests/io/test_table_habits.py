"""Long tables, rows that look like comments, and the columns of the large pipelines."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

from astro_ptgrefine.core.sphere import to_angles
from astro_ptgrefine.inputs.reference import read_reference
from astro_ptgrefine.inputs.sources import read_sources
from astro_ptgrefine.io.tables import quick, read_table
from astro_ptgrefine.io.tables.text import text_table
from astro_ptgrefine.wcs.adapters import wrap_wcs
from tests.wcs.kinds import make_header, read

STARS = SkyCoord([150.25, 0.5, 359.75], [-0.25, 12.5, -45.125], unit="deg")


def long_lines(separator=","):
    rows = [(f"s{i}", i, i / 7, "null" if i == 200 else -i / 9) for i in range(400)]
    return [separator.join(map(str, row)) for row in [("name", "id", "ra[deg]", "dec"), *rows]]


def same(first, second):
    assert first.colnames == second.colnames
    for a, b in zip(first.columns.values(), second.columns.values(), strict=True):
        assert (a.tolist(), a.unit) == (b.tolist(), b.unit)


@pytest.mark.parametrize("separator", [",", ";", "\t", " ", "|", " , ", "   "])
@pytest.mark.parametrize("top", ["", "# ", "A title, of 2024\n\n"])
def test_regular_text_takes_the_quick_way_to_the_same_table(separator, top, monkeypatch):
    monkeypatch.setattr(quick, "_CHUNK", 3000)
    text = top + "\n".join(long_lines(separator)) + "\n\n"
    table = quick.quick_table(text.replace("\n", "\r\n").encode())
    same(table, text_table(text))
    assert (len(table), table["dec"][399], table["dec"].mask.sum()) == (400, -399 / 9, 1)


def test_an_empty_cell_may_end_a_line():
    text = "\n".join(long_lines("\t")).replace("null", "") + "\ns\t1\t2\t\n"
    assert np.flatnonzero(quick.quick_table(text.encode())["dec"].mask).tolist() == [200, 400]


def test_ecsv_takes_it_too(tmp_path):
    table = Table(
        {"ra": np.arange(400, dtype="f4") / 7 * u.deg, "dec": [1.5] * 400}, meta={"epoch": 2016.0}
    )
    table.write(path := tmp_path / "a.ecsv")
    found = quick.quick_table(path.read_bytes())
    same(found, table)
    assert found.meta == table.meta


@pytest.mark.parametrize(
    ("line", "rows"),
    [
        ("# s,1,2,3", 400),
        (",,,", 400),
        ("name,id,ra[deg],dec", 400),
        ("é,1,2,3", 401),
        ("s,1,1D1,3", 401),
    ],
)
def test_an_odd_line_deep_in_a_long_file_is_not_missed(tmp_path, line, rows):
    lines = long_lines()
    (path := tmp_path / "a.csv").write_text("\n".join([*lines[:150], line, *lines[150:]]), "utf-8")
    table = read_table(path)
    assert (len(table), table["ra[deg]"].dtype.kind) == (rows, "f")
    path.write_text("\n".join([*lines[:150], "s,1,2", *lines[150:]]))
    with pytest.raises(ValueError, match="Line 151 has 3 values"):
        read_table(path)


@pytest.mark.parametrize("form", ["csv", "basic", "tab", "ecsv", "ipac", "commented_header"])
@pytest.mark.parametrize("names", [["#1", "#2", "#3"], ["a", "#b", "c"], ["%a", "!b", "//c"]])
def test_no_row_is_a_comment_for_its_first_cell(tmp_path, form, names):
    table = Table({"name": names, "ra": STARS.ra.deg, "dec": STARS.dec.deg})
    table.write(path := tmp_path / "a.txt", format=f"ascii.{form}")
    same(read_table(path), table)


def test_rows_that_were_switched_off_stay_off():
    assert text_table("x,y,flux\n1,2,3\n#4,5,6\n")["x"].tolist() == [1]
    assert text_table("#seeing 1.2 1.4\nn a b\n1 2 3\n")["a"].tolist() == [2]
    assert text_table("#seeing 1.2 1.4\n1.5 2 3\n")["col1"].tolist() == [1.5]
    assert text_table("ra,dec,mag\n1.5,2,3\n#4.5,5,6\n# 7,8,9\n")["ra"].tolist() == [1.5]
    assert text_table("name,ra,dec\na,2,3\n# b,5,6\n#a remark, of 1\n")["name"].tolist() == ["a"]


def rows(head, *columns, separator=","):
    return "\n".join([head, *(separator.join(map(str, row)) for row in zip(*columns, strict=True))])


def hms(mark):
    return STARS.ra.to_string(u.hour, sep=mark, precision=4)


def dms(mark):
    return STARS.dec.to_string(sep=mark, precision=3, alwayssign=True, pad=True)


DEGREES = STARS.ra.deg, STARS.dec.deg
ORDINARY = {
    "line breaks": rows("ra,dec,note", *DEGREES, ['"a, ""b""\n1,2,3\nc"', "ok", '5" off']),
    "R": rows('"ra" "dec"', ['"1"', '"2"', '"3"'], *DEGREES, separator=" "),
    "R without quotes": rows("ra\tdec", "123", *DEGREES, separator="\t"),
    "six columns": rows("RAh,RAm,RAs,DEd,DEm,DEs", hms(","), dms(",")),
    "seven columns": rows(
        "RAh RAm RAs DE- DEd DEm DEs",
        hms(" "),
        [f"{d[0]} {d[1:]}" for d in dms(" ")],
        separator=" ",
    ),
    "superscripts": rows(
        "ra,dec",
        STARS.ra.to_string(u.hour, format="unicode"),
        STARS.dec.to_string(format="unicode"),
    ),
    "one column": rows(
        "id|coord1 (ICRS,J2000/2000)|Mag V", "abc", hms(" ") + " " + dms(" "), "123", separator="|"
    ),
    "one column in degrees": rows("name;coordinates", "abc", STARS.to_string(), separator=";"),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_tables(tmp_path, name):
    (path := tmp_path / "t.txt").write_text(ORDINARY[name], "utf-8")
    assert np.allclose(to_angles(read_reference(path).vector), DEGREES, rtol=0, atol=1e-6)


X, Y, FLUX = np.array([10.5, 20.5]), np.array([30.25, 40.25]), np.array([100.0, 1.0])
MAG = -2.5 * np.log10(FLUX)
PIPELINES = {
    "HAP point": {"X-Center": X, "Y-Center": Y, "MagAp1": 0 * MAG, "MagAp2": MAG, "Flags": [1, 4]},
    "HAP segment": {"X-Centroid": X, "Y-Centroid": Y, "FluxAp2": FLUX, "Flags": [8, 64]},
    "HAP total": {"X-Center": X, "Y-Center": Y, "MagAp2_f606w": MAG},
    "JWST": {"xcentroid": X, "ycentroid": Y, "aper_bkg_flux": X, "aper_total_flux": FLUX * u.Jy},
    "BANZAI": {
        "X": X + 1.1,
        "Y": Y,
        "XWIN": X + 1,
        "YWIN": Y + 1,
        "FLUX": FLUX,
        "FLUXAPER1": X,
        "FLAG": [1, 2],
    },
    "BANZAI, cut": {"X": X + 1, "Y": Y + 1, "FLUX": FLUX, "FLUXRAD50": X},
    "SEP, with more": {"x": X, "y": Y, "flux": FLUX, "fluxrad50": X, "tnpix": X},
    "Rubin": {
        "x": X,
        "y": Y,
        "xErr": X / 100,
        "yErr": Y / 100,
        "psfFlux": FLUX,
        "sky_source": [False, True],
    },
    "Rubin's own": {
        **{"base_SdssCentroid_x": X, "base_SdssCentroid_y": Y, "base_PsfFlux_instFlux": FLUX},
        **{"base_SdssCentroid_xErr": X / 100, "base_SdssCentroid_yErr": Y / 100},
        "flags": [[True, False], [False, True]],
    },
}


@pytest.mark.parametrize("name", PIPELINES)
def test_the_catalogs_of_pipelines(name):
    hdu = fits.table_to_hdu(Table(PIPELINES[name]))
    hdu.header.update(TFLAG1="calib_psf_used", TFLAG2="base_SdssCentroid_flag")
    sources = read_sources(hdu, wrap_wcs(read(make_header()), "a"), name="a")
    assert np.allclose([sources.x, sources.y, sources.flux], [X, Y, FLUX])
    has_flags = any(key.lower().startswith(("flag", "sky")) for key in PIPELINES[name])
    assert sources.usable.tolist() == [True, not has_flags]
    assert np.allclose(sources.y_err, Y / 100) == name.startswith("Rubin")


def test_rubins_positions_are_degrees_when_published_and_radians_before():
    published = {"coord_ra": STARS.ra.deg, "coord_dec": STARS.dec.deg}
    own = {"id": [1, 2, 3], "parent": [0] * 3, "coord_ra": STARS.ra.rad, "coord_dec": STARS.dec.rad}
    for table in (published, own):
        assert np.allclose(to_angles(read_reference(table).vector), DEGREES)
