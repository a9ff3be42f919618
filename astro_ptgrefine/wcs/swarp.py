"""The cards of a ``.head`` file, which SWarp lays over an image's own header.

SWarp knows neither SIP nor lookup tables nor gwcs, and takes FK5 for the ICRS. So every WCS is
written alike: ICRS, a CD matrix, and if need be a TPV polynomial, fitted over the frame.
"""

from typing import Any

import numpy as np
from astropy.io import fits

from ..core.sphere import Array, norm, to_angles
from .adapters import FrameWCS, wrap_wcs
from .base import monomials, pixel_grid, tangent_plane
from .cards import matching
from .fits_adapter import FitsAdapter
from .polynomials import TPV_TERMS

_GRID = 21  # points along each side: three for each degree of TPV
_CLOSE, _TOO_FAR = 1e-4, 0.1  # pixels
_NEAR = np.cos(np.radians(10))


def head_cards(wcs: Any, header: fits.Header, name: str) -> fits.Header:
    """Cards that override every part of the WCS in ``header``."""
    adapter = wrap_wcs(wcs, name)
    pixel = np.column_stack(pixel_grid(adapter.extent(), _GRID))
    vectors = adapter.to_icrs(*pixel.T)
    pixel, vectors = (a[np.isfinite(vectors[:, 0])] for a in (pixel + 1, vectors))
    tangent = _tangent_point(adapter, vectors)
    plane = np.degrees(tangent_plane(vectors, tangent).T)
    linear = np.linalg.lstsq(np.column_stack([pixel, np.ones(len(pixel))]), plane)[0]
    cd = linear[:2].T
    crpix = -np.linalg.solve(cd, linear[2])
    pv, miss = _tpv((pixel - crpix) @ cd.T, plane, np.sqrt(abs(np.linalg.det(cd))))
    if not miss < _TOO_FAR:
        raise ValueError(
            f"a .head file would miss the WCS of {name} by {miss:.2g} pixels. Write a copy instead."
        )
    if stale := [header.cards[i].keyword for i in matching(header, r"PV[12]_\d+")]:
        pv = dict.fromkeys(stale, 0.0) | {"PV1_1": 1.0, "PV2_1": 1.0} | pv

    projection = "TPV" if pv else "TAN"
    cards: dict[str, Any] = {"RADESYS": "ICRS", "EQUINOX": 2000.0}
    for n, axis, angle in zip((1, 2), ("RA--", "DEC-"), to_angles(tangent), strict=True):
        cards |= {f"CTYPE{n}": f"{axis}-{projection}", f"CUNIT{n}": "deg"}
        cards |= {f"CRVAL{n}": float(angle), f"CRPIX{n}": float(crpix[n - 1])}
    matrix = {f"{i + 1}_{j + 1}": float(value) for (i, j), value in np.ndenumerate(cd)}
    cards |= {f"CD{key}": value for key, value in matrix.items()} | {"LONPOLE": 180.0}
    if "RADECSYS" in header:
        cards["RADECSYS"] = "ICRS"
    if matching(header, r"PC\d_\d"):
        cards |= {f"PC{key}": value for key, value in matrix.items()}
        cards |= {"CDELT1": 1.0, "CDELT2": 1.0}
    cards |= {header.cards[i].keyword: 0 for i in matching(header, "[AB]P?_ORDER")}
    return fits.Header(cards | pv)


def _tangent_point(adapter: FrameWCS, vectors: Array) -> Array:
    """CRVAL where that will do, since a TAN WCS then needs no polynomial."""
    middle = vectors[norm(vectors - vectors.mean(axis=0)).argmin()]
    if isinstance(adapter, FitsAdapter):
        crval = adapter.sky.to_icrs(adapter.fiducial()[None])[0]
        if crval @ middle > _NEAR:
            return np.asarray(crval)
    return np.asarray(middle)


def _tpv(plain: Array, plane: Array, scale: float) -> tuple[dict[str, float], float]:
    """The fewest PV cards that take (n, 2) ``plain`` to ``plane``, and the miss in pixels."""
    cards: dict[str, float] = {}
    miss = np.abs(plain - plane).max() / scale
    for order in range(2, max(p for p, _, _ in TPV_TERMS) + 1):
        if miss < _CLOSE:
            break
        numbers = [m for m, (p, q, r) in enumerate(TPV_TERMS) if not r and p + q <= order]
        miss = 0.0
        for axis, step in ((0, 1), (1, -1)):  # the second polynomial has x and y swapped
            design = monomials(plain[:, ::step], np.array(TPV_TERMS)[numbers, :2])
            size = np.abs(design).max(axis=0)
            terms = np.linalg.lstsq(design / size, plane[:, axis])[0] / size
            miss = max(miss, np.abs(design @ terms - plane[:, axis]).max() / scale)
            cards |= {f"PV{axis + 1}_{m}": float(t) for m, t in zip(numbers, terms, strict=True)}
    return cards, float(miss)
