"""Whether a FITS file arrived whole.

A download that stops leaves a file that is too short or, if room was made for it, one that ends in
zeros. Astropy takes either for the end of the HDUs, which would lose chips unnoticed.
"""

from pathlib import Path

from astropy.io import fits

from ..wcs.reading import card_value
from .raw_fits import BLOCK, Place, RawReader, UnreadableFileError, ones_sum, stated_sum


def checked_places(path: Path) -> list[Place]:
    """Where each HDU lies. Raises `UnreadableFileError` if part of the file is missing."""
    with RawReader(path) as reader:
        places = reader.places()
        if not reader.compressor and _is_unfinished(reader, places, path.stat().st_size):
            raise UnreadableFileError(
                f"{path} ends in zeros, as an unfinished download does. Fetch it again."
            )
    return places


def _is_unfinished(reader: RawReader, places: list[Place], length: int) -> bool:
    last = places[-1]
    if has_more := length >= last.stop + BLOCK:
        reader.seek(last.stop)
        has_more = not any(reader.read(BLOCK))
    if has_more and _lacks_extensions(places[0].header, places, length - last.stop):
        return True
    tail = min(last.size, BLOCK)
    reader.seek(last.data + last.size - tail)
    if not tail or any(reader.read(tail)):
        return False
    # Flags, and the edge of a mosaic, may be zero too.
    if (stated := stated_sum(last.header)) is None:
        return has_more
    reader.seek(last.data)
    found = ones_sum(reader.chunks(last.size))
    return found != stated and bool(found or has_more or len(places) > 1)  # not a blank image


def _lacks_extensions(primary: fits.Header, places: list[Place], room: int) -> bool:
    """Whether the ``room`` after the last HDU was meant for more of them."""
    if isinstance(promised := card_value(primary, "NEXTEND"), int):
        return promised >= len(places)
    return len(places) > 1 and room >= places[-1].stop - places[-1].start
