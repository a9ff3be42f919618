"""Services that fail, each in its own way."""

import socket
import sys

import pytest

from astro_ptgrefine import conf, fetch_reference
from astro_ptgrefine.exceptions import ReferenceServiceError, ReferenceWarning
from astro_ptgrefine.io.tables import read_table
from astro_ptgrefine.reference import CATALOGS, download
from astro_ptgrefine.reference.catalogs import to_stars
from tests.reference.frames import frame, rows_of, stars_round

FAULTS = {
    503: r"is down or busy \(HTTP status 503\): 'Not now'",
    "explained_refusal": r"refused the query \(HTTP status 400\): 'Unknown column ruwe'",
    "explained_failure": r"is down or busy \(HTTP status 500\): 'Disk is full'",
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
    attempts = 1 if fault in (403, "explained_refusal", "wrong_columns") else 3
    assert asked(catalog_server) == ["esa"] * attempts + ["vizier"] * attempts
    catalog_server.faults = {}
    assert len(fetch_reference(frame())) > 100
    assert "astroquery.gaia" not in sys.modules


@pytest.mark.parametrize("fault", ["silence", "trickle"])
def test_a_slow_service_is_given_up(catalog_server, fault):
    catalog_server.faults = {"irsa": [fault], "vizier": [fault]}
    with (
        conf.set_temp("timeout", 0.2),
        conf.set_temp("retries", 1),
        pytest.raises(ReferenceServiceError, match=r"IRSA .* did not answer within 0\.2 s"),
    ):
        fetch_reference(frame(), "2mass")
    assert len(set(catalog_server.requests)) == len(catalog_server.requests) <= 4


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


@pytest.mark.parametrize(
    "manner", ["gzipped", "redirect", "moved", "found_elsewhere", "temporary_redirect"]
)
def test_compressed_and_redirected_replies_are_read(catalog_server, manner):
    expected = rows_of(fetch_reference(frame(), cache=False))
    catalog_server.faults = {"esa": [manner, None]}
    assert rows_of(fetch_reference(frame())) == expected
    assert set(asked(catalog_server)) == {"esa"}


def test_endless_redirects_are_given_up(catalog_server):
    catalog_server.faults = {"esa": ["moved"], "vizier": [403]}
    with pytest.raises(ReferenceServiceError, match="redirects the query for ever"):
        fetch_reference(frame())


def test_tests_have_no_service_unless_they_start_one():
    assert [conf.esa_url, conf.irsa_url, conf.vizier_url] == ["", "", ""]
    with pytest.raises(ReferenceServiceError, match=r"turned off in conf\.esa_url"):
        fetch_reference(frame(), cache=False)


def test_a_malformed_address_is_named(catalog_server):
    with conf.set_temp("esa_url", "no address"), pytest.raises(ValueError, match="esa_url"):
        fetch_reference(frame())


def test_the_users_proxy_is_used(catalog_server, monkeypatch):
    """The test server plays the proxy, and knows no page by the whole address that a proxy gets."""
    monkeypatch.setenv("http_proxy", conf.esa_url.removesuffix("/esa/tap"))
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(ReferenceServiceError, match="no such page"):
        fetch_reference(frame())
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    assert len(fetch_reference(frame())) > 100


@pytest.mark.parametrize("centre", [(150, 2), (0, 89.95)])
def test_a_query_that_times_out_is_asked_in_smaller_parts(catalog_server, centre):
    catalog_server.set_sky(*stars_round([frame(*centre)], 1500, 0.25))
    expected = rows_of(fetch_reference(frame(*centre), cache=False))
    catalog_server.requests.clear()
    catalog_server.widest = catalog_server.cones[0][2] / 3
    assert rows_of(fetch_reference(frame(*centre))) == expected
    assert len(set(catalog_server.requests)) == len(catalog_server.requests) < 40
    assert set(asked(catalog_server)) == {"esa"}


@pytest.mark.parametrize("fault", [408, 504, "statement_timeout"])
def test_no_time_out_is_followed_by_the_same_query(catalog_server, fault):
    expected = rows_of(fetch_reference(frame(), cache=False))
    catalog_server.cones.clear()
    catalog_server.faults = {"esa": [fault, None, None, fault, None]}
    assert rows_of(fetch_reference(frame())) == expected
    whole, *radii = (radius for *_, radius in catalog_server.cones)
    assert radii[:4] == pytest.approx([whole / 2] * 3 + [whole / 4], rel=1e-3)
    assert len(radii) < 3 + 31  # what the first two parts held is not asked for again


def test_a_service_that_always_times_out_is_given_up(catalog_server):
    catalog_server.faults = {"esa": [408], "vizier": [408]}
    with pytest.raises(ReferenceServiceError, match=r"ESA .* ran out of time \(HTTP status 408"):
        fetch_reference(frame())
    assert asked(catalog_server) == ["esa"] * 5 + ["vizier"] * 5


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
    assert star["parallax"].to_value("mas") == pytest.approx(float(row["parallax"]))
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
