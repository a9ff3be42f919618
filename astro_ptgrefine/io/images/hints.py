"""What the header of an image with no WCS says of where it points, and of its scale.

The conventions are those of MaxIm DL (after SBIG's), N.I.N.A., ASIAIR, Siril and INDI, which writes
the files of Ekos. docs/raw-frames.rst lists them.
"""

import math
import re
from typing import NamedTuple

import astropy.units as u
from astropy.coordinates import FK5, SkyCoord
from astropy.time import Time

from ...core.sphere import ARCSEC
from ...wcs.marks import NOMINAL
from .keywords import Keywords

# The telescope's place comes before its target's, which in a mosaic may be far from the frame.
_POSITION_KEYS = (
    *(("CRVAL1", "CRVAL2"), ("RA", "DEC"), ("OBJCTRA", "OBJCTDEC"), ("TELRA", "TELDEC")),
    *(("RA-MNT", "DEC-MNT"), ("RA_DEG", "DEC_DEG"), ("RA2000", "DEC2000"), ("OBJRA", "OBJDEC")),
    *(("RA_OBJ", "DEC_OBJ"), ("TARGRA", "TARGDEC"), ("RA_TARG", "DEC_TARG"), ("CAT-RA", "CAT-DEC")),
)
_SCALE_KEYS = ("PIXSCALE", "SECPIX", "SECPIX1", "PIXSCAL1")  # arcsec a pixel
_USUAL_SCALES = 0.003, 1000  # arcsec, outside which a card means something else
_SEXAGESIMAL = re.compile(r"([+-]?)\s*(\d+)([hd°:\s])\s*(\d+\.?\d*)[m':\s]*(\d+\.?\d*)?[s\"]?")
_HOURS, _DEGREES = re.compile(r"\[h\]|\bh(ou)?rs?\b"), re.compile(r"\bdeg")


class Hints(NamedTuple):
    position: tuple[float, float] | None = None  # ICRS degrees
    pixel_scale: float | None = None  # radians


def read_hints(keywords: Keywords) -> Hints:
    return Hints(_position(keywords), _pixel_scale(keywords))


def _position(keywords: Keywords) -> tuple[float, float] | None:
    has_other_axes = not str(keywords.get("CTYPE1", "RA")).upper().startswith("RA")
    is_nominal = str(keywords.get("WCSNAME", "")).strip() == NOMINAL
    for ra_key, dec_key in _POSITION_KEYS[has_other_axes or is_nominal :]:
        ra, dec = _degrees(keywords, ra_key, may_be_hours=True), _degrees(keywords, dec_key)
        # Programs write zeros where no mount or target is known.
        if 0 <= ra <= 360 and abs(dec) <= 90 and (ra or dec):
            equinox = keywords.positive("EQUINOX") or 2000
            if equinox == 2000 or not 1800 < equinox < 2200:
                return ra, dec
            place = SkyCoord(ra, dec, unit=u.deg, frame=FK5(equinox=Time(equinox, format="jyear")))
            return float(place.icrs.ra.deg), float(place.icrs.dec.deg)
    return None


def _degrees(keywords: Keywords, key: str, *, may_be_hours: bool = False) -> float:
    """Or NaN. Unless its comment tells, a number is degrees and a sexagesimal RA is hours."""
    text, comment = str(keywords.get(key, "")).strip().replace(",", "."), keywords.comment(key)
    try:
        value, is_hours = float(text), bool(_HOURS.search(comment))
    except ValueError:
        if not (found := _SEXAGESIMAL.fullmatch(text.lower())):
            return math.nan
        sign, whole, unit, minutes, seconds = found.groups()
        value = (int(whole) + float(minutes) / 60 + float(seconds or 0) / 3600) * float(sign + "1")
        is_hours = unit == "h" or not (unit in "d°" or _DEGREES.search(comment))
    return value * (15 if may_be_hours and is_hours and value < 24 else 1)


def _pixel_scale(keywords: Keywords) -> float | None:
    """``XPIXSZ`` and the cards of scale include any binning; ``PIXSIZE1`` is the sensor's own."""
    microns = keywords.positive("XPIXSZ")
    if not microns and (own := keywords.positive("PIXSIZE1")):
        microns = own * (keywords.positive("XBINNING") or 1)
    if millimetres := keywords.positive("FOCALLEN"):
        millimetres *= 1000 if "[m]" in keywords.comment("FOCALLEN") else 1
    arcsec = [
        keywords.positive(*_SCALE_KEYS),
        keywords.positive("SCALE") if "arcs" in keywords.comment("SCALE") else None,
        microns and millimetres and microns / millimetres / 1000 / ARCSEC,
    ]
    low, high = _USUAL_SCALES
    return next((value * ARCSEC for value in arcsec if value and low < value < high), None)
