"""Any WCS as bytes and back: FITS cards, a FITS file if it has lookup tables, or ASDF."""

import copy
import io
from typing import Any

from astropy.io import fits
from astropy.wcs import WCS

from ..wcs.cards import matching, put
from ..wcs.fits_parts import clone, has_tables, standard_header
from ..wcs.polynomials import write_sip
from ..wcs.reading import TABLE_CARDS, read_wcs
from .asdf_text import MAGIC

_SHAPE = "PTGRNAX"  # not NAXISn, which in a FITS file must tell the size of its own data


def wcs_to_bytes(wcs: Any) -> bytes:
    if wcs is None:
        return b""
    buffer = io.BytesIO()
    if not isinstance(wcs, WCS):
        import asdf

        asdf.AsdfFile({"wcs": wcs}).write_to(buffer)
        return buffer.getvalue()
    wcs = clone(wcs)
    wcs.wcs.set()
    header = standard_header(wcs)
    write_sip(header, wcs.sip, None)
    for n in (1, 2) if wcs.sip is not None else ():
        put(header, f"CTYPE{n}", wcs.wcs.ctype[n - 1])
    header.update({f"{_SHAPE}{n}": int(size) for n, size in enumerate(wcs.pixel_shape or (), 1)})
    if not has_tables(wcs):
        return bytes(header.tostring(padding=False).encode())
    first, *tables = wcs.to_fits(relax=True)
    header.update([first.header.cards[i] for i in matching(first.header, TABLE_CARDS)])
    fits.HDUList([fits.PrimaryHDU(header=header), *tables]).writeto(buffer)
    return buffer.getvalue()


def wcs_from_bytes(content: bytes) -> Any:
    if not content:
        return None
    if content.startswith(MAGIC):
        try:
            import asdf
            import gwcs  # noqa: F401
        except ImportError:
            raise ImportError(
                "The solution has a gwcs: pip install 'astro_ptgrefine[gwcs]'"
            ) from None
        with asdf.open(io.BytesIO(content), lazy_load=False, memmap=False) as file:
            return copy.deepcopy(file["wcs"])
    hdus = fits.HDUList.fromstring(content) if content.startswith(b"SIMPLE") else None
    header = fits.Header.fromstring(content) if hdus is None else hdus[0].header
    wcs = read_wcs(header, hdus)
    wcs.pixel_shape = [header[i] for i in matching(header, rf"{_SHAPE}\d")] or None
    return wcs
