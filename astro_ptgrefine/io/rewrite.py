"""Copying a FITS file with new headers, and every other byte as it was.

Reading and saving with astropy may quantise a compressed image again or change the type of a
scaled one, so the file is copied here as plain bytes.
"""

from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from astropy.io import fits

from ..wcs.cards import add, remove
from ..wcs.reading import card_value, quietly
from .atomic import atomic_write
from .raw_fits import CHUNK, RawReader, UnreadableFileError

Edit = Callable[[fits.Header], fits.Header]

_ALL_ONES = 0xFFFFFFFF
_PUNCTUATION = frozenset(b":;<=>?@[\\]^_`")


def rewrite_headers(
    source: Path, destination: Path, edits: Mapping[int, Edit] | Edit, *, checksums: bool = True
) -> None:
    """Copy ``source`` with headers replaced by what ``edits`` return for them.

    ``edits`` is one function for every HDU, or a function for each of some HDU numbers. That of a
    tile-compressed image is given the header as stored, which has the WCS cards too. A changed
    header gets new checksums; with ``checksums=False``, only if it had some. ``destination`` is
    replaced in one step, and may be ``source``. A gzip, bzip2 or xz file stays one.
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
            datasum = _sum(ahead.chunks(size))
            behind.read(len(raw))
            output.write(raw if edit is None else _edited(raw, header, edit, datasum, checksums))
            for chunk in behind.chunks(size):
                output.write(chunk)
        if not callable(edits) and max(edits, default=0) >= count:
            raise UnreadableFileError(f"{source} has no HDU number {max(edits)}.")
        while chunk := behind.read(CHUNK):
            output.write(chunk)


def _edited(raw: bytes, header: fits.Header, edit: Edit, datasum: int, checksums: bool) -> bytes:
    new = edit(header.copy())
    with quietly():
        if new.tostring() == header.tostring():
            return raw
    # New checksums must not hide that the data were changed, or damaged, since the old.
    stated = card_value(header, "DATASUM")
    if str(stated).strip().isdigit() and int(stated) != datasum:
        add(new, "HISTORY", "astro_ptgrefine: the data did not agree with the old DATASUM.")
    remove(new, "CHECKSUM|ZHECKSUM")
    with quietly():
        if checksums or "CHECKSUM" in header or "DATASUM" in header:
            remove(new, "DATASUM")
            add(new, "CHECKSUM", "0" * 16, "HDU checksum")
            add(new, "DATASUM", str(datasum), "data unit checksum")
            new["CHECKSUM"] = _encoded(_ALL_ONES - _sum([new.tostring().encode()], datasum))
        return bytes(new.tostring().encode())


def _sum(chunks: Iterable[bytes], total: int = 0) -> int:
    """The ones' complement sum of big-endian 32-bit words."""
    for chunk in chunks:
        total += int(np.frombuffer(chunk + bytes(-len(chunk) % 4), ">u4").sum(dtype=np.uint64))
    return total and (total - 1) % _ALL_ONES + 1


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
