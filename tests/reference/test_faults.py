"""Services that fail, each in its own way."""

import socket
import sys
from urllib.parse import urlsplit

import pytest

from astro_ptgrefine import conf, fetch_reference
from astro_ptgrefine.exceptions import ReferenceServiceError, ReferenceWarning
from astro_ptgrefine.io.tables import read_table
from astro_ptgrefine.reference import CATALOGS, download
from astro_ptgrefine.reference.catalogs import to_stars
from astro_ptgrefine.reference.client import open_connection
from tests.reference.frames import frame, rows_of

FAULTS = {
    503: r"is down or busy \(HTTP status 503\)",
    429: "is down or busy",
    403: r"refused the query \(HTTP status 403\)",
    "hang_up": "cannot be reached",
    "error_page": "sent an error page in place of a table: 'Down for maintenance'",
    "error_status": "reported an error: No database connection",
    "late_error": "reported an error: Query was cancelled",
    "cut_short": "sent a reply that was cut short",
    "cut_short_unannounced": "sent a reply that was cut short",
    "cut_short_gzipped": "sent a reply that was cut short",
    "wrong_columns": "sent another table than was asked for. It lacks the columns",
    b"": "sent a reply with nothing in it",
}


def asked(server):
    return [service for service, _ in server.requests]


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_has_its_own_message_and_is_not_cached(catalog_server, fault):
    catalog_server.faults = {"esa": [fault], "vizier": [fault]}
    both = rf"(?s)ESA \(http://127.*\) {FAULTS[fault]}.*VizieR \(.*\) {FAULTS[fault]}"
    with pytest.raises(ReferenceServiceError, match=both):
        fetch_reference(frame())
    attempts = 1 if fault in (403, "wrong_columns") else 3
    assert asked(catalog_server) == ["esa"] * attempts + ["vizier"] * attempts
    catalog_server.faults = {}
    assert len(fetch_reference(frame())) > 100
    assert "astroquery.gaia" not in sys.modules


@pytest.mark.parametrize("fault", ["silence", "trickle"])
def test_a_slow_service_is_given_up(catalog_server, fault):
    catalog_server.faults = {"irsa": [fault], "vizier": [fault]}
    with (
        conf.set_temp("timeout", 0.2),
        conf.set_temp("retries", 0),
        pytest.raises(ReferenceServiceError, match=r"IRSA .* did not answer within 0\.2 s"),
    ):
        fetch_reference(frame(), "2mass")


def test_an_empty_field_is_an_answer(catalog_server):
    with pytest.warns(ReferenceWarning, match="answered, but Gaia DR3 has no stars"):
        stars = fetch_reference(frame(10, -40))
    assert len(stars) == 0
    assert {"ra", "dec", "pmra"} <= set(stars.colnames)
    assert asked(catalog_server) == ["esa"]


def test_a_passing_fault_is_retried_after_growing_waits(catalog_server, monkeypatch):
    waits = []
    monkeypatch.setattr(download, "sleep", waits.append)
    catalog_server.faults = {"esa": [503, "cut_short", None]}
    with conf.set_temp("retry_wait", 2.0):
        assert len(fetch_reference(frame())) > 100
    assert asked(catalog_server) == ["esa"] * 3
    assert waits == [2, 4]


def test_the_second_service_takes_over_for_all_later_tiles(catalog_server, caplog):
    frames = [frame(149.6, 1.6), frame(150.4, 2.4)]
    expected = rows_of(fetch_reference(frames, cache=False))
    catalog_server.requests.clear()
    catalog_server.faults = {"esa": ["error_page"]}
    assert rows_of(fetch_reference(frames)) == expected
    assert asked(catalog_server) == ["esa"] * 3 + ["vizier"] * 2
    assert caplog.text.count("Asking the next service") == 1


def test_a_closed_port_falls_to_the_second_service(catalog_server, caplog):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with conf.set_temp("esa_url", f"http://127.0.0.1:{unused.getsockname()[1]}/tap"):
            assert len(fetch_reference(frame())) > 100
    assert "cannot be reached" in caplog.text


@pytest.mark.parametrize("manner", ["gzipped", "redirect"])
def test_compressed_and_redirected_replies_are_read(catalog_server, manner):
    expected = rows_of(fetch_reference(frame(), cache=False))
    catalog_server.faults = {"esa": [manner]}
    assert rows_of(fetch_reference(frame())) == expected
    assert set(asked(catalog_server)) == {"esa"}


def test_tests_have_no_service_unless_they_start_one():
    assert [conf.esa_url, conf.irsa_url, conf.vizier_url] == ["", "", ""]
    with pytest.raises(ReferenceServiceError, match=r"turned off in conf\.esa_url"):
        fetch_reference(frame(), cache=False)


def test_a_malformed_address_is_named(catalog_server):
    with conf.set_temp("esa_url", "no address"), pytest.raises(ValueError, match="esa_url"):
        fetch_reference(frame())


def test_the_users_proxy_is_chosen(monkeypatch):
    monkeypatch.setenv("https_proxy", "http://127.0.0.1:3128")
    monkeypatch.setenv("no_proxy", "direct.invalid")
    unstarted = open_connection(urlsplit("https://archive.invalid/tap"), 5)
    assert (unstarted.host, unstarted.port, unstarted.sock) == ("127.0.0.1", 3128, None)
    assert open_connection(urlsplit("https://direct.invalid/tap"), 5).host == "direct.invalid"


def test_a_recorded_vizier_failure_is_understood(catalog_server, real_data):
    body = (real_data / "replies" / "no_server_error.xml").read_bytes()
    catalog_server.faults = {"esa": [503], "vizier": [body]}
    with pytest.raises(ReferenceServiceError, match="The database is not currently reachable"):
        fetch_reference(frame())


def test_a_recorded_esa_reply_is_understood(catalog_server, real_data):
    body = (real_data / "replies" / "1714556098855O-result.vot").read_bytes()
    catalog_server.faults = {"esa": [body]}
    names, values = (real_data / "replies" / "1714556098855O-result.csv").read_text().splitlines()
    row = dict(zip(names.split(","), values.split(","), strict=True))
    (star,) = fetch_reference(frame(float(row["ra"]), float(row["dec"])))
    assert star["source_id"] == 5929246508730155392
    assert star["ra_err"].to_value("mas") == pytest.approx(float(row["ra_error"]))
    assert star["pmdec"].to_value("mas/yr") == pytest.approx(float(row["pmdec"]))


@pytest.mark.parametrize(
    ("reply", "catalog", "service", "not_recorded"),
    [("gaia_dr3_binary2.vot", "gaia", 1, "RADEcor"), ("Cone.xml", "2mass", 0, "jdate")],
)
def test_the_queries_use_the_names_of_recorded_replies(
    real_data, reply, catalog, service, not_recorded
):
    table = read_table(real_data / "replies" / reply)
    table[not_recorded] = 0.0
    stars = to_stars(table, CATALOGS[catalog].services[service])
    assert stars["ra_err"][0] == pytest.approx(0.3004 if catalog == "gaia" else 79.97, rel=1e-3)
