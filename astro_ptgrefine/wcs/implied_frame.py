"""Headers with ``EQUINOX = 2000`` and no ``RADESYS``.

The standard and astropy take them for FK5. SExtractor, SCAMP and SWarp take them for the ICRS, up
to 32 mas away. A header that says ICRS is read alike by all.
"""

from astropy.io import fits
from astropy.wcs import WCS

from .fits_adapter import FitsAdapter
from .polynomials import has_plate
from .reading import card_value, quoted_numbers


def is_implied_fk5(header: fits.Header) -> bool:
    equinox = card_value(header, "EQUINOX") or card_value(header, "EPOCH")
    return (
        quoted_numbers(header).get("EQUINOX", equinox) == 2000
        and not (card_value(header, "RADESYS") or card_value(header, "RADECSYS"))
        and any(str(card_value(header, f"CTYPE{n}")).startswith("RA--") for n in (1, 2, 3))
    )


def in_icrs(wcs: WCS, header: fits.Header) -> WCS:
    """The same sky in ICRS coordinates, if it is only by implication that ``header`` has FK5."""
    if not is_implied_fk5(header) or has_plate(header):  # a plate solution is always FK5
        return wcs
    adapter = FitsAdapter(wcs, "the frame")
    if adapter.sky.is_icrs or adapter.sky.matrix is None:
        return wcs
    new = adapter.rotated(adapter.sky.matrix)
    new.wcs.radesys = "ICRS"
    return new
