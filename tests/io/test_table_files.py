"""Table files: formats, dialects of text, damage and limits."""

import bz2
import gzip
import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from astro_ptgrefine.inputs.reference import read_reference
from astro_ptgrefine.inputs.sources import read_sources
from astro_ptgrefine.io.tables import limits, read_table, read_tables

MAS = u.mas.to(u.rad)
STARS = SkyCoord([187.5, 15.25], [-0.5, 41.125], unit="deg")


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    """Write under a name that tells nothing about the format."""
    path = tmp_path_factory.mktemp("files") / "table.dat"

    def write(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def assert_at(path, stars=STARS, mas=1e-3):
    assert_allclose(
        read_reference(path).vector, stars.cartesian.xyz.value.T, atol=mas * MAS, rtol=0
    )


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
@pytest.mark.parametrize("kind", ["fits", "votable", "ascii.ecsv", "ascii.ipac", "ascii.mrt"])
def test_formats_with_units_and_masks(save, tmp_path, kind, pack):
    table = Table({"name": ["a star", "b"], "ra": STARS.ra.rad * u.rad, "dec": STARS.dec})
    table["ra_err"] = table["dec_err"] = MaskedColumn([2.0, 3], mask=[0, 1], unit="mas")
    table.write(tmp_path / "table", format=kind)
    path = save(pack((tmp_path / "table").read_bytes()))
    assert_at(path)
    assert_allclose(read_reference(path).ellipse[:, 0] / MAS**2, [4, np.nan])


@pytest.mark.parametrize(
    "kind",
    ["csv", "basic", "tab", "commented_header", "fixed_width", "fixed_width_two_line", "rst"],
)
def test_astropys_plain_formats(save, tmp_path, kind):
    Table({"id": [1, 2], "ra": STARS.ra, "dec": STARS.dec}).write(
        tmp_path / "t", format=f"ascii.{kind}"
    )
    assert_at(tmp_path / "t")


TITLES = [
    "",
    "# made on 2021-03-04, 2 nights",
    "Field 12, epoch 2016.0",
    "Étoiles près de M67",
    "% a b c d e",
]


@settings(max_examples=100)
@given(
    seed=st.integers(0, 99),
    rows=st.integers(1, 6),
    separator=st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"]),
    comma=st.booleans(),
    quoted=st.booleans(),
    sexagesimal=st.sampled_from([None, ":", "hms", " "]),
    unit=st.sampled_from(["{} [mas]", "{}(mas)", "{}_mas", "row"]),
    titles=st.lists(st.sampled_from(TITLES), max_size=2),
    commented=st.booleans(),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
)
def test_any_dialect_of_text_gives_the_same_stars(
    save,
    seed,
    rows,
    separator,
    comma,
    quoted,
    sexagesimal,
    unit,
    titles,
    commented,
    newline,
    encoding,
):
    rng = np.random.default_rng(seed)
    stars = SkyCoord(rng.uniform(0, 360, rows), rng.uniform(-1, 1, rows) ** 5 * 90, unit="deg")
    errors = rng.uniform(1, 9, rows).round(2)
    ra, dec = (
        stars.ra.to_string(decimal=True, precision=9),
        stars.dec.to_string(decimal=True, precision=9),
    )
    if sexagesimal:
        ra = stars.ra.to_string(u.hour, sep=sexagesimal, precision=7, pad=True)
        dec = stars.dec.to_string(sep=sexagesimal.replace("h", "d"), precision=6, alwayssign=True)
    body = [[f"s{i}", ra[i], dec[i], str(errors[i]), str(errors[i])] for i in range(rows)]
    if comma:
        body = [[cell.replace(".", ",") for cell in row] for row in body]
    if quoted or (comma and "," in separator):
        body = [[f'"{cell}"' for cell in row] for row in body]
    header = [["name", "RA", "Dec", unit.format("ra_err"), unit.format("dec_err")]]
    if unit == "row":
        header = [["name", "RA", "Dec", "ra_err", "dec_err"], ["-", "-", "-", "mas", "mas"]]
    header = ["# " * commented + separator.join(row) for row in header]
    lines = [*titles, *header, *(separator.join(row) for row in body)]
    path = save(newline.join(lines).encode(encoding))
    assert_at(path, stars, mas=0.01)
    assert_allclose(read_reference(path).ellipse[:, 1], (errors * MAS) ** 2)


@pytest.mark.parametrize(
    "text",
    [
        "187.5 -0.5\n15.25 41.125\n",
        "12 30 00 -00 30 00\n01 01 00.0 +41 07 30\n",
        "# my stars\n12:30:00,-00:30:00\n01:01:00,41:07:30",
        "sep=;\nList;;\n;;\nra;dec;n\n187,5;-0,5;1.234,5\n15,25;41,125;\n;;\n",
        "ra,dec\n187.5,-0.5,\nra,dec\n15.25,41.125,\n(2 rows)\n",
        "ra\t\tdec\n187.5\t-0.5\n15.25\t\t41.125  # doubtful\n",
        "ra dec\n12h30m00,0s -0d30m00,0s\n1h01m00,0s 41d07m30,0s\n",
        "ra dec\n1.875D+02 -5.0D-01\n1.525D+01 4.1125D+01\n",
        "name,ra,dec\n,-,-\na,187.5,-0.5\nb,15.25,41.125\nTotal,202.75,40.625\n",
        "# Columns: id ra dec\n1 187.5 -0.5\n2 15.25 41.125\n",
        ",ra,dec\n0,187.5,-0.5\n1,15.25,41.125\n",
        '#Column\tRAJ2000\tdeg\n\nRAJ2000\tDEJ2000\n"h:m:s"\t"d:m:s"\n---\t---\n'
        "12 30 00\t-00 30 00\n01 01 00\t+41 07 30\n",
        "|RA   |Dec   |\n|double|double|\n187.5000000 -0.5\n15.25 41.1250000\n",
        '# Region file format: DS9 version 4.1\nglobal color=green font="helvetica 10"\nicrs\n'
        'circle(187.5,-0.5,3") # text={a; b}\n-circle(1,1,1")\n'
        "point(1:01:00,+41:07:30) # point=x\n",
        "icrs;circle(12h30m00s,-0d30m00s,1');polygon(1,1,2,2,3,1);box point 15.25 41.125\n",
    ],
)
def test_lists_as_people_write_them(save, text):
    assert_at(save(text))


@pytest.mark.parametrize("system", ["fk5", "fk4", "galactic"])
def test_regions_are_converted_from_their_system(save, system):
    seen = STARS.transform_to(system).spherical
    shapes = (
        f"ellipse({a:.10f},{b:.10f},1,2,0)" for a, b in zip(seen.lon.deg, seen.lat.deg, strict=True)
    )
    assert_at(save("\n".join([system, *shapes])))


def test_a_journals_table_with_split_positions(save, tmp_path):
    Table({"star": STARS}).write(tmp_path / "table", format="ascii.mrt")
    # astropy's writer loses the sign of a declination between -1 and 0.
    text = (tmp_path / "table").read_text().replace("+00 30", "-00 30")
    assert "RAh" in text
    assert_at(save(text))


IRAF_LINES = [
    "#K IRAF = NOAO/IRAFV2.16 version %-23s",
    "#N ID    XCENTER   YCENTER   MAG".ljust(79) + "\\",
    "#U ##    pixels    pixels    magnitudes".ljust(79) + "\\",
    "#F %-9d  %-10.3f   %-10.3f   %-12.3f",
    "#",
    "#N         PIER  PERROR".ljust(79) + "\\",
    "#U         ##    perrors".ljust(79) + "\\",
    "#F         %-17d  %-13s",
    "#",
    "1        11.500    21.500    15.000".ljust(79) + "\\",
    "           0     No_error",
    "2        31.000    41.000    17.500".ljust(79) + "\\",
    "           0     No_error",
]
SOURCE_FILES = {
    "SExtractor": "#   1 FLUX_APER  Flux [count]\n#   3 X_IMAGE  Position [pixel]\n"
    "#   4 Y_IMAGE  Position [pixel]\n100 200 11.5 21.5\n10 20 31.0 41.0\n",
    "APEX": "\\char comment = Output from SOURCESTIMATE\n|srcid|    x|    y|delta_x|delta_y|flux|\n"
    "|    i|    r|    r|      r|      r|   r|\n     1  11.5  21.5    0.1     0.1   100\n"
    "     2  31.0  41.0    0.2     0.2    10\n",
    "IRAF": "\n".join(IRAF_LINES),
    "DAOPHOT": " NL    NX    NY  LOWBAD HIGHBAD\n  1   100   100    10.0 30000.0\n\n"
    "  1  11.500  21.500  15.000  0.01  3.\n  2  31.000  41.000  17.500  0.02  3.\n",
    "DAOPHOT apertures": " NL    NX    NY  LOWBAD HIGHBAD\n  2   100   100    10.0 30000.0\n\n\n"
    "  1  11.500  21.500  15.000\n   90.0 5.0 0.1  0.01\n\n"
    "  2  31.000  41.000  17.500\n   90.0 5.0 0.1 0.02\n",
    "spreadsheet": "X (px);Y (px);Flux\n10,500;20,500;1 000,0\n30,000;40,000;100,0\n",
    "points group": "x;y;flux\n10,5;20,5;1.000\n30;40;100\n",
    "commas group": 'x,y,flux,sky\n10.5,20.5,"1,000","1,200.5"\n30,40,100,900.5\n',
    "thousands": 'x,y,flux\n10.5,20.5,"10,000.0"\n30,40,"1,000.0"\n',
}


@pytest.mark.parametrize("producer", SOURCE_FILES)
def test_source_files(save, producer):
    sources = read_sources(save(SOURCE_FILES[producer]), None, name="a")
    assert_array_equal([sources.x, sources.y], [[10.5, 30], [20.5, 40]])
    assert sources.flux[0] == pytest.approx(10 * sources.flux[1])
    assert sources.usable.all()


@pytest.mark.parametrize(
    "text", ["", "# nothing found\n", "x,y\n", "#  1 X_IMAGE\n#  2 Y_IMAGE\n", "|x|y|\n|r|r|\n"]
)
def test_files_with_no_rows(save, text):
    assert len(read_table(save(text))) == 0


def test_a_first_row_with_gaps_is_a_row(save):
    for text in ("x,y,flux\n,,\nNaN,--,3\n1,2,3\n", "# x y flux\nnan nan nan\n1 2 3\n"):
        assert read_sources(save(text), None, name="a").usable.tolist() == [False, True]


def test_sextractor_text_is_split_by_chip(save):
    text = "# 1 X_IMAGE\n# 2 Y_IMAGE\n# 3 EXT_NUMBER\n5 5 1\n6 6 1\n7 7 3\n"
    assert [table["X_IMAGE"].tolist() for table in read_tables(save(text))] == [[5, 6], [], [7]]


def test_ipac_nulls_and_text_with_spaces(save):
    text = "|name  |  x|   y|\n|char  |  r|   r|\n|      |pix| pix|\n|null  |-99|null|\n"
    table = read_table(save(text + " a star -99  2.5\n null   1.5     \n"))
    assert [table[name].tolist() for name in ("name", "x", "y")] == [
        ["a star", None],
        [None, 1.5],
        [2.5, None],
    ]


@pytest.fixture
def ldac(tmp_path):
    hdus = [fits.PrimaryHDU()]
    for rows in (2, 0, 3):
        header = Table({"Field Header Card": [["SIMPLE  = T", "END"]]})
        objects = Table({"XWIN_IMAGE": np.ones(rows), "YWIN_IMAGE": np.ones(rows)})
        objects["FLUX_APER"] = np.ones((rows, 2)) * [7, 9]
        hdus += [
            fits.BinTableHDU(header, name="LDAC_IMHEAD"),
            fits.BinTableHDU(objects, name="LDAC_OBJECTS"),
        ]
    fits.HDUList(hdus).writeto(tmp_path / "chips.cat")
    return tmp_path / "chips.cat"


def test_ldac_gives_a_table_for_each_chip(ldac):
    assert [len(table) for table in read_tables(ldac)] == [2, 0, 3]
    assert read_sources(f"{ldac}[6]", None, name="a").flux.tolist() == [7, 7, 7]
    with pytest.raises(ValueError, match=r"3 tables in .*chips\.cat.*catalog\.fits\[2\]"):
        read_table(ldac)
    with pytest.raises(ValueError, match="no extension 9"):
        read_table(f"{ldac}[9]")


@pytest.mark.parametrize("missing", [2880, 2880 + 1000, 2 * 2880 + 2870])
def test_a_fits_file_cut_short_is_refused(save, ldac, missing):
    with pytest.raises(ValueError, match="cut short"):
        read_tables(save(ldac.read_bytes()[:-missing]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("ra,dec,mag\n1.5,2.5,3\n1.5,2.5,3\n1.5,2", "Line 4 has 2 values, but the table has 3"),
        ("ra,dec\n187,5,12,25\n", "Line 2 has 4 values, but the table has 2"),
        ("ra dec mag\n1.5 2.5\n1.5 2.5 3\n1.5 2.5 3\n", "Line 2 has 2 values"),
        ("1.5 2.5\n1.5\n1.5 2.5\n", "Line 2 has 1 values"),
        ("ra;dec\n1,234;2.5\n", "'1,234' in data row 1"),
        ("ra,dec,ra\n1,2,3\n", "More than one column is called 'ra'"),
        ("7 1.5 2.5\n", "no header row.*col2=1.5.*reference_columns"),
        ("image\ncircle(10,20,3)\n", "no columns hold sky positions"),
        ("icrs\ncircle(1,2,3)\ncircle(10,20", "Line 3 is cut short"),
        ("", "the file is empty"),
        ("ra,dec,ref_epoch\n1,2,42370\n", "'ref_epoch' is not a Julian year"),
        ("<html><body>Error</body></html>", "web page"),
        ('<VOTABLE><RESOURCE><TABLE><FIELD name="ra"', "cut short"),
        ('<VOTABLE><STREAM href="file:///absent"/></VOTABLE>', "links to its data"),
        ("Dear colleague,\nhere are the stars.\n", "not a table in a known format"),
        (b"PK\x03\x04....", "spreadsheet"),
        (gzip.compress(b"ra,dec\n1,2\n", mtime=0)[:-9], "cut short"),
        (fits.PrimaryHDU().header.tostring(), "no table extension"),
    ],
)
def test_what_cannot_be_read_is_named(save, content, message):
    with pytest.raises(ValueError, match=rf"table\.dat.*{message}"):
        read_reference(save(content))


@settings(max_examples=100)
@given(
    st.sampled_from(list(SOURCE_FILES.values())),
    st.integers(0, 999),
    st.binary(max_size=3),
    st.integers(0, 9),
)
def test_damage_gives_a_table_or_a_message(save, text, place, inserted, dropped):
    content, at = text.encode(), place % len(text)
    path = save(content[:at] + inserted + content[at + dropped :])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            outcome = len(read_sources(path, None, name="a").x) <= 4
        except ValueError as error:
            outcome = "table.dat" in str(error)
    assert outcome


def test_sizes_past_the_limits_are_refused_before_reading(save, tmp_path, monkeypatch):
    with (tmp_path / "sparse").open("wb") as stream:
        stream.truncate(limits.MAX_TEXT_BYTES + 1)
    with pytest.raises(ValueError, match="more than 250 MB"):
        read_table(tmp_path / "sparse")
    header = fits.table_to_hdu(Table({"x": [1.0]})).header
    header["NAXIS2"] = limits.MAX_ROWS + 1
    with pytest.raises(ValueError, match="limit is 10,000,000"):
        read_table(save(fits.PrimaryHDU().header.tostring() + header.tostring()))
    with pytest.raises(ValueError, match="limit is 10,000,000"):
        read_reference(Table({"ra": np.broadcast_to(1.0, limits.MAX_ROWS + 1)}, copy=False))
    with pytest.raises(ValueError, match="limit is 2,000"):
        read_table(save("1 " * 2001))
    with pytest.raises(ValueError, match="line longer"):
        read_table(save("1" * 100_001))
    monkeypatch.setattr(limits, "MAX_TEXT_BYTES", 1_000_000)
    with pytest.raises(ValueError, match="more than 1 MB"):
        read_table(save(gzip.compress(b"1 2\n" * 300_000)))
