"""A pointing as the Spitzer keywords give it: the RA and Dec of CRVAL, and a position angle."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from ..core.quiet import isolate_warnings
from ..core.sphere import Array, to_angles, to_vectors
from ..wcs.cards import matching
from ..wcs.core_cards import matrix_in_degrees
from ..wcs.fits_adapter import FitsAdapter
from ..wcs.reading import card_value, quietly, read_wcs

_SMALL_TWIST = 0.1  # degrees
_LARGEST_TWIST = 5.0


@dataclass(frozen=True)
class Pointing:
    """In degrees, and in the header's own celestial frame. ``pa`` is minus CROTA2."""

    ra: float
    dec: float
    pa: float
    flips_at_pole: bool  # the default LONPOLE turns the image round where CRVAL2 is exactly 90

    @classmethod
    def of(cls, header: fits.Header, wcs: FitsAdapter) -> Self:
        prm = wcs.plane.wcs
        if wcs.axes != [0, 1] or not prm.ctype[0].startswith("RA"):
            raise ValueError(
                f"The axes of {wcs.name} are {' and '.join(prm.ctype)}, but the Spitzer keywords "
                "need RA and then Dec. Use the ptgrefine command for this image."
            )
        if matching(header, r"(CD|PC)\d+_?\d+"):
            pa = _bearing(*matrix_in_degrees(wcs)[:, 1])
        else:
            pa = 0.0 - float(prm.crota[1] if prm.has_crota() else 0)
        ra, dec = prm.crval.tolist()
        return cls(ra, dec, pa, "LONPOLE" not in header and prm.cel.theta0 == 90)

    @property
    def axes(self) -> Array:
        """The rows east, north and the point itself. At a pole, RA still says which way is east."""
        return to_vectors([self.ra + 90, self.ra, self.ra], [0, self.dec + 90, self.dec])

    @property
    def attitude(self) -> Array:
        """The same three axes, turned with the image."""
        east, north, point = self.axes
        angle = math.radians(self.pa + 180 * (self.flips_at_pole and self.dec == 90))
        sine, cosine = math.sin(angle), math.cos(angle)
        return np.array([cosine * east - sine * north, sine * east + cosine * north, point])

    def rotated(self, matrix: Array) -> Self:
        _, up, point = self.attitude @ matrix.T
        ra, dec = map(float, to_angles(point))
        moved = replace(self, ra=ra, dec=dec)
        return replace(moved, pa=self.pa + _bearing(*moved.attitude[:2] @ up))

    def twist_to(self, other: Self) -> float:
        """The turn about the point, without the part that is only the convergence of meridians."""
        return _bearing(*self.attitude[:2] @ other.attitude[1])


@isolate_warnings
def refined_wcs(header: fits.Header) -> WCS:
    """The refined WCS of a header that carries ``RARFND``, ``DECRFND`` and their kin.

    The header may come from the ``pointingrefine`` command, where ``CT2RFND`` is minus the
    position angle, or from the Spitzer archive, where it is the position angle itself.

    Parameters
    ----------
    header : `~astropy.io.fits.Header`
        It is not changed.

    Returns
    -------
    `~astropy.wcs.WCS`
        The header's own WCS, with its distortion, turned to the refined pointing. Where
        ``RFNDFLAG`` is false, that is the original pointing.

    Raises
    ------
    ValueError
        If the keywords are missing, or do not belong to this WCS.

    Examples
    --------
    >>> from astropy.io import fits
    >>> from astro_ptgrefine.spitzer import refined_wcs
    >>> header = fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0,
    ...                       "CRVAL2": 2.0, "CDELT1": -3e-4, "CDELT2": 3e-4, "CROTA2": 30.0,
    ...                       "RARFND": 150.0002, "DECRFND": 2.0001, "CT2RFND": 30.01})
    >>> wcs = refined_wcs(header)
    >>> print(wcs.wcs.crval.round(6), wcs.wcs.crota[1].round(6))
    [150.0002   2.0001] 30.01
    """
    if not isinstance(header, fits.Header):
        raise TypeError(f"header must be an astropy.io.fits.Header; got {type(header).__name__}.")
    ra, dec = _number(header, "RARFND"), _number(header, "DECRFND")
    if abs(dec) > 90:
        raise ValueError(f"DECRFND = {dec} is not a declination. Refine the image again.")
    with quietly():
        wcs = FitsAdapter(read_wcs(header), "the header")
    old = Pointing.of(header, wcs)
    candidates = [replace(old, ra=ra, dec=dec, pa=pa) for pa in _position_angles(header, wcs, old)]
    new = min(candidates, key=lambda new: max(abs(old.twist_to(new)), _SMALL_TWIST))
    if len(candidates) > 1 and abs(old.twist_to(new)) > _LARGEST_TWIST:
        raise ValueError(
            f"CT2RFND = {header['CT2RFND']} is far from the header's position angle, {old.pa:.3f}, "
            "with either sign. The image may have been reprojected since it was refined."
        )
    return wcs.copy() if new == old else wcs.rotated(new.attitude.T @ old.attitude)


def _position_angles(header: fits.Header, wcs: FitsAdapter, old: Pointing) -> list[float]:
    """What the refined angle may be, the likelier first."""
    if "CD12RFND" in header:
        refined = _bearing(_number(header, "CD12RFND"), _number(header, "CD22RFND"))
        return [old.pa + (refined - _bearing(*matrix_in_degrees(wcs)[:, 1]))]
    if "PA_RFND" in header:
        return [_number(header, "PA_RFND")]
    angle = _number(header, "CT2RFND")
    # Near 0 and 180 degrees both signs fit, and only the archive's name for the error tells.
    return [angle, -angle] if "ECT2RFND" in header else [-angle, angle]


def _number(header: fits.Header, keyword: str) -> float:
    value = card_value(header, keyword)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(
            f"The header has no number for {keyword}, so it holds no refined pointing. Run "
            "pointingrefine on the image, or use astropy.wcs.WCS(header)."
        )
    return float(value)


def _bearing(east: float, north: float) -> float:
    return math.degrees(math.atan2(east, north))
