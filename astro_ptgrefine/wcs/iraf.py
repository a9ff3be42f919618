"""IRAF's TNX and ZPX, whose parameters are one long text for each axis, in ``WAT`` cards.

They are written so that SExtractor, SCAMP and SWarp read what astropy reads. Those look for the
pole's longitude only in that text. And SExtractor 2.25 misplaces a Chebyshev surface, but not the
same surface as a plain polynomial.
"""

import re

import numpy as np
from astropy.io import fits
from numpy.polynomial import Chebyshev, Legendre, Polynomial

from .cards import matching, remove

_CARD_LENGTH = 68
_SERIES = {1: Chebyshev, 2: Legendre}
_PLAIN = 3
_NO_CROSS_TERMS, _HALF_CROSS_TERMS = 0, 2


def write_attributes(header: fits.Header, lonpole: float, axis_numbers: list[int]) -> None:
    for number in axis_numbers:
        places = matching(header, pattern := rf"WAT{number}_\d{{3}}")
        text = "".join(str(header[place]).ljust(_CARD_LENGTH) for place in places).rstrip()
        if not re.search(r"wtype\s*=\s*(tnx|zpx)", text):
            continue
        text = re.sub(r"\s*\blong?pole\s*=\s*\S+", "", text)
        text = re.sub(r'(?<=")[-+.\deE\s]+(?=")', lambda surface: _plain(surface[0]), text)
        # A card that ends in a space loses it in some readers, which joins two numbers.
        for indent in range(1, _CARD_LENGTH):
            whole = re.sub("(?<=tnx|zpx)", f"{' ' * indent}longpole={lonpole:.12f}", text, count=1)
            parts = [whole[at : at + _CARD_LENGTH] for at in range(0, len(whole), _CARD_LENGTH)]
            if not any(part.endswith(" ") for part in parts):
                break
        remove(header, pattern)
        for n, part in enumerate(parts):
            header.insert(places[0] + n, (f"WAT{number}_{n + 1:03}", part), useblanks=False)


def _plain(surface: str) -> str:
    """The same surface, in powers of the coordinates.

    The numbers are its kind, the counts of terms in x and y, which cross terms it has, the ranges
    of x and y, and the coefficients with x running fastest.
    """
    numbers = np.array(surface.split(), float)
    kind, nx, ny, cross = numbers[:4].astype(int)
    if kind not in _SERIES:
        return surface
    n, m = np.indices((ny, nx))
    used = {_NO_CROSS_TERMS: m * n == 0, _HALF_CROSS_TERMS: m + n < max(nx, ny)}.get(cross, m >= 0)
    terms, in_powers = np.zeros((ny, nx)), [np.zeros((nx, nx)), np.zeros((ny, ny))]
    terms[used] = numbers[8:]
    for matrix, domain in zip(in_powers, numbers[4:8].reshape(2, 2), strict=True):
        for degree, row in enumerate(matrix):
            row[: degree + 1] = _SERIES[kind].basis(degree, domain).convert(kind=Polynomial).coef
    terms = in_powers[1].T @ terms @ in_powers[0]
    return " ".join(map(repr, [float(_PLAIN), *numbers[1:8].tolist(), *terms[used].tolist()])) + " "
