"""Putting a WCS into a header, in the header's own convention."""

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from ..core.quiet import isolate_warnings
from ..core.sphere import norm
from .backup import CHECKSUMS, has_backup, keep_original
from .base import pixel_grid
from .cards import remove
from .core_cards import (
    matrix_in_degrees,
    turn_position_angles,
    write_approximation,
    write_pointing,
    write_projection,
)
from .fits_adapter import FitsAdapter
from .fits_parts import clone, has_tables
from .polynomials import has_plate, write_plate
from .reading import TABLE_CARDS, quietly, quoted_numbers, read_wcs, uses_tables

_TOLERANCE = 1e-10  # radians: 0.02 mas
_PIXEL_TOLERANCE = 2e-7


@isolate_warnings
def update_header(header: fits.Header, wcs: WCS) -> fits.Header:
    """Make a new header that holds ``wcs``, with no stale cards.

    The header keeps its convention (CD, PC, CDELT with CROTA2, a plate solution), its units and
    its other axes. Cards that would contradict the new WCS are brought in step or removed.

    Parameters
    ----------
    header : `~astropy.io.fits.Header`
        It is not changed, and need not have a WCS yet.
    wcs : `~astropy.wcs.WCS`
        A celestial WCS, such as one of ``Refinement.wcs``.

    Returns
    -------
    `~astropy.io.fits.Header`
        It has been read back, and agrees with ``wcs`` over the whole frame.

    Raises
    ------
    ValueError
        If the header cannot hold this WCS.

    See Also
    --------
    write_images : Writes whole files, with a record of the refinement and the original WCS.

    Examples
    --------
    >>> from astropy.io import fits
    >>> from astropy.wcs import WCS
    >>> from astro_ptgrefine import update_header
    >>> header = fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0,
    ...                       "CRVAL2": 2.0, "CD1_1": -1e-4, "CD2_2": 1e-4})
    >>> wcs = WCS(header)
    >>> wcs.wcs.crval = 150.001, 2.0
    >>> new = update_header(header, wcs)
    >>> new["CRVAL1"], new["CD1_1"], "PC1_1" in new
    (150.001, -0.0001, False)
    """
    if not isinstance(header, fits.Header):
        raise TypeError(f"header must be an astropy.io.fits.Header; got {type(header).__name__}.")
    if not isinstance(wcs, WCS):
        remedy = " Save a gwcs with asdf." if hasattr(wcs, "available_frames") else ""
        raise TypeError(f"wcs must be an astropy.wcs.WCS; got {type(wcs).__name__}.{remedy}")
    if has_tables(wcs) and not uses_tables(header):
        raise ValueError(
            "The WCS has distortion in lookup tables, and the header does not point to them. "
            "Give the header that the WCS was read from, or write it with wcs.to_fits(relax=True)."
        )
    with quietly():
        new = FitsAdapter(_without_tables(wcs), "wcs")
        updated = _updated(header, new)
        if not has_tables(wcs) and uses_tables(updated):
            remove(updated, TABLE_CARDS)
        remove(updated, CHECKSUMS)
        if has_backup(header):
            # The record told of another WCS, but the original can still be restored.
            remove(updated, "PTGR.*")
            keep_original(updated, header)
    return updated


def _updated(header: fits.Header, new: FitsAdapter) -> fits.Header:
    """Change as little as will do: the plate, or the pointing, or else the projection too."""
    old = _read(header)
    axes = sorted((old or new).axes)
    for way in ("plate", "pointing", "projection"):
        updated = header.copy()
        updated.update(quoted_numbers(header))
        if way == "plate" and old and has_plate(header):
            write_plate(updated, new, old)
            write_approximation(updated, new)
        elif way == "pointing" and old and not has_plate(header):
            write_pointing(updated, new, old, axes)
        elif way == "projection" and axes == sorted(new.axes):
            write_projection(updated, new, axes)
            write_pointing(updated, new, None, axes)
        else:
            continue
        if _agree(_read(updated), new):
            if old:
                turn_position_angles(updated, new, old)
            return updated
    raise ValueError(
        "The header cannot hold this WCS: read back, it gives other positions. Check that the two "
        "have the same celestial axes, and that any SIP distortion is centred on CRPIX."
    )


def _without_tables(wcs: WCS) -> WCS:
    wcs = clone(wcs)
    wcs.cpdis1 = wcs.cpdis2 = wcs.det2im1 = wcs.det2im2 = None
    return wcs


def _read(header: fits.Header) -> FitsAdapter | None:
    try:
        return FitsAdapter(read_wcs(header), "the header")
    except (ValueError, KeyError, MemoryError):
        return None


def _agree(found: FitsAdapter | None, wanted: FitsAdapter) -> bool:
    if found is None:
        return False
    grid = pixel_grid(wanted.extent(), 7)
    a, b = found.to_icrs(*grid), wanted.to_icrs(*grid)
    pixel = np.radians(np.sqrt(abs(np.linalg.det(matrix_in_degrees(wanted)))))
    differ = norm(a - b) > max(_TOLERANCE, _PIXEL_TOLERANCE * pixel)
    return not differ.any() and np.isnan(a).sum() <= np.isnan(b).sum()
