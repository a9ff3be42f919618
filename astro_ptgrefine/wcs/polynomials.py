"""Header cards of the polynomial conventions: SIP, TPV, and the plate solutions of the DSS."""

from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import Sip

from ..core.sphere import ARCSEC, Array, to_angles, to_vectors
from .base import pixel_grid, tangent_plane
from .cards import end_of_wcs, matching, put, remove
from .fits_adapter import FitsAdapter

SIP_CARDS = r"[AB]P?_(ORDER|DMAX|\d+_\d+)"
PLATE_CARDS = r"PLT(RA[HMS]|DEC(SN|D|M|S))|PPO\d|AMD(RE)?[XY]\d+|CNPIX\d|[XY]PIXELSZ"

_MAX_TPV_ORDER = 7
# The powers of x, y and the radius in PV1_m: degree by degree, with a radial term after odd ones.
TPV_TERMS = [
    term
    for n in range(_MAX_TPV_ORDER + 1)
    for term in [(n - q, q, 0) for q in range(n + 1)] + [(0, 0, n)] * (n % 2)
]
_PLATE_HALF_WIDTH = 175.0  # mm
# The terms of AMDXn, as powers of x and y. AMDYn has x and y swapped. Terms 7 and 12 are sums of
# these, and 13 is x times the fourth power of the radius.
_PLATE_TERMS = {1: (1, 0), 2: (0, 1), 3: (0, 0), 4: (2, 0), 5: (1, 1), 6: (0, 2)}
_PLATE_TERMS |= {8: (3, 0), 9: (2, 1), 10: (1, 2), 11: (0, 3)}


def write_sip(header: fits.Header, sip: Sip | None, old: Sip | None) -> None:
    """Make the header's SIP cards, which were read as ``old``, those of ``sip``."""
    names = ("a", "b", "ap", "bp")
    if sip and old and all(np.array_equal(getattr(sip, n), getattr(old, n)) for n in names):
        return
    place = min(matching(header, SIP_CARDS), default=None)
    remove(header, SIP_CARDS)
    cards: list[tuple[str, Any]] = []
    for name in names:
        if (terms := getattr(sip, name, None)) is not None:
            cards.append((f"{name.upper()}_ORDER", len(terms) - 1))
            cards += [
                (f"{name.upper()}_{p}_{q}", float(terms[p, q])) for p, q in np.argwhere(terms)
            ]
    place = end_of_wcs(header) if place is None else place
    for offset, card in enumerate(cards):
        header.insert(place + offset, card, useblanks=False)


def rewrite_tpv_copy(header: fits.Header, adapter: FitsAdapter, *, was_copy: bool) -> None:
    """Where PV cards repeat the SIP distortion for SWarp's sake, keep the two in step.

    Astropy drops such cards on reading. They act after the CD matrix, so they turn with it.
    """
    wcs = adapter.plane
    if wcs.sip is None or wcs.wcs.get_pv() or not matching(header, r"PV[12]_([5-9]|\d\d)"):
        return
    order = max(wcs.sip.a_order, wcs.sip.b_order)
    remove(header, r"PV[12]_\d+")
    if order > _MAX_TPV_ORDER or not was_copy:
        return
    pixel = np.column_stack(pixel_grid(adapter.extent(), 2 * order + 1)) + 1
    plain = (pixel - wcs.wcs.crpix) @ adapter.matrix.T
    distorted = wcs.sip_pix2foc(pixel, 1) @ adapter.matrix.T
    terms = [(m, p, q) for m, (p, q, r) in enumerate(TPV_TERMS) if not r and p + q <= order]
    for axis in (0, 1):
        own, other = plain[:, axis], plain[:, 1 - axis]
        design = np.column_stack([own**p * other**q for _, p, q in terms])
        values = _least_squares(design, distorted[:, axis])
        for (index, _, _), value in zip(terms, values, strict=True):
            put(header, f"PV{axis + 1}_{index}", value)


def has_plate(header: fits.Header) -> bool:
    return all(key in header for key in ("PLTRAH", "AMDX1", "AMDY1", "PPO3", "PPO6", "XPIXELSZ"))


def write_plate(header: fits.Header, new: FitsAdapter, old: FitsAdapter) -> None:
    """Move the plate's centre, and add to its polynomials what turns ``old`` into ``new``."""
    size = np.array([-header["XPIXELSZ"], header["YPIXELSZ"]]) / 1000
    corner = np.array([header.get("CNPIX1", 0), header.get("CNPIX2", 0)]) + 0.5
    centre = np.array([header["PPO3"], header["PPO6"]]) / 1000 / np.abs(size) - corner
    reach = _PLATE_HALF_WIDTH / np.abs(size)
    spans = (new.extent(), np.array([centre - reach, centre + reach]))
    pixel = np.concatenate([np.column_stack(pixel_grid(span, 9)) for span in spans])
    # The frame counts. The rest of the plate only steadies the terms that a cutout leaves loose.
    weight = np.repeat([1, 1e-4], len(pixel) // 2)
    after, before = (
        tangent_plane(a.to_own(*pixel.T), to_vectors(*a.plane.wcs.crval)) for a in (new, old)
    )
    plate = (pixel - centre) * size
    for letter, (x, y), change in zip("XY", (plate.T, plate.T[::-1]), after - before, strict=True):
        terms = {index: x**p * y**q for index, (p, q) in _PLATE_TERMS.items()}
        if header.get(f"AMD{letter}13"):
            terms[13] = x * (x * x + y * y) ** 2
        design = np.column_stack(list(terms.values())) * weight[:, None]
        for index, step in zip(
            terms, _least_squares(design, change / ARCSEC * weight), strict=True
        ):
            key = f"AMD{letter}{index}"
            put(header, key, header.get(key, 0.0) + step)

    ra, dec = to_angles(to_vectors(*new.plane.wcs.crval))
    put(header, "PLTDECSN", "-" if dec < 0 else "+")
    for keys, angle in (("PLTRAH PLTRAM PLTRAS", ra / 15), ("PLTDECD PLTDECM PLTDECS", abs(dec))):
        minutes, seconds = divmod(angle * 3600, 60)
        for key, value in zip(keys.split(), (*divmod(int(minutes), 60), seconds), strict=True):
            put(header, key, value)


def _least_squares(design: Array, values: Array) -> Array:
    scale = np.abs(design).max(axis=0)
    return np.linalg.lstsq(design / scale, values)[0] / scale
