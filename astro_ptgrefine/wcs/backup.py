"""The original WCS, kept in the header that replaces it.

Only the cards that differ are kept. ``PTGRKnnn`` holds the keyword of one, and ``PTGRVnnn`` the
rest of that card as it was. A keyword without a ``PTGRVnnn`` was not in the original.
"""

from collections import defaultdict

from astropy.io import fits

from .cards import add, end_of_wcs, matching, remove
from .reading import card_value, quietly

FORMAT_VERSION = 1
HISTORY = "astro_ptgrefine: WCS refined. PTGRKnnn and PTGRVnnn keep the old cards."
CHECKSUMS = "CHECKSUM|ZHECKSUM"  # the second is that of a tile-compressed image once unpacked

_NOT_KEPT = ("", "COMMENT", "HISTORY", "CHECKSUM", "ZHECKSUM", "DATASUM")


def has_backup(header: fits.Header) -> bool:
    return "PTGRK001" in header


def backed_up(header: fits.Header) -> set[str]:
    """The keywords that refinements have changed."""
    return {header[index] for index in matching(header, r"PTGRK\d{3}")}


def add_version(header: fits.Header) -> None:
    add(header, "PTGRVERS", FORMAT_VERSION, "format of the PTGR cards")


def restore_header(header: fits.Header) -> fits.Header:
    """Undo what `write_images` did to a header.

    Parameters
    ----------
    header : `~astropy.io.fits.Header`
        The header of a written image. It is not changed.

    Returns
    -------
    `~astropy.io.fits.Header`
        A new header with the WCS from before the first refinement, and no record of any.
        A header that was never refined is only copied.

    See Also
    --------
    restore_image : The same for a whole file.

    Examples
    --------
    >>> from astropy.io import fits
    >>> from astro_ptgrefine import restore_header
    >>> refined = fits.Header({"CRVAL1": 150.0003, "PTGRK001": "CRVAL1", "PTGRV001": 150.0})
    >>> dict(restore_header(refined))
    {'CRVAL1': 150.0}
    """
    restored = header.copy()
    if "PTGRVERS" not in header and not has_backup(header):
        return restored
    if (version := card_value(header, "PTGRVERS")) not in (None, FORMAT_VERSION):
        raise ValueError(
            f"The header was refined in format PTGRVERS = {version}, and this astro_ptgrefine "
            f"knows format {FORMAT_VERSION}. Upgrade it: pip install --upgrade astro_ptgrefine"
        )
    with quietly():
        images = _images(header)
        originals: dict[str, list[str]] = defaultdict(list)
        for index in matching(header, r"PTGRK\d{3}"):
            keyword, slot = header[index], header.cards[index].keyword.replace("K", "V")
            originals[keyword] += [keyword.ljust(8) + image[8:] for image in images.get(slot, [])]
        remove(restored, f"PTGR.*|{CHECKSUMS}")
        for keyword, cards in originals.items():
            place = min(matching(restored, keyword), default=None)
            remove(restored, keyword)
            place = end_of_wcs(restored) if place is None else place
            for offset, image in enumerate(cards):
                restored.insert(place + offset, fits.Card.fromstring(image), useblanks=False)
    for index in reversed(matching(restored, "HISTORY")):
        if restored[index] == HISTORY:
            del restored[index]
    return restored


def keep_original(new: fits.Header, old: fits.Header) -> None:
    """Store in ``new`` what differs from ``old``, or from the original that ``old`` keeps."""
    with quietly():
        before, after = _images(restore_header(old)), _images(new)
    remove(new, r"PTGR[KV]\d{3}")
    changed = [
        (keyword, image)
        for keyword in before | after
        if keyword not in _NOT_KEPT and not keyword.startswith("PTGR")
        if before.get(keyword) != after.get(keyword)
        for image in before.get(keyword, [""])
    ]
    if "PTGRVERS" not in new:
        add_version(new)
    for number, (keyword, image) in enumerate(changed, 1):
        comment = "was as on the next card" if image else "was absent"
        add(new, f"PTGRK{number:03}", keyword, comment)
        if image:
            card = fits.Card.fromstring(f"PTGRV{number:03}{image[8:]}")
            new.append(card, useblanks=False, end=True)


def _images(header: fits.Header) -> dict[str, list[str]]:
    images = defaultdict(list)
    for card in header.cards:
        images[card.rawkeyword].append(card.image)
    return dict(images)
