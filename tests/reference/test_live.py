"""The real services. These tests run only with ``pytest --remote-data``."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from astro_ptgrefine import conf, fetch_reference
from tests.reference.frames import frame

pytestmark = pytest.mark.remote_data

M67 = (132.85, 11.81)


def fetch_from(setting, catalog):
    with conf.set_temp(setting, getattr(type(conf), setting).defaultvalue):
        return fetch_reference(frame(*M67), catalog, max_mag=15, cache=False)


@pytest.mark.parametrize(("catalog", "archive"), [("gaia", "esa_url"), ("2mass", "irsa_url")])
def test_the_archive_and_vizier_agree(catalog, archive):
    tables = [fetch_from(setting, catalog) for setting in (archive, "vizier_url")]
    _, *rows = np.intersect1d(*(table["source_id"] for table in tables), return_indices=True)
    assert len(rows[0]) > 0.98 * max(map(len, tables)) > 100
    first, second = (table[row] for table, row in zip(tables, rows, strict=True))
    gaps = SkyCoord(first["ra"], first["dec"]).separation(SkyCoord(second["ra"], second["dec"]))
    assert gaps.max() < 5 * u.mas
    assert u.allclose(first["ra_err"], second["ra_err"], rtol=0.05)
    assert np.allclose(first["ref_epoch"], second["ref_epoch"], atol=0.01)


@pytest.mark.parametrize(
    ("setting", "catalog", "centre"),
    [
        ("esa_url", "gaia-dr4", M67),
        ("vizier_url", "II/349", M67),
        ("vizier_url", "II/367/vhs_dr5", (150, -20)),
    ],
)
def test_other_catalogs_have_the_names_that_are_asked_for(setting, catalog, centre):
    with conf.set_temp(setting, getattr(type(conf), setting).defaultvalue):
        stars = fetch_reference(frame(*centre), catalog, max_mag=17, cache=False)
    assert len(stars) > 50
    assert stars["mag"].max() <= 17 * u.mag


def test_gaia_shows_the_motion_of_m67_and_pages_join_up():
    whole = fetch_from("esa_url", "gaia")
    assert np.nanmedian(whole["pmra"].to_value(u.mas / u.yr)) == pytest.approx(-11, abs=0.5)
    with conf.set_temp("row_limit", 100):
        assert set(fetch_from("esa_url", "gaia")["source_id"]) == set(whole["source_id"])
