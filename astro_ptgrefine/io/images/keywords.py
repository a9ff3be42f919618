"""What a header tells about its frame, in the spellings of many observatories."""

import math
import re
from typing import Any

import astropy.units as u

from ...wcs.reading import card_value

_CHIP_KEYS = (
    *("INSTRUME", "DETECTOR", "CHNLNUM", "CCDCHIP", "CCDID", "CCD_ID", "CCDNUM", "CCDNAME"),
    *("CHIP", "CHIPID", "CHIPNAME", "DET-ID", "DETNUM", "CAMNUM", "CAMCOL", "ESO DET CHIP ID"),
)
_SATURATION_KEYS = ("SATURATE", "SATURVAL", "SATLEVEL", "SATURLEV", "SAT_LEV")
_KIND_KEYS = (
    *("IMAGETYP", "OBSTYPE", "OBS-TYPE", "FRAME", "FRAMETYP", "IMGTYPE", "DATA-TYP", "EXPTYPE"),
    *("EXP_TYPE", "ESO DPR TYPE"),
)
_CALIBRATION = re.compile(r"(master|dome|sky|twi|twilight|lamp)?(dark|bias|zero|flat)+(s|field)?")
_OF_THE_SKY = {"light", "object", "science", "subtracted", "corrected", "fielded"}
_BAYER = re.compile(r"RGGB|BGGR|GRBG|GBRG")
_COUNTS = re.compile(r"|adus?|dn|counts?|ct|data ?values?")
_ELECTRONS = re.compile(r"(electrons?|e-?)(?P<rate>\s*/\s*s(ec(ond)?)?| s-1)?")


class Keywords:
    """The cards of an extension, with those of the primary header behind them."""

    def __init__(self, *headers: Any) -> None:
        self.headers = [
            header if hasattr(header, "cards") else {str(k).upper(): v for k, v in header.items()}
            for header in headers
        ]

    def get(self, key: str, default: Any = None) -> Any:
        values = (card_value(header, key) for header in self.headers)
        return next((value for value in values if value is not None), default)

    def comment(self, key: str) -> str:
        """Of the card that `get` finds, in lower case."""
        having = (
            h for h in self.headers if hasattr(h, "comments") and card_value(h, key) is not None
        )
        return next((str(header.comments[key]).lower() for header in having), "")

    def positive(self, *keys: str) -> float | None:
        """The first of these cards that holds a positive number."""
        for key in keys:
            try:
                number = float(value := self.get(key))
            except (TypeError, ValueError):
                continue
            if 0 < number < math.inf and value is not True:
                return number
        return None

    def detector(self, extension: str, shape: tuple[int, ...]) -> str:
        """A label shared by the frames of one chip that were read out in one way."""
        parts = [str(self.get(key, "")).strip() for key in _CHIP_KEYS]
        parts += [extension, "x".join(map(str, shape[::-1]))]
        return " ".join(part for part in parts if part)

    def sigma(self, key: str, unit: Any = "deg") -> float:
        """An uncertainty of the pointing, in radians; NaN if not known."""
        value = self.positive(key)
        # The errors left by an earlier refinement come from the same stars, so are no prior.
        if value is None or "PTGRK001" in self.headers[0]:
            return math.nan
        angle = u.Unit(str(unit).strip().lower() or "deg", parse_strict="silent")
        return value * float((angle if angle.is_equivalent(u.rad) else u.deg).to(u.rad))

    def calibration(self) -> str | None:
        """For a dark, bias or flat frame, the card that says so."""
        for key in _KIND_KEYS:
            words = re.findall("[a-z]+", (value := str(self.get(key, "")).strip()).lower())
            if any(map(_CALIBRATION.fullmatch, words)) and _OF_THE_SKY.isdisjoint(words):
                return f"{key} = '{value}'"
        return None

    def is_bayer(self) -> bool:
        cards = (self.get(key, "") for key in ("BAYERPAT", "COLORTYP", "FILTER"))
        return any(_BAYER.fullmatch(str(value).strip().upper()) for value in cards)

    def saturation(self) -> float | None:
        return self.positive(*_SATURATION_KEYS)

    def gain(self, unit: str) -> float | None:
        """Electrons for each ``unit`` of the pixel values, where that can be known."""
        unit = unit.strip().lower()
        gain, seconds = self.positive("EGAIN", "GAIN"), self.positive("EXPTIME")
        if _COUNTS.fullmatch(unit):
            return gain
        if electrons := _ELECTRONS.fullmatch(unit):
            return seconds if electrons["rate"] else 1.0
        per_count_rate = self.positive("FLUXCONV")  # Spitzer's MJy/sr for each DN/s
        if unit.replace(" ", "") == "mjy/sr" and gain and seconds and per_count_rate:
            return gain * seconds / per_count_rate
        return None
