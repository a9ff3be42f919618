"""Images that came as objects rather than files, as HDUs that can be saved."""

from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData
from astropy.wcs import WCS

from ..wcs.cards import matching
from ..wcs.fits_parts import has_tables
from ..wcs.headers import update_header
from ..wcs.reading import TABLE_CARDS, as_header


def as_hdus(source: Any, wcs: Any) -> fits.HDUList:
    """New HDUs, numbered as in ``source``. ``wcs`` is that of an NDData, before refinement."""
    if isinstance(source, np.ndarray):
        source = NDData(source)
    if isinstance(source, NDData):
        return _from_nddata(source, wcs)
    # Images are stored plain, since to compress floats again would change them.
    kinds = [fits.PrimaryHDU] + [fits.ImageHDU] * (len(source) - 1)
    return fits.HDUList(
        [
            kind(hdu.data, hdu.header.copy()) if hdu.is_image else hdu.copy()
            for kind, hdu in zip(kinds, source, strict=True)
        ]
    )


def _from_nddata(image: NDData, wcs: Any) -> fits.HDUList:
    """The layout that `astropy.nddata.CCDData.read` understands."""
    if wcs is not None and not isinstance(wcs, WCS):
        raise ValueError("FITS cannot hold its gwcs. Save the one in result.wcs with asdf.")
    header, extensions = as_header(image.meta), []
    if image.unit:
        header["BUNIT"] = image.unit.to_string()
    if image.mask is not None:
        mask = np.broadcast_to(image.mask, image.data.shape).astype(bool)
        extensions.append(fits.ImageHDU(mask.astype(np.uint8), name="MASK"))
    if (uncertainty := image.uncertainty) is not None:
        cards = fits.Header({"UTYPE": type(uncertainty).__name__})
        if uncertainty.unit:
            cards["BUNIT"] = uncertainty.unit.to_string()
        extensions.append(fits.ImageHDU(np.array(uncertainty.array), cards, name="UNCERT"))
    if wcs is not None and has_tables(wcs):
        first, *tables = wcs.deepcopy().to_fits(relax=True)
        header.update([first.header.cards[i] for i in matching(first.header, TABLE_CARDS)])
        extensions += tables
    primary = fits.PrimaryHDU(np.asarray(image.data), header)
    if wcs is not None:
        primary = fits.PrimaryHDU(primary.data, update_header(primary.header, wcs))
    return fits.HDUList([primary, *extensions])
