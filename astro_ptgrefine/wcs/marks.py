"""The names that mark a WCS as less than a place on the sky. They travel with it, as WCSNAME."""

from typing import Any

from astropy.io import fits
from astropy.wcs import WCS

from .cards import put

GUESS = "GUESS"  # its position and scale are rough, and its roll and parity unknown
NOMINAL = "NOMINAL"  # it may register frames to each other, but says nothing of the sky


def mark_on(wcs: Any) -> str:
    """One of the two, or an empty string."""
    name = wcs.wcs.name.strip() if isinstance(wcs, WCS) else ""
    return name if name in (GUESS, NOMINAL) else ""


def mark_as_nominal(header: fits.Header) -> None:
    put(header, "WCSNAME", NOMINAL)
    header.comments["WCSNAME"] = "for stacking only: not a place on the sky"


def require_sky(wcs: Any, name: str) -> None:
    if mark_on(wcs) == NOMINAL:
        raise ValueError(nominal_problem(name))


def nominal_problem(name: str) -> str:
    return (
        f"The WCS of {name} is nominal, and tells no place on the sky. Solve its image with a "
        "reference, and with near and pixel_scale if its header has no hints; for tables, give "
        "both to guess_wcs."
    )
