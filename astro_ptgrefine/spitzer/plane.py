"""The reference frame, in whose pixels shifts and separations are reported."""

import math
import re
from dataclasses import dataclass
from typing import Self

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from ..core.sphere import ARCSEC, Array, east_north
from ..wcs.core_cards import matrix_in_degrees
from ..wcs.fits_adapter import FitsAdapter
from ..wcs.reading import last_line, read_wcs
from .images import Image
from .text import read_lines

_KEYWORD = re.compile(r"""\s*\\?\s*(?:\w+\s+)?(\w+)\s*=\s*['"]?\s*([^\s'"/]*)""")
_NUMBERS = ("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2", "CDELT1", "CDELT2", "CROTA2")


@dataclass(frozen=True)
class Plane:
    wcs: FitsAdapter
    description: str

    @classmethod
    def of_image(cls, image: Image) -> Self:
        """The image's tangent plane, without the distortion, which means nothing far outside."""
        own, wcs = image.wcs.plane.wcs, WCS(naxis=2)
        wcs.wcs.ctype = "RA---TAN", "DEC--TAN"
        wcs.wcs.crval, wcs.wcs.crpix = own.crval, own.crpix
        wcs.wcs.cd = matrix_in_degrees(image.wcs)
        wcs.wcs.lonpole = own.lonpole if own.cel.theta0 == 90 else 180
        wcs.wcs.radesys, wcs.wcs.equinox = own.radesys, own.equinox
        return cls(FitsAdapter(wcs, image.name), image.name)

    @classmethod
    def of_fiducial_table(cls, path: str) -> Self:
        lines = read_lines(path, "the fiducial frame table")
        given = {"CROTA2": "0"} | {m[1].upper(): m[2] for m in map(_KEYWORD.match, lines) if m}
        projection = given.get("PROJTYPE") or given.get("CTYPE1", "")[5:8] or "TAN"
        try:
            header = fits.Header({key: _number(given, key) for key in _NUMBERS})
            for key, axis in [("CTYPE1", "RA---"), ("CTYPE2", "DEC--")]:
                header[key] = axis + projection.upper()
            wcs = FitsAdapter(read_wcs(header), "the frame")
        except ValueError as error:
            raise ValueError(f"In the fiducial frame table {path}: {last_line(error)}.") from None
        return cls(wcs, f"image defined by fiducial frame table ({path})")

    def pixels(self, vectors: Array) -> Array:
        """1-based positions of ICRS vectors, along the last axis. NaN beyond the projection."""
        pixel = np.column_stack(self.wcs.from_icrs(vectors)) + 1
        return pixel.reshape(*vectors.shape[:-1], 2)

    def covariance(self, vectors: Array, ellipse: Array) -> Array:
        """Error ellipses on the sky as matrices in pixels squared: (n, 2, 2)."""
        steps = ARCSEC * np.array(east_north(vectors))
        slope = (self.pixels(vectors + steps) - self.pixels(vectors - steps)) / (2 * ARCSEC)
        return np.einsum("inx,nij,jny->nxy", slope, as_matrices(ellipse), slope)


def as_matrices(ellipse: Array) -> Array:
    return ellipse[:, [[0, 2], [2, 1]]]


def _number(given: dict[str, str], key: str) -> float:
    if key not in given:
        raise ValueError(f"{key} is missing. Add a line such as '\\real {key} = 1.0'")
    try:
        if math.isfinite(number := float(given[key].upper().replace("D", "E"))):
            return number
    except ValueError:
        pass
    raise ValueError(f"{key} = {given[key]} is not a number")
