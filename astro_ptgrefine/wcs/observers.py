"""Where a frame was taken from, in au from the barycentre along the axes of the ICRS."""

import math
from typing import Any

import erfa
import numpy as np

from ..core.sphere import Array

NOWHERE = (math.nan, math.nan, math.nan)

_KM_PER_AU = erfa.DAU / 1000
# The prefix of three cards that end in X, Y and Z, in km; and whether they count from the Sun.
_SPACECRAFT = {"SPTZR_": True, "JWST_": False}
# No telescope is this near the barycentre, so such a position counts from the Earth.
_NEAR_EARTH = 0.1
_DAYS_STEP = 0.01  # the Earth moves by 0.0002 au in this time


def earth_and_sun(epoch: Array) -> tuple[Array, Array]:
    """Two (n, 3) positions at these Julian years. NaN for NaN."""
    earth, sun = np.full((2, epoch.size, 3), np.nan)
    known = np.isfinite(epoch)
    steps, which = np.unique(
        np.rint((epoch[known] - 2000) * erfa.DJY / _DAYS_STEP), return_inverse=True
    )
    # The bare function does not warn of dates before 1900, where it is still good to 1e-6 au.
    from_sun, from_barycentre, _ = erfa.ufunc.epv00(erfa.DJ00, steps * _DAYS_STEP)
    earth[known] = from_barycentre["p"][which]
    sun[known] = earth[known] - from_sun["p"][which]
    return earth, sun


def header_observer(header: Any, epoch: float) -> tuple[float, float, float]:
    """The position of a spacecraft, from a header or a mapping. NaN if it gives none."""
    for prefix, from_sun in _SPACECRAFT.items():
        if header.get(f"{prefix}X") is None:
            continue
        try:
            position = np.array([header.get(prefix + axis) for axis in "XYZ"], float) / _KM_PER_AU
        except (TypeError, ValueError):
            continue
        earth, sun = earth_and_sun(np.array([epoch]))
        origin = earth[0] if np.linalg.norm(position) < _NEAR_EARTH else sun[0] * from_sun
        x, y, z = (position + origin).tolist()
        return x, y, z
    return NOWHERE
