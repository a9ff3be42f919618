"""One query through pyvo's TAP client, with a deadline and a verdict on the reply."""

import gzip
import io
import re
import threading
import zlib
from concurrent.futures import Future
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from astropy.table import Table

from ..core.quiet import quiet
from ..io.tables.containers import is_votable, parse_votable, query_statuses, votable_table
from ..io.tables.limits import MAX_TEXT_BYTES

_TOO_MANY_REQUESTS, _TIMED_OUT = 429, (408, 504)
_TIMEOUT_WORDS = re.compile(r"time[d ]*-?out|time limit|execution (time|duration)", re.IGNORECASE)
_CHUNK_BYTES, _QUOTED_LETTERS = 16_384, 300


class QueryError(Exception):
    """A query failed. The message completes a sentence that starts with the service's name."""

    def __init__(self, message: str, *, lasting: bool = False) -> None:
        super().__init__(message)
        self.lasting = lasting


class TooSlowError(QueryError):
    """The service gave up on a query, or we did. The same query would fare no better."""

    def __init__(self, message: str, *, is_silent: bool = False) -> None:
        super().__init__(message, lasting=True)
        self.is_silent = is_silent


class Reply(NamedTuple):
    table: Table
    overflow: bool  # the service says that it left rows out


def run_query(url: str, query: str, rows: int, timeout: float) -> Reply:
    """Ask once. Anything but a whole, well-formed table raises `QueryError`."""
    from pyvo.dal import TAPQuery  # slow to import, so before the clock starts
    from requests import Session

    session, given_up = Session(), threading.Event()
    session.request = partial(session.request, timeout=timeout)  # type: ignore[method-assign]
    session.hooks["response"].append(_keep_the_query)
    request = TAPQuery(url.rstrip("/").removesuffix("/sync"), query, maxrec=rows, session=session)
    outcome: Future[tuple[int, bytes]] = Future()

    def exchange() -> None:
        try:
            with session:
                outcome.set_result(_exchange(request, given_up))
        except Exception as error:
            outcome.set_exception(error)

    # A timeout on the socket alone would wait for ever on a reply that trickles in.
    threading.Thread(target=exchange, daemon=True).start()
    try:
        status, content = outcome.result(timeout)
    except TimeoutError:
        raise TooSlowError(f"did not answer within {timeout:g} s", is_silent=True) from None
    finally:
        given_up.set()
    if status != 200:
        raise _refusal(status, content)
    return _parse(_unpacked(content))


def _keep_the_query(response: Any, **_: Any) -> None:
    """Where a service has moved, post the query again. Clients drop it after a 301 or a 302."""
    target = urlsplit(response.headers.get("Location", ""))
    if response.status_code in (301, 302) and target.path.endswith("/sync") and not target.query:
        response.status_code = 307


def _exchange(request: Any, given_up: threading.Event) -> tuple[int, bytes]:
    """The HTTP status and the body, after any redirects."""
    from requests import ReadTimeout, RequestException, TooManyRedirects

    try:
        response = request.submit()
    except ReadTimeout:
        raise TimeoutError from None
    except TooManyRedirects:
        raise QueryError("redirects the query for ever", lasting=True) from None
    except (RequestException, ValueError) as error:
        raise QueryError(f"cannot be reached ({_root_cause(error)})") from error
    content = bytearray()
    with response:
        try:
            for chunk in response.iter_content(_CHUNK_BYTES):
                content += chunk
                if given_up.is_set() or len(content) > MAX_TEXT_BYTES:
                    break
        except RequestException as error:
            if isinstance(_root_cause(error), TimeoutError):
                raise TimeoutError from None
            if response.status_code == 200:
                raise QueryError("sent a reply that was cut short") from error
    return response.status_code, bytes(content)


def _root_cause(error: BaseException) -> BaseException:
    while (cause := error.__cause__ or error.__context__) is not None:
        error = cause
    return error


def _unpacked(content: bytes) -> str:
    if content.startswith(b"\x1f\x8b") and len(content) <= MAX_TEXT_BYTES:
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_TEXT_BYTES + 1)
        except (EOFError, OSError, zlib.error):
            raise QueryError("sent a reply that was cut short") from None
    if len(content) > MAX_TEXT_BYTES:
        raise QueryError("sent a reply that is too large; lower conf.row_limit", lasting=True)
    return content.decode("utf-8-sig", "replace")


def _refusal(status: int, content: bytes) -> QueryError:
    """What an HTTP status other than 200 means, with the service's own words."""
    try:
        words = _words(_unpacked(content))
    except QueryError:
        words = ""
    details = f"(HTTP status {status})" + (f": {words!r}" if words else "")
    if status in _TIMED_OUT or _TIMEOUT_WORDS.search(words):
        return TooSlowError(f"ran out of time {details}")
    if status >= 500 or status == _TOO_MANY_REQUESTS:
        return QueryError(f"is down or busy {details}")
    return QueryError(f"refused the query {details}", lasting=True)


def _words(text: str) -> str:
    """The reason that a VOTable gives, or else the first words of a page."""
    if is_votable(text):
        with quiet():
            try:
                return dict(query_statuses(parse_votable(text)))["ERROR"]
            except (ValueError, LookupError, TypeError, AttributeError):
                pass
    prose = re.sub(r"(?is)<(style|script)\b.*?</\1>|<[^<>]*>", " ", text[:20_000])
    return " ".join(prose.split())[:_QUOTED_LETTERS]


def _parse(text: str) -> Reply:
    if not text.strip():
        raise QueryError("sent a reply with nothing in it")
    if not is_votable(text):
        raise QueryError(f"sent an error page in place of a table: {_words(text)!r}")
    with quiet():
        try:
            document = parse_votable(text)
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            whole = text.rstrip().endswith("VOTABLE>")
            fault = f"is damaged ({error})" if whole else "was cut short"
            raise QueryError(f"sent a reply that {fault}") from None
        statuses = dict(query_statuses(document))
        if (reason := statuses.get("ERROR")) is not None:
            kind = TooSlowError if _TIMEOUT_WORDS.search(reason) else QueryError
            raise kind(f"reported an error: {reason}")
        element = next(document.iter_tables(), None)
        if element is None:
            raise QueryError("sent a reply with no table in it")
        return Reply(votable_table(document, element), "OVERFLOW" in statuses)
