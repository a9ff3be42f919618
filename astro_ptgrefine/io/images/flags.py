"""Which flags of a quality image mark a bad pixel."""

import re
from typing import Any

import numpy as np

from .keywords import Keywords

_DO_NOT_USE = 1  # JWST and Roman
_SPITZER_FATAL = 32520  # bits 3 and 8 to 14, as the Spitzer Science Center advises
# HST: a warm pixel is mended by the dark, and AstroDrizzle flags whatever differs between frames.
# In WFC3's infrared channel, a hit that was found in the ramp has been fitted round.
_HST_WARM, _HST_DRIZZLE, _HST_RAMP_HIT = 64, 4096, 8192
# Named bits are harmless unless they have one of these words, as most only tell what is on the sky.
_FATAL_WORDS = re.compile(
    r"(^|_)(BAD|SAT|SATURATED|CR|COSMIC|INTRP|INTERPOLATED|NO_?DATA|MISSING|DO_NOT_USE|DEAD|HOT|"
    r"COLD|NONFUNC|NONLINEAR|TRANSIENT|SUR_ERROR|BLOOM|BLEED)($|_)"
)


def read_flags(flags: Any, keywords: Keywords) -> dict[str, Any]:
    """Arrays that are not zero at ``"quality"`` (bad) pixels, and perhaps at ``"doubtful"`` ones.

    A doubtful pixel is said to hold a cosmic ray by a program that may have been misaligned.
    """
    if flags.dtype.kind not in "iu":
        return {"quality": flags}
    telescope = str(keywords.get("TELESCOP", "")).strip().upper()
    if telescope in ("JWST", "ROMAN"):
        return {"quality": flags & _DO_NOT_USE}
    if telescope == "HST":
        is_ramp = str(keywords.get("DETECTOR", "")).strip().upper() == "IR"
        harmless = _HST_WARM | _HST_DRIZZLE | _HST_RAMP_HIT * is_ramp
        flags = flags.astype(np.int32)
        return {"quality": flags & ~harmless, "doubtful": flags & _HST_DRIZZLE}
    if named := _named_bits(keywords):
        fatal = [value for name, value in named.items() if _FATAL_WORDS.search(name)]
        return {"quality": flags.astype(np.uint64) & np.bitwise_or.reduce(np.array(fatal, "u8"))}
    return {"quality": flags}


def spitzer_flags(flags: Any) -> Any:
    """The fatal bits of an ``imask`` file."""
    return flags.astype(int) & _SPITZER_FATAL


def _named_bits(keywords: Keywords) -> dict[str, int]:
    """The value of each bit that Rubin's or SPHEREx's cards name, in the nearest header."""
    for header in keywords.headers:
        own, named = Keywords(header), {}
        for key in header:
            if key.startswith("MP_") and _is_bit(bit := own.get(key)):
                named[key.removeprefix("MP_").upper()] = 1 << bit
            elif (number := re.fullmatch(r"MSKN(\d+)", key)) and _is_bit(int(number[1])):
                value = own.positive(f"MSKM{number[1]}") or 1 << int(number[1])
                named[str(own.get(key)).strip().upper()] = int(value)
        if named:
            return named
    return {}


def _is_bit(value: Any) -> bool:
    return type(value) is int and 0 <= value < 64
