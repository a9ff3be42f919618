"""Celestial frames, as conversions of unit vectors to and from the ICRS."""

from functools import lru_cache
from typing import Any

import numpy as np
from astropy import coordinates
from astropy.time import Time

from ..core.sphere import Array

_ROTATIONS_OF_ICRS = {
    "icrs",
    "fk5",
    "galactic",
    "supergalactic",
    "barycentricmeanecliptic",
    "barycentrictrueecliptic",
}
_NEARLY_ROTATIONS = {"fk4", "fk4noeterms"}
UNREFINED_FRAME = r".+_unrefined\d+"  # the name of the frame from which our step in a gwcs starts
_ACCEPTED = "Use ICRS, FK5, FK4, galactic, supergalactic or ecliptic coordinates."


class SkyFrame:
    """A frame fixed to the stars. ``matrix`` takes it to the ICRS, where a rotation can."""

    def __init__(self, frame: Any) -> None:
        kind = getattr(frame, "name", None)
        if kind not in _ROTATIONS_OF_ICRS | _NEARLY_ROTATIONS:
            raise ValueError(f"its frame ({kind}) is not fixed to the stars. {_ACCEPTED}")
        self.frame = frame
        self.is_icrs = kind == "icrs"
        self.matrix: Array | None = None
        if kind in _ROTATIONS_OF_ICRS:
            self.matrix = _transform(np.eye(3), frame, coordinates.ICRS()).T

    def to_icrs(self, vectors: Array) -> Array:
        if self.matrix is None:
            return _transform(vectors, self.frame, coordinates.ICRS())
        return vectors if self.is_icrs else vectors @ self.matrix.T

    def from_icrs(self, vectors: Array) -> Array:
        if self.matrix is None:
            return _transform(vectors, coordinates.ICRS(), self.frame)
        return vectors if self.is_icrs else vectors @ self.matrix


def _transform(vectors: Array, source: Any, target: Any) -> Array:
    result = np.full(vectors.shape, np.nan)
    known = np.isfinite(vectors).all(axis=1)
    if known.any():
        points = coordinates.CartesianRepresentation(vectors[known].T)
        directions = points.represent_as(coordinates.UnitSphericalRepresentation)
        result[known] = source.realize_frame(directions).transform_to(target).cartesian.xyz.value.T
    return result


@lru_cache(maxsize=256)
def fits_sky_frame(longitude: str, radesys: str, equinox: float | None) -> SkyFrame:
    """The frame named by the first four letters of CTYPE, by RADESYS and by EQUINOX.

    Astropy's own look-up is not used, since it takes ecliptic axes for the ICRS.
    """
    if longitude == "GLON":
        return SkyFrame(coordinates.Galactic())
    if longitude == "SLON":
        return SkyFrame(coordinates.Supergalactic())
    if longitude not in ("RA--", "ELON"):
        raise ValueError(f"its {longitude} axis is not fixed to the stars. {_ACCEPTED}")
    radesys = radesys.strip().upper()
    besselian = radesys.startswith("FK4")
    year = equinox or (1950.0 if besselian else 2000.0)
    time = Time(year, format="byear" if besselian else "jyear")
    if longitude == "ELON" and radesys in ("ICRS", "FK5"):
        return SkyFrame(coordinates.BarycentricMeanEcliptic(equinox=time))
    equatorial = {"FK5": coordinates.FK5, "FK4": coordinates.FK4}
    equatorial["FK4-NO-E"] = coordinates.FK4NoETerms
    if longitude == "RA--" and radesys in equatorial:
        return SkyFrame(equatorial[radesys](equinox=time))
    if radesys == "ICRS":
        return SkyFrame(coordinates.ICRS())
    raise ValueError(
        f"RADESYS = {radesys!r} is not supported for {longitude.strip('-')} axes. {_ACCEPTED}"
    )
