"""``WCSNAME``, and the alternate WCS in which Hubble's tools keep each earlier solution.

stwcs and drizzlepac tell solutions apart by name, and keep the statistics of a fit beside it.
"""

import re
import string
from collections.abc import Iterable
from itertools import count

from astropy.io import fits

from .cards import add, matching, put, remove
from .marks import NOMINAL
from .reading import card_value

_OUR_NAME = "PTGREFINE"
_OF_A_WCS = (
    r"WCSAXES|(CRPIX|CRVAL|CTYPE|CUNIT|CDELT|CRDER)\d|(CD|PC)\d_\d|L(ON|AT)POLE|RADESYS|EQUINOX"
    r"|WCSTYPE|RMS_RA|RMS_DEC|NMATCH|FITNAME|HDRNAME"
)
_POINTING = r"(CRPIX|CRVAL)\d|(CD|PC)\d_\d"
_OF_AN_EARLIER_FIT = (
    r"RMS_RA|RMS_DEC|FIT_RMS|NMATCH|NMATCHES|FITGEOM|RELGEOM|FITNAME|HDRNAME|CATALOG|CRDER[12]"
)
_PIPELINE_KEY = "O"  # kept for the first WCS of all, called OPUS


def is_hubble(primary: fits.Header, header: fits.Header) -> bool:
    names = str(card_value(header, "WCSNAME")).startswith(("IDC_", "OPUS"))
    return names or str(card_value(primary, "TELESCOP")).strip() == "HST"


def free_key(headers: Iterable[fits.Header]) -> str | None:
    """A letter that no alternate WCS has in any of these, since the chips must share one."""
    pattern = re.compile(r"(WCSNAME|CTYPE1|CRPIX1|CRVAL1|RADESYS)([A-Z])")
    used = {found[2] for header in headers for key in header if (found := pattern.fullmatch(key))}
    return min(set(string.ascii_uppercase) - used - {_PIPELINE_KEY}, default=None)


def rename(new: fits.Header) -> None:
    """The name of a WCS, where it has one, no longer tells the truth."""
    if "WCSNAME" in new and card_value(new, "WCSNAME") != NOMINAL:
        put(new, "WCSNAME", _unused(_OUR_NAME, _alternate_names(new).values()))


def supersede(new: fits.Header, old: fits.Header, key: str | None) -> None:
    """Keep the WCS of ``old`` as alternate ``key`` of ``new``, whose own gets a new name."""
    name, taken = str(card_value(old, "WCSNAME") or "").strip() or "DEFAULT", _alternate_names(old)
    if key and not any(_is_kept_as(old, letter) for letter in taken if taken[letter] == name):
        add(new, f"WCSNAME{key}", _unused(name, taken.values()), "the WCS before refinement")
        for card in (old.cards[index] for index in matching(old, _OF_A_WCS)):
            remove(new, card.keyword + key)
            add(new, card.keyword + key, card.value, card.comment)
    # The archive's own pattern: the distortion model, then how the pointing was fitted.
    wanted = f"{name.partition('-')[0]}-FIT_REL_{_OUR_NAME}"
    put(new, "WCSNAME", _unused(wanted, [name, *_alternate_names(new).values()]))
    forget_fit(new)


def forget_fit(header: fits.Header) -> None:
    remove(header, _OF_AN_EARLIER_FIT)
    if "WCSTYPE" in header:
        put(header, "WCSTYPE", "a posteriori solution by astro_ptgrefine")


def _alternate_names(header: fits.Header) -> dict[str, str]:
    cards = (header.cards[index] for index in matching(header, "WCSNAME[A-Z]"))
    return {card.keyword[-1]: str(card.value).strip() for card in cards}


def _is_kept_as(header: fits.Header, key: str) -> bool:
    """stwcs writes an alternate WCS with 14 digits."""
    cards = (header.cards[index] for index in matching(header, _POINTING))
    pairs = ((card.value, card_value(header, card.keyword + key)) for card in cards)
    return all(
        isinstance(kept, int | float) and abs(kept - own) <= 1e-12 * abs(own) for own, kept in pairs
    )


def _unused(name: str, taken: Iterable[str]) -> str:
    used = {other.upper() for other in taken}
    names = (name + f"_{number}" * (number > 1) for number in count(1))
    return next(candidate for candidate in names if candidate.upper() not in used)
