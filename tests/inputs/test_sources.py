"""Source tables from each producer give the positions that the producer meant."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from astropy.utils.masked import Masked
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from astro_ptgrefine.exceptions import InputWarning
from astro_ptgrefine.inputs.doubts import one_warning_per_doubt
from astro_ptgrefine.inputs.sources import is_one_table, read_sources
from astro_ptgrefine.wcs.adapters import wrap_wcs
from tests.reference.frames import frame

WCS = frame(shape=(100, 100), scale=0.5, roll=30)
X, Y = np.array([20.3, 50.0, 75.6]), np.array([70.2, 25.5, 60.9])
FLUX = np.array([1000.0, 100.0, 10.0])
MAG = 25 - 2.5 * np.log10(FLUX)
RA, DEC = WCS.all_pix2world(X, Y, 0)


def read(table, wcs=WCS, **options):
    return read_sources(table, wrap_wcs(wcs, "a.fits"), name="a.fits", **options)


def assert_placed(sources, atol=1e-6):
    order = np.argsort(sources.x)
    assert_allclose([sources.x[order], sources.y[order]], [X, Y], atol=atol, rtol=0)
    assert sources.usable.all()


PRODUCERS = [
    ("x y flux", 0),
    ("xcentroid ycentroid flux", 0),
    ("x_centroid y_centroid segment_flux", 0),
    ("x_fit y_fit flux_fit", 0),
    ("xcenter ycenter aperture_sum", 0),
    ("X_IMAGE Y_IMAGE FLUX_AUTO", 1),
    ("XWIN_IMAGE YWIN_IMAGE MAG_AUTO", 1),
    ("XCENTER YCENTER MAG MERR", 1),
    ("x y flux delta_x delta_y", 1),
    ("x y flux errx2 erry2", 0),
]


@given(st.sampled_from(PRODUCERS), st.sampled_from([None, 0, 1]), st.randoms(use_true_random=False))
def test_any_producer_case_order_and_origin(producer, origin, random):
    names, own_origin = producer[0].split(), producer[1]
    first = own_origin if origin is None else origin
    values = [X + first, Y + first, MAG if "MAG" in names[2] else FLUX, FLUX / 1e4, FLUX / 1e4]
    columns = [
        ("".join(random.choice([c.lower(), c.upper()]) for c in name), column)
        for name, column in zip(names, values, strict=False)
    ]
    random.shuffle(columns)
    table = Table(dict(columns))
    before = table.as_array()
    sources = read(table, origin=origin)
    assert_placed(sources)
    assert_allclose(sources.flux / sources.flux[0], FLUX / FLUX[0])
    assert_array_equal(table.as_array(), before)


@pytest.fixture(scope="module")
def image():
    y, x = np.indices((100, 100))
    stars = sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / 4.5) for a, b in zip(X, Y, strict=True))
    return 500 * stars + np.random.default_rng(0).normal(size=stars.shape)


def test_real_output_of_photutils(image):
    from photutils.aperture import CircularAperture, aperture_photometry
    from photutils.detection import DAOStarFinder, IRAFStarFinder
    from photutils.psf import CircularGaussianPRF, PSFPhotometry
    from photutils.segmentation import SourceCatalog, detect_sources

    fit = PSFPhotometry(
        CircularGaussianPRF(fwhm=3.5), 7, finder=DAOStarFinder(20, 3.5), aperture_radius=4
    )(image, error=np.ones_like(image))
    for table in (
        DAOStarFinder(20, 3.5)(image),
        IRAFStarFinder(20, 3.5, sharpness_range=(0, 5), roundness_range=(0, 1))(image),
        SourceCatalog(image, detect_sources(image, 5, 5), wcs=WCS),
        aperture_photometry(image, CircularAperture(np.column_stack([X, Y]), 4)),
        fit,
    ):
        assert is_one_table(table)
        assert_placed(read(table), atol=0.25)  # the finders' own error, well short of a pixel
        assert np.all(read(table).flux > 100)
    assert_array_equal(read(fit).x_err, fit["x_err"])


def test_real_output_of_sep(image):
    objects = pytest.importorskip("sep").extract(image, 5, err=1.0)
    objects["flag"][:] = 1
    assert_placed(read(objects), atol=0.05)
    assert_allclose(read(objects).y_err ** 2, objects["erry2"])
    objects["flag"][1] = 2
    assert read(objects).usable.tolist() == [True, False, True]


@pytest.mark.parametrize("angle", [0, 30, 90, -60])
def test_sextractor_ellipses_and_moments(angle):
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    turn = np.array([[cos, -sin], [sin, cos]])
    (xx, xy), (_, yy) = turn @ np.diag([0.09, 0.01]) @ turn.T
    for errors in (
        {"ERRAWIN_IMAGE": 0.3, "ERRBWIN_IMAGE": 0.1, "ERRTHETAWIN_IMAGE": angle},
        {"ERRX2WIN_IMAGE": xx, "ERRY2WIN_IMAGE": yy, "ERRXYWIN_IMAGE": xy},
    ):
        table = Table({"X_IMAGE": X, "Y_IMAGE": Y, "XWIN_IMAGE": X + 1, "YWIN_IMAGE": Y + 1})
        for name, value in (errors | {"ERRA_IMAGE": 5, "ERRB_IMAGE": 5}).items():
            table[name] = value
        s = read(table)
        assert_placed(s)
        found = [s.x_err[0] ** 2, s.y_err[0] ** 2, (s.correlation * s.x_err * s.y_err)[0]]
        assert_allclose(found, [xx, yy, xy], atol=1e-12)


def test_only_flags_that_spoil_a_position_count():
    flags = [0, 1, 2, 3, 16, 4, 8, 32]
    table = Table({"X_IMAGE": np.ones(8), "Y_IMAGE": np.ones(8), "FLAGS": flags})
    assert read(table).usable.tolist() == [True] * 5 + [False] * 3
    assert read(table, columns={"flags": None}).usable.all()
    assert read(table, columns={"flags": "FLAGS"}).usable.sum() == 1
    assert read(Table(table, names=["x", "y", "flags"])).usable.all()
    with pytest.warns(InputWarning, match="every row is flagged"):
        read(table[5:])


def test_masked_and_impossible_values_are_unknown():
    hide = [False, True, False]
    plain = Table({"x": MaskedColumn(X, mask=hide), "y": [1, 2, np.inf], "mag": [99.0, 20, -99]})
    plain["x_err"], plain["y_err"] = [0, -1, 0.1], MaskedColumn([1, 1, 1], mask=hide)
    with_units = QTable(plain)
    with_units["x"] = Masked(X * u.pix, mask=hide)
    for sources in map(read, (plain, with_units)):
        assert sources.usable.tolist() == [True, False, False]
        assert_array_equal(sources.x_err, [np.nan, np.nan, 0.1])
        assert_array_equal(sources.y_err, [1, np.nan, 1])
        assert np.isnan(sources.flux).tolist() == [True, False, True]


def test_units_of_errors_and_fluxes():
    table = QTable({"x": X, "y": Y, "x_err": [50] * 3 * u.mas, "y_err": [0.1] * 3 * u.pix})
    table["flux"] = MAG * u.ABmag
    sources = read(table)
    assert_allclose([sources.x_err, sources.y_err], 0.1, rtol=1e-4)
    assert_allclose(sources.flux / sources.flux[0], FLUX / FLUX[0])
    table["x_err"] = [1] * 3 * u.um
    with pytest.warns(InputWarning, match="'x_err' is neither pixels nor an angle"):
        assert np.isnan(read(table).x_err).all()


def test_a_mapping_names_columns_and_keeps_their_producers_origin():
    table = Table({"col": X, "row": Y, "sig": FLUX, "V": MAG, "x": Y, "y": X})
    mapping = {"x": "COL", "y": "row", "x_err": "sig", "y_err": "sig", "mag": "V"}
    sources = read(table, columns=mapping)
    assert_placed(sources)
    assert_array_equal(sources.y_err, FLUX)
    assert sources.flux[0] == pytest.approx(10 * sources.flux[1])
    table["X_IMAGE"], table["Y_IMAGE"] = X + 1, Y + 1
    assert_placed(read(table, columns={"x": "X_IMAGE", "y": "Y_IMAGE"}))


@pytest.mark.parametrize("system", ["ICRS", "FK5", "FK4"])
def test_sky_positions_alone(system):
    wcs = WCS.deepcopy()
    wcs.wcs.radesys = system
    coord = wcs.pixel_to_world(X, Y)
    text = [pair.split() for pair in coord.to_string("hmsdms", sep=":", precision=8)]
    for table in (
        Table({"RA": RA, "Dec": DEC}),
        Table(rows=text, names=["ra", "dec"]),
        Table({"RA_ICRS": coord.icrs.ra, "DE_ICRS": coord.icrs.dec}),
        Table({"where": coord.galactic}),
    ):
        assert_placed(read(table, wcs), atol=1e-4)


def test_sky_errors_become_pixel_errors():
    table = QTable({"ra": RA, "dec": DEC, "ra_err": [100] * 3 * u.mas, "dec_err": [50] * 3 * u.mas})
    s = read(table)
    to_pixels = np.linalg.inv(WCS.wcs.cd * 3.6e6)
    (xx, xy), (_, yy) = to_pixels @ np.diag([100**2, 50**2]) @ to_pixels.T
    found = [s.x_err[1] ** 2, s.y_err[1] ** 2, (s.correlation * s.x_err * s.y_err)[1]]
    assert_allclose(found, [xx, yy, xy], rtol=1e-3)
    with pytest.warns(InputWarning, match="no known angular unit"):
        assert np.isnan(read(Table({"ra": RA, "dec": DEC, "ra_err": X, "dec_err": X})).x_err).all()
    with pytest.warns(InputWarning, match="outside the frame"):
        read(Table({"ra": RA + 1, "dec": DEC}))


def test_a_disagreement_of_one_pixel_is_reported_once_for_many_frames():
    table = Table({"x": X + 1, "y": Y + 1, "ra": RA, "dec": DEC})
    wcs, message = wrap_wcs(WCS, ""), "frame 2 and 47 more.*give origin=1"
    with pytest.warns(InputWarning, match=message) as caught, one_warning_per_doubt():
        _ = [read_sources(table, wcs, name=f"frame {i}") for i in range(50)]
    assert len(caught) == 1
    assert_placed(read(table, origin=1))
    with pytest.warns(InputWarning, match="give origin=0"):
        read(Table({"X_IMAGE": X, "Y_IMAGE": Y, "sky": WCS.pixel_to_world(X, Y)}))
    # Sky positions from another solution say nothing about the origin.
    assert_placed(read(Table({"x": X, "y": Y, "ra": RA + 1e-3, "dec": DEC})))


def test_other_containers_and_empty_frames():
    table = Table({"x": X, "y": Y})
    hdu = fits.table_to_hdu(table)
    for source in (table.as_array(), dict(table), hdu, hdu.data, fits.HDUList([hdu])):
        assert is_one_table(source)
        assert_placed(read(source))
    assert not is_one_table([table, table])
    for empty in (Table(), Table(names=["a"]), table[:0], None):
        assert read(empty).usable.shape == (0,)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"a": X, "b": Y}, {}, "a.fits, no columns hold positions. The columns are a, b"),
        ({"xcenter": X, "ycenter": Y}, {}, "photutils.*DAOPHOT.*origin=0 or origin=1"),
        ({"x": ["1", "two"], "y": [1, 2]}, {}, "column 'x' has 'two' in data row 2"),
        ({"x": X * u.deg, "y": Y}, {}, "'x' should be in pixels"),
        ({"x": np.ones((3, 2)), "y": Y}, {}, "2 values in a row"),
        ({"Xcentroid": X, "XCENTROID": X, "ycentroid": Y}, {}, "could each be"),
        ({"x": X, "y": Y}, {"columns": {"x": "u"}}, "no column 'u' to use as x"),
        ({"x": X, "y": Y}, {"columns": {"u": "x"}}, "unknown key 'u'"),
        ({"x": X, "y": Y}, {"origin": 2}, "origin must be 0 or 1"),
        (np.ones((3, 2)), {}, "give a Table"),
    ],
)
def test_what_cannot_be_read_is_named(table, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read(table, **options)
