"""Any table of VizieR, by its identifier."""

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose

from astro_ptgrefine import conf, fetch_reference, refine_pointing
from astro_ptgrefine.exceptions import ReferenceServiceError
from astro_ptgrefine.io.tables import read_table
from astro_ptgrefine.reference import names_a_catalog
from astro_ptgrefine.reference.catalogs import to_stars
from astro_ptgrefine.reference.vizier import described, vizier_catalog
from astro_ptgrefine.simulate import simulate_mosaic
from tests.reference.frames import frame, stars_round
from tests.reference.server import FIRST_ID


@pytest.mark.parametrize("identifier", ["II/349/ps1", "II/349"])
def test_pan_starrs_comes_with_its_errors_and_dates(catalog_server, identifier):
    catalog_server.set_sky([150.01, 150, 150], [2, 2.01, 2.02], [15, 12, 21])
    stars = fetch_reference(frame(), identifier, max_mag=20)
    assert stars["source_id"].tolist() == [str(FIRST_ID + 1), str(FIRST_ID)]
    assert_allclose(stars["dec_err"].to_value(u.mas), 20)
    assert_allclose(stars["ref_epoch"], 2012.2, atol=0.01)
    assert stars.meta == {"catalog": identifier, "band": "rmag"}
    assert "pmra" not in stars.colnames

    catalog_server.faults = {"vizier": [503]}
    stored = fetch_reference(frame(), identifier, max_mag=20)
    assert (stored.meta, stored.as_array().tobytes()) == (stars.meta, stars.as_array().tobytes())


def test_the_magnitude_can_be_chosen(catalog_server):
    catalog_server.set_sky([150.01, 150], [2, 2.01], [15, 12], ks=[10.0, 11.0])
    assert fetch_reference(frame(), "II/367/vhs_dr5")["mag"].value.tolist() == [12, 15]
    by_ks = fetch_reference(frame(), "II/367/vhs_dr5", mag_column="Ksap3")
    assert by_ks["mag"].value.tolist() == [10, 11]
    assert np.isnan(by_ks["ra_err"]).all()


def test_beside_motions_the_epoch_is_that_of_the_positions(catalog_server):
    catalog_server.set_sky([150.01], [2], [15], pmra=4.0)
    (star,) = fetch_reference(frame(), "I/284/out")
    assert (star["ref_epoch"], star["mag"].value) == (2000, 15)
    assert star["pmra"].to_value("mas/yr") == pytest.approx(4)


def test_a_table_of_bare_positions_is_fetched_whole(catalog_server):
    ra, dec = stars_round([frame()], 250, 0.08)
    catalog_server.set_sky(ra, dec)
    with conf.set_temp("row_limit", 100):
        stars = fetch_reference(frame(), "J/AJ/1/1/positions")
    assert_allclose(np.sort(stars["ra"].value), np.sort(ra))


@pytest.mark.parametrize(
    ("identifier", "options", "message"),
    [
        ("II/999/none", {}, 'refused the query.*Unknown table "II/999/none"'),
        ("II/34", {}, "VizieR has no catalog II/34"),
        ("I/355", {}, "Name one of I/355/gaiadr3, I/355/paramp"),
        ("J/AJ/1/1/notes", {}, "has no positions"),
        ("J/AJ/1/1/positions", {"max_mag": 18}, "Name one with mag_column"),
        ("II/349/ps1", {"mag_column": "Kmag"}, "no column 'Kmag'.*rmag, gmag"),
    ],
)
def test_what_cannot_be_a_reference_is_named(catalog_server, identifier, options, message):
    with pytest.raises((ValueError, ReferenceServiceError), match=message):
        fetch_reference(frame(), identifier, **options)


def test_an_identifier_is_a_reference_unless_it_is_a_file(catalog_server, tmp_path, monkeypatch):
    mosaic = simulate_mosaic(2, 1, centroid_sigma=0.03)
    catalog_server.set_sky(*(mosaic.stars[name].to_value(u.deg) for name in ("ra", "dec")))
    result = refine_pointing(mosaic.catalogs, mosaic.wcs, "II/367/vhs_dr5")
    assert mosaic.errors(result.wcs).max() < 30 * u.mas

    monkeypatch.chdir(tmp_path)
    (tmp_path / "B").mkdir()
    (tmp_path / "B" / "stars").touch()
    assert [names_a_catalog(name) for name in ("B/sn", "B/stars", "B/sn.csv")] == [
        True,
        False,
        False,
    ]


def test_the_columns_of_a_recorded_reply_are_found(real_data):
    reply = read_table(real_data / "replies" / "gaia_dr3_binary2.vot")
    service = described(vizier_catalog("I/355/gaiadr3", None).services[0], "", lambda _: reply)
    assert service.columns[:4] == ("Source", "RA_ICRS", "DE_ICRS", "Gmag")
    stars = to_stars(reply[service.columns], service)
    assert set(stars["ref_epoch"]) == {2016}
    assert_allclose(stars["parallax"], reply["Plx"].filled(np.nan))
    assert_allclose(stars["pmdec"], reply["pmDE"].filled(np.nan), atol=1e-9)
