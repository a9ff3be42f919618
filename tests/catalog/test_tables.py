import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time

from astro_ptgrefine import Catalog, build_catalog
from astro_ptgrefine.exceptions import InputWarning
from tests.catalog.baselines import sources, tan_wcs

TABLES = ("objects", "detections", "frames", "non_detections")


@pytest.mark.parametrize(("ra", "dec"), [(30, 10), (0, 0), (0, 90)])
def test_an_object_is_the_weighted_mean_of_its_detections(ra, dec):
    tables = [
        sources((49.4, 60), (10, 10), flux=[10, 5] * u.mJy),
        sources((49.9, 60), sigma=0.2, flux=[0.014] * u.Jy),
        sources((49.5, 60), flux=[7.0]),
    ]
    wcs, times = tan_wcs(ra, dec), Time([59002, 59000, 59001], format="mjd")
    star, single = build_catalog(tables, [wcs] * 3, filters=["g", "g", "r"], obstime=times).objects
    mean = np.average([49.4, 49.9, 49.5], weights=[100, 25, 100])
    assert SkyCoord(star["ra"], star["dec"]).separation(wcs.pixel_to_world(mean, 60)) < 0.01 * u.mas
    assert u.allclose([star["ra_err"], star["dec_err"]], u.arcsec / 15, rtol=1e-4)
    expected = np.sqrt(np.sum((np.array([49.4, 49.9, 49.5]) - mean) ** 2) / 2) * u.arcsec
    assert u.isclose(star["scatter"], expected, rtol=1e-4)
    assert (star["n_detections"], star["n_frames"], star["n_flux_g"]) == (3, 3, 2)
    assert [star["first_mjd"], star["last_mjd"]] == pytest.approx([59000, 59002], abs=1e-6)
    assert u.allclose([star["flux_g"], star["flux_scatter_g"]], [12, 8**0.5] * u.mJy)
    assert star["flux_r"] == 7
    assert (single["n_detections"], single["log_bayes"]) == (1, 0)
    assert np.isnan([single["flux_r"], single["scatter"].value]).all()


def test_each_axis_has_its_own_weights():
    a, b = sources((50, 50)), sources((50.2, 50.2))
    a["x_err"], b["y_err"] = 0.3, 0.3
    (star,) = build_catalog([a, b], [tan_wcs()] * 2).objects
    found = tan_wcs().world_to_pixel_values(star["ra"].value, star["dec"].value)
    assert found == pytest.approx((50.18, 50.02), abs=1e-4)


def test_an_error_that_cannot_be_known_is_not_made_up():
    catalog = build_catalog(sources((5, 5), (5.1, 5))["x", "y"], tan_wcs())
    assert np.isnan(catalog.objects["ra_err"]).tolist() == [True, True]


def test_options_set_how_far_detections_are_joined():
    def count(gap, **options):
        tables = [sources((50, 50)), sources((50 + gap, 50))]
        return len(build_catalog(tables, [tan_wcs()] * 2, **options).objects)

    assert (count(0.9), count(0.9, search_radius=0.5 * u.arcsec)) == (1, 2)
    assert (count(1.5), count(1.5, error_floor=0), count(1.5, error_floor=0.3 * u.arcsec)) == (
        2,
        2,
        1,
    )


def test_mosaics_follow_the_footprints():
    # The bounding circles of the first and the third frame overlap.
    wcs = [tan_wcs(shift=shift) for shift in [(0, 0), (-90, -90), (105, 0)]]
    catalog = build_catalog([sources((50, 50))] * 3, wcs)
    assert catalog.frames["mosaic"].tolist() == catalog.objects["mosaic"].tolist() == [0, 0, 1]


def test_fluxes_in_units_that_do_not_convert_are_not_averaged():
    tables = [sources((5, 5), flux=[2] * u.Jy), sources((5, 5), flux=[900] * u.count)]
    with pytest.warns(InputWarning, match="frame 1") as caught:
        catalog = build_catalog(tables, [tan_wcs()] * 2)
    assert caught[0].filename == __file__
    assert catalog.objects["flux"] == 2 * u.Jy


@pytest.fixture
def varied():
    first = sources(
        (5, 5),
        (np.nan, 7),
        name=["Véga", "b"],
        ra=[1.0, 2.0],
        count=np.array([65535, 2], np.uint16),
        good=[True, False],
        apertures=[[1, 2], [3, 4]] * u.electron / u.s,
        gaia=MaskedColumn([2**62 + 1, 0], mask=[False, True], description="Gaia DR3 id, ±0"),
        note=[1, 2],
        when=Time([59000.25, 59001], format="mjd"),
        depth=[20, 21] * u.ABmag,
    )
    first.meta = {"FILTER": "Hβ", "VISIT": 1}
    second = sources((5, 5), name=[b"longer name"], note=["text"], when=Time([59002], format="mjd"))
    second.meta = {"FILTER": "r", "VISIT": 1}
    third = sources((20, 20), when=Time([59003], format="mjd"))
    third.meta = {"FILTER": "R", "VISIT": 1}
    tables = [first, sources(), second, third]
    before = [table.colnames for table in tables]
    yield build_catalog(tables, [tan_wcs()] * 4)
    assert [table.colnames for table in tables] == before


def test_the_users_columns_are_kept(varied):
    rows = varied.detections
    assert rows["object_id"].tolist() == [0, -1, 0, 1]
    assert rows["name"].tolist() == ["Véga", "b", "longer name", None]
    assert rows["ra_input"].tolist() == [1, 2, None, None]
    assert rows["gaia"].tolist() == [2**62 + 1, None, None, None]
    assert rows["note"].tolist() == [1, 2, None, None]
    assert rows["note_input"].tolist() == [None, None, "text", None]
    assert rows["apertures"][1, 0] == 3 * u.electron / u.s
    assert rows["when"].mjd.tolist() == [59000.25, 59001, 59002, 59003]


def assert_same(a, b):
    assert a.colnames == b.colnames
    for name in a.colnames:
        assert getattr(a[name], "unit", None) == getattr(b[name], "unit", None)
        assert a[name].info.description == b[name].info.description
        assert getattr(a[name], "dtype", None) == getattr(b[name], "dtype", None) or (
            a[name].dtype.kind == b[name].dtype.kind == "U"
        )
        values = [t[name].mjd if name == "when" else Table(t[[name]])[name] for t in (a, b)]
        np.testing.assert_equal(*(v.tolist() for v in values))


def test_a_catalog_loads_back_whole(varied, tmp_path):
    varied.write(tmp_path / "c.fits")
    loaded = Catalog.read(tmp_path / "c.fits")
    assert len(loaded.non_detections) == 3
    for name in TABLES:
        assert_same(getattr(varied, name), getattr(loaded, name))


def test_the_file_is_standard_fits(varied, tmp_path):
    varied.write(tmp_path / "c.fits")
    with fits.open(tmp_path / "c.fits") as hdus:
        hdus.verify("exception")
        assert hdus[0].header["PTGCATV"] == 1
        assert hdus["DETECTIONS"].data["usable"].tolist() == [True, False, True, True]
    assert u.allclose(QTable.read(tmp_path / "c.fits", hdu=1)["ra_err"], varied.objects["ra_err"])


def test_a_catalog_of_nothing(tmp_path):
    build_catalog([sources()] * 2, [tan_wcs()] * 2, filters="gr", visits=1).write(
        tmp_path / "c.fits"
    )
    found = Catalog.read(tmp_path / "c.fits").cone_search(SkyCoord(30, 10, unit="deg"), 1 * u.deg)
    assert (len(found.objects), len(found.detections), len(found.non_detections)) == (0, 0, 2)


def test_files_that_are_refused(varied, tmp_path):
    path = tmp_path / "c.fits"
    varied.write(path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        varied.write(path)
    fits.setval(path, "PTGCATV", value=2)
    with pytest.raises(ValueError, match="format version 2"):
        Catalog.read(path)
    fits.delval(path, "PTGCATV")
    with pytest.raises(ValueError, match="not a catalog"):
        Catalog.read(path)
    varied.write(path, overwrite=True)
    path.write_bytes(path.read_bytes()[:15_000])
    with pytest.raises(ValueError, match="cut short"):
        Catalog.read(path)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"filters": ["g"] * 3}, ValueError, "3 labels for 2 frames"),
        ({"search_radius": 2}, u.UnitsError, "search_radius must be an angle"),
        ({"error_floor": [1, 2] * u.mas}, ValueError, "one angle"),
        ({"executor": 4}, TypeError, "executor must be"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        build_catalog([sources((1, 1))] * 2, [tan_wcs()] * 2, **options)
