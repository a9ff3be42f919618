"""Copying a FITS WCS, and setting its linear part in its own convention."""

import copy
from typing import Any, cast

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS, WCSHDO_P17, Sip, WCSBase, WCSHDO_safe

from ..core.sphere import Array
from .cards import put, remove


def clone(wcs: WCS) -> WCS:
    """What ``wcs.deepcopy()`` gives, in a quarter of the time."""
    if type(wcs) is not WCS or has_tables(wcs):
        return wcs.deepcopy()
    new, sip = cast(Any, WCS).__new__(WCS), wcs.sip
    if sip is not None:
        sip = Sip(sip.a, sip.b, sip.ap, sip.bp, sip.crpix)
    WCSBase.__init__(new, sip, (None, None), copy.copy(wcs.wcs), (None, None))
    for key, value in vars(wcs).items():
        vars(new)[key] = value.copy() if isinstance(value, list | dict) else value
    return new


def standard_header(wcs: WCS) -> fits.Header:
    """The cards of all but SIP and lookup tables, in full precision, with CD kept as CD."""
    prm = wcs.wcs
    header = fits.Header.fromstring(prm.to_header(WCSHDO_safe | WCSHDO_P17))
    if prm.has_cd() and not prm.has_pc():
        remove(header, r"PC\d_\d|CDELT\d")
        for (i, j), value in np.ndenumerate(prm.cd):
            put(header, f"CD{i + 1}_{j + 1}", value)
    return header


def has_tables(wcs: WCS) -> bool:
    """Whether part of the distortion is in lookup tables."""
    return not (wcs.cpdis1 is wcs.cpdis2 is wcs.det2im1 is wcs.det2im2 is None)


def without_tables(wcs: WCS) -> WCS:
    wcs = clone(wcs)
    wcs.cpdis1 = wcs.cpdis2 = wcs.det2im1 = wcs.det2im2 = None
    return wcs


def sky_matrix(prm: Any) -> Array:
    """The CD matrix of the two celestial axes, in their order, whatever form it was given in."""
    matrix = prm.get_cdelt()[:, None] * prm.get_pc()
    return np.asarray(matrix if prm.naxis == 2 else matrix[_sky_block(prm)])


def set_sky_matrix(prm: Any, matrix: Array) -> None:
    """The converse of `sky_matrix`. CROTA gives way to PC only where it cannot hold the matrix."""
    has_cd, has_pc, cdelt = prm.has_cd(), prm.has_pc(), prm.get_cdelt()
    full = matrix
    if prm.naxis > 2:
        full = cdelt[:, None] * prm.get_pc()
        full[_sky_block(prm)] = matrix
    if prm.has_crota():
        axes = [prm.lng, prm.lat]
        form = None if has_cd or has_pc else as_crota(full[np.ix_(axes, axes)], cdelt[axes])
        if form is not None:
            cdelt, crota = cdelt.copy(), prm.crota.copy()
            cdelt[axes], crota[axes[1]] = form
            prm.cdelt, prm.crota = cdelt, crota
            return
        del prm.crota
        has_pc = has_pc or not has_cd
    if has_pc:
        prm.pc = full / cdelt[:, None]
    if has_cd:
        prm.cd = full


def as_crota(matrix: Array, cdelt: Array) -> tuple[Array, float] | None:
    """CDELT, signed like ``cdelt``, and CROTA for a matrix in (longitude, latitude) order.

    None if the matrix has skew.
    """
    sine, cosine = np.sign(cdelt[1]) * np.array([-matrix[0, 1], matrix[1, 1]])
    angle = np.arctan2(sine, cosine)
    unturned = plane_rotation(-angle) @ matrix
    if abs(unturned[1, 0]) > 1e-12 * abs(unturned[0, 0]):
        return None
    steps = np.diag(unturned)
    return np.where(np.isclose(steps, cdelt, 1e-13, 0), cdelt, steps), float(np.degrees(angle))


def plane_rotation(angle: Any) -> Array:
    """Anticlockwise rotations by angles in radians, (..., 2, 2)."""
    cosine, sine = np.cos(angle), np.sin(angle)
    return np.stack([cosine, -sine, sine, cosine], axis=-1).reshape(*np.shape(angle), 2, 2)


def _sky_block(prm: Any) -> Any:
    axes = sorted([prm.lng, prm.lat])
    return np.ix_(axes, axes)
