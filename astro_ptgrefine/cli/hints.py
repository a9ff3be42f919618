"""Reading ``--near`` and ``--pixel-scale``."""

import argparse
import re
from collections.abc import Sequence
from typing import Any

from .arguments import angle

_COORDINATE = re.compile(r"[+-]?[\d.]+([:hdms][\d.]*)*(deg)?,?")


def sky_position(text: str) -> Any:
    """Two numbers are degrees. A sexagesimal RA is hours, unless it has a ``d``."""
    from astropy.coordinates import SkyCoord

    words = text.replace(",", " ").split()
    ra, dec = " ".join(words[: len(words) // 2]), " ".join(words[len(words) // 2 :])
    try:
        return SkyCoord(ra, dec, unit=("hourangle" if re.search("[: ]", ra) else "deg", "deg"))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a position, such as 83.8,-5.4 or 05:35:17,-05:23:28"
        ) from None


def pixel_scale(text: str) -> Any:
    return angle(re.sub(r"\s*/\s*pix(el)?$", "", text))


def with_one_word_for_near(words: Sequence[str]) -> list[str]:
    """So that ``--near 83.8 -5.4`` works too."""
    words = list(words)
    if "--near" in words:
        pair = slice(first := words.index("--near") + 1, first + 2)
        if len(words[pair]) == 2 and all(map(_COORDINATE.fullmatch, words[pair])):
            words[pair] = [" ".join(words[pair])]
    return words
