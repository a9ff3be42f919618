"""Copying a FITS file with new headers, and every other byte as it was.

Reading and saving with astropy may quantise a compressed image again, change the type of a
scaled one, or mend cards that are none of our business. So the file is copied here as plain bytes.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path

from astropy.io import fits

from ..wcs.cards import add, remove
from ..wcs.reading import quietly
from .atomic import atomic_write
from .raw_fits import (
    ALL_ONES,
    BLOCK,
    CHUNK,
    RawReader,
    UnreadableFileError,
    as_text,
    ones_sum,
    stated_sum,
)

Edit = Callable[[fits.Header], fits.Header]

_PUNCTUATION = frozenset(b":;<=>?@[\\]^_`")
_CARD = re.compile(rb".{80}(?:CONTINUE.{72})*", re.DOTALL)


def rewrite_headers(
    source: Path,
    destination: Path,
    edits: Mapping[int, Edit | fits.Header] | Edit,
    *,
    checksums: bool = True,
    data: Mapping[int, bytes] | None = None,
) -> None:
    """Copy ``source`` with some headers, and perhaps their ``data``, replaced.

    ``edits`` is one function for every HDU, or a function or a new header for each of some HDU
    numbers. That of a tile-compressed image is the header as stored, which has the WCS cards too.
    A changed header gets new checksums; with ``checksums=False``, only if it had some.
    ``destination`` is replaced in one step, and may be ``source``. A gzip, bzip2 or xz file stays
    one.
    """
    with atomic_write(destination) as temporary, ExitStack() as stack:
        # One reader runs ahead to add up the data, whose sum goes into the header before them.
        ahead, behind = (stack.enter_context(RawReader(source)) for _ in range(2))
        output = stack.enter_context(temporary.open("wb"))
        if ahead.compressor:
            output = stack.enter_context(ahead.compressor(output, "wb"))
        count = 0
        for count, (raw, header, size) in enumerate(ahead.hdus(), 1):
            edit = edits if callable(edits) else edits.get(count - 1)
            old_sum = ones_sum(ahead.chunks(size))
            behind.read(len(raw))
            chunks = behind.chunks(size)
            if (content := (data or {}).get(count - 1)) is not None:
                list(chunks)
                chunks = iter([content + bytes(-len(content) % BLOCK)])
            if edit is not None:
                new = edit(header.copy()) if callable(edit) else edit.copy()
                new_sum = old_sum if content is None else ones_sum([content])
                raw = _edited(raw, header, new, old_sum, new_sum, checksums)
            output.write(raw)
            output.writelines(chunks)
        if not callable(edits) and max(edits, default=0) >= count:
            raise UnreadableFileError(f"{source} has no HDU number {max(edits)}.")
        while chunk := behind.read(CHUNK):
            output.write(chunk)


def _edited(
    raw: bytes, header: fits.Header, new: fits.Header, old_sum: int, new_sum: int, checksums: bool
) -> bytes:
    with quietly():
        if new.tostring() == header.tostring() and old_sum == new_sum:
            return raw
        # New checksums must not hide that the data were changed, or damaged, since the old.
        if stated_sum(header) not in (None, old_sum):
            add(new, "HISTORY", "astro_ptgrefine: the data did not agree with the old DATASUM.")
        remove(new, "CHECKSUM|ZHECKSUM")
        if not (checksums or "CHECKSUM" in header or "DATASUM" in header):
            return _as_bytes(new, raw)
        remove(new, "DATASUM")
        add(new, "CHECKSUM", "0" * 16, "HDU checksum")
        add(new, "DATASUM", str(new_sum), "data unit checksum")
        content = _as_bytes(new, raw)
    checksum = _encoded(ALL_ONES - ones_sum([content], new_sum))
    return content.replace(b"CHECKSUM= '" + b"0" * 16, b"CHECKSUM= '" + checksum.encode())


def _as_bytes(header: fits.Header, raw: bytes) -> bytes:
    """Each card that is still one of the ``raw`` header's has the bytes that it had there."""
    originals: dict[str, list[bytes]] = defaultdict(list)
    for card in _CARD.findall(raw):
        if card.startswith(b"END     "):
            break
        originals[fits.Card.fromstring(as_text(card)).image].append(card)
    cards = [(originals.get(card.image) or [card.image.encode()]).pop(0) for card in header.cards]
    content = b"".join(cards) + b"END".ljust(80)
    return content + b" " * (-len(content) % BLOCK)


def _encoded(value: int) -> str:
    """Sixteen letters and digits that add ``value`` to the sum (FITS Standard, appendix J)."""
    columns = []
    for byte in value.to_bytes(4, "big"):
        codes = [ord("0") + byte // 4] * 4
        codes[0] += byte % 4
        for i in (0, 2):
            while not _PUNCTUATION.isdisjoint(codes[i : i + 2]):
                codes[i], codes[i + 1] = codes[i] + 1, codes[i + 1] - 1
        columns.append(codes)
    text = bytes(code for word in zip(*columns, strict=True) for code in word).decode()
    return text[-1] + text[:-1]  # the value starts one byte before a word does
