"""Putting a WCS into a header, in the header's own convention."""

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from ..core.quiet import isolate_warnings
from ..core.sphere import norm
from ..inputs.kinds import WCSLike
from .adapters import wrap_wcs
from .backup import CHECKSUMS, has_backup, keep_original
from .base import pixel_grid
from .cards import put, remove
from .core_cards import (
    matrix_in_degrees,
    turn_position_angles,
    write_approximation,
    write_pointing,
    write_projection,
)
from .correction import GRID, fitted_to
from .fits_adapter import FitsAdapter
from .fits_parts import has_tables, without_tables
from .implied_frame import is_implied_fk5
from .marks import GUESS, NOMINAL, mark_as_nominal, mark_on
from .polynomials import has_plate, write_plate
from .reading import (
    TABLE_CARDS,
    card_value,
    image_shape,
    quietly,
    quoted_numbers,
    read_wcs,
    uses_tables,
)

_TOLERANCE = 1e-10  # radians: 0.02 mas
_PIXEL_TOLERANCE = 2e-7
_CLOSE_TO_GWCS = 0.01  # pixels


@isolate_warnings
def update_header(header: fits.Header, wcs: WCSLike) -> fits.Header:
    """Make a new header that holds ``wcs``, with no stale cards.

    The header keeps its convention (CD, PC, CDELT with CROTA2, a plate solution), its units and
    its other axes. Cards that would contradict the new WCS are brought in step or removed.

    Parameters
    ----------
    header : `~astropy.io.fits.Header`
        It is not changed, and need not have a WCS yet.
    wcs : `~astropy.wcs.WCS` or ``gwcs.WCS``
        A celestial WCS, such as one of ``Refinement.wcs``. FITS cannot hold a gwcs, so the WCS
        that the header has is fitted to it, with SIP terms if need be.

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
    if hasattr(wcs, "available_frames"):
        wcs = _approximation(header, wcs)
    if not isinstance(wcs, WCS):
        raise TypeError(f"wcs must be an astropy.wcs.WCS; got {type(wcs).__name__}.")
    if has_tables(wcs) and not uses_tables(header):
        raise ValueError(
            "The WCS has distortion in lookup tables, and the header does not point to them. "
            "Give the header that the WCS was read from, or write it with wcs.to_fits(relax=True)."
        )
    with quietly():
        updated = with_wcs(header, wcs)
        if not has_tables(wcs) and uses_tables(updated):
            remove(updated, TABLE_CARDS)
        if mark_on(wcs) == NOMINAL:
            mark_as_nominal(updated)
        elif card_value(updated, "WCSNAME") in (GUESS, NOMINAL) and not mark_on(wcs):
            del updated["WCSNAME"]
        remove(updated, CHECKSUMS)
        if has_backup(header):
            # The record told of another WCS, but the original can still be restored.
            remove(updated, "PTGR.*")
            keep_original(updated, header)
    return updated


def _approximation(header: fits.Header, gwcs: WCSLike) -> WCS:
    """The header's own WCS, fitted to a gwcs."""
    if (own := read_header(header)) is None:
        raise TypeError(
            "wcs is a gwcs, and the header has no FITS WCS to fit to it. Save the gwcs with asdf, "
            "or give WCS(wcs.to_fits_sip())."
        )
    wanted = wrap_wcs(gwcs, "wcs")
    x, y = pixel_grid(own.extent() if wanted.bounds is None else wanted.bounds, GRID)
    return fitted_to(own, x, y, wanted.to_icrs(x, y), may_bend=True, close=_CLOSE_TO_GWCS)[0]


def with_wcs(header: fits.Header, wcs: WCS) -> fits.Header:
    """Change as little as will do: the plate, or the pointing, or else the projection too.

    Cards that point to lookup tables stay as they are.
    """
    new, old = FitsAdapter(without_tables(wcs), "wcs"), read_header(header)
    axes = sorted((old or new).axes)
    for way in ("plate", "pointing", "projection"):
        updated = header.copy()
        updated.update(quoted_numbers(header))
        if old and new.sky.is_icrs and is_implied_fk5(header):
            put(updated, "RADESYS", "ICRS")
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
        if agree(read_header(updated), new):
            if old:
                turn_position_angles(updated, new, old)
            return updated
    raise ValueError(
        "The header cannot hold this WCS: read back, it gives other positions. Check that the two "
        "have the same celestial axes, and that any SIP distortion is centred on CRPIX."
    )


def read_header(header: fits.Header) -> FitsAdapter | None:
    """The celestial WCS of a header, without any lookup tables; None if it has none."""
    try:
        wcs = read_wcs(header)
        if len(shape := image_shape(header)) >= wcs.naxis:
            wcs.pixel_shape = shape[: wcs.naxis]
        return FitsAdapter(wcs, "the header")
    except (ValueError, KeyError, MemoryError):
        return None


def agree(found: FitsAdapter | None, wanted: FitsAdapter, pixels: float = _PIXEL_TOLERANCE) -> bool:
    """Whether the two put each pixel of the ``wanted`` frame in the same place."""
    if found is None:
        return False
    grid = pixel_grid(wanted.extent(), 7)
    a, b = found.to_icrs(*grid), wanted.to_icrs(*grid)
    pixel = np.radians(np.sqrt(abs(np.linalg.det(matrix_in_degrees(wanted)))))
    differ = norm(a - b) > max(_TOLERANCE, pixels * pixel)
    return not differ.any() and np.isnan(a).sum() <= np.isnan(b).sum()
