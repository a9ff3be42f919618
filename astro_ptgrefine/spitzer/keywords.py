"""The keywords that are added to each header (section 4.2.13 of the specification)."""

import math
from typing import Any

import numpy as np
from astropy.io import fits

from ..core.sphere import ARCSEC, Array, to_angles
from ..wcs.cards import remove
from ..wcs.core_cards import matrix_in_degrees
from ..wcs.fits_parts import plane_rotation
from .images import Image
from .pointing import Pointing
from .solution import Solution, turning_axes
from .status import VERSION

Keywords = dict[str, Any]

COMMENTS = {
    "SOFTWARE": "The command of astro_ptgrefine that refined it",
    "PTGVERSN": "Version of the pointingrefine specification",
    "RFNDFLAG": "T if the pointing was refined",
    "RARFND": "[deg] Refined CRVAL1",
    "DECRFND": "[deg] Refined CRVAL2",
    "CT2RFND": "[deg] Refined CROTA2",
    "PA_RFND": "[deg] Refined position angle, -CT2RFND",
    "ERARFND": "[deg] Error of RARFND, on the sky",
    "EDECRFND": "[deg] Error of DECRFND",
    "EPA_RFND": "[deg] Error of PA_RFND and CT2RFND",
    "CSRDRFND": "[deg] Co-standard deviation of RA and Dec",
    "NASTROM": "Number of absolute sources used",
    "RARESID": "[arcsec] Input minus refined RA, on the sky",
    "DECRESID": "[arcsec] Input minus refined Dec",
    "PA_RESID": "[arcsec] Input minus refined PA",
    "XC_RESID": "[pix] The correction as a change of CRPIX1",
    "YC_RESID": "[pix] The correction as a change of CRPIX2",
    "EXCRESID": "[pix] Error of XC_RESID",
    "EYCRESID": "[pix] Error of YC_RESID",
    "CSDXCYC": "[pix] Co-standard deviation of those two",
    **{f"CD{i}{j}RFND": f"[deg/pix] Refined CD{i}_{j}" for i in (1, 2) for j in (1, 2)},
}
# With the archive's name for EPA_RFND, which would describe an earlier solution.
_STALE = "|".join([*COMMENTS, "ECT2RFND"])
_UNKNOWN_ANGLE = 360 / math.sqrt(12)  # the spread of an angle that could be anything


def all_keywords(solution: Solution) -> list[Keywords]:
    found = []
    for i, image in enumerate(solution.images):
        new = image.pointing
        if solution.free[i]:
            new = new.rotated(solution.rotations[1][i])
        if solution.refined[i]:
            # The library's terms are those of the centre, which need not be CRPIX.
            slope = turning_axes(*new.axes) @ image.wcs.sky.from_icrs(solution.term_axes[i]).T
            covariance = slope @ solution.covariance[i] @ slope.T
        else:
            covariance = np.diag(np.nan_to_num(image.sigma) ** 2)
        values = {"SOFTWARE": "pointingrefine", "PTGVERSN": VERSION}
        values |= {"RFNDFLAG": bool(solution.refined[i])}
        values |= _measures(image, new, covariance)
        if not solution.refined[i]:  # UNCRTPA is already the error of a position angle
            values["EPA_RFND"] = math.degrees(math.sqrt(covariance[2, 2]))
        if solution.parameters.is_absolute:
            values["NASTROM"] = int(solution.n_absolute[i])
        found.append({key: values[key] for key in COMMENTS if key in values})
    return found


def with_keywords(header: fits.Header, keywords: Keywords) -> fits.Header:
    """The header with these in place of the results of any earlier run."""
    remove(header, _STALE)
    for key, value in keywords.items():
        card = fits.Card(key, value, COMMENTS[key])
        if isinstance(value, float):  # astropy would cut it to 20 characters
            card = fits.Card.fromstring(f"{key:<8}= {value!r:>20}".upper() + f" / {COMMENTS[key]}")
        header.append(card, end=True)
    return header


def _measures(image: Image, new: Pointing, covariance: Array) -> Keywords:
    """``covariance`` is that of the point's motion east and north, and of the twist about it."""
    old = image.pointing
    east, north, point = new.axes
    residual = old.axes[:2] @ (old.axes[2] - point) / ARCSEC
    vectors = np.array([old.axes[2], point, point + ARCSEC * east, point + ARCSEC * north])
    pixel = image.wcs.plane.wcs.s2p(np.column_stack(to_angles(vectors)), 1)["pixcrd"]
    slope = (pixel[2:] - pixel[1]).T / ARCSEC
    # A step east also turns the meridian from which the position angle is counted.
    turn = np.array([math.tan(math.radians(new.dec)), 0, 1])
    pa_error = math.degrees(math.sqrt(max(turn @ covariance @ turn, 0)))

    values = {"RARFND": new.ra, "DECRFND": new.dec, "CT2RFND": -new.pa, "PA_RFND": new.pa}
    values["EPA_RFND"] = min(pa_error, _UNKNOWN_ANGLE)
    values["PA_RESID"] = 3600 * (old.pa - new.pa)
    for keys, numbers in [
        ("ERARFND EDECRFND CSRDRFND", np.degrees(_deviations(covariance))),
        ("RARESID DECRESID", residual),
        ("XC_RESID YC_RESID", pixel[0] - pixel[1]),
        ("EXCRESID EYCRESID CSDXCYC", _deviations(slope @ covariance[:2, :2] @ slope.T)),
    ]:
        values |= zip(keys.split(), numbers, strict=True)
    if image.has_cd:
        matrix = plane_rotation(math.radians(old.pa - new.pa)) @ matrix_in_degrees(image.wcs)
        values |= {f"CD{i + 1}{j + 1}RFND": value for (i, j), value in np.ndenumerate(matrix)}
    return {key: float(value) + 0.0 for key, value in values.items()}  # no negative zero


def _deviations(covariance: Array) -> Array:
    """The first two standard deviations, and their co-standard deviation."""
    moments = covariance[[0, 1, 0], [0, 1, 1]]
    return np.sign(moments) * np.sqrt(np.abs(moments))
