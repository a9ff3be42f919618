"""All the stars of a tile, from whichever service answers."""

import logging
from functools import partial
from time import sleep
from typing import NamedTuple
from urllib.parse import urlsplit

import numpy as np
from astropy.table import Table

from ..exceptions import ReferenceServiceError
from .catalogs import Catalog, Selection, Service, to_stars, write_query
from .client import QueryError, Reply, TooSlowError, run_query
from .config import conf
from .tiles import Cone
from .vizier import described

# Services round magnitudes differently, so each page starts a little before the last one ended.
_PAGE_OVERLAP = 1e-4
_MAX_PAGES = 1_000
# A service may have a limit that it does not tell of, and limits are round numbers. Asking on after
# such a reply costs one query in a thousand.
_ROUND_ROWS = 1000
_MOST_HALVINGS = 4  # of a tile's radius, after which it takes some 350 queries
_MOST_TABLES = 1000  # of one catalog of VizieR

_log = logging.getLogger(__name__)


class Tile(NamedTuple):
    stars: np.ndarray
    complete_to: float  # the magnitude; infinite if no star was left out
    band: str


def unique_stars(parts: list[np.ndarray], catalog: Catalog) -> np.ndarray:
    """The stars of overlapping lists, each once, brightest first."""
    stars = np.concatenate(parts)
    stars = stars[np.lexsort([stars[name] for name in catalog.identity])]
    is_new = np.arange(len(stars)) == 0
    for name in catalog.identity:
        is_new[1:] |= stars[name][1:] != stars[name][:-1]
    return stars[is_new][np.argsort(stars["mag"][is_new], kind="stable")]


class Downloader:
    """Fetches tiles. A service that has failed is not asked again for later ones."""

    def __init__(self, catalog: Catalog, selection: Selection) -> None:
        self.catalog, self.selection = catalog, selection
        self._services = list(catalog.services)
        self._failures: list[str] = []

    def tile(self, cone: Cone) -> Tile:
        while self._services:
            service = self._services[0]
            if not (url := _address(service)):
                self._failures.append(f"{service.name} is turned off in conf.{service.setting}")
            else:
                try:
                    if not service.columns:
                        service = self._services[0] = self._described(service, url)
                    return self._in_pieces(service, url, cone)
                except QueryError as error:
                    self._failures.append(f"{service.name} ({url}) {error}")
                    if len(self._services) > 1:
                        _log.warning("%s. Asking the next service.", self._failures[-1])
            del self._services[0]
        reasons = "".join(f"\n  {reason}" for reason in self._failures)
        raise ReferenceServiceError(
            f"Could not fetch {self.catalog.name}:{reasons}\nTry again later, change the addresses "
            "or the timeout in astro_ptgrefine.conf, or give a table of your own as the reference."
        )

    def _described(self, service: Service, url: str) -> Service:
        service = described(service, self.catalog.band, partial(_look_up, url))
        if (
            not service.columns[3]
            and (self.selection.min_mag, self.selection.max_mag) != (None,) * 2
        ):
            raise ValueError(
                f"{self.catalog.name} has no column that is marked as a magnitude. Name one with "
                "mag_column, or leave out min_mag and max_mag."
            )
        return service

    def _in_pieces(self, service: Service, url: str, cone: Cone) -> Tile:
        """Each time that a query takes too long, what is left is asked for in smaller cones."""
        done: dict[Cone, Tile] = {}
        halvings = silences = 0
        while True:
            try:
                for piece in cone.pieces(halvings):
                    if not any(other.holds(piece) for other in done):
                        done[piece] = self._in_pages(service, url, piece)
                return self._joined(list(done.values()))
            except TooSlowError as error:
                # A service that says nothing may be down, and each try takes the whole timeout.
                halvings, silences = halvings + 1, silences + error.is_silent
                if halvings > _MOST_HALVINGS or silences > conf.retries:
                    raise
                _log.info("%s %s. Asking for smaller parts of the sky.", service.name, error)

    def _joined(self, pieces: list[Tile]) -> Tile:
        if len(pieces) == 1:
            return pieces[0]
        stars = unique_stars([piece.stars for piece in pieces], self.catalog)
        complete_to = min(piece.complete_to for piece in pieces)
        if len(stars) > conf.tile_row_limit and np.isfinite(
            mag := stars["mag"][conf.tile_row_limit]
        ):
            stars, complete_to = stars[: conf.tile_row_limit], min(complete_to, mag)
        return Tile(stars, complete_to, pieces[0].band)

    def _in_pages(self, service: Service, url: str, cone: Cone) -> Tile:
        """Where one query cannot hold a cone, the next goes on from its last star."""
        # Only a row beyond the limit can show that a full reply is not the whole answer.
        rows = int(min(conf.row_limit + 1, conf.tile_row_limit + 1, service.most_rows))
        order = "mag" if service.columns[3] else "dec"
        band = self.catalog.band or service.columns[3].strip('"')
        pages: list[np.ndarray] = []
        resume_at = None
        for _ in range(_MAX_PAGES):
            reply = _ask(url, write_query(service, cone, self.selection, rows, resume_at), rows)
            try:
                pages.append(page := to_stars(reply.table, service))
            except ValueError as error:
                raise QueryError(f"sent another table than was asked for. {error}") from error
            is_round = len(page) > 0 and len(page) % _ROUND_ROWS == 0
            if not (reply.overflow or is_round or len(page) >= rows):
                return Tile(unique_stars(pages, self.catalog), np.inf, band)
            key = page[order][np.isfinite(page[order])]
            if len(key) == 0 or np.any(np.diff(key) < 0):
                break
            reached = round(float(key[-1]) - _PAGE_OVERLAP, 6)
            if resume_at is not None and reached <= resume_at:
                break
            resume_at = reached
            if sum(map(len, pages)) >= conf.tile_row_limit:
                break
        complete_to = -np.inf if resume_at is None or order != "mag" else resume_at
        return Tile(unique_stars(pages, self.catalog), complete_to, band)


def _address(service: Service) -> str:
    url = getattr(conf, service.setting).strip()
    try:
        parts = urlsplit(url)
        is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_valid = False
    if url and not is_valid:
        raise ValueError(f"conf.{service.setting} must be an http or https address; got {url!r}.")
    return url


def _look_up(url: str, query: str) -> Table:
    return _ask(url, query, _MOST_TABLES).table


def _ask(url: str, query: str, rows: int) -> Reply:
    attempt = 0
    while True:
        try:
            return run_query(url, query, rows, conf.timeout)
        except QueryError as error:
            if error.lasting or attempt >= conf.retries:
                raise
        sleep(conf.retry_wait * 2**attempt)
        attempt += 1
