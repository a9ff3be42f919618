"""One query through astroquery's TAP client, with a deadline and a verdict on the reply."""

import gzip
import http.client
import re
import socket
import ssl
import tempfile
import threading
import urllib.request
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self
from urllib.parse import SplitResult, urlsplit

from astropy.table import Table

from ..core.quiet import quiet
from ..io.tables.containers import is_votable, parse_votable, query_statuses, votable_table
from ..io.tables.limits import MAX_TEXT_BYTES

_WORTH_RETRYING = (408, 429)  # beside the faults of the server, from 500 up


class QueryError(Exception):
    """A query failed. The message completes a sentence that starts with the service's name."""

    def __init__(self, message: str, *, lasting: bool = False) -> None:
        super().__init__(message)
        self.lasting = lasting


class Reply(NamedTuple):
    table: Table
    overflow: bool  # the service says that it left rows out


class _Connections:
    """Makes the connections of astroquery's client, which has no timeout, and cuts them in time."""

    def __init__(self, address: SplitResult, timeout: float) -> None:
        self.address, self.timeout = address, timeout
        self.expired = False
        self.responses: list[http.client.HTTPResponse] = []
        self._sockets: list[socket.socket] = []
        self._timer = threading.Timer(timeout, self._expire)
        self._timer.daemon = True

    def __enter__(self) -> Self:
        self._timer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._timer.cancel()
        for response in self.responses:
            response.close()
        for opened in self._sockets:
            opened.close()

    def get_connection(self, **_: Any) -> http.client.HTTPConnection:
        connection = open_connection(self.address, self.timeout)
        connection.response_class = self._respond  # type: ignore[assignment]
        try:
            connection.connect()
        except OSError:
            connection.close()
            raise
        self._sockets.append(connection.sock)
        if self.expired:
            raise TimeoutError
        return connection

    def _respond(self, *args: Any, **kwargs: Any) -> http.client.HTTPResponse:
        self.responses.append(http.client.HTTPResponse(*args, **kwargs))
        return self.responses[-1]

    def _expire(self) -> None:
        # A timeout on the socket alone would wait for ever on a reply that trickles in.
        self.expired = True
        for opened in self._sockets:
            with suppress(OSError):
                socket.socket.shutdown(opened, socket.SHUT_RDWR)


def open_connection(address: SplitResult, timeout: float) -> http.client.HTTPConnection:
    """A connection that has not been started, through the user's HTTPS proxy if there is one."""
    host = address.hostname or ""
    if address.scheme == "http":
        return http.client.HTTPConnection(host, address.port, timeout=timeout)
    proxy = None if urllib.request.proxy_bypass(host) else urllib.request.getproxies().get("https")
    if not proxy:
        return http.client.HTTPSConnection(host, address.port, timeout=timeout, context=_tls())
    via = urlsplit(proxy if "://" in proxy else f"http://{proxy}")
    connection = http.client.HTTPSConnection(
        via.hostname or "", via.port or 80, timeout=timeout, context=_tls()
    )
    connection.set_tunnel(host, address.port or 443)
    return connection


def _tls() -> ssl.SSLContext:
    context = ssl.create_default_context()
    with suppress(ImportError):  # some Pythons come with no certificates of their own
        import certifi

        context.load_verify_locations(certifi.where())
    return context


def run_query(url: str, query: str, rows: int, timeout: float) -> Reply:
    """Ask once. Anything but a whole, well-formed table raises `QueryError`."""
    from astroquery.utils.tap.conn.tapconn import TapConn
    from astroquery.utils.tap.core import Tap

    address = urlsplit(url)
    with _Connections(address, timeout) as connections, tempfile.TemporaryDirectory() as folder:
        path = address.path.rstrip("/").removesuffix("/sync")
        link = TapConn(
            False, address.hostname, server_context=path or None, connhandler=connections
        )
        # The client's own parser drops the status of the query, so it is told to save the reply.
        saved = Path(folder, "reply.vot.gz")
        try:
            Tap(connhandler=link).launch_job(
                query, maxrec=rows, dump_to_file=True, output_file=str(saved)
            )
        except (OSError, http.client.HTTPException, TypeError, ValueError, AttributeError) as error:
            raise _diagnose(error, connections) from error
        if connections.expired:
            raise _diagnose(TimeoutError(), connections)
        if connections.responses[-1].length:
            raise QueryError("sent a reply that was cut short")
        return _parse(saved)


def _diagnose(error: Exception, connections: _Connections) -> QueryError:
    if connections.expired or isinstance(error, TimeoutError):
        return QueryError(f"did not answer within {connections.timeout:g} s")
    status = connections.responses[-1].status if connections.responses else None
    if not isinstance(status, int):
        return QueryError(f"cannot be reached ({error})")
    if status == 200:
        return QueryError(f"sent a reply that was cut short ({error!r})")
    if status >= 500 or status in _WORTH_RETRYING:
        return QueryError(f"is down or busy (HTTP status {status})")
    return QueryError(f"refused the query (HTTP status {status})", lasting=True)


def _parse(saved: Path) -> Reply:
    with saved.open("rb") as stream:
        packed = stream.peek(2).startswith(b"\x1f\x8b")
        try:
            content = (gzip.GzipFile(fileobj=stream) if packed else stream).read(MAX_TEXT_BYTES + 1)
        except (EOFError, OSError, zlib.error):
            raise QueryError("sent a reply that was cut short") from None
    if len(content) > MAX_TEXT_BYTES:
        raise QueryError("sent a reply that is too large; lower conf.row_limit", lasting=True)
    text = content.decode("utf-8-sig", "replace")
    if not text.strip():
        raise QueryError("sent a reply with nothing in it")
    if not is_votable(text):
        words = " ".join(re.sub(r"<[^<>]*>", " ", text[:5000]).split())
        raise QueryError(f"sent an error page in place of a table: {words[:120]!r}")
    with quiet():
        try:
            document = parse_votable(text)
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            whole = text.rstrip().endswith("VOTABLE>")
            fault = f"is damaged ({error})" if whole else "was cut short"
            raise QueryError(f"sent a reply that {fault}") from None
        statuses = dict(query_statuses(document))
        if "ERROR" in statuses:
            raise QueryError(f"reported an error: {statuses['ERROR']}")
        element = next(document.iter_tables(), None)
        if element is None:
            raise QueryError("sent a reply with no table in it")
        return Reply(votable_table(document, element), "OVERFLOW" in statuses)
