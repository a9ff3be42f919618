"""A TAP server on loopback that plays ESA, IRSA and VizieR over a simulated sky.

The ``catalog_server`` fixture starts one and points ``conf`` at it. Queries run in SQLite, so the
region, the cuts, the order and the row limit are honoured, and a wrong name is an error.
"""

import gzip
import re
import sqlite3
import threading
from contextlib import ExitStack, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs

import numpy as np

from astro_ptgrefine.reference import conf

SERVICES = ("esa", "irsa", "vizier")

# A column of the sky: its name at the archive, its name at VizieR, its unit and its default.
GAIA = [
    ("source_id", "Source", "", None),
    ("ra", "RA_ICRS", "deg", None),
    ("dec", "DE_ICRS", "deg", None),
    ("phot_g_mean_mag", "Gmag", "mag", None),
    ("ra_error", "e_RA_ICRS", "mas", 0.3),
    ("dec_error", "e_DE_ICRS", "mas", 0.2),
    ("ra_dec_corr", "RADEcor", "", 0.25),
    ("pmra", "pmRA", "mas.yr**-1", 0.0),
    ("pmdec", "pmDE", "mas.yr**-1", 0.0),
    ("pmra_error", "e_pmRA", "mas.yr**-1", 0.4),
    ("pmdec_error", "e_pmDE", "mas.yr**-1", 0.3),
    ("parallax", "Plx", "mas", 0.0),
    ("parallax_error", "e_Plx", "mas", 0.1),
    ("ruwe", "RUWE", "", 1.0),
]
GAIA_DR4 = [*GAIA, ("ref_epoch", "Epoch", "yr", 2017.5)]
POSITION = [("ra", "RAJ2000", "deg", None), ("dec", "DEJ2000", "deg", None)]
PAN_STARRS = [
    ("source_id", "objID", "", None),
    *POSITION,
    ("ps1_ra_error", "e_RAJ2000", "arcsec", 0.01),
    ("ps1_dec_error", "e_DEJ2000", "arcsec", 0.02),
    ("mjd", "Epoch", "d", 56_000.0),
    ("g", "gmag", "mag", np.nan),
    ("j_m", "rmag", "mag", None),
]
VISTA = [("source_id", "SrcID", "", None), *POSITION, ("j_m", "Jap3", "mag", None)]
VISTA += [("ks", "Ksap3", "mag", 15.0)]
# Its positions are at J2000, and its Epoch is that of the plates.
USNO = [("designation", "USNO-B1.0", "", None), *PAN_STARRS[1:3], ("year", "Epoch", "yr", 1975.0)]
USNO += [*GAIA[7:9], ("j_m", "R1mag", "mag", None)]
TWOMASS = [
    ("designation", "2MASS", "", None),
    ("ra", "RAJ2000", "deg", None),
    ("dec", "DEJ2000", "deg", None),
    ("j_m", "Jmag", "mag", None),
    ("err_maj", "errMaj", "arcsec", 0.08),
    ("err_min", "errMin", "arcsec", 0.06),
    ("err_ang", "errPA", "deg", 90),
    ("jdate", "JD", "d", 2451179.75),
    ("cc_flg", "Cflg", "", "000"),
    ("gal_contam", "Xflg", "", 0),
    ("mp_flg", "Aflg", "", 0),
]
TABLES = {
    "esa": {"gaiadr3.gaia_source": (GAIA, 0), "gaiadr4.gaia_source": (GAIA_DR4, 0)},
    "irsa": {"fp_psc": (TWOMASS, 0)},
    "vizier": {
        '"I/355/gaiadr3"': (GAIA, 1),
        '"I/355/paramp"': (GAIA, 1),
        '"II/246/out"': (TWOMASS, 1),
        '"II/349/ps1"': (PAN_STARRS, 1),
        '"II/367/vhs_dr5"': (VISTA, 1),
        '"I/284/out"': (USNO, 1),
        '"J/AJ/1/1/positions"': (POSITION, 1),
        '"J/AJ/1/1/notes"': (GAIA[:1], 1),
    },
}
UCDS = {"ra": "pos.eq.ra;meta.main", "dec": "pos.eq.dec;meta.main"}
UCDS |= dict.fromkeys(["source_id", "designation"], "meta.id;meta.main")
TYPES = {"source_id": "long", "designation": "char", "phot_g_mean_mag": "float", "err_ang": "int"}
FIRST_ID = 3_836_000_000_000_000_001  # too long for a float to hold

QUERY = re.compile(r"SELECT TOP (\d+) (.+) FROM (\S+) WHERE (.+) ORDER BY (\w+)")
CIRCLE = re.compile(r"CONTAINS\(POINT\('ICRS', (\w+), (\w+)\), CIRCLE\('ICRS', (.+?)\)\) = 1")
STATUS = '<INFO name="QUERY_STATUS" value="{}">{}</INFO>'
VOTABLE = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<VOTABLE version="1.4" '
    'xmlns="http://www.ivoa.net/xml/VOTable/v1.3"><RESOURCE type="results">{}</RESOURCE></VOTABLE>'
)


def unit_vectors(ra, dec):
    ra, dec = np.radians(ra), np.radians(dec)
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


class CatalogServer:
    """``set_sky`` gives the stars; by default there are 3,000 round RA 150, Dec 2.

    ``faults[service]`` lists what the next requests get, each a name from ``Handler``, an HTTP
    status, or bytes to send as they are. The last one repeats, and None is a good answer.
    ``row_cap`` is a limit of the server's own, which it marks unless ``hides_overflow``. Cones
    wider than ``widest`` degrees time out. ``requests`` logs (service, query), and ``cones``
    (ra, dec, radius).
    """

    def __init__(self, cache_dir):
        self.faults, self.row_cap, self.requests, self.cones = {}, None, [], []
        self.hides_overflow, self.widest = False, np.inf
        self.closing = threading.Event()
        self._lock, self._stack, self._sky = threading.Lock(), ExitStack(), None
        self._http = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._http.catalogs = self
        root = f"http://127.0.0.1:{self._http.server_port}"
        self.settings = {f"{name}_url": f"{root}/{name}/tap" for name in SERVICES}
        self.settings |= {"cache_dir": str(cache_dir), "retry_wait": 0.0}

    def __enter__(self):
        threading.Thread(target=self._http.serve_forever, args=(0.005,), daemon=True).start()
        for name, value in self.settings.items():
            self._stack.enter_context(conf.set_temp(name, value))
        return self

    def __exit__(self, *_):
        self.closing.set()
        self._http.shutdown()
        self._http.server_close()
        self._stack.close()

    def write_config(self, folder):
        """Settings for another process; returns the environment variables that select them."""
        (folder / "astropy").mkdir(parents=True)
        lines = "".join(f'{name} = "{value}"\n' for name, value in self.settings.items())
        (folder / "astropy" / "astro_ptgrefine.cfg").write_text(lines)
        return {"XDG_CONFIG_HOME": str(folder)}

    def set_sky(self, ra, dec, mag=None, **columns):
        """Stars of both catalogs, in degrees. ``columns`` have the archives' names."""
        count = len(ra)
        mag = np.random.default_rng(1).uniform(10, 20, count) if mag is None else mag
        sky = {"ra": ra, "dec": dec, "phot_g_mean_mag": mag, "j_m": mag}
        sky["source_id"] = FIRST_ID + np.arange(count)
        sky["designation"] = np.array([f"{i:08d}+0000000" for i in range(count)], str)
        defaults = {
            name: default for name, _, _, default in GAIA_DR4 + TWOMASS + PAN_STARRS + VISTA + USNO
        }
        self._sky = {k: np.broadcast_to(v, count) for k, v in (defaults | sky | columns).items()}

    def answer(self, service, query, maxrec):
        """The VOTable for a query. A query that the real service would refuse raises."""
        if sample := re.fullmatch(r"SELECT TOP 1 \* FROM (\S+)", query):
            if sample[1] not in TABLES[service]:
                raise ValueError(f"Unknown table {sample[1]}")
            layout, dialect = TABLES[service][sample[1]]
            return _votable([_field(c[dialect], c[0], c[2], sample[1]) for c in layout], [])
        if like := re.fullmatch(r"SELECT table_name FROM TAP_SCHEMA.tables .* '%(.+)%'", query):
            rows = [[name] for name in TABLES[service] if like[1] in name]
            return _votable([_field("table_name", "designation", "", "")], rows)
        top, selected, table, where, order = QUERY.fullmatch(query).groups()
        layout, dialect = TABLES[service][table]
        lon, lat, circle = CIRCLE.search(where).groups()
        ra, dec, radius = map(float, circle.split(","))
        if [lon, lat] != [column[dialect] for column in layout if column[0] in ("ra", "dec")]:
            raise ValueError("not the indexed position")
        if not (0 <= ra <= 360 and abs(dec) <= 90 and radius > 0):
            raise ValueError("not a circle")
        if radius > self.widest:
            raise TimeoutError
        with self._lock:
            self.cones.append((ra, dec, radius))
            if self._sky is None:
                self.set_sky(
                    *np.random.default_rng(0).uniform((149.5, 1.5), (150.5, 2.5), (3000, 2)).T
                )
        cosines = unit_vectors(self._sky["ra"], self._sky["dec"]) @ unit_vectors(ra, dec)
        inside = cosines >= np.cos(np.radians(radius))
        database = sqlite3.connect(":memory:")
        try:
            names = ", ".join(f'"{column[dialect]}"' for column in layout)
            database.execute(f"CREATE TABLE stars ({names})")
            stars = zip(*(self._sky[column[0]][inside].tolist() for column in layout), strict=True)
            database.executemany(f"INSERT INTO stars VALUES ({','.join('?' * len(layout))})", stars)
            cursor = database.execute(
                f"SELECT {selected} FROM stars WHERE {CIRCLE.sub('1', where)} "
                f"ORDER BY {order} NULLS LAST LIMIT {top}"
            )
            found, rows = [entry[0] for entry in cursor.description], cursor.fetchall()
        finally:
            database.close()
        limit = min(maxrec, self.row_cap or maxrec)
        by_name = {column[dialect]: column for column in layout}
        fields = [_field(name, *by_name[name][::2], table) for name in found]
        return _votable(fields, rows[:limit], len(rows) > limit and not self.hides_overflow)

    def next_fault(self, service, query):
        with self._lock:
            self.requests.append((service, query))
            queue = self.faults.get(service) or [None]
            return queue.pop(0) if len(queue) > 1 else queue[0]


def _votable(fields, rows, overflow=False):
    cells = ("".join(f"<TD>{'' if v is None else v}</TD>" for v in row) for row in rows)
    data = "\n".join(f"<TR>{row}</TR>" for row in cells)
    return VOTABLE.format(
        STATUS.format("OK", "")
        + f"<TABLE>{''.join(fields)}<DATA><TABLEDATA>{data}</TABLEDATA></DATA></TABLE>"
        + STATUS.format("OVERFLOW", "") * overflow
    )


def _field(name, archive_name, unit, table):
    kind = TYPES.get(archive_name, "double")
    extras = ' arraysize="*"' * (kind == "char") + ' ID="SOURCE_ID"' * (name == "source_id")
    extras += f' unit="{unit}"' * bool(unit)
    if ucd := UCDS.get(archive_name, "phot.mag;em.opt" * (unit == "mag")):
        extras += f' ucd="{ucd}"'
    epoch = {'"I/284/out"': "J2000", '"I/355/gaiadr3"': "2016.0"}.get(table)
    about = f"<DESCRIPTION>At Ep={epoch}</DESCRIPTION>" * bool(epoch and archive_name == "ra")
    return f'<FIELD name="{name}" datatype="{kind}"{extras}>{about}</FIELD>'


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        catalogs = self.server.catalogs
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        route = re.fullmatch(r"/(\w+)/tap/sync", self.path)
        if route is None:
            return self.send(b"no such page", 404)
        fault = catalogs.next_fault(route[1], form["QUERY"][0])
        try:
            body = catalogs.answer(route[1], form["QUERY"][0], int(form["MAXREC"][0])).encode()
        except (AttributeError, KeyError, ValueError, sqlite3.Error) as error:
            return self.send(VOTABLE.format(STATUS.format("ERROR", error)).encode(), 400)
        except TimeoutError:
            return self.send(VOTABLE.format(STATUS.format("ERROR", "Job aborted")).encode(), 408)
        with suppress(ConnectionError):  # the client may have given up
            if isinstance(fault, int):
                self.send(b"<html>Not now</html>", fault)
            elif isinstance(fault, bytes):
                self.send(fault)
            else:
                getattr(self, fault or "send")(body)

    def do_GET(self):
        self.send(self.server.redirected)

    def send(self, body, status=200, **headers):
        self.send_response(status)
        for name, value in ({"Content_Length": len(body)} | headers).items():
            if value is not None:
                self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        self.wfile.write(body)

    def gzipped(self, body):
        self.send(gzip.compress(body))

    def redirect(self, body):
        self.server.redirected = body
        self.send(b"", 303, Location=f"http://{self.headers['Host']}{self.path}/1/results/result")

    def moved(self, body, status=301):
        self.send(b"", status, Location=f"http://{self.headers['Host']}{self.path}")

    def found_elsewhere(self, body):
        self.moved(body, 302)

    def temporary_redirect(self, body):
        self.moved(body, 307)

    def explained_refusal(self, body):
        self.send(VOTABLE.format(STATUS.format("ERROR", "Unknown column ruwe")).encode(), 400)

    def explained_failure(self, body):
        self.send(VOTABLE.format(STATUS.format("ERROR", "Disk is full")).encode(), 500)

    def statement_timeout(self, body):
        reason = "canceling statement due to statement timeout"
        self.send(VOTABLE.format(STATUS.format("ERROR", reason)).encode())

    def error_page(self, body):
        self.send(b"<!DOCTYPE html><html><body><h1>Down for maintenance</h1></body></html>")

    def error_status(self, body):
        self.send(VOTABLE.format(STATUS.format("ERROR", "No database connection")).encode())

    def late_error(self, body):
        """Good rows, and then word that the query failed."""
        status = STATUS.format("ERROR", "Query was cancelled").encode()
        self.send(body.replace(b"</RESOURCE>", status + b"</RESOURCE>"))

    def cut_short(self, body):
        self.send(body[: len(body) // 2], Content_Length=len(body))

    def cut_short_unannounced(self, body):
        self.send(body[: body.rindex(b"<TR>")], Content_Length=None)

    def cut_short_gzipped(self, body):
        self.send(gzip.compress(body)[:-40], Content_Length=None)

    def wrong_columns(self, body):
        self.send(re.sub(rb'name="(dec|DE_ICRS|DEJ2000)"', b'name="other"', body))

    def hang_up(self, body):
        pass

    def silence(self, body):
        self.server.catalogs.closing.wait(60)

    def trickle(self, body):
        self.send(b"", Content_Length=len(body))
        for start in range(len(body)):
            self.wfile.write(body[start : start + 1])
            if self.server.catalogs.closing.wait(0.02):
                return

    def log_message(self, *args):
        pass
