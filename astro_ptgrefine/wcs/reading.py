"""Reading real headers, with their small faults, quietly."""

import math
import re
from contextlib import AbstractContextManager, suppress
from typing import Any

from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS

from ..core.quiet import quiet

_NUMERIC_CARDS = re.compile(r"(CRVAL|CRPIX|CDELT|CROTA)\d|(CD|PC)\d_\d|EQUINOX|L(ON|AT)POLE")
TABLE_CARDS = re.compile(r"(CPDIS|CPERR|D2IMDIS|D2IMERR|D2IM|DP)\d|D2IMEXT|D2IMERR|AXISCORR")


def quietly() -> AbstractContextManager[None]:
    """Silence astropy's notes on non-standard cards, which say nothing about the pointing."""
    return quiet(AstropyWarning)


def card_value(header: Any, keyword: str) -> Any:
    """The value of a card; None if it is absent, empty or cannot be parsed."""
    try:
        return header.get(keyword)
    except fits.VerifyError:
        return None


def read_wcs(header: fits.Header, hdus: fits.HDUList | None = None) -> WCS:
    """The WCS of a header. Lookup tables are taken from ``hdus``, or else left out."""
    with quietly():
        # Astropy's time goes by the number of cards, and most of some headers is commentary.
        cards = [card for card in header.cards if card.keyword not in ("", "COMMENT", "HISTORY")]
        cards = list(filter(_is_legible, cards))
        if hdus is None and uses_tables(header):
            cards = [card for card in cards if not TABLE_CARDS.match(card.keyword)]
        header = fits.Header(cards)
        for keyword, number in quoted_numbers(header).items():
            del header[keyword]  # the card itself is the caller's
            header.append((keyword, number), end=True)
        try:
            return WCS(header, hdus)
        except ValueError:
            if "A_ORDER" not in header and not uses_tables(header):
                raise
            # Astropy applies these distortions to two axes only, even if the rest have length 1.
            return WCS(header, hdus, naxis=2)


def _is_legible(card: fits.Card) -> bool:
    """One that astropy can neither read nor mend would stop it, however little it matters."""
    try:
        return bool(card.image)
    except (ValueError, fits.VerifyError):
        return False


def quoted_numbers(header: fits.Header) -> dict[str, float]:
    """Numbers written as text, such as EQUINOX = 'B1950'. wcslib would use defaults for them."""
    numbers = {}
    for keyword in filter(_NUMERIC_CARDS.fullmatch, header):
        if isinstance(text := card_value(header, keyword), str):
            with suppress(ValueError):
                numbers[keyword] = float(text.strip().lstrip("BJ").replace("D", "E"))
    return {keyword: number for keyword, number in numbers.items() if math.isfinite(number)}


def image_shape(header: fits.Header) -> tuple[int, ...]:
    """In the order of FITS, also from the stored header of a tile-compressed image."""
    naxis = "ZNAXIS" if card_value(header, "ZIMAGE") is True else "NAXIS"
    return tuple(header.get(f"{naxis}{n + 1}", 0) for n in range(header.get(naxis, 0)))


def uses_tables(header: fits.Header) -> bool:
    """Whether the header points to distortion tables in other extensions."""
    kinds = (card_value(header, f"{key}{axis}") for key in ("CPDIS", "D2IMDIS") for axis in (1, 2))
    return "AXISCORR" in header or any(str(kind).lower() == "lookup" for kind in kinds)


def last_line(error: Exception) -> str:
    """The part of an error that says what is wrong; wcslib starts with its own source lines."""
    lines = str(error).strip().splitlines()
    return lines[-1].rstrip(".") if lines else type(error).__name__


def as_header(meta: Any) -> fits.Header:
    """A new header from a header or a mapping, without the items that FITS cannot hold."""
    if isinstance(meta, fits.Header):
        return meta.copy()
    header = fits.Header()
    with quietly():
        for key, value in meta.items():
            with suppress(ValueError, TypeError):
                header[str(key)] = value
    return header
