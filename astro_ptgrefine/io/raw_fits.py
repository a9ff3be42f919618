"""Walking a FITS file as plain bytes (FITS Standard 4.0, sections 3 and 4.4)."""

import lzma
import math
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from ..wcs.reading import card_value, last_line, quietly
from .packed import compressor_of, open_unpacked

BLOCK = 2880
CHUNK = 1000 * BLOCK
ALL_ONES = 0xFFFFFFFF
_MAX_HEADER_BLOCKS = 10_000
# FITS allows only these in a header, and astropy will not write others.
_PRINTABLE = b" " * 32 + bytes(range(32, 127)) + b"?" * 129


class UnreadableFileError(ValueError):
    """The source is missing, damaged or not FITS, as opposed to a failure to write."""


class Place(NamedTuple):
    """Where an HDU lies in the unpacked file."""

    header: fits.Header
    start: int
    data: int
    size: int  # of its data, without their padding

    @property
    def stop(self) -> int:
        return self.data + self.size + -self.size % BLOCK


def ones_sum(chunks: Iterable[bytes], total: int = 0) -> int:
    """The ones' complement sum of big-endian 32-bit words."""
    for chunk in chunks:
        total += int(np.frombuffer(chunk + bytes(-len(chunk) % 4), ">u4").sum(dtype=np.uint64))
    return total and (total - 1) % ALL_ONES + 1


def stated_sum(header: fits.Header) -> int | None:
    stated = str(card_value(header, "DATASUM")).strip()
    return int(stated) if stated.isdigit() else None


def as_text(raw: bytes) -> str:
    """Header bytes, with stand-ins for those that astropy refuses."""
    return raw.translate(_PRINTABLE).decode()


class RawReader:
    """The bytes of a FITS file, decompressed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._reading():
            self._file = path.open("rb")
            self.compressor = compressor_of(self._file.peek(5))
            self._stream: Any = self._file
            if self.compressor:
                self._stream = open_unpacked(path) or self.compressor(self._file, "rb")

    def __enter__(self) -> "RawReader":
        return self

    def __exit__(self, *details: object) -> None:
        self._stream.close()
        self._file.close()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except EOFError:
            raise self._cut_short() from None
        except (OSError, zlib.error, lzma.LZMAError) as error:
            raise UnreadableFileError(f"{self.path} cannot be read: {last_line(error)}.") from None

    def read(self, size: int) -> bytes:
        with self._reading():
            return bytes(self._stream.read(size))

    def chunks(self, size: int) -> Iterator[bytes]:
        """Data of ``size`` bytes, and their padding as far as the file has it."""
        padding = -size % BLOCK
        for start in range(0, size, CHUNK):
            wanted = min(CHUNK, size + padding - start)
            if len(chunk := self.read(wanted)) < min(wanted, size - start):
                raise self._cut_short()
            yield chunk

    def seek(self, place: int) -> None:
        with self._reading():
            self._stream.seek(place)

    def places(self) -> list[Place]:
        """Raises `UnreadableFileError` if the file ends inside an HDU."""
        places, start = [], 0
        for raw, header, size in self.hdus():
            places.append(place := Place(header, start, start + len(raw), size))
            if size:
                self.seek(place.data + size - 1)
                if not self.read(1 + -size % BLOCK):
                    raise self._cut_short()
            start = place.stop
        return places

    def _cut_short(self) -> UnreadableFileError:
        return UnreadableFileError(f"{self.path} is cut short. Fetch it again.")

    def hdus(self) -> Iterator[tuple[bytes, fits.Header, int]]:
        """Each header, raw and parsed, and the size of its data, which the caller must read."""
        block = self.read(BLOCK)
        if not block.startswith(b"SIMPLE"):
            raise UnreadableFileError(f"{self.path} is not FITS, plain or in gzip, bzip2 or xz.")
        while block.startswith((b"SIMPLE", b"XTENSION")):
            blocks = [block]
            while not any(block[i : i + 8] == b"END     " for i in range(0, BLOCK, 80)):
                blocks.append(block := self.read(BLOCK))
                if len(block) < BLOCK or not any(block):
                    raise self._cut_short()
                if len(blocks) > _MAX_HEADER_BLOCKS:
                    raise UnreadableFileError(f"{self.path} has a header with no end.")
            raw = b"".join(blocks)
            with quietly():
                header = fits.Header.fromstring(as_text(raw))
            yield raw, header, self._data_size(header)
            block = self.read(BLOCK)

    def _data_size(self, header: fits.Header) -> int:
        try:
            shape = [header[f"NAXIS{n + 1}"] for n in range(header["NAXIS"])]
            values = math.prod(shape[1:] if header.get("GROUPS") is True else shape) * bool(shape)
            values = header.get("GCOUNT", 1) * (header.get("PCOUNT", 0) + values)
            return int(abs(header["BITPIX"]) // 8 * values)
        except (KeyError, TypeError, fits.VerifyError):
            raise UnreadableFileError(f"{self.path} has a header that gives no size.") from None
