"""Reference tables: units, ellipses, motions and epochs."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, SkyCoord
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose, assert_array_equal

from astro_ptgrefine.exceptions import ReferenceWarning
from astro_ptgrefine.inputs.reference import read_reference

MAS = u.mas.to(u.rad)
RA, DEC = np.array([10.5, 200.25, 359.99]), np.array([-0.5, 60.0, 89.0])
PM = np.array([[30.0, -5, 100], [40, 12, 0]])
STARS = SkyCoord(
    RA, DEC, unit="deg", pm_ra_cosdec=PM[0] * u.mas / u.yr, pm_dec=PM[1] * u.mas / u.yr
)
VECTORS = STARS.cartesian.xyz.value.T
MOTIONS = (
    STARS.cartesian.differentials["s"].d_xyz.to_value(u.rad / u.yr, u.dimensionless_angles()).T
)


def table(**columns):
    return Table({name: np.broadcast_to(value, 3, subok=True) for name, value in columns.items()})


def assert_stars(stars, moving=True, mas=1e-3):
    assert_allclose(stars.vector, VECTORS, atol=mas * MAS, rtol=0)
    assert_allclose(stars.motion, MOTIONS if moving else MOTIONS * np.nan, atol=1e-3 * MAS, rtol=0)


def test_bare_positions_are_degrees_and_the_rest_is_unknown():
    stars = read_reference(table(ra=RA, dec=DEC))
    assert_stars(stars, moving=False)
    assert np.isnan([*stars.ellipse.T, stars.epoch, stars.flux]).all()
    assert len(read_reference(Table())) == 0


@pytest.mark.parametrize(
    "columns",
    [
        {"RA": (RA * u.deg).to(u.hourangle), "DEC": (DEC * u.deg).to(u.rad)},
        {"ra [h]": RA / 15, "Dec (deg)": DEC},
        {"ra_deg": RA, "dec_deg": DEC, "ra_hms": "x", "dec_dms": "y"},
        {"R.A. (J2000)": RA, "Dec. (J2000)": DEC},
        {"ra": ["00:42:00", "13 21 00.0", "23h59m57.6s"], "dec": ["-00:30:00", "+60 00 00", "89d"]},
        {"ra": ["10:30:00", "200:15:00", "359:59:24"], "dec": ["\u22120°30'00\"", "60", "89:00"]},
        {"GLON": STARS.galactic.l, "GLAT": STARS.galactic.b},
        {"RAB1950": STARS.fk4.ra, "DEB1950": STARS.fk4.dec},
    ],
)
def test_ways_to_write_a_position(columns):
    assert_stars(read_reference(table(**columns)), moving=False)


def test_a_header_can_declare_an_old_equinox():
    old = table(ra=STARS.fk4.ra, dec=STARS.fk4.dec)
    old.meta["EQUINOX"] = 1950.0
    assert_stars(read_reference(old), moving=False)


def test_rows_without_a_position_are_left_out_and_the_rest_keep_their_numbers():
    stars = Table({"ra": MaskedColumn([1, 2, 3, -999, 5], mask=[1, 0, 0, 0, 0])})
    stars["dec"] = [1, 2, np.nan, -999, 5]
    assert read_reference(stars).row.tolist() == [1, 4]


GAIA_DIALECTS = {
    "ESA": "source_id ra dec ra_error dec_error ra_dec_corr pmra pmdec pmra_error pmdec_error",
    "VizieR": "Source RA_ICRS DE_ICRS e_RA_ICRS e_DE_ICRS RADEcor pmRA pmDE e_pmRA e_pmDE",
    "XMatch": "Source RAdeg DEdeg e_RAdeg e_DEdeg RADEcor pmRA pmDE e_pmRA e_pmDE",
}


def gaia(dialect):
    values = [2**60, RA, DEC, 0.2, 0.1, -0.5, *PM, 0.1, 0.7]
    return table(**dict(zip(GAIA_DIALECTS[dialect].split(), values, strict=True)))


@pytest.mark.parametrize("dialect", GAIA_DIALECTS)
def test_gaia_tables_need_no_units(dialect):
    with pytest.warns(ReferenceWarning, match="release of Gaia is not known.*ref_epoch"):
        stars = read_reference(gaia(dialect))
    assert_stars(stars)
    assert_allclose(stars.ellipse[0] / MAS**2, [0.04, 0.01, -0.01])
    assert_allclose(stars.motion_variance / MAS**2, 0.25)
    assert_array_equal(stars.epoch, 2016)


def test_the_gaia_release_sets_the_epoch():
    named, listed, described = gaia("ESA"), gaia("VizieR"), gaia("VizieR")
    named["designation"] = "Gaia DR2 123"
    listed.meta["name"] = "I/345/gaia2"
    described["RA_ICRS"].description = "Barycentric right ascension (ICRS) at Ep=2015.5 (ra)"
    for stars in (named, listed, described):
        assert_array_equal(read_reference(stars).epoch, 2015.5)


def test_gaia_dr4_is_at_its_own_epoch_and_a_later_release_warns():
    named, listed = gaia("ESA"), gaia("VizieR")
    named["designation"], listed["DR4Name"] = "Gaia DR4 123", "123"
    named["dr3name"] = listed["DR3Name"] = "456"
    for stars in (named, listed):
        assert_array_equal(read_reference(stars).epoch, 2017.5)
    named["designation"] = "Gaia DR5 123"
    with pytest.warns(ReferenceWarning, match="release of Gaia is not known"):
        read_reference(named)
    assert_array_equal(read_reference(named, columns={"ref_epoch": 2020}).epoch, 2020)


def test_parallaxes_in_any_unit_and_their_stand_ins():
    stars = read_reference(table(ra=RA, dec=DEC, Plx=[2.0, -0.5, 0], e_Plx=[0.1, 0.4, np.nan]))
    assert_allclose(stars.parallax / MAS, [2, -0.5, np.nan])
    assert_allclose(stars.parallax_variance / MAS**2, [0.01, 0.16, 0])
    stars = read_reference(table(ra=RA, dec=DEC, parallax=[0.002, 1, 99.99] * u.arcsec))
    assert_allclose(stars.parallax / MAS, [2, np.nan, np.nan])
    with pytest.warns(ReferenceWarning, match="'parallax' is not an angle"):
        assert np.isnan(read_reference(table(ra=RA, dec=DEC, parallax=2 * u.pc)).parallax).all()
    with pytest.warns(ReferenceWarning, match="not a number.*parallaxes are not applied"):
        assert len(read_reference(table(ra=RA, dec=DEC, plx="2+-1"))) == 3


def test_viziers_j2000_columns_of_gaia_are_at_2000():
    stars = gaia("VizieR")
    stars.meta["name"] = "I/355/gaiadr3"
    stars["RAJ2000"], stars["DEJ2000"] = RA / 2, DEC / 2
    assert_stars(read_reference(stars))
    stars.remove_columns(["RA_ICRS", "DE_ICRS"])
    stars["pmRA"] = [1, np.nan, 1]
    assert read_reference(stars).epoch.tolist() == [2000, 2016, 2000]


@pytest.mark.parametrize(
    "names",
    ["ra dec err_maj err_min err_ang j_m jdate", "RAJ2000 DEJ2000 errMaj errMin errPA Jmag JD"],
)
def test_2mass_ellipses_run_east_of_north(names):
    values = [RA, DEC, 0.2, 0.1, [0, 90, 135], 12, 2451545.0]
    stars = table(**dict(zip(names.split(), values, strict=True)))
    expected = [[1, 4, 0], [4, 1, 0], [2.5, 2.5, -1.5]]
    assert_allclose(read_reference(stars).ellipse / (100 * MAS) ** 2, expected, atol=1e-9)
    assert_array_equal(read_reference(stars).epoch, 2000)
    assert_array_equal(read_reference(stars[names.split()[:-1]]).epoch, 1999.3)


@pytest.mark.parametrize("names", [("ra_err", "dec_err"), ("ra_error", "dec_error")])
def test_the_unit_of_an_error_is_not_guessed(names):
    stars = table(ra=RA, dec=DEC, source_id=7, **dict.fromkeys(names, 0.1))
    with pytest.warns(ReferenceWarning, match=f"'{names[0]}'.*no known angular unit"):
        assert np.isnan(read_reference(stars).ellipse).all()
    mapping = {"ra_err": f"{names[0]} [arcsec]", "dec_err": f"{names[1]} [mas]"}
    assert_allclose(read_reference(stars, columns=mapping).ellipse[0] / MAS**2, [1e4, 0.01, 0])


@pytest.mark.parametrize(
    "pmra",
    [
        MaskedColumn(PM[0], mask=[0, 1, 0], unit="mas/yr"),
        Masked(PM[0] / 1000 * u.arcsec / u.yr, mask=[0, 1, 0]),
        [30, np.nan, 100],
        ["30", "", "100"],
    ],
)
def test_a_missing_motion_is_unknown(pmra):
    stars = read_reference(QTable({"ra": RA, "dec": DEC, "pmra": pmra, "pmdec": PM[1]}))
    assert np.isnan(stars.motion[1]).all()
    assert_allclose(stars.motion[::2], MOTIONS[::2], atol=1e-6 * MAS)
    assert_array_equal(stars.motion_variance, 0)


def test_stand_ins_for_a_missing_motion():
    stars = table(ra=RA, dec=DEC, pmra=[0, -9999, 1], pmdec=[0, -9999, 1])
    assert np.isnan(read_reference(stars).motion[:, 0]).tolist() == [False, True, False]
    stars["pmra_err"] = stars["pmdec_err"] = [0, 0, 0.1]
    assert np.isnan(read_reference(stars).motion[:, 0]).tolist() == [True, True, False]


@pytest.mark.parametrize(
    "epoch",
    [2016.0, 2016 * u.yr, 57388.5, 2457389.0, "J2016.0", "2016-01-01T12:00:00", Time("J2016")],
)
def test_ways_to_write_an_epoch(epoch):
    stars = table(ra=RA, dec=DEC)
    in_header = Table(stars, meta={"ref_epoch": epoch})
    assert_array_equal(read_reference(stars, columns={"ref_epoch": "2015.5"}).epoch, 2015.5)
    stars["ref_epoch"] = epoch
    for given in (stars, in_header):
        assert_allclose(read_reference(given).epoch, 2016, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "frame", ["icrs", "galactic", FK5(equinox="J1975"), "barycentricmeanecliptic", "supergalactic"]
)
def test_a_skycoord_in_any_frame(frame):
    coord = SkyCoord(STARS, obstime=Time("J2010.5")).transform_to(frame)
    for reference in (coord, QTable({"star": coord})):
        assert_stars(read_reference(reference))
        assert_array_equal(read_reference(reference).epoch, 2010.5)


def test_other_kinds_of_skycoord():
    assert np.isnan(read_reference(STARS).epoch).all()
    assert len(read_reference(STARS[0])) == 1
    assert_stars(read_reference(STARS.reshape(3, 1)))
    old = read_reference(SkyCoord(RA, DEC, unit="deg").transform_to(FK4))
    assert_stars(old, moving=False)
    assert np.isnan(old.epoch).all()
    motion = {"pm_ra_cosdec": STARS.pm_ra_cosdec, "pm_dec": STARS.pm_dec}
    far = {"distance": [1, 2, 3] * u.kpc, "radial_velocity": [9, 9, 9] * u.km / u.s}
    full = SkyCoord(STARS.ra, STARS.dec, **motion, **far)
    for coord in (full, full.galactic, full.galactocentric):
        assert_stars(read_reference(coord))
    receding = SkyCoord(STARS.ra, STARS.dec, radial_velocity=far["radial_velocity"])
    assert_stars(read_reference(receding), moving=False)


def test_a_masked_motion_in_a_skycoord_keeps_its_star():
    motion = {"pm_ra_cosdec": Masked(STARS.pm_ra_cosdec, [0, 1, 0]), "pm_dec": STARS.pm_dec}
    stars = read_reference(SkyCoord(Masked(STARS.ra, [0, 0, 1]), STARS.dec, **motion))
    assert stars.row.tolist() == [0, 1]
    assert_allclose(stars.motion, MOTIONS[:2] * [[1], [np.nan]], atol=1e-6 * MAS)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"x": RA, "y": DEC}, "no columns hold sky positions. The columns are x, y"),
        ({"ra": DEC, "dec": RA}, "'dec' has 200.25 degrees in data row 2.*swapped"),
        ({"ra": RA * u.pix, "dec": DEC}, "not an angle"),
        ({"ra": "12:75:00", "dec": DEC}, "'12:75:00' in data row 1"),
        ({"ra": RA, "dec": DEC, "pmra": RA * u.km / u.s, "pmdec": 0}, "not an angle per time"),
        ({"ra": RA, "dec": DEC, "ref_epoch": 16}, "'ref_epoch' is not a Julian year"),
    ],
)
def test_what_cannot_be_read_is_named(columns, message):
    with pytest.raises(ValueError, match=message):
        read_reference(table(**columns))
