"""The cards that tell what a refinement did to a frame."""

import math
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from .backup import FORMAT_VERSION, HISTORY
from .cards import add, matching, put, remove
from .core_cards import degrees_in
from .headers import read_header
from .reading import card_value

# Keyword: the column of `Refinement.frames`, and the comment.
_CARDS = {
    "PTGRTIED": ("tied_to", "what the pointing is tied to"),
    "PTGRFIT": ("fit", "the model fitted"),
    "PTGRMODL": ("model", ""),  # may be long
    "PTGRNREL": ("n_relative", "sources matched in other frames"),
    "PTGRNABS": ("n_absolute", "sources matched in the reference"),
    "PTGRERA": ("ra_err", "[arcsec] error of the centre, east"),
    "PTGREDEC": ("dec_err", "[arcsec] error of the centre, north"),
    "PTGREPA": ("pa_err", "[arcsec] error of the position angle"),
    "PTGRDE": ("shift_east", "[arcsec] shift of the centre, east"),
    "PTGRDN": ("shift_north", "[arcsec] shift of the centre, north"),
    "PTGRDPA": ("twist", "[arcsec] twist about the centre"),
    "PTGRRMS0": ("rms_before", "[arcsec] rms residual before"),
    "PTGRRMS1": ("rms_after", "[arcsec] rms residual after"),
}
# Keyword: the item of that table's ``meta``. These may be long, which leaves no room for comments.
_OF_THE_RUN = {"PTGRREF": "reference", "PTGROPTS": "options"}
_OF_THE_LAST_RUN = "PTGR(VERS|SOFT|DONE|STAT)"


def software() -> str:
    return f"astro_ptgrefine {version('astro_ptgrefine')}"


def record_cards(row: Any, meta: Mapping[str, Any]) -> dict[str, tuple[Any, str]]:
    """Values and comments by keyword, for a ``row`` of `Refinement.frames` and its ``meta``."""
    refined = bool(row["refined"])
    cards = {
        "PTGRVERS": (FORMAT_VERSION, "format of the PTGR cards"),
        "PTGRSOFT": (meta.get("software") or software(), "the program"),
        "PTGRDONE": (refined, "whether the last run refined this WCS"),
    }
    if not refined:
        reason = " ".join(str(row["status"]).split()).encode("ascii", "replace").decode()
        return cards | {"PTGRSTAT": ("".join(filter(str.isprintable, reason)), "")}
    for keyword, item in _OF_THE_RUN.items():
        if meta.get(item):
            cards[keyword] = (str(meta[item]).encode("unicode_escape").decode(), "")
    for keyword, (column, comment) in _CARDS.items():
        if column in row.keys() and (value := _plain(row[column])) is not None:  # noqa: SIM118
            cards[keyword] = (value, comment)
    return cards


def add_record(header: fits.Header, row: Any, meta: Mapping[str, Any]) -> None:
    # A frame that fails on a second run keeps the WCS of the first, and the cards on it.
    remove(header, "PTGR.*" if row["refined"] else _OF_THE_LAST_RUN)
    for keyword, (value, comment) in record_cards(row, meta).items():
        add(header, keyword, value, comment)
    if not row["refined"]:
        return
    if row["tied_to"] == "reference":
        _replace_pointing_errors(header)
    if HISTORY not in header.get("HISTORY", []):
        add(header, "HISTORY", HISTORY)


def _plain(value: Any) -> Any:
    """A value for a card, with angles in arcsec; None if it is not known."""
    if np.any(getattr(value, "mask", False)):
        return None
    if isinstance(value, u.Quantity):
        arcsec = float(value.to_value(u.arcsec))
        return float(f"{arcsec:.7g}") if math.isfinite(arcsec) else None
    return value.item() if isinstance(value, np.generic) else value


def _replace_pointing_errors(header: fits.Header) -> None:
    """Where the header states errors, they are no longer those of its WCS."""
    if not matching(header, r"CRDER\d|UNCRTPA") or (adapter := read_header(header)) is None:
        return
    longitude, latitude = (axis + 1 for axis in adapter.axes)
    for keyword, source, unit in (
        (f"CRDER{longitude}", "PTGRERA", card_value(header, f"CUNIT{longitude}")),
        (f"CRDER{latitude}", "PTGREDEC", card_value(header, f"CUNIT{latitude}")),
        ("UNCRTPA", "PTGREPA", "deg"),
    ):
        if keyword in header and header.get(source):
            put(header, keyword, header[source] / 3600 / degrees_in(unit))
