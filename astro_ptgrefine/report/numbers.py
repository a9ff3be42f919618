"""Numbers as people write them: no exponents, and no more digits than matter."""

import numpy as np

from ..core.sphere import ARCSEC


def plain(value: float, digits: int = 2) -> str:
    """To this many significant digits, or to a whole number if that has more."""
    digits = max(digits, len(f"{abs(value):.0f}"))
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def degrees(radians: float) -> str:
    return f"{plain(np.degrees(radians))} deg"


def angle(radians: float) -> str:
    """In mas, arcsec or degrees, as suits its size."""
    arcsec = radians / ARCSEC
    if arcsec < 0.9995:
        return f"{plain(1000 * arcsec)} mas"
    return f"{plain(arcsec)} arcsec" if arcsec < 3600 else degrees(radians)


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
